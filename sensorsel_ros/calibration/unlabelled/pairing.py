"""Pair one sensor's readings with the truth, and fit its bias and noise, each by the other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from sensorsel_ros.calibration.scenario_writer import Keys
from sensorsel_ros.calibration.unlabelled.scans import Scan
from sensorsel_ros.calibration.walks import MIN_READINGS
from sensorsel_ros.common.arrays import MAD, Array
from sensorsel_ros.filtering.gaussian_update import gate_limits
from sensorsel_ros.model.effects.bias import Bias
from sensorsel_ros.model.effects.line_of_sight import sight_axes
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.unlabelled.detections import detections_of

_ROUNDS = 8  # of pairing and fitting; the first starts from errors of a third of the cutoff
_PAIRED = 0.999  # of true readings lie within the gate. Its cut takes under 1% off a variance.


@dataclass(frozen=True, eq=False)
class PairedScans:
    """What one sensor's scans show."""

    keys: Keys  # of its bias and noise
    scans: Sequence[Scan]
    detected: list[Array]  # for each scan (K,): 1 or 0, or NaN for a target out of view
    true_scores: Array  # of each reading of a target, NaN where it has none
    false_scores: Array  # of each other reading inside the area


def paired(scenario: Scenario, scans: Sequence[Scan]) -> PairedScans | None:
    """Return None if too few readings are near a target."""
    assert scenario.targets is not None
    sensor, size = scans[0].sensor, scenario.catalogue.sizes[scans[0].sensor]
    errors, in_view, distances = zip(*(_errors(scenario, scan) for scan in scans), strict=True)
    bias, variances = np.zeros(size), np.full(size, (scenario.targets.cutoff / 3) ** 2)
    usual = np.median(np.concatenate([*distances, [1.0]]))
    variances /= np.where(scenario.catalogue.is_angle[sensor, :size], usual**2, 1.0)
    gate = gate_limits(_PAIRED)[size]
    for number in range(_ROUNDS):
        pairs = [_pairs(((own - bias) ** 2 / variances).sum(axis=2), gate) for own in errors]
        found = np.vstack([own[pair] for own, pair in zip(errors, pairs, strict=True)])
        if len(found) < MIN_READINGS:
            return None
        bias, variances = found.mean(axis=0), found.var(axis=0) + 1e-12
        if number < _ROUNDS // 2:  # While the gate is wide, clutter gets in.
            bias = np.median(found, axis=0)
            variances = (MAD * np.median(np.abs(found - bias), axis=0)) ** 2 + 1e-12
    detected, true, false = [], list[float](), list[float]()
    for scan, sees, (targets, readings) in zip(scans, in_view, pairs, strict=True):
        detected.append(np.where(sees, np.isin(np.arange(len(sees)), targets), np.nan))
        scores = np.array([one.score for one in scan.detections], dtype=float)
        true += scores[readings].tolist()
        false += np.delete(scores, readings)[np.delete(_inside(scenario, scan), readings)].tolist()
    keys = _keys(scenario, sensor, bias, variances)
    return PairedScans(keys, scans, detected, np.array(true), np.array(false))


def _has_sight(scenario: Scenario, sensor: int) -> bool:
    own = scenario.catalogue.sensors[sensor]
    return own.traits.is_point and own.size > 1 and bool(np.isfinite(own.position).all())


def _errors(scenario: Scenario, scan: Scan) -> tuple[Array, Array, Array]:
    """Return each reading less each target's true value, (K, M, m), who is in view, and how far.

    For a camera the axes are along its line of sight, to the left of that, and up.
    """
    network, catalogue, sensors = scenario.network, scenario.catalogue, np.array([scan.sensor])
    size, states = catalogue.sizes[scan.sensor], network.motion.at_rest(scan.truth[:, None])
    values, distances = network.without(Bias).expect(states, sensors)
    measured = np.zeros((len(scan.detections), 1, catalogue.width))
    measured[:, 0, :size] = np.reshape([one.values for one in scan.detections], (-1, size))
    errors = catalogue.wrap(measured - values[:, None], sensors)
    errors, points = errors[:, :, 0, :size], network.motion.point(states)
    if _has_sight(scenario, scan.sensor):
        axes = list(sight_axes(points[:, 0] - network.positions[scan.sensor], size))
        axes += [np.cross(axes[0], axes[1])] if size == 3 else []
        errors = errors @ np.stack(axes, axis=2)
    return errors, network.sees(points, sensors)[:, 0] >= 0.5, np.nan_to_num(distances[:, 0])


def _pairs(squares: Array, gate: float) -> tuple[Array, Array]:
    targets, readings = linear_sum_assignment(np.minimum(squares, gate))
    is_near = squares[targets, readings] < gate
    return targets[is_near], readings[is_near]


def _inside(scenario: Scenario, scan: Scan) -> Array:
    """Tell which readings lie in the area, unmasked. Others may be of targets without a truth."""
    points = detections_of(scenario.network, scan.detections).points
    return scenario.contains(points) & ~scenario.network.is_masked(scan.sensor, points)


def _keys(scenario: Scenario, sensor: int, bias: Array, variances: Array) -> Keys:
    keys: Keys = dict.fromkeys(("noise_per_metre", "noise_per_square_metre", "drift", "tails"))
    if not _has_sight(scenario, sensor):
        return {**keys, "bias": bias, "noise": variances}
    return {
        **keys,
        "bias": [0, 0, bias[2]] if len(bias) == 3 else None,
        "noise": None,
        "bias_along": bias[0],
        "bias_across": bias[1],
        "noise_along": variances[0],
        "noise_across": variances[1:].mean(),
    }
