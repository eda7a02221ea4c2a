"""Kriging: Gaussian process regression of one sensor's errors on the place.

Two errors, d metres and t seconds apart and in units of the plain model's deviation, covary by

    place exp(-d / length) + lasting exp(-t / seconds) + fresh (if they are one reading).

Only the first part comes back on another day. The second keeps a long rest at one spot, or one pass
along a corridor, from counting as many visits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import median_filter
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from sensorsel_ros.common.arrays import Array

_MOST_SERIES, _MOST_READINGS = 12, 300  # that the kernel is fitted to; its cost is their cube
_SNIPPET = 6  # readings in a row
_MOST_CELLS = 300  # that readings are averaged in, for the same reason
_WILD, _NEIGHBOURS = 4.0, 7  # deviations from the median of so many readings; more is cut off
_SPREAD_WIDTHS = (1 / 32, 1 / 16, 1 / 8)  # of the extent of the data, to average the spread over
_USUAL_WEIGHT = 4.0  # readings that the sensor's usual spread counts for at every place
_BLOCK = 256  # nodes at a time, so that their tables stay in the processor's cache
_REACH = 2.0  # lengths from the data at which a map has faded; e^-4 of what it knew is lost


class Series(NamedTuple):
    """k errors of one value of one sensor, in order of time."""

    points: Array  # (k, 2)
    seconds: Array  # (k,)
    errors: Array  # (k,)

    def part(self, kept: Array) -> "Series":
        return Series(*(column[kept] for column in self))

    def tamed(self) -> "Series":
        """Cut wild errors down. One that lasts is kept whole, as it may be the place's."""
        middle = median_filter(self.errors, _NEIGHBOURS, mode="mirror")
        return self._replace(errors=self.errors.clip(middle - _WILD, middle + _WILD))


class Kernel(NamedTuple):
    """The figures of that covariance."""

    place: float
    length: float
    lasting: float
    seconds: float
    fresh: float


def fit_kernel(every: Sequence[Series], dt: float) -> Kernel:
    """Return the kernel of greatest likelihood for the series of sensors of one type."""
    longest = sorted(every, key=lambda one: -len(one.errors))[:_MOST_SERIES]
    tables = []
    for points, seconds, errors in map(_snippets, longest):
        tables.append((cdist(points, points), np.abs(seconds[:, None] - seconds), errors))
    extent = max(float(np.median([apart.max() for apart, _, _ in tables])), 1e-3)

    def cost(logs: Array) -> tuple[float, Array]:
        kernel, total, slopes = Kernel(*np.exp(logs)), 0.0, np.zeros(len(logs))
        for apart, later, errors in tables:
            place = kernel.place * np.exp(-apart / kernel.length)
            lasting = kernel.lasting * np.exp(-later / kernel.seconds)
            fresh = kernel.fresh * np.eye(len(errors))
            root = cho_factor(place + lasting + fresh, check_finite=False)
            inverse = cho_solve(root, np.eye(len(errors)), check_finite=False)
            pulls = inverse @ errors
            total += errors @ pulls / 2 + np.log(np.diag(root[0])).sum()
            parts = place, place * apart / kernel.length, lasting, lasting * later / kernel.seconds
            weights = (inverse - np.outer(pulls, pulls)) / 2
            slopes += [np.vdot(weights, part) for part in (*parts, fresh)]
        return total, slopes

    shares = (1e-4, 10.0)
    bounds = np.log([(0.01, 1e4), (extent / 200, extent / 2), shares, (dt, 100 * dt), shares])
    start = np.log([0.3, extent / 10, 0.2, 5 * dt, 0.5])
    best = minimize(cost, start, method="L-BFGS-B", jac=True, bounds=bounds, tol=1e-4)
    return Kernel(*np.exp(best.x).tolist())


