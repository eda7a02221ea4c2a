"""Non-Gaussian errors: outliers, and non-line-of-sight (NLOS) ranges that read too long.

The error of a value is

    skew(g) + drift + (factor if it is an outlier, else 1) * white noise,
    g = coupling * drift + sqrt(1 - slow) w,

where g and w are standard normal, and w is drawn anew for each reading. The latent variable g says
how badly a range's path is blocked at present. The skew is the excess range: 0 for a clear path,
and otherwise exponential. It is that distribution's quantile at Phi(g), as in a Gaussian copula.

The exponential's mean depends on the distance. Callers get it from `SensorModel.excess_ranges`, and
pass it in as `excess_ranges`, in metres.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from sensorsel_ros.common.arrays import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)  # Gauss-Hermite quadrature over g

# To approximate the skew by a Gaussian sum, g is cut into 20 intervals that cover 99.99% of it.
_EDGES = np.linspace(-4, 4, 21)
_INTERVAL_PROBABILITIES = np.diff(ndtr(_EDGES))


class Tails(NamedTuple):
    """A `share` of values are outliers, whose white noise has `factor` times the deviation."""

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
    """The error model of one value, for the filter. Arrays are (K, 1), or (1,) for one sensor."""

    tail_share: Array
    tail_factor: Array
    coupling: Array
    slow: Array
    skew: Callable[[Array, Array], Array] | None  # skew(excess_ranges, g), which broadcast


class ErrorShapes:
    """The non-Gaussian errors of all L sensors. Only the first value of a reading is skewed.

    Methods take the indices of k `sensors`, whose readings have m values.
    """

    def __init__(self, shapes: Sequence[Shape], drift_variances: Array) -> None:
        """`drift_variances` (L,) are those of each sensor's first value."""
        self._tails = np.array([shape.tails for shape in shapes])  # (L, 2)
        self.tail_share, self.tail_factor = self._tails.T
        # The factors on the white noise's variance: on average, and in the widest component.
        self.tail_gains = 1 + self.tail_share * (self.tail_factor**2 - 1)
        self._widest_gains = np.where(self.tail_share > 0, self.tail_factor**2, 1.0)

        blocked = np.array([shape.blocked for shape in shapes])  # (L, 4)
        self._excess, self._power, self.blocked_share, self.slow_share = blocked.T
        # The coupling is such that the drift makes up `slow_share` of the variance of g.
        divisors = np.where(self.slow_share > 0, drift_variances, 1.0)
        self._coupling = np.sqrt(self.slow_share / divisors)
        self.is_blocked: Array = self._excess > 0
        self.is_gaussian: Array = (self.tail_share == 0) & ~self.is_blocked

    def excess_ranges(self, sensors: Array, distances: Array) -> Array:
        """Return the mean excess range of a blocked path, excess * distance^power, (..., k)."""
        return self._excess[sensors] * np.fmax(distances, 0.0) ** self._power[sensors]

    def of_value(self, sensors: Array | int, column: int) -> ValueShape:
        """Return the error model of the value in a `column`, for one sensor or for K."""
        share, factor = self._tails[sensors].T[..., None]
        is_skewed = column == 0 and self._excess[sensors].any()
        skew = partial(_skew, self.blocked_share[sensors, None]) if is_skewed else None
        coupling = self._coupling[sensors, None]
        slow = self.slow_share[sensors, None]
        return ValueShape(share, factor, coupling, slow, skew)

    def terms(
        self, sensors: Array, columns: Array, noise: Array, excess_ranges: Array
    ) -> tuple[Array, Array, Array]:
        """Approximate the errors of v values by Gaussian sums of J terms.

        Each argument is (v,): a value's sensor, its column in the reading, its white noise's
        variance and its mean excess range. Returns the weights, means and variances, each (v, J).
        Drift is left out, so g counts as white.
        """
        variances = noise[:, None]
        weights = np.ones(variances.shape)
        means = np.zeros(variances.shape)
        excess_ranges = excess_ranges * (columns == 0)
        if excess_ranges.any():  # Each interval of g gives one term, which spans its skews.
            edge_skews = _skew(self.blocked_share[sensors, None], excess_ranges[:, None], _EDGES)
            weights = weights * _INTERVAL_PROBABILITIES
            means = (edge_skews[:, 1:] + edge_skews[:, :-1]) / 2
            variances = variances + (np.diff(edge_skews) / 2) ** 2
        share, factor = self._tails[sensors].T[..., None]
        if not share.any():
            return weights, means, variances
        # Each term gets a wider copy, for the outliers.
        outlier_variances = variances + (factor**2 - 1) * noise[:, None]
        return (
            np.hstack([(1 - share) * weights, share * weights]),
            np.hstack([means, means]),
            np.hstack([variances, outlier_variances]),
        )

    def skew_moments(self, sensors: Array, excess_ranges: Array) -> tuple[Array, Array]:
        """Return the skew's mean and variance, each (..., k)."""
        share = self.blocked_share[sensors]
        return share * excess_ranges, share * (2 - share) * excess_ranges**2

    def widest(self, sensors: Array, noise: Array, excess_ranges: Array, errors: Array) -> Array:
        """Return the variances (..., k, m) of Gaussians that cover the tails in which errors lie.

        `noise` holds the white noise's variances. It and `errors` are (..., k, m). Only a range
        that reads long can be NLOS, and it gets a further deviation of twice the mean excess range.
        """
        variances = noise * self._widest_gains[sensors, None]
        variances[..., 0] += np.where(errors[..., 0] > 0, (2 * excess_ranges) ** 2, 0.0)
        return variances

    def regress_skew(
        self, sensors: Array, excess_ranges: Array, drift_mean: Array, drift_variance: Array
    ) -> tuple[Array, Array]:
        """Regress the skew on the drift. Returns the slope and the residual variance, (..., k).

        The drift is Gaussian, with a mean and a variance (k,). By Stein's lemma, the slope is

            coupling * E[skew'(g)] = coupling * Cov(skew, g) / Var(g).
        """
        coupling = self._coupling[sensors]
        weights = _WEIGHTS / np.sqrt(2 * np.pi)  # They sum to 1.
        variance = coupling**2 * drift_variance + 1 - self.slow_share[sensors]  # of g
        deviation = np.sqrt(np.maximum(variance, 1e-12))  # never 0, as it is a divisor
        nodes = (coupling * drift_mean)[:, None] + deviation[:, None] * _NODES
        skews = _skew(self.blocked_share[sensors, None], excess_ranges[..., None], nodes)
        skews -= (skews @ weights)[..., None]
        slopes = coupling * (skews @ (weights * _NODES)) / deviation
        residual_variances = skews**2 @ weights - slopes**2 * drift_variance
        return slopes, np.maximum(residual_variances, 0.0)

    def draw(
        self, random: np.random.Generator, sensors: Array, excess_ranges: Array, drift: Array
    ) -> tuple[Array, Array]:
        """Draw the factors on the white noise (k, m) and the skews (k,), given all drift (L, m).

        Numbers are drawn for all L sensors, so a sensor's errors do not depend on who else is
        awake.
        """
        share, factor = self._tails[sensors].T[..., None]
        is_outlier = random.random(drift.shape)[sensors] < share
        factors = np.where(is_outlier, factor, 1.0)
        white = np.sqrt(1 - self.slow_share) * random.standard_normal(len(drift))
        g = (self._coupling * drift[:, 0] + white)[sensors]
        return factors, _skew(self.blocked_share[sensors], excess_ranges, g)


def _skew(share: Array | float, excess_ranges: Array, g: Array) -> Array:
    """Return the excess range at g: mean excess * max(0, log(share / (1 - Phi(g))))."""
    upper_tail = ndtr(-g) + 1e-300  # never 0, so that the logarithm is finite
    return excess_ranges * np.maximum(np.log(share / upper_tail), 0.0)
