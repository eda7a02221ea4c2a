"""Fit how the chance of a reading falls with distance.

A sensor hears with the chance detection / (1 + (d / distance)^power). Sensors of one type share the
distance and the power. Each has its own `detection`, drawn towards the others'. Steps in which
nobody heard are left out, as the target may not have sent.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from sensorsel_ros.calibration.fitting import CLEAR
from sensorsel_ros.calibration.samples import Keys
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.scenario.scenario import Scenario

_BINS = 40  # of distance, even in its logarithm
_WORTH = 0.1  # independent tries that a step counts for, as a shadow lasts for some ten steps
_USUAL_SPREAD = 1.0  # of the log odds of `detection`, between sensors
_FAR = 0.9  # the quantile of the distances that were tried
_RARELY = 0.25  # of the chance may be left there; with more, all sensors are in reach
_LEAST = 0.05  # `detection`. A receiver that was dead may be mended, and must then get a try.


def fit_falloff(scenario: Scenario, walks: Sequence[Walk]) -> dict[int, Keys]:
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
        heard = np.zeros(walk.asked.shape, dtype=bool)
        heard[walk.rows, walk.sensors] = True
        rows = np.flatnonzero(walk.is_known & heard.any(axis=1))
        points = motion.point(np.nan_to_num(walk.truth[rows]))[:, None]
        heard = heard[rows][:, sensors]
        distances = np.linalg.norm(points - network.positions[sensors], axis=2)
        # A `max_range` that readings pass was a guess, and limits nothing.
        is_guess = (heard & (distances > scenario.catalogue.max_range[sensors])).any()
        asked = walk.asked[rows][:, sensors] & (is_guess or network.sees(points, sensors) >= 0.5)
        parts.append((np.log(distances[asked] + 1e-6), np.nonzero(asked)[1], heard[asked]))
    logs, owners, is_heard = map(np.concatenate, zip(*parts, strict=True))
    return logs, owners, is_heard


def _fit(
    logs: Array, owners: Array, is_heard: Array, count: int
) -> tuple[float, float, Array] | None:
    """Return the distance, the power and each `detection`, unless a constant does about as well."""
    edges = np.linspace(logs.min(), logs.max() + 1e-6, _BINS + 1)
    middles, cells = (edges[1:] + edges[:-1]) / 2, owners * _BINS + np.digitize(logs, edges) - 1
    hits, misses = (
        _WORTH * np.bincount(cells, own, count * _BINS).reshape(count, _BINS)
        for own in (is_heard, ~is_heard)
    )

    def cost(figures: Array) -> tuple[float, Array]:
        (middle, power), odds = figures[:2], figures[2:]
        near, own = expit(power * (middle - middles)), expit(odds)[:, None]
        chances = (own * near).clip(1e-12, 1 - 1e-12)
        slopes = misses * chances / (1 - chances) - hits  # in the log of the chance
        of_near, apart = slopes.sum(axis=0) * (1 - near), (odds - odds.mean()) / _USUAL_SPREAD
        of_own = slopes.sum(axis=1) * (1 - own[:, 0]) + apart / _USUAL_SPREAD
        total = apart @ apart / 2 - (hits * np.log(chances) + misses * np.log1p(-chances)).sum()
        return total, np.array([power * of_near.sum(), of_near @ (middle - middles), *of_own])

    flat, falling = (
        minimize(
            cost,
            [np.median(logs), powers[0], *np.zeros(count)],
            method="L-BFGS-B",
            jac=True,
            bounds=[(edges[0] - 1, edges[-1] + 50), powers, *[(-8, 8)] * count],
        )
        for powers in ((0.1, 0.1), (1.0, 20.0))
    )
    middle, power = falling.x[:2]
    left = expit(power * (middle - np.quantile(logs, _FAR)))
    if flat.fun - falling.fun < CLEAR**2 or left > _RARELY:
        return None
    return float(np.exp(middle)), float(power), expit(falling.x[2:])
