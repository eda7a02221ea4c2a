"""Fit each detector's detection probability, occlusion, clutter rate and score model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from sensorsel_ros.calibration.scenario_writer import Keys
from sensorsel_ros.calibration.unlabelled.pairing import PairedScans, pair_with_truth
from sensorsel_ros.calibration.unlabelled.scans import Scan, TruthStep
from sensorsel_ros.calibration.walks import MIN_READINGS
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.sight import occlusion_probabilities
from sensorsel_ros.scenario.scenario import Scenario

# The occlusion radii to try, as shares of the GOSPA cutoff, which is about the room a target takes.
_RADIUS_SHARES = np.geomspace(0.05, 0.8, 9)
# What a further effect must gain. By chance, two more parameters gain so much once in 3,000.
_MIN_LOG_LIKELIHOOD_GAIN = 8.0
_EM_ROUNDS = 30  # of expectation maximisation, which has only two rates to fit


class _DetectionRates(NamedTuple):
    log_likelihood: float
    unoccluded: float  # the probability of detecting a target in clear sight
    occluded: float  # that of detecting one behind another


def fit_detectors(
    scenario: Scenario, moments: Sequence[TruthStep]
) -> tuple[dict[int, Keys], dict[int, PairedScans]]:
    """Return the fitted keys and the paired scans of each sensor that has enough readings."""
    scans_by_sensor: dict[int, list[Scan]] = {}
    for moment in moments:
        for scan in moment.scans:
            scans_by_sensor.setdefault(scan.sensor, []).append(scan)
    paired_by_sensor = {}
    for sensor in sorted(scans_by_sensor):
        if paired := pair_with_truth(scenario, scans_by_sensor[sensor]):
            paired_by_sensor[sensor] = paired
    if not paired_by_sensor:
        return {}, {}

    pooled_score_model = _fit_score_model(
        np.concatenate([scans.true_scores for scans in paired_by_sensor.values()]),
        np.concatenate([scans.false_scores for scans in paired_by_sensor.values()]),
    )
    detection_keys = _detection_keys(scenario, paired_by_sensor)
    keys = {}
    for sensor, paired in paired_by_sensor.items():
        score_model = _fit_score_model(paired.true_scores, paired.false_scores)
        keys[sensor] = {
            **paired.keys,
            **detection_keys[sensor],
            "clutter": (len(paired.false_scores) + 0.5) / len(paired.scans),  # Jeffreys prior
            "scores": score_model or pooled_score_model,
        }
    return keys, paired_by_sensor


def _detection_keys(
    scenario: Scenario, paired_by_sensor: Mapping[int, PairedScans]
) -> dict[int, Keys]:
    """Fit `detection`, and one `occlusion` radius for all if that explains misses significantly."""
    assert scenario.targets is not None
    detected = {
        sensor: np.concatenate(paired.detected) for sensor, paired in paired_by_sensor.items()
    }
    # Occlusion adds a rate for each sensor, and each of those is charged for.
    occlusion_penalty = _MIN_LOG_LIKELIHOOD_GAIN + len(paired_by_sensor)
    candidates = []
    for radius in (0.0, *(scenario.targets.cutoff * _RADIUS_SHARES)):
        rates_by_sensor = {
            sensor: _fit_rates(detected[sensor], _occlusion(scenario, paired.scans, radius))
            for sensor, paired in paired_by_sensor.items()
        }
        log_likelihood = sum(rates.log_likelihood for rates in rates_by_sensor.values())
        if radius:
            log_likelihood -= occlusion_penalty
        candidates.append((log_likelihood, radius, rates_by_sensor))
    _, radius, rates_by_sensor = max(candidates, key=lambda candidate: candidate[0])

    keys: dict[int, Keys] = {}
    for sensor, rates in rates_by_sensor.items():
        occlusion = None
        if radius and np.isfinite(scenario.network.positions[sensor]).all():
            occlusion = {"radius": radius, "detection": min(rates.occluded, rates.unoccluded)}
        keys[sensor] = {"detection": rates.unoccluded, "occlusion": occlusion}
    return keys


def _occlusion(scenario: Scenario, scans: Sequence[Scan], radius: float) -> Array:
    """Return the probability that each target of each of one sensor's scans is behind another."""
    position = scenario.network.positions[scans[0].sensor, :2]
    if not radius or scenario.motion.dims < 2 or np.isnan(position).any():
        return np.zeros(sum(len(scan.truth) for scan in scans))
    probabilities = []
    for scan in scans:
        offsets = scan.truth[:, :2] - position
        deviations = np.zeros(len(offsets))  # True targets are exact, and certain to exist.
        existence = np.ones(len(offsets))
        probabilities.append(occlusion_probabilities(offsets, deviations, existence, radius))
    return np.concatenate(probabilities)


def _fit_rates(detected: Array, occlusion: Array) -> _DetectionRates:
    """Fit p = unoccluded (1 - occlusion) + occluded occlusion, by expectation maximisation.

    `detected` is 1 or 0 for each target in each scan, or NaN if it was out of view. Half a hit and
    half a miss are added to each rate (the Jeffreys prior).
    """
    in_view = ~np.isnan(detected)
    hits = detected[in_view]
    priors = np.column_stack([1 - occlusion[in_view], occlusion[in_view]])
    rates = np.array([0.9, 0.3])
    for _ in range(_EM_ROUNDS):
        joint = priors * np.where(hits[:, None] > 0, rates, 1 - rates)
        responsibilities = joint / joint.sum(axis=1, keepdims=True)
        rates = (hits @ responsibilities + 0.5) / (responsibilities.sum(axis=0) + 1)
    log_likelihood = float(np.log(joint.sum(axis=1)).sum())
    return _DetectionRates(log_likelihood, float(rates[0]), float(rates[1]))


def _fit_score_model(true_scores: Array, false_scores: Array) -> Keys | None:
    """Return the `scores` key by logistic regression, or None if the scores are uninformative.

    Less the prior log odds of being true, the regression is the log likelihood ratio of a score:
    slope * (score - middle).
    """
    true_scores = true_scores[np.isfinite(true_scores)]
    false_scores = false_scores[np.isfinite(false_scores)]
    scores = np.concatenate([true_scores, false_scores])
    if min(len(true_scores), len(false_scores)) < MIN_READINGS or not scores.std():
        return None
    labels = np.where(np.arange(len(scores)) < len(true_scores), 1.0, -1.0)
    standardised = (scores - scores.mean()) / scores.std()
    signed_rows = labels[:, None] * np.column_stack([np.ones(len(scores)), standardised])

    def cost_and_gradient(coefficients: Array) -> tuple[float, Array]:
        slope = coefficients[1]  # A unit prior keeps it finite if the classes are separable.
        margins = signed_rows @ coefficients
        cost = np.logaddexp(0, -margins).sum() + slope**2 / 2
        return float(cost), -expit(-margins) @ signed_rows + [0, slope]

    prior_log_odds = np.log(len(true_scores) / len(false_scores))
    uninformative = np.array([prior_log_odds, 0.0])
    best = minimize(cost_and_gradient, uninformative, jac=True)
    if cost_and_gradient(uninformative)[0] - best.fun < _MIN_LOG_LIKELIHOOD_GAIN:
        return None
    intercept = best.x[0]
    slope = best.x[1] / scores.std()
    return {"slope": slope, "middle": scores.mean() + (prior_log_odds - intercept) / slope}
