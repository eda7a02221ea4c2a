"""Fit what each sensor misses and what it makes up, from its paired scans."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from sensorsel_ros.calibration.scenario_writer import Keys
from sensorsel_ros.calibration.unlabelled.pairing import PairedScans, paired
from sensorsel_ros.calibration.unlabelled.scans import Moment, Scan
from sensorsel_ros.calibration.walks import MIN_READINGS
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.sight import hidden_chances
from sensorsel_ros.scenario.scenario import Scenario

_RADII = np.geomspace(0.05, 0.8, 9)  # times the cutoff, which is about the room that a target takes
_CLEAR = 8.0  # in log likelihood; by chance, two more parameters gain so much once in 3,000


def fit_detectors(
    scenario: Scenario, moments: Sequence[Moment]
) -> tuple[dict[int, Keys], dict[int, PairedScans]]:
    """Return the keys of each sensor that has enough readings, and its paired scans."""
    scans: dict[int, list[Scan]] = {}
    for scan in (scan for moment in moments for scan in moment.scans):
        scans.setdefault(scan.sensor, []).append(scan)
    each = {s: own for s in sorted(scans) if (own := paired(scenario, scans[s]))}
    if not each:
        return {}, {}
    true = np.concatenate([own.true_scores for own in each.values()])
    false = np.concatenate([own.false_scores for own in each.values()])
    common = _scores(true, false)
    keys = {}
    for sensor, missing in _detection(scenario, each).items():
        own = each[sensor]
        keys[sensor] = {
            **own.keys,
            **missing,
            "clutter": (len(own.false_scores) + 0.5) / len(own.scans),
            "scores": _scores(own.true_scores, own.false_scores) or common,
        }
    return keys, each


def _detection(scenario: Scenario, each: Mapping[int, PairedScans]) -> dict[int, Keys]:
    """Fit `detection`, and one radius of `occlusion` for all if that clearly explains misses."""
    assert scenario.targets is not None
    detected = {sensor: np.concatenate(own.detected) for sensor, own in each.items()}
    fits = []
    for radius in (0.0, *(scenario.targets.cutoff * _RADII)):
        rates = {s: _rates(detected[s], _hidden(scenario, each[s].scans, radius)) for s in each}
        penalty = (_CLEAR + len(each)) * bool(radius)
        fits.append((sum(score for score, _, _ in rates.values()) - penalty, radius, rates))
    _, radius, rates = max(fits, key=lambda fit: fit[0])
    return {
        sensor: {
            "detection": clear,
            "occlusion": {"radius": radius, "detection": min(rest, clear)}
            if radius and np.isfinite(scenario.network.positions[sensor]).all()
            else None,
        }
        for sensor, (_, clear, rest) in rates.items()
    }


def _hidden(scenario: Scenario, scans: Sequence[Scan], radius: float) -> Array:
    place = scenario.network.positions[scans[0].sensor, :2]
    if not radius or scenario.motion.dims < 2 or np.isnan(place).any():
        return np.zeros(sum(len(scan.truth) for scan in scans))
    sure = [(scan.truth[:, :2] - place, np.ones(len(scan.truth))) for scan in scans]
    return np.concatenate([hidden_chances(at, 0 * one, one, radius) for at, one in sure])


def _rates(detected: Array, hidden: Array) -> tuple[float, float, float]:
    """Fit p = clear (1 - hidden) + rest hidden, by expectation maximisation.

    Returns its log likelihood, `clear` and `rest`. Half a hit and half a miss are added to each.
    """
    hits, hidden = detected[~np.isnan(detected)], hidden[~np.isnan(detected)]
    rates, shares = np.array([0.9, 0.3]), np.column_stack([1 - hidden, hidden])
    for _ in range(30):
        joint = shares * np.where(hits[:, None] > 0, rates, 1 - rates)
        weights = joint / joint.sum(axis=1, keepdims=True)
        rates = (hits @ weights + 0.5) / (weights.sum(axis=0) + 1)
    return float(np.log(joint.sum(axis=1)).sum()), float(rates[0]), float(rates[1])


def _scores(true: Array, false: Array) -> Keys | None:
    """Regress being true on the score. Less the classes' own odds, that is `scores`."""
    true, false = true[np.isfinite(true)], false[np.isfinite(false)]
    scores = np.concatenate([true, false])
    if min(len(true), len(false)) < MIN_READINGS or not scores.std():
        return None
    signs = np.where(np.arange(len(scores)) < len(true), 1.0, -1.0)
    rows = signs[:, None] * np.column_stack(
        [np.ones(len(scores)), (scores - scores.mean()) / scores.std()]
    )

    def cost(line: Array) -> tuple[float, Array]:  # A unit prior on the slope keeps it finite.
        margins = rows @ line
        total = np.logaddexp(0, -margins).sum() + line[1] ** 2 / 2
        return float(total), -expit(-margins) @ rows + [0, line[1]]

    odds = np.log(len(true) / len(false))
    best = minimize(cost, [odds, 0.0], jac=True)
    if cost(np.array([odds, 0.0]))[0] - best.fun < _CLEAR:
        return None
    slope = best.x[1] / scores.std()
    return {"slope": slope, "middle": scores.mean() + (odds - best.x[0]) / slope}
