"""A path for blocked ranges that no mirror image can trap: a hidden Markov model on a grid.

A path that was guessed before the detours were known can lie on the wrong side of a row of sensors,
and the solver then stays there. The grid is coarse, but it weighs every place in every step.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.robust import skewed_distribution
from sensorsel_ros.scenario.scenario import Scenario

_CELLS = 64  # along the longer side of the box around the sensors and the path
_MARGIN = 0.05  # of that side, around the box
_LIVELIER = 2.0  # times the guess's moves, are those that the model allows
_STRAY = 1e-4  # the density, per cell's side, of a range that nothing explains
_LEAP = 1e-12  # chance of turning up in any one cell, so that none is ever ruled out


def grid_path(scenario: Scenario, walk: Walk) -> Walk:
    """Return a walk in a plane with the path that its blocked ranges give. It has a guess."""
    motion = scenario.motion
    positions = walk.path[:, motion.position]
    places = np.vstack([scenario.network.positions[np.unique(walk.sensors), :2], positions])
    low, high = np.nanmin(places, axis=0), np.nanmax(places, axis=0)
    width = (high - low).max()
    side = width / _CELLS
    axes = [
        np.arange(a - _MARGIN * width, b + _MARGIN * width, side)
        for a, b in zip(low, high, strict=True)
    ]
    cells = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)  # (X, Y, 2)

    # Steps are taken together until the target may move about a cell.
    move = _LIVELIER * np.sqrt(np.mean(np.diff(positions, axis=0) ** 2)) if len(walk) > 1 else side
    stride = int(np.clip(side / max(move, 1e-9), 1, len(walk)))
    likelihoods = _likelihoods(scenario, walk, cells, side, stride)
    blur = max(stride * move / side, 0.5)
    chances = (
        _predictions(likelihoods, blur) * likelihoods * _predictions(likelihoods[::-1], blur)[::-1]
    )
    means = np.tensordot(chances, cells, 2) / chances.sum(axis=(1, 2))[:, None]

    middles = stride * np.arange(len(means)) + (stride - 1) / 2
    rows = np.arange(len(walk))
    path = motion.at_rest(np.column_stack([np.interp(rows, middles, axis) for axis in means.T]))
    of_cell = side**2 * np.diag(motion.position_matrix.sum(axis=0))
    return replace(walk, path=path, covariances=walk.covariances + of_cell)


def _likelihoods(scenario: Scenario, walk: Walk, cells: Array, side: float, stride: int) -> Array:
    """Return each group of steps' likelihood of each cell, (groups, X, Y), at most 1."""
    network = scenario.network
    catalogue = scenario.catalogue
    states = scenario.motion.at_rest(cells.reshape(-1, 1, 2))
    logs = np.zeros((-(-len(walk) // stride), len(states)))
    for sensor in np.unique(walk.sensors).tolist():
        blocked = catalogue.sensors[sensor].shape.blocked
        if not blocked.excess:
            continue
        one = np.array([sensor])
        expected, distances = network.expect(states, one)
        excess_ranges = network.excess_ranges(one, distances, scenario.motion.point(states))[:, 0]
        variance = network.noise[sensor, 0, 0] + catalogue.drift_variance[sensor, 0] + side**2 / 4
        own = walk.only(walk.sensors == sensor)
        groups, firsts = np.unique(own.rows // stride, return_index=True)
        errors = own.values[firsts, :1] - expected[:, 0, 0]
        densities = skewed_distribution(
            errors, np.sqrt(variance), np.array(blocked.share), excess_ranges
        )[0]
        # Detours last, so a reading is worth less than an independent one.
        worth = 1 / (
            1 + blocked.slow * catalogue.drift_time[sensor] / (stride * scenario.motion.dt)
        )
        logs[groups] += worth * np.log(densities + _STRAY / side)
    likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True)).reshape(-1, *cells.shape[:2])
    return likelihoods * (scenario.contains(cells) + _STRAY)


def _predictions(likelihoods: Array, blur: float) -> Array:
    """Return the chance of each cell in each group of steps, given the earlier groups."""
    predictions = np.empty(likelihoods.shape)
    belief = np.ones(likelihoods.shape[1:])
    for prediction, likelihood in zip(predictions, likelihoods, strict=True):
        prediction[:] = gaussian_filter(belief / belief.sum(), blur) + _LEAP
        belief = prediction * likelihood
    return predictions