def _snippets(series: Series) -> Series:
    """Thin a series to short runs of readings, which show both the time's part and the place's."""
    stride = -(-len(series.errors) // _MOST_READINGS)
    return series.part(np.arange(len(series.errors)) // _SNIPPET % stride == 0)


class Prediction(NamedTuple):
    """A further error at each of G places: its mean, and three parts of its variance."""

    mean: Array
    unknown: Array  # which is as the plain model has it; 1 far from the data
    fresh: Array
    lasting: Array


class Kriging:
    """One series, averaged in C cells of at least some side."""

    def __init__(self, series: Series, kernel: Kernel, side: float) -> None:
        cell, side = _cells(series.points, side)
        counts = np.bincount(cell)
        self._centres = np.column_stack([np.bincount(cell, x) / counts for x in series.points.T])
        # Cells cannot show a finer pattern than themselves.
        self._kernel = kernel = kernel._replace(length=max(kernel.length, 2 * side))
        visits = _visits(cell, series.seconds, kernel)
        means = np.bincount(cell, series.errors) / counts
        noise = kernel.lasting / visits + kernel.fresh / counts  # of the means
        apart = cdist(self._centres, self._centres)
        covariance = kernel.place * np.exp(-apart / kernel.length) + np.diag(noise)
        self._inverse = np.linalg.inv(covariance)
        self._pulls = self._inverse @ means

        # Each cell's errors about what the other cells predict, over the variance expected of them.
        others = means - self._pulls / np.diag(self._inverse)
        expected = 1 / np.diag(self._inverse) - noise + kernel.lasting + kernel.fresh
        squares = np.bincount(cell, (series.errors - others[cell]) ** 2) / counts
        self._ratios = np.maximum(squares / expected, 1e-12)
        self._worth = (kernel.lasting + kernel.fresh) / noise  # in independent readings
        self._usual = float(np.average(self._ratios, weights=self._worth))
        costs = {
            width: self._spread_cost(np.exp(-apart / width) - np.eye(len(apart)))
            for width in max(apart.max(), side) * np.array(_SPREAD_WIDTHS)
        }
        self._width = min(costs, key=costs.__getitem__)

        placeless = noise + kernel.place / counts, noise + kernel.place / visits
        cost = (means @ self._pulls + np.linalg.slogdet(covariance)[1]) / 2
        of_offsets = min((means**2 / one + np.log(one)).sum() / 2 for one in placeless) - cost
        of_spreads = self._spread_cost(np.zeros(apart.shape)) - costs[self._width]
        self.evidence = float(max(of_offsets, of_spreads))
        """The gain in log likelihood over errors that do not depend on the place."""

    def predict(self, nodes: Array, reach: float) -> Prediction:
        """Predict at nodes (G, 2). From half the `reach` on, what is known fades to nothing."""
        blocks = (nodes[start : start + _BLOCK] for start in range(0, len(nodes), _BLOCK))
        return Prediction(*np.hstack([self._predicted(own, reach) for own in blocks]))

    def _predicted(self, nodes: Array, reach: float) -> Prediction:
        kernel, apart = self._kernel, cdist(self._centres, nodes)  # (C, G)
        fading = np.clip(2 - 2 * apart.min(axis=0) / reach, 0, 1)
        near = np.exp(-apart / kernel.length)
        known = kernel.place * ((self._inverse @ near) * near).sum(axis=0)
        doubt = 1 - fading * known.clip(0, 1)  # the share of `place` that is left
        factors, coverage = self._spreads(np.exp(-apart / self._width))
        unknown = doubt * (1 - fading * coverage)
        return Prediction(
            mean=fading * kernel.place * (self._pulls @ near),
            unknown=unknown,
            fresh=factors * (1 - unknown) * kernel.fresh,
            lasting=factors * ((1 - unknown) * kernel.lasting + (doubt - unknown) * kernel.place),
        )

    def _spreads(self, nearness: Array) -> tuple[Array, Array]:
        """Return the factors on the variance at G places, and the share that is of local data."""
        weights = self._worth @ nearness + 1e-300
        local = np.maximum((self._worth * self._ratios) @ nearness / weights, 1e-12)
        coverage = weights / (weights + _USUAL_WEIGHT)
        return local**coverage * self._usual ** (1 - coverage), coverage

    def _spread_cost(self, nearness: Array) -> float:
        """Return minus the log likelihood of the cells' spreads, each as the others predict it."""
        factors = self._spreads(nearness)[0]
        return float(self._worth @ (self._ratios / factors + np.log(factors)) / 2)


def map_reach(points: Array, kernels: Sequence[Kernel]) -> float:
    """Return how far from its points a map says anything, in metres."""
    widest = max(_SPREAD_WIDTHS) * float(np.ptp(points, axis=0).max())
    return _REACH * max(widest, *(kernel.length for kernel in kernels))


def _cells(points: Array, side: float) -> tuple[Array, float]:
    """Return each point's cell (k,), and the cells' side, which grows until they are few enough."""
    while True:
        cell = np.unique(np.floor(points / side) @ [1, 1j], return_inverse=True)[1]
        if cell.max() < _MOST_CELLS:
            return cell, side
        side *= 1.2


def _visits(cell: Array, seconds: Array, kernel: Kernel) -> Array:
    """Return how many independent lasting errors each cell's readings hold, (C,).

    For a Gauss-Markov error, the first counts 1, and each later one tanh(gap / 2 time constants).
    """
    order = np.argsort(cell, kind="stable")
    gaps = np.where(np.diff(cell[order], prepend=-1), np.inf, np.diff(seconds[order], prepend=0))
    return np.bincount(cell[order], np.tanh(gaps / (2 * kernel.seconds)))
