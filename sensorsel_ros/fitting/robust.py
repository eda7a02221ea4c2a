"""The one model of errors that are not Gaussian, as least squares can take it.

Detours skew a range. They last, so they cannot be weighed one by one. The error is warped into a
unit normal instead, and the warped errors are correlated in time (a Gaussian copula).

Heavy tails and outliers come singly. They get a weight, which falls as a value disagrees with what
all the other values predict for it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from sensorsel_ros.common.arrays import Array

OUTLIER_SHARE = 0.01
_OUTLIER_SCALE = 4.0
"""Deviations, of the Cauchy density that outliers have. With their share, a value is then as likely
an outlier as not at 3.7 deviations, which is about the filter's usual gate."""

_FARTHEST_SCORE = 4.0  # A warp goes on straight beyond this, where the weights take over.

_LOPSIDED = 1.5  # times as far above the median as below it; chance gives under 1.2
_LOPSIDED_IF_FITTED = 1.3  # A path that was fitted to the ranges has evened them out.
_RATIO_ERROR = 8.0  # over the root of their number, is the most that chance makes errors lopsided


class Weights(NamedTuple):
    """How v values count. Each is (v,)."""

    inflations: Array  # the factor on each one's variance
    outliers: Array  # the chance that it is one
    log_densities: Array

    def cost_beside(self, errors: Array, variances: Array) -> float:
        """Return how much less likely the errors are than Gaussians of some variances make them."""
        return float((_log_normal(errors**2, variances) - self.log_densities).sum())


def weights_of(
    errors: Array,
    others: Array,
    tail_shares: Array | float,
    tail_factors: Array | float,
    outlier_share: float,
) -> Weights:
    """Weigh errors (v,) from what the other values predict, with the variances `others` (v,).

    Both are in units of a value's own noise. The error's density is a mixture of a narrow Gaussian,
    a wide one for the sensor's `tails`, and a Cauchy density. Its stand-in is the Gaussian with the
    same slope, so the precision is the mean of the parts' under their posterior chances.
    """
    narrow = others + 1
    wide = others + tail_factors**2
    far = _OUTLIER_SCALE**2 * (others + 1 + tail_shares * (tail_factors**2 - 1))
    squares = errors**2
    with np.errstate(divide="ignore"):  # A share may be 0.
        log_densities = np.array(
            [
                np.log((1 - outlier_share) * (1 - tail_shares)) + _log_normal(squares, narrow),
                np.log((1 - outlier_share) * tail_shares) + _log_normal(squares, wide),
                np.log(outlier_share * np.sqrt(far) / np.pi / (far + squares)),
            ]
        )
    log_density = np.logaddexp.reduce(log_densities)
    chances = np.exp(log_densities - log_density)
    outliers = chances[2]

    # A value that is more likely sound than not counts in full, so that a Gaussian fit is exact.
    discounted = np.maximum(2 * outliers - 1, 0.0)
    in_tails = chances[1] / np.maximum(chances[0] + chances[1], 1e-300)
    sound_precisions = (1 - in_tails) / narrow + in_tails / wide
    precisions = (1 - discounted) * sound_precisions + discounted * 2 / (far + squares)
    return Weights(np.maximum(1 / precisions - others, 1.0), outliers, log_density)


def _log_normal(squares: Array, variances: Array) -> Array:
    return -(squares / variances + np.log(2 * np.pi * variances)) / 2


def is_lopsided(errors: Array, sensors: Array, *, against_truth: bool) -> bool:
    """Tell whether some sensors' ranges (v,) err clearly further upwards than downwards."""
    each = [errors[sensors == sensor] for sensor in np.unique(sensors)]
    below, above = np.diff([np.quantile(own, [0.05, 0.5, 0.95]) for own in each]).sum(axis=0)
    least = _LOPSIDED if against_truth else _LOPSIDED_IF_FITTED
    return bool(above > max(least, 1 + _RATIO_ERROR / np.sqrt(len(errors))) * below)


class Warp(NamedTuple):
    """Near each of v errors e, the skewed error is as if it were Gaussian. Each is (v,)."""

    scores: Array  # g, the unit normal with the same quantile
    deviations: Array  # de / dg
    jacobian_slopes: Array  # d log(deviations) / de


def warped(errors: Array, deviations: Array, shares: Array, excess_ranges: Array) -> Warp:
    """Warp errors (v,) that are Gaussian, and with chance `shares` longer by an exponential."""
    density, slope, quantiles = skewed_distribution(errors, deviations, shares, excess_ranges)
    limit = ndtr(-_FARTHEST_SCORE)
    scores = ndtri(quantiles.clip(limit, 1 - limit))
    local = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) / np.maximum(density, 1e-300)
    jacobian_slopes = -slope / np.maximum(density, 1e-300) - scores / local

    # Far below, the error is the Gaussian's. Far above, it is the exponential's.
    is_below = quantiles < limit
    is_above = quantiles > 1 - limit
    local = np.where(is_below, deviations, local)
    local = np.where(is_above, np.hypot(deviations, _FARTHEST_SCORE * excess_ranges), local)
    scores = np.where(is_below, np.minimum(errors / local, scores), scores)
    scores = np.where(is_above, np.maximum(errors / local, scores), scores)
    return Warp(scores, local, np.where(is_below | is_above, 0.0, jacobian_slopes))


def skewed_distribution(
    errors: Array, deviations: Array, shares: Array, excess_ranges: Array
) -> tuple[Array, Array, Array]:
    """Return the density of such errors, its slope, and their quantiles.

    A Gaussian of deviation s plus an exponential of mean d has the density t / d, and the quantile
    Phi(e / s) - t, with t = exp(s^2 / 2 d^2 - e / d) Phi(e / s - s / d).
    """
    excess_ranges = np.maximum(
        excess_ranges, 1e-3 * deviations
    )  # Shorter ones do not show, and overflow.
    scaled = errors / deviations
    ratios = deviations / excess_ranges
    tails = np.exp(ratios**2 / 2 - scaled * ratios + log_ndtr(scaled - ratios))  # t
    clear = np.exp(-(scaled**2) / 2) / np.sqrt(2 * np.pi) / deviations
    blocked = tails / excess_ranges
    density = (1 - shares) * clear + shares * blocked
    slope = (shares - 1) * clear * scaled / deviations + shares * (clear - blocked) / excess_ranges
    return density, slope, ndtr(scaled) - shares * tails
