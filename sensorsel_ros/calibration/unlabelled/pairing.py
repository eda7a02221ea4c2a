"""Pair one sensor's readings with the true targets, and fit its bias and noise.

The two alternate. Each scan is paired by optimal assignment inside a gate (global nearest
neighbour), and the paired errors then give a better bias and noise for the next round's gate.
"""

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

_ROUNDS = 8  # of pairing and fitting; the first starts from errors of a third of the GOSPA cutoff
_GATE_PROBABILITY = 0.999  # Cutting off the other true readings takes under 1% off a variance.


@dataclass(frozen=True, eq=False)
class PairedScans:
    """One sensor's scans, and what pairing them with the truth shows."""

    keys: Keys  # of its fitted bias and noise
    scans: Sequence[Scan]
    detected: list[Array]  # for each scan's K targets: 1 or 0, or NaN for one out of view
    true_scores: Array  # of each reading of a target, NaN where it has no score
    false_scores: Array  # of each other reading inside the area


def pair_with_truth(scenario: Scenario, scans: Sequence[Scan]) -> PairedScans | None:
    """Pair the scans of one sensor. Returns None if too few readings are near a target."""
    assert scenario.targets is not None
    sensor = scans[0].sensor
    size = scenario.catalogue.sizes[sensor]
    errors, in_view, distances = zip(*(_all_errors(scenario, scan) for scan in scans), strict=True)

    bias = np.zeros(size)
    variances = np.full(size, (scenario.targets.cutoff / 3) ** 2)
    typical_distance = np.median(np.concatenate([*distances, [1.0]]))  # from metres to radians
    variances /= np.where(scenario.catalogue.is_angle[sensor, :size], typical_distance**2, 1.0)
    gate = gate_limits(_GATE_PROBABILITY)[size]
    for round_number in range(_ROUNDS):
        assignments = [
            _assign(((scan_errors - bias) ** 2 / variances).sum(axis=2), gate)
            for scan_errors in errors
        ]
        paired_errors = np.vstack(
            [scan_errors[pairs] for scan_errors, pairs in zip(errors, assignments, strict=True)]
        )
        if len(paired_errors) < MIN_READINGS:
            return None
        if round_number < _ROUNDS // 2:  # While the gate is wide, clutter gets in, so be robust.
            bias = np.median(paired_errors, axis=0)
            variances = (MAD * np.median(np.abs(paired_errors - bias), axis=0)) ** 2 + 1e-12
        else:
            bias = paired_errors.mean(axis=0)
            variances = paired_errors.var(axis=0) + 1e-12

    detected = []
    true_scores: list[float] = []
    false_scores: list[float] = []
    for scan, is_in_view, (targets, readings) in zip(scans, in_view, assignments, strict=True):
        is_detected = np.isin(np.arange(len(is_in_view)), targets)
        detected.append(np.where(is_in_view, is_detected, np.nan))
        scores = np.array([reading.score for reading in scan.detections], dtype=float)
        is_paired = np.isin(np.arange(len(scores)), readings)
        true_scores += scores[readings].tolist()
        false_scores += scores[~is_paired & _is_inside_area(scenario, scan)].tolist()
    keys = _bias_and_noise_keys(scenario, sensor, bias, variances)
    return PairedScans(keys, scans, detected, np.array(true_scores), np.array(false_scores))


def _has_line_of_sight_axes(scenario: Scenario, sensor: int) -> bool:
    """Tell whether a sensor reports points from a known position, as a camera does."""
    model = scenario.catalogue.sensors[sensor]
    return (
        model.kind_definition.is_point
        and model.size > 1
        and bool(np.isfinite(model.position).all())
    )


def _all_errors(scenario: Scenario, scan: Scan) -> tuple[Array, Array, Array]:
    """Return each of M readings less each of K targets' unbiased value, (K, M, m).

    Also returns whether each target is in view, and its distance, both (K,). For a camera the
    errors' axes are along its line of sight, to the left of that, and up.
    """
    network = scenario.network
    catalogue = scenario.catalogue
    sensors = np.array([scan.sensor])
    size = catalogue.sizes[scan.sensor]
    states = network.motion.at_rest(scan.truth[:, None])
    points = network.motion.point(states)
    expected, distances = network.without(Bias).expect(states, sensors)
    measured = np.zeros((len(scan.detections), 1, catalogue.width))
    measured[:, 0, :size] = np.reshape([reading.values for reading in scan.detections], (-1, size))
    errors = catalogue.wrap(measured - expected[:, None], sensors)[:, :, 0, :size]
    if _has_line_of_sight_axes(scenario, scan.sensor):
        axes = list(sight_axes(points[:, 0] - network.positions[scan.sensor], size))
        if size == 3:
            axes.append(np.cross(axes[0], axes[1]))
        errors = errors @ np.stack(axes, axis=2)
    is_in_view = network.sees(points, sensors)[:, 0] >= 0.5
    return errors, is_in_view, np.nan_to_num(distances[:, 0])


def _assign(squared_distances: Array, gate: float) -> tuple[Array, Array]:
    """Return the paired targets and readings, given their Mahalanobis distances squared (K, M)."""
    targets, readings = linear_sum_assignment(np.minimum(squared_distances, gate))
    is_in_gate = squared_distances[targets, readings] < gate
    return targets[is_in_gate], readings[is_in_gate]


def _is_inside_area(scenario: Scenario, scan: Scan) -> Array:
    """Tell which readings lie in the area, unmasked. Others may be of targets without a truth."""
    points = detections_of(scenario.network, scan.detections).points
    return scenario.contains(points) & ~scenario.network.is_masked(scan.sensor, points)


def _bias_and_noise_keys(scenario: Scenario, sensor: int, bias: Array, variances: Array) -> Keys:
    """Return the keys of a bias and variances (m,), on the axes of `_all_errors`."""
    removed: Keys = dict.fromkeys(("noise_per_metre", "noise_per_square_metre", "drift", "tails"))
    if not _has_line_of_sight_axes(scenario, sensor):
        return {**removed, "bias": bias, "noise": variances}
    return {
        **removed,
        "bias": [0, 0, bias[2]] if len(bias) == 3 else None,
        "noise": None,
        "bias_along": bias[0],
        "bias_across": bias[1],
        "noise_along": variances[0],
        "noise_across": variances[1:].mean(),
    }
