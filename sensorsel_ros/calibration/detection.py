"""Fit the chance of a reading, and how it falls with distance.

A sensor hears with the chance detection / (1 + (d / distance)^power). Sensors of one type share the
distance and the power. Each has its own `detection`, drawn towards the others'. Steps in which
nobody heard are left out, as the target may not have sent.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from sensorsel_ros.calibration.regression import MIN_LOG_LIKELIHOOD_GAIN, Input, regress
from sensorsel_ros.calibration.scenario_writer import Keys
from sensorsel_ros.calibration.walks import MIN_READINGS, Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.scenario.scenario import Scenario

_USUALLY = 0.98  # A sensor that answers more often than this needs no `detection`.
_BINS = 40  # of distance, even in its logarithm
_WORTH = 0.1  # independent tries that a step counts for, as a shadow lasts for some ten steps
_USUAL_SPREAD = 1.0  # of the log odds of `detection`, between sensors
_FAR = 0.9  # the quantile of the distances that were tried
_RARELY = 0.25  # of the chance may be left there; with more, all sensors are in reach
_LEAST = 0.05  # `detection`. A receiver that was dead may be mended, and must then get a try.


def detection_keys(scenario: Scenario, walks: Sequence[Walk]) -> dict[int, Keys]:
    """Return how likely each sensor is to give a reading, and from how far."""
    catalogue = scenario.catalogue
    sensors = np.concatenate([walk.sensors for walk in walks])
    heard = np.bincount(sensors, minlength=len(catalogue))
    asked = np.sum([_in_view(scenario, walk).sum(axis=0) for walk in walks], axis=0)
    keys: dict[int, Keys] = {}
    # The `detection` that is given beside a falloff is that of a target close by, and stays.
    for sensor in np.flatnonzero((heard >= MIN_READINGS) & ~catalogue.fades).tolist():
        chance = heard[sensor] / max(asked[sensor], heard[sensor])
        keys[sensor] = {"detection": max(chance, 1e-3) if chance < _USUALLY else None}
    return keys | _falloff_keys(scenario, walks)


def _in_view(scenario: Scenario, walk: Walk) -> Array:
    """Tell which sensors (T, L) were awake, and had the target in view."""
    asked = walk.awake & (walk.has_truth | walk.covariances.any(axis=(1, 2)))[:, None]
    if not scenario.catalogue.is_limited:
        return asked
    points = scenario.motion.point(walk.path)[:, None]
    each = [scenario.network.sees(points, np.array([s])) for s in range(len(scenario.catalogue))]
    return asked & (np.hstack(each) >= 0.5)


def _falloff_keys(scenario: Scenario, walks: Sequence[Walk]) -> dict[int, Keys]:
    """Return the keys of the sensors whose types plainly hear less from afar."""
    catalogue, found = scenario.catalogue, dict[int, Keys]()
    is_placed = np.isfinite(scenario.network.positions).all(axis=1)
    for group in np.unique(catalogue.group[is_placed]):
        sensors = np.flatnonzero(is_placed & (catalogue.group == group))
        logs, owners, is_heard = _tries(scenario, walks, sensors)
        if is_heard.any() and (fit := _fit(logs, owners, is_heard, len(sensors))):
            distance, power, detections = fit
            farthest = np.exp(logs[is_heard].max())
            for sensor, detection in zip(sensors.tolist(), detections, strict=True):
                falloff = {"distance": distance, "power": power}
                found[sensor] = {"detection": max(detection, _LEAST), "falloff": falloff}
                if catalogue.max_range[sensor] < farthest:
                    found[sensor]["max_range"] = None
    return found


def _tries(scenario: Scenario, walks: Sequence[Walk], sensors: Array) -> tuple[Array, Array, Array]:
    """Return each try's log distance, its sensor's place among `sensors`, and whether it heard."""
    network, motion, parts = scenario.network, scenario.motion, []
    for walk in walks:
        heard = np.zeros(walk.awake.shape, dtype=bool)
        heard[walk.rows, walk.sensors] = True
        rows = np.flatnonzero(heard.any(axis=1))
        points = motion.point(walk.path[rows])[:, None]
        heard = heard[rows][:, sensors]
        distances = np.linalg.norm(points - network.positions[sensors], axis=2)
        # A `max_range` that readings pass was a guess, and limits nothing.
        is_guess = (heard & (distances > scenario.catalogue.max_range[sensors])).any()
        asked = walk.awake[rows][:, sensors] & (is_guess or network.sees(points, sensors) >= 0.5)
        parts.append((np.log(distances[asked] + 1e-6), np.nonzero(asked)[1], heard[asked]))
    logs, owners, is_heard = map(np.concatenate, zip(*parts, strict=True))
    return logs, owners, is_heard


def _fit(
    logs: Array, owners: Array, is_heard: Array, count: int
) -> tuple[float, float, Array] | None:
    """Return the distance, the power and each `detection`, unless a constant does about as well."""
    edges = np.linspace(logs.min(), logs.max() + 1e-6, _BINS + 1)
    cells = owners * _BINS + np.digitize(logs, edges) - 1
    hits = np.bincount(cells, is_heard, count * _BINS)
    misses = np.bincount(cells, ~is_heard, count * _BINS)
    middles = np.tile((edges[1:] + edges[:-1]) / 2, count)

    def costs(odds: Array, half_way: Array | float = np.inf, power: Array | float = 1.0) -> Array:
        chances = (expit(odds) * expit(power * (half_way - middles))).clip(1e-12, 1 - 1e-12)
        return -_WORTH * (hits * np.log(chances) + misses * np.log1p(-chances))

    sensors = np.arange(count).repeat(_BINS)
    inputs = {"odds": Input(0.0, (-8.0, 8.0), _USUAL_SPREAD)}
    flat = regress(costs, inputs, sensors)
    inputs["half_way"] = Input(float(np.median(logs)), (edges[0] - 1, edges[-1] + 50))
    inputs["power"] = Input(2.0, (1.0, 20.0))
    falling = regress(costs, inputs, sensors)
    half_way = falling.levels["half_way"][0]
    power = falling.levels["power"][0]
    left = expit(power * (half_way - np.quantile(logs, _FAR)))
    if flat.cost - falling.cost < MIN_LOG_LIKELIHOOD_GAIN or left > _RARELY:
        return None
    return float(np.exp(half_way)), float(power), expit(falling.levels["odds"])
