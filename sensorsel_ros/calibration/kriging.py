"""Kriging: Gaussian process regression of one sensor's errors on the target's position.

Errors are in units of their standard deviation without a map. Two that are d metres and t seconds
apart have the covariance

    spatial exp(-d / length) + temporal exp(-t / time_constant) + white (if they are one reading).

Only the spatial part comes back on another day. The temporal part keeps a long rest at one spot,
or one pass along a corridor, from counting as many visits. The errors' variance may depend on the
position too, and is estimated by kernel smoothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import median_filter
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from sensorsel_ros.common.arrays import Array

# A Gaussian process costs the cube of its points, so these are limited.
_MAX_SERIES = 12  # that a kernel is fitted to
_MAX_READINGS = 300  # of each of those
_MAX_CELLS = 300  # in which readings are averaged for a prediction
_RUN_LENGTH = 6  # consecutive readings that stay together when a series is thinned
# Errors are clipped to so many standard deviations about the running median of so many readings.
_OUTLIER_DEVIATIONS = 4.0
_MEDIAN_WINDOW = 7
_BANDWIDTHS = (1 / 32, 1 / 16, 1 / 8)  # of the data's extent, that are tried to smooth the variance
_POOLED_WEIGHT = 4.0  # readings that the sensor's overall variance counts for at every position
_NODES_PER_BLOCK = 256  # predicted at a time, so that their tables stay in the processor's cache
_REACH = 2.0  # lengths from the data at which a map has faded; e^-4 of its information is lost


class Series(NamedTuple):
    """k errors of one value of one sensor, in order of time."""

    points: Array  # (k, 2), the target's positions
    seconds: Array  # (k,)
    errors: Array  # (k,)

    def part(self, is_kept: Array) -> "Series":
        return Series(*(column[is_kept] for column in self))

    def with_outliers_clipped(self) -> "Series":
        """Clip brief outliers. A lasting one is kept whole, as it may belong to the position."""
        median = median_filter(self.errors, _MEDIAN_WINDOW, mode="mirror")
        clipped = self.errors.clip(median - _OUTLIER_DEVIATIONS, median + _OUTLIER_DEVIATIONS)
        return self._replace(errors=clipped)


class Kernel(NamedTuple):
    """The hyperparameters of the covariance above."""

    spatial: float
    length: float  # metres
    temporal: float
    time_constant: float  # seconds
    white: float


def fit_kernel(all_series: Sequence[Series], dt: float) -> Kernel:
    """Return the kernel of greatest marginal likelihood for the series of sensors of one type."""
    longest = sorted(all_series, key=lambda series: -len(series.errors))[:_MAX_SERIES]
    tables = []
    for points, seconds, errors in map(_thinned, longest):
        tables.append((cdist(points, points), np.abs(seconds[:, None] - seconds), errors))
    extent = max(float(np.median([distances.max() for distances, _, _ in tables])), 1e-3)

    def cost_and_gradient(log_parameters: Array) -> tuple[float, Array]:
        """Return (e' K^-1 e + log det K) / 2, whose derivative is tr((K^-1 - a a') dK) / 2."""
        kernel = Kernel(*np.exp(log_parameters))
        cost = 0.0
        gradient = np.zeros(len(log_parameters))
        for distances, intervals, errors in tables:
            spatial = kernel.spatial * np.exp(-distances / kernel.length)
            temporal = kernel.temporal * np.exp(-intervals / kernel.time_constant)
            white = kernel.white * np.eye(len(errors))
            cholesky = cho_factor(spatial + temporal + white, check_finite=False)
            inverse = cho_solve(cholesky, np.eye(len(errors)), check_finite=False)
            coefficients = inverse @ errors  # a = K^-1 e
            cost += errors @ coefficients / 2 + np.log(np.diag(cholesky[0])).sum()
            derivatives = (  # of K, in the log of each hyperparameter
                spatial,
                spatial * distances / kernel.length,
                temporal,
                temporal * intervals / kernel.time_constant,
                white,
            )
            weights = (inverse - np.outer(coefficients, coefficients)) / 2
            gradient += [np.vdot(weights, derivative) for derivative in derivatives]
        return cost, gradient

    start = Kernel(spatial=0.3, length=extent / 10, temporal=0.2, time_constant=5 * dt, white=0.5)
    lowest = Kernel(spatial=0.01, length=extent / 200, temporal=1e-4, time_constant=dt, white=1e-4)
    highest = Kernel(
        spatial=1e4, length=extent / 2, temporal=10.0, time_constant=100 * dt, white=10.0
    )
    bounds = np.log(list(zip(lowest, highest, strict=True)))
    best = minimize(
        cost_and_gradient, np.log(start), method="L-BFGS-B", jac=True, bounds=bounds, tol=1e-4
    )
    return Kernel(*np.exp(best.x).tolist())


def _thinned(series: Series) -> Series:
    """Thin a series to short runs of readings, which show both the temporal and spatial parts."""
    count = len(series.errors)
    stride = (count + _MAX_READINGS - 1) // _MAX_READINGS
    run_numbers = np.arange(count) // _RUN_LENGTH
    return series.part(run_numbers % stride == 0)


class Prediction(NamedTuple):
    """A future error at G positions: its mean, and three parts of its variance, all (G,)."""

    mean: Array
    unmapped: Array  # the part that behaves as without a map; it is 1 far from the data
    white: Array
    temporal: Array


class Kriging:
    """The Gaussian process of one series, averaged in C square cells of at least `side` metres."""

    def __init__(self, series: Series, kernel: Kernel, side: float) -> None:
        cells, side = _assign_cells(series.points, side)
        counts = np.bincount(cells)
        self._centres = np.column_stack(
            [np.bincount(cells, axis) / counts for axis in series.points.T]
        )
        # Cells cannot show a finer pattern than themselves.
        kernel = kernel._replace(length=max(kernel.length, 2 * side))
        self._kernel = kernel
        visits = _effective_visits(cells, series.seconds, kernel)
        means = np.bincount(cells, series.errors) / counts
        noise = kernel.temporal / visits + kernel.white / counts  # the variance of each mean
        distances = cdist(self._centres, self._centres)
        covariance = kernel.spatial * np.exp(-distances / kernel.length) + np.diag(noise)
        self._inverse = np.linalg.inv(covariance)
        self._coefficients = self._inverse @ means

        # Each cell's mean squared leave-one-out residual, over the variance that the kernel expects
        # of it (Rasmussen and Williams 2006, section 5.4.2).
        predicted = means - self._coefficients / np.diag(self._inverse)
        expected = 1 / np.diag(self._inverse) - noise + kernel.temporal + kernel.white
        mean_squares = np.bincount(cells, (series.errors - predicted[cells]) ** 2) / counts
        self._variance_ratios = np.maximum(mean_squares / expected, 1e-12)
        self._effective_counts = (kernel.temporal + kernel.white) / noise  # independent readings
        self._pooled_ratio = float(
            np.average(self._variance_ratios, weights=self._effective_counts)
        )
        # The bandwidth for smoothing those ratios is chosen by leave-one-out too.
        bandwidth_costs = {
            bandwidth: self._variance_cost(np.exp(-distances / bandwidth) - np.eye(len(distances)))
            for bandwidth in max(distances.max(), side) * np.array(_BANDWIDTHS)
        }
        self._bandwidth = min(bandwidth_costs, key=bandwidth_costs.__getitem__)

        # Under the null hypothesis, the spatial variance is more white noise, or more drift.
        null_variances = noise + kernel.spatial / counts, noise + kernel.spatial / visits
        null_cost = min(
            (means**2 / variances + np.log(variances)).sum() / 2 for variances in null_variances
        )
        cost = (means @ self._coefficients + np.linalg.slogdet(covariance)[1]) / 2
        uniform_variance_cost = self._variance_cost(np.zeros(distances.shape))
        variance_gain = uniform_variance_cost - bandwidth_costs[self._bandwidth]
        self.log_likelihood_ratio = float(max(null_cost - cost, variance_gain))
        """For a mean or a variance that depends on the position, whichever gains more."""

    def predict(self, nodes: Array, reach: float) -> Prediction:
        """Predict at nodes (G, 2). The map fades from half the `reach` on, to none at `reach`."""
        blocks = [
            self._predict_block(nodes[start : start + _NODES_PER_BLOCK], reach)
            for start in range(0, len(nodes), _NODES_PER_BLOCK)
        ]
        return Prediction(*np.hstack(blocks))

    def _predict_block(self, nodes: Array, reach: float) -> Prediction:
        kernel = self._kernel
        distances = cdist(self._centres, nodes)  # (C, G)
        taper = np.clip(2 - 2 * distances.min(axis=0) / reach, 0, 1)
        correlations = np.exp(-distances / kernel.length)
        # These are shares of the spatial variance.
        explained = kernel.spatial * ((self._inverse @ correlations) * correlations).sum(axis=0)
        unexplained = 1 - taper * explained.clip(0, 1)

        variance_factors, coverage = self._local_variances(np.exp(-distances / self._bandwidth))
        unmapped = unexplained * (1 - taper * coverage)
        # What the data leave of the spatial part changes slowly along a path, as a drift does.
        temporal = (1 - unmapped) * kernel.temporal + (unexplained - unmapped) * kernel.spatial
        return Prediction(
            mean=taper * kernel.spatial * (self._coefficients @ correlations),
            unmapped=unmapped,
            white=variance_factors * (1 - unmapped) * kernel.white,
            temporal=variance_factors * temporal,
        )

    def _local_variances(self, closeness: Array) -> tuple[Array, Array]:
        """Smooth the variance ratios onto G positions, given each cell's `closeness` (C, G).

        Returns the ratios, shrunk towards the pooled one, and the weight that local data have in
        them, from 0 to 1.
        """
        weights = self._effective_counts @ closeness + 1e-300
        weighted_ratios = (self._effective_counts * self._variance_ratios) @ closeness
        local_ratios = np.maximum(weighted_ratios / weights, 1e-12)
        coverage = weights / (weights + _POOLED_WEIGHT)
        return local_ratios**coverage * self._pooled_ratio ** (1 - coverage), coverage

    def _variance_cost(self, closeness: Array) -> float:
        """Return the negative log likelihood of the cells' variance ratios, once smoothed."""
        smoothed, _ = self._local_variances(closeness)
        costs = self._variance_ratios / smoothed + np.log(smoothed)
        return float(self._effective_counts @ costs / 2)


