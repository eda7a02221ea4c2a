"""Errors that are not Gaussian: heavy tails, and ranges that a blocked path lengthens.

To those who ask, a value's error is

    skew(g) + drift + (factor if it is wild, else 1) * own noise,
    g = coupling * drift + sqrt(1 - slow) w,

where g and w are unit normals, and w is drawn anew for each reading. For a range, g says how badly
the path is blocked just now, and the skew is the detour: the quantile at g of an exponential.
The mean of that, which `SensorModel.excess_ranges` gives, is passed in as `excess_ranges`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from sensorsel_ros.common.arrays import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)  # for moments over g
_EDGES = np.linspace(-4, 4, 21)  # of pieces of g, on each of which the skew is one Gaussian
_BETWEEN = np.diff(ndtr(_EDGES))


class Tails(NamedTuple):
    """A `share` of a sensor's values are wild, with own noise of `factor` times the deviation."""

    share: float = 0.0
    factor: float = 1.0


class Blocked(NamedTuple):
    """A `share` of ranges are too long by an exponential amount of mean excess * distance^power."""

    excess: float = 0.0
    power: float = 1.0
    share: float = 1.0
    slow: float = 0.0  # the share of the variance of g that follows the sensor's drift


class Shape(NamedTuple):
    """How one sensor's errors differ from a Gaussian."""

    tails: Tails
    blocked: Blocked


class ValueShape(NamedTuple):
    """The error of one value, as the filter takes it. Arrays are (K, 1), or (1,) for one sensor."""

    outlier_share: Array
    outlier_factor: Array
    coupling: Array
    slow: Array
    skew: Callable[[Array, Array], Array] | None  # of detours and g, which broadcast


class ErrorShapes:
    """The shapes of L sensors. Only the first value of a reading is skewed."""

    def __init__(self, shapes: Sequence[Shape], drift_variances: Array) -> None:
        self._tails = np.array([shape.tails for shape in shapes])  # (L, 2)
        self._blocked = np.array([shape.blocked for shape in shapes])  # (L, 4)
        self.blocked_share, self.slow_share = self._blocked[:, 2:].T
        self._coupling = np.sqrt(
            self.slow_share / np.where(self.slow_share > 0, drift_variances, 1.0)
        )
        self.outlier_share, self.outlier_factor = self._tails.T
        self.outlier_gains = 1 + self.outlier_share * (
            self._tails[:, 1] ** 2 - 1
        )  # on own variances
        self._widest = np.where(self.outlier_share > 0, self._tails[:, 1] ** 2, 1.0)
        self.is_blocked: Array = self._blocked[:, 0] > 0
        self.is_gaussian: Array = (self.outlier_share == 0) & ~self.is_blocked

    def excess_ranges(self, sensors: Array, distances: Array) -> Array:
        """Return excess * distance^power, (..., k)."""
        return self._blocked[sensors, 0] * np.fmax(distances, 0.0) ** self._blocked[sensors, 1]

    def of_value(self, sensors: Array | int, column: int) -> ValueShape:
        """Return that of a value of one sensor, or of K."""
        share, factor = self._tails[sensors].T[..., None]
        is_skewed = not column and self._blocked[sensors, 0].any()
        skew = partial(_skew, self.blocked_share[sensors, None]) if is_skewed else None
        coupling, slow = self._coupling[sensors, None], self.slow_share[sensors, None]
        return ValueShape(share, factor, coupling, slow, skew)

    def terms(
        self, sensors: Array, columns: Array, noise: Array, excess_ranges: Array
    ) -> tuple[Array, Array, Array]:
        """Return weights, means and variances, (v, J), of Gaussians that make up v values' errors.

        Drift is left out, and g is taken to be drawn anew. `noise` is the own noise's variance.
        """
        variances = noise[:, None]
        weights, means = np.ones(variances.shape), np.zeros(variances.shape)
        if (excess_ranges := excess_ranges * (columns == 0)).any():
            ends = _skew(self.blocked_share[sensors, None], excess_ranges[:, None], _EDGES)
            weights, means = weights * _BETWEEN, (ends[:, 1:] + ends[:, :-1]) / 2
            variances = variances + (np.diff(ends) / 2) ** 2
        share, factor = self._tails[sensors].T[..., None]
        if not share.any():
            return weights, means, variances
        wild = variances + (factor**2 - 1) * noise[:, None]
        return (
            np.hstack([(1 - share) * weights, share * weights]),
            np.hstack([means, means]),
            np.hstack([variances, wild]),
        )

    def skew_moments(self, sensors: Array, excess_ranges: Array) -> tuple[Array, Array]:
        """Return the skew's mean and variance, each (..., k)."""
        share = self.blocked_share[sensors]
        return share * excess_ranges, share * (2 - share) * excess_ranges**2

    def widest(self, sensors: Array, noise: Array, excess_ranges: Array, errors: Array) -> Array:
        """Return variances (..., k, m) that cover the tail in which some errors lie.

        `noise` is the own noise's variances. Both it and `errors` are (..., k, m).
        """
        variances = noise * self._widest[sensors, None]
        variances[..., 0] += np.where(errors[..., 0] > 0, (2 * excess_ranges) ** 2, 0.0)
        return variances

    def regress_skew(
        self, sensors: Array, excess_ranges: Array, drift_mean: Array, drift_variance: Array
    ) -> tuple[Array, Array]:
        """Return the skew's slope in the drift and the variance that this leaves, each (..., k).

        The drift is known to a mean and a variance, (k,). By Stein's lemma the slope in the drift
        is `coupling` times the slope in g.
        """
        coupling, weights = self._coupling[sensors], _WEIGHTS / np.sqrt(2 * np.pi)
        variance = coupling**2 * drift_variance + 1 - self.slow_share[sensors]  # of g
        deviation = np.sqrt(np.maximum(variance, 1e-12))
        nodes = (coupling * drift_mean)[:, None] + deviation[:, None] * _NODES
        skews = _skew(self.blocked_share[sensors, None], excess_ranges[..., None], nodes)
        skews -= (skews @ weights)[..., None]
        slopes = coupling * (skews @ (weights * _NODES)) / deviation
        return slopes, np.maximum(skews**2 @ weights - slopes**2 * drift_variance, 0.0)

    def draw(
        self, random: np.random.Generator, sensors: Array, excess_ranges: Array, drift: Array
    ) -> tuple[Array, Array]:
        """Draw the factors on own noise (k, m) and the skews (k,), given all drift (L, m)."""
        share, factor = self._tails[sensors].T[..., None]
        factors = np.where(random.random(drift.shape)[sensors] < share, factor, 1.0)
        fresh = np.sqrt(1 - self.slow_share) * random.standard_normal(len(drift))
        levels = (self._coupling * drift[:, 0] + fresh)[sensors]
        return factors, _skew(self.blocked_share[sensors], excess_ranges, levels)


def _skew(share: Array | float, excess_ranges: Array, levels: Array) -> Array:
    """Return detour * max(0, log(share / (1 - Phi(g)))), at levels g."""
    return excess_ranges * np.maximum(np.log(share / (ndtr(-levels) + 1e-300)), 0.0)
