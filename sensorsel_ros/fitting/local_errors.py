"""Widen a fit's parameter covariance for errors that depend on the target's location.

Such errors, like multipath, recur whenever the target returns, but the solver takes slow errors to
decay with time. A long rest, or many laps of a small loop, would then make any parameter look
certain, and one location's error would be corrected all over the site. So the estimates of the p
parameters get the further covariance of a sandwich estimator:

    P G' C G P,    C[i, j] = deviation[i] deviation[j] exp(-distance[i, j] / length).

C (v, v) is the covariance of these errors in v values. It is 0 between channels, where a channel is
one component of one sensor's readings. G (v, p) is each value's influence on the parameters'
information vector, and P (p, p) is their posterior covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.likelihood import Likelihood
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.residuals import linearised_at, solution_residuals
from sensorsel_ros.fitting.solver import Solution, influences
from sensorsel_ros.fitting.variances import USUAL_SLOW_SHARE

# The correlation length, as a share of the distance to the sensors. Their directions change by 11
# degrees over it.
_RELATIVE_LENGTH = 0.2
_CELLS_PER_LENGTH = 3  # The values in one cell share a location, which bounds the size of C.
_MAX_SCORE = 3.0  # standard deviations. Residuals are clipped, as an outlier is no lasting error.


class _Cells(NamedTuple):
    """The c cells of a square grid in which one channel has u values."""

    values: Array  # (u,), their indices among all v
    cell_of_value: Array  # (u,)
    correlations: Array  # (c, c), of the cells' errors

    @classmethod
    def of(cls, values: Array, positions: Array, length: float) -> "_Cells":
        nodes = np.round(_CELLS_PER_LENGTH * positions[values] / length)
        cells, cell_of_value = np.unique(nodes, axis=0, return_inverse=True)
        return cls(values, cell_of_value.ravel(), np.exp(-cdist(cells, cells) / _CELLS_PER_LENGTH))

    def totals(self, by_value: Array) -> Array:
        """Sum an array (v, ...) over each cell, (c, ...)."""
        totals = np.zeros((len(self.correlations), *by_value.shape[1:]))
        np.add.at(totals, self.cell_of_value, by_value[self.values])
        return totals


def likelihood_with_local_errors(
    problem: Problem, prior: ParameterPrior, solution: Solution
) -> Likelihood:
    """Return a solution's likelihood of the parameters, widened for location-dependent errors."""
    likelihood = solution.likelihood
    if not likelihood.parameters:
        return likelihood
    residuals = solution_residuals(problem, solution, linearised_at(problem, solution))
    positions = solution.path[residuals.steps][:, problem.network.motion.position]  # (v, dims)
    length = _RELATIVE_LENGTH * _usual_distance(residuals.distances, positions)
    channels = [
        _Cells.of(np.flatnonzero(problem.channels == channel), positions, length)
        for channel in np.unique(problem.channels)
    ]

    noise_deviations = np.sqrt(residuals.noise + residuals.drifts)
    share = _local_share(
        channels, (residuals.errors / noise_deviations).clip(-_MAX_SCORE, _MAX_SCORE)
    )
    deviations = np.sqrt(share) * noise_deviations
    scaled_influences = deviations[:, None] * influences(problem, prior, solution)  # (v, p)

    scatter = np.zeros(likelihood.information.shape)  # G' C G
    for cells in channels:
        totals = cells.totals(scaled_influences)
        scatter += totals.T @ cells.correlations @ totals
    _, covariance = likelihood.posterior(prior.variances)
    return likelihood.blurred(covariance @ scatter @ covariance)


def _usual_distance(distances: Array, positions: Array) -> float:
    """Return the median distance to the sensors, or the path's spread if they have no position."""
    distances = distances[distances > 0]
    if len(distances):
        return float(np.median(distances))
    return float(np.sqrt(positions.var(axis=0).sum())) or 1.0


def _local_share(channels: list[_Cells], scores: Array) -> float:
    """Return the share s of the noise variance that depends on the location.

    `scores` (v,) are the normalised residuals, and s is fitted to their variogram by weighted least
    squares. The means of two cells with n and m values differ by d, where

        E d^2 = 1 / n + 1 / m + 2 (1 - correlation) s.

    A target that hardly moved shows no differences, and the prior then gives the usual share of a
    slow error. One walk cannot tell the two apart, so slow errors are counted in s too.
    """
    precision = 1 / USUAL_SLOW_SHARE**2  # The prior's deviation is as large as its mean.
    weighted_sum = USUAL_SLOW_SHARE * precision
    for cells in channels:
        counts = np.bincount(cells.cell_of_value)
        means = cells.totals(scores) / counts
        of_noise = np.add.outer(1 / counts, 1 / counts)
        slopes = 2 * (1 - cells.correlations)
        surplus = np.subtract.outer(means, means) ** 2 - of_noise
        variances = 2 * (of_noise + slopes * USUAL_SLOW_SHARE) ** 2  # of each d^2
        weights = slopes / variances / len(counts)  # The c^2 pairs are worth only c values.
        precision += (weights * slopes).sum()
        weighted_sum += (weights * surplus).sum()
    return max(weighted_sum / precision, 0.0)
