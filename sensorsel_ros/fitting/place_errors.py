"""Allow for errors that belong to a place, and so come back whenever the target does.

The solver takes a slow error to fade with time. A long rest, or lap after lap of one small loop,
would then make any parameter look certain, and one place's error would be corrected all over the
site. So the estimates of the p parameters get the further covariance of a sandwich estimator:

    P G' C G P,    C[i, j] = deviation[i] deviation[j] exp(-distance[i, j] / length).

C (v, v) is that of the place errors in v values, and is 0 between channels: a channel is one value
of one sensor. G (v, p) says how each value pulls on the parameters. P (p, p) is their posterior
covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.leftovers import errors_left, linearised_at
from sensorsel_ros.fitting.likelihood import Likelihood
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.solver import Solution, influences
from sensorsel_ros.fitting.variances import USUAL_SLOW_SHARE

_LENGTH = 0.2  # of the distance to the sensors; their directions then change by 11 degrees
_CELLS_PER_LENGTH = 3  # The values in one cell count as in one place, which bounds the size of C.
_WILD = 3.0  # deviations. An error counts for no more, as a spike is no place's.


class _Cells(NamedTuple):
    """The c cells of a square grid in which one channel has u values."""

    values: Array  # (u,), their indices among all v
    cell_of_value: Array  # (u,)
    correlations: Array  # (c, c), of the cells' place errors

    @classmethod
    def of(cls, values: Array, places: Array, length: float) -> "_Cells":
        nodes = np.round(_CELLS_PER_LENGTH * places[values] / length)
        cells, cell_of_value = np.unique(nodes, axis=0, return_inverse=True)
        return cls(values, cell_of_value.ravel(), np.exp(-cdist(cells, cells) / _CELLS_PER_LENGTH))

    def totals(self, by_value: Array) -> Array:
        """Sum an array (v, ...) over each cell, (c, ...)."""
        totals = np.zeros((len(self.correlations), *by_value.shape[1:]))
        np.add.at(totals, self.cell_of_value, by_value[self.values])
        return totals


def beyond_places(problem: Problem, prior: ParameterPrior, solution: Solution) -> Likelihood:
    """Return what a solution says of the parameters, beyond the errors of the places it saw."""
    likelihood = solution.likelihood
    if not likelihood.parameters:
        return likelihood
    left = errors_left(problem, solution, linearised_at(problem, solution))
    places = solution.path[left.steps][:, problem.network.motion.position]  # (v, dims)
    length = _LENGTH * _usual_distance(left.distances, places)
    each_channel = (np.flatnonzero(problem.channels == one) for one in np.unique(problem.channels))
    channels = [_Cells.of(values, places, length) for values in each_channel]

    noise_deviations = np.sqrt(left.noise + left.drifts)
    share = _place_share(channels, (left.errors / noise_deviations).clip(-_WILD, _WILD))
    deviations = np.sqrt(share) * noise_deviations
    pulls = deviations[:, None] * influences(problem, prior, solution)  # (v, p)

    scatter = np.zeros(likelihood.information.shape)  # G' C G
    for cells in channels:
        totals = cells.totals(pulls)
        scatter += totals.T @ cells.correlations @ totals
    _, covariance = likelihood.posterior(prior.variances)
    return likelihood.blurred(covariance @ scatter @ covariance)


def _usual_distance(distances: Array, places: Array) -> float:
    """Return the median distance to the sensors, or the path's spread if they have no position."""
    distances = distances[distances > 0]
    if len(distances):
        return float(np.median(distances))
    return float(np.sqrt(places.var(axis=0).sum())) or 1.0


def _place_share(channels: list[_Cells], scores: Array) -> float:
    """Return the share s of the noise's variance that belongs to places.

    `scores` (v,) are the values' errors over their deviations.
    s is fitted to their variogram. The means of two cells with n and m values differ by d, and

        E d^2 = 1 / n + 1 / m + 2 (1 - correlation) s.

    A target that hardly moved shows no differences, and the prior then gives the usual share of a
    slow error. One walk cannot tell the two apart, so slow errors count as those of places too.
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
