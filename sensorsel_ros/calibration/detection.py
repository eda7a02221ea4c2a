"""Fit each sensor's probability of detection, and its falloff with distance.

At a distance d, that probability is detection / (1 + (d / distance)^power). Sensors of one type
share `distance` and `power`. Each has its own `detection`, under a hierarchical prior. Steps
without any reading do not count for the falloff, as the target may not have sent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from sensorsel_ros.calibration.regression import MIN_LOG_LIKELIHOOD_GAIN, Input, regress
from sensorsel_ros.calibration.scenario_writer import Keys
from sensorsel_ros.calibration.walks import MIN_READINGS, Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.scenario.scenario import Scenario

_ALWAYS_DETECTS = 0.98  # A sensor that detects more often than this needs no `detection` key.
_DISTANCE_BINS = 40  # of equal width in log distance
_TRIAL_WEIGHT = 0.1  # independent trials that a step counts for, as shadowing lasts some ten steps
_LOG_ODDS_SPREAD = 1.0  # the prior deviation of `detection` between sensors, in log odds
# A falloff is kept only if at most this share of `detection` is left at this quantile of the
# distances. With more, all sensors are in reach.
_MAX_SHARE_LEFT = 0.25
_FAR_QUANTILE = 0.9
_MIN_DETECTION = 0.05  # beside a falloff. A dead receiver may be repaired, and must then get a try.


class _Trials(NamedTuple):
    """The occasions on which one of some sensors could have detected the target. Each is (k,)."""

    log_distances: Array
    sensors: Array  # counted from 0 among those sensors
    is_detected: Array


def detection_keys(scenario: Scenario, walks: Sequence[Walk]) -> dict[int, Keys]:
    """Return the fitted `detection` of each sensor, and any `falloff`."""
    catalogue = scenario.catalogue
    sensors = np.concatenate([walk.sensors for walk in walks])
    detections = np.bincount(sensors, minlength=len(catalogue))
    trials = np.sum([_awake_and_in_view(scenario, walk).sum(axis=0) for walk in walks], axis=0)
    keys: dict[int, Keys] = {}
    # A `detection` that is given beside a falloff is that of a target close by, and stays.
    for sensor in np.flatnonzero((detections >= MIN_READINGS) & ~catalogue.fades).tolist():
        rate = detections[sensor] / max(trials[sensor], detections[sensor])
        keys[sensor] = {"detection": max(rate, 1e-3) if rate < _ALWAYS_DETECTS else None}
    return keys | _falloff_keys(scenario, walks)


def _awake_and_in_view(scenario: Scenario, walk: Walk) -> Array:
    """Tell which sensors (T, L) were awake and had the target in view, where its path is known."""
    awake = walk.awake & walk.has_position[:, None]
    if not scenario.catalogue.is_limited:
        return awake
    points = scenario.motion.point(walk.path)[:, None]
    visibility = [
        scenario.network.sees(points, np.array([sensor]))
        for sensor in range(len(scenario.catalogue))
    ]
    return awake & (np.hstack(visibility) >= 0.5)


def _falloff_keys(scenario: Scenario, walks: Sequence[Walk]) -> dict[int, Keys]:
    """Return the keys of the sensor types whose detections fall significantly with distance."""
    catalogue = scenario.catalogue
    has_position = np.isfinite(scenario.network.positions).all(axis=1)
    keys: dict[int, Keys] = {}
    for group in np.unique(catalogue.group[has_position]):
        sensors = np.flatnonzero(has_position & (catalogue.group == group))
        trials = _trials(scenario, walks, sensors)
        fit = _fit_falloff(trials, len(sensors)) if trials.is_detected.any() else None
        if not fit:
            continue
        distance, power, detections = fit
        farthest_detection = np.exp(trials.log_distances[trials.is_detected].max())
        for sensor, detection in zip(sensors.tolist(), detections, strict=True):
            falloff = {"distance": distance, "power": power}
            keys[sensor] = {"detection": max(detection, _MIN_DETECTION), "falloff": falloff}
            if catalogue.max_range[sensor] < farthest_detection:
                keys[sensor]["max_range"] = None
    return keys


def _trials(scenario: Scenario, walks: Sequence[Walk], sensors: Array) -> _Trials:
    network = scenario.network
    parts = []
    for walk in walks:
        detected = np.zeros(walk.awake.shape, dtype=bool)
        detected[walk.rows, walk.sensors] = True
        rows = np.flatnonzero(detected.any(axis=1))
        detected = detected[rows][:, sensors]
        points = scenario.motion.point(walk.path[rows])[:, None]
        distances = np.linalg.norm(points - network.positions[sensors], axis=2)
        is_trial = walk.awake[rows][:, sensors]
        # A `max_range` that readings exceed was a guess, and limits nothing.
        if not (detected & (distances > scenario.catalogue.max_range[sensors])).any():
            is_trial = is_trial & (network.sees(points, sensors) >= 0.5)
        log_distances = np.log(distances[is_trial] + 1e-6)
        parts.append(_Trials(log_distances, np.nonzero(is_trial)[1], detected[is_trial]))
    return _Trials(*map(np.concatenate, zip(*parts, strict=True)))


def _fit_falloff(trials: _Trials, sensor_count: int) -> tuple[float, float, Array] | None:
    """Return `distance`, `power` and each `detection`, or None if a constant does about as well.

    This is binomial regression on the trials, binned by sensor and log distance.
    """
    log_distances = trials.log_distances
    edges = np.linspace(log_distances.min(), log_distances.max() + 1e-6, _DISTANCE_BINS + 1)
    bins = trials.sensors * _DISTANCE_BINS + np.digitize(log_distances, edges) - 1
    hits = np.bincount(bins, trials.is_detected, sensor_count * _DISTANCE_BINS)
    misses = np.bincount(bins, ~trials.is_detected, sensor_count * _DISTANCE_BINS)
    bin_centres = np.tile((edges[1:] + edges[:-1]) / 2, sensor_count)
    bin_sensors = np.arange(sensor_count).repeat(_DISTANCE_BINS)

    def costs(
        log_odds: Array, log_distance: Array | float = np.inf, power: Array | float = 1.0
    ) -> Array:
        falloff = expit(power * (log_distance - bin_centres))
        probabilities = (expit(log_odds) * falloff).clip(1e-12, 1 - 1e-12)
        return -_TRIAL_WEIGHT * (hits * np.log(probabilities) + misses * np.log1p(-probabilities))

    inputs = {"log_odds": Input(0.0, (-8.0, 8.0), _LOG_ODDS_SPREAD)}
    constant = regress(costs, inputs, bin_sensors)
    inputs["log_distance"] = Input(float(np.median(log_distances)), (edges[0] - 1, edges[-1] + 50))
    inputs["power"] = Input(2.0, (1.0, 20.0))
    falling = regress(costs, inputs, bin_sensors)
    log_distance = falling.levels["log_distance"][0]
    power = falling.levels["power"][0]
    share_left = expit(power * (log_distance - np.quantile(log_distances, _FAR_QUANTILE)))
    if constant.cost - falling.cost < MIN_LOG_LIKELIHOOD_GAIN or share_left > _MAX_SHARE_LEFT:
        return None
    return float(np.exp(log_distance)), float(power), expit(falling.levels["log_odds"])
