"""The error to expect at each place of a site, by the scenario's model."""

import numpy as np
from scipy.spatial import cKDTree

from sensorsel_ros.common.arrays import Array, symmetric, transpose
from sensorsel_ros.filtering.linearisation import unit_points
from sensorsel_ros.scenario.scenario import Scenario

_NEAREST = 32  # sensors that are tried at each place
_STEPS = 40  # of the filter, by which its covariance has settled


def expected_errors(scenario: Scenario, states: Array, blur: float) -> Array:
    """Return the root mean square errors (G,) of a filter that stays near some states (G, n).

    In each step it wakes the `count` sensors that lower its error most. Slopes are taken over
    `blur` metres. An error that lasts counts as white noise of the same long-run average.
    """
    scenario = scenario.as_tracked()
    motion, places = scenario.motion, list(scenario.motion.position)
    rows = _whitened_slopes(scenario, states, blur)  # (G, k, m, n)
    count = min(round(float(np.mean(scenario.selection.count or _NEAREST))), rows.shape[1])
    covariances, every = np.tile(scenario.prior_covariance, (len(states), 1, 1)), range(len(states))
    for _ in range(_STEPS):
        covariances = motion.transition @ covariances @ motion.transition.T + motion.process_noise
        left = rows.copy()
        for _ in range(count):
            across = left @ covariances[:, None]
            variances = 1 + (across * left).sum(axis=3, keepdims=True)
            best = (across[..., places] ** 2 / variances).sum(axis=(2, 3)).argmax(axis=1)
            own, across, left[every, best] = left[every, best], across[every, best], 0.0
            gains = np.linalg.solve(np.eye(own.shape[1]) + across @ transpose(own), across)
            covariances = symmetric(covariances - transpose(across) @ gains)
    hidden = motion.dims * scenario.fusion.hidden_error
    return np.sqrt(covariances[:, places, places].sum(axis=1) + hidden)


def _whitened_slopes(scenario: Scenario, states: Array, blur: float) -> Array:
    network, motion, catalogue = scenario.network, scenario.motion, scenario.catalogue
    tree, count = cKDTree(np.nan_to_num(network.positions)), min(_NEAREST, len(catalogue))
    sensors = tree.query(motion.point(states), range(1, count + 1))[1].ravel()
    states = np.repeat(states, count, axis=0)
    weights, points = unit_points(motion.dims)
    around = network.observe(states + blur * motion.at_rest(points)[:, None], sensors)
    seen, decay = (
        network.observe(states, sensors),
        np.exp(-motion.dt / catalogue.drift_time[sensors]),
    )
    lasting = network.drift_variances(sensors, seen.points)
    lasting[:, 0] += network.detours(sensors, seen.distances, seen.points) ** 2
    inflation = np.where(catalogue.drifts[sensors], (1 + decay) / (1 - decay + 1 / _STEPS), 1.0)
    variances = np.einsum("kii->ki", seen.noise) + lasting * inflation[:, None]
    variances += network.shared_variances[sensors]
    chances = network.hears(seen.points, sensors) * catalogue.detection[sensors]
    slopes = np.tensordot(weights, around.jacobians, 1)
    if catalogue.speed:  # Only differences between a place's arrivals tell anything.
        pairs = zip(np.split(slopes, len(states) // count), sensors.reshape(-1, count), strict=True)
        slopes = np.concatenate([catalogue.levelled(*pair, axis=0) for pair in pairs])
    rows = slopes * np.sqrt(chances[:, None] / variances)[..., None]
    return rows.reshape(-1, count, *rows.shape[1:])