def map_reach(points: Array, kernels: Sequence[Kernel]) -> float:
    """Return how far from its data, `points` (k, 2), a map says anything, in metres."""
    widest_bandwidth = max(_BANDWIDTHS) * float(np.ptp(points, axis=0).max())
    return _REACH * max(widest_bandwidth, *(kernel.length for kernel in kernels))


def _assign_cells(points: Array, side: float) -> tuple[Array, float]:
    """Return each point's cell (k,), and the cells' side, which grows until they are few enough."""
    while True:
        corners = np.floor(points / side) @ [1, 1j]  # as complex numbers, which `unique` can sort
        cells = np.unique(corners, return_inverse=True)[1]
        if cells.max() < _MAX_CELLS:
            return cells, side
        side *= 1.2


def _effective_visits(cells: Array, seconds: Array, kernel: Kernel) -> Array:
    """Return how many independent samples of the temporal error each cell's readings hold, (C,).

    For a Gauss-Markov error, the first counts 1, and each later one tanh(gap / 2 time constants).
    """
    order = np.argsort(cells, kind="stable")
    is_first = np.diff(cells[order], prepend=-1) != 0
    gaps = np.where(is_first, np.inf, np.diff(seconds[order], prepend=0))
    return np.bincount(cells[order], np.tanh(gaps / (2 * kernel.time_constant)))
