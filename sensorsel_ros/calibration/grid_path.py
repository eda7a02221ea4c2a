"""Estimate a path from blocked ranges by the forward-backward algorithm on a grid.

A path that was guessed before the excess ranges were modelled can lie on the wrong side of a row of
sensors, and the solver then stays on that mirror image. A hidden Markov model on a grid is coarse,
but it weighs every position in every step.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.robust import skewed_distribution
from sensorsel_ros.scenario.scenario import Scenario

_GRID_CELLS = 64  # along the longer side of the box around the sensors and the path
_MARGIN = 0.05  # of that side, added around the box
_PROCESS_NOISE_FACTOR = 2.0  # The model allows moves so many times as long as the guess has.
_OUTLIER_DENSITY = 1e-4  # of a range that nothing explains, per side of a cell
_OUTSIDE_WEIGHT = 1e-4  # of a cell outside the scenario's area, against one inside
_JUMP_PROBABILITY = 1e-12  # of turning up in any one cell, so that none is ever ruled out


def grid_path(scenario: Scenario, walk: Walk) -> Walk:
    """Return a planar walk with the grid's posterior mean as its path. It must have a guess."""
    motion = scenario.motion
    guess = walk.path[:, motion.position]
    points = np.vstack([scenario.network.positions[np.unique(walk.sensors), :2], guess])
    lows = np.nanmin(points, axis=0)
    highs = np.nanmax(points, axis=0)
    width = (highs - lows).max()
    side = width / _GRID_CELLS
    axes = [
        np.arange(low - _MARGIN * width, high + _MARGIN * width, side)
        for low, high in zip(lows, highs, strict=True)
    ]
    cells = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)  # (X, Y, 2)

    # Steps are grouped, so that the target may move about a cell from one group to the next.
    step_length = side
    if len(walk) > 1:
        step_length = _PROCESS_NOISE_FACTOR * np.sqrt(np.mean(np.diff(guess, axis=0) ** 2))
    group_size = int(np.clip(side / max(step_length, 1e-9), 1, len(walk)))
    likelihoods = _likelihoods(scenario, walk, cells, side, group_size)
    move_deviation = max(group_size * step_length / side, 0.5)  # in cells
    forward = _predictions(likelihoods, move_deviation)
    backward = _predictions(likelihoods[::-1], move_deviation)[::-1]
    posteriors = forward * likelihoods * backward
    means = np.tensordot(posteriors, cells, 2) / posteriors.sum(axis=(1, 2))[:, None]

    group_rows = group_size * np.arange(len(means)) + (group_size - 1) / 2
    rows = np.arange(len(walk))
    positions = np.column_stack([np.interp(rows, group_rows, axis) for axis in means.T])
    cell_covariance = side**2 * np.diag(motion.position_matrix.sum(axis=0))
    return replace(
        walk, path=motion.at_rest(positions), covariances=walk.covariances + cell_covariance
    )


def _likelihoods(
    scenario: Scenario, walk: Walk, cells: Array, side: float, group_size: int
) -> Array:
    """Return each cell's relative likelihood in each group of steps, (groups, X, Y).

    Of each sensor with blocked paths, the first reading in a group is used.
    """
    network = scenario.network
    catalogue = scenario.catalogue
    motion = scenario.motion
    states = motion.at_rest(cells.reshape(-1, 1, 2))
    group_count = (len(walk) + group_size - 1) // group_size
    log_likelihoods = np.zeros((group_count, len(states)))
    for sensor in np.unique(walk.sensors).tolist():
        blocked = catalogue.sensors[sensor].shape.blocked
        if not blocked.excess:
            continue
        sensors = np.array([sensor])
        expected, distances = network.expect(states, sensors)
        excess_ranges = network.excess_ranges(sensors, distances, motion.point(states))[:, 0]
        variance = network.noise[sensor, 0, 0] + catalogue.drift_variance[sensor, 0] + side**2 / 4
        readings = walk.only(walk.sensors == sensor)
        groups, first_in_group = np.unique(readings.rows // group_size, return_index=True)
        errors = readings.values[first_in_group, :1] - expected[:, 0, 0]
        densities, _, _ = skewed_distribution(
            errors, np.sqrt(variance), np.array(blocked.share), excess_ranges
        )
        # Excess ranges are correlated in time, so a reading is worth less than an independent one.
        correlated_groups = blocked.slow * catalogue.drift_time[sensor] / (group_size * motion.dt)
        weight = 1 / (1 + correlated_groups)
        log_likelihoods[groups] += weight * np.log(densities + _OUTLIER_DENSITY / side)
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    return likelihoods.reshape(-1, *cells.shape[:2]) * (scenario.contains(cells) + _OUTSIDE_WEIGHT)


def _predictions(likelihoods: Array, move_deviation: float) -> Array:
    """Return each cell's probability in each group given the earlier groups, for a random walk."""
    predictions = np.empty(likelihoods.shape)
    belief = np.ones(likelihoods.shape[1:])
    for prediction, likelihood in zip(predictions, likelihoods, strict=True):
        prediction[:] = gaussian_filter(belief / belief.sum(), move_deviation) + _JUMP_PROBABILITY
        belief = prediction * likelihood
    return predictions
