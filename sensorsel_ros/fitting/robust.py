"""The solver's noise model for errors that are not Gaussian.

Non-line-of-sight (NLOS) excess ranges skew a range's error. They persist, so they cannot be
weighted one by one. The error is warped into a unit normal instead, and the warped errors are
correlated in time (a Gaussian copula).

Heavy tails and outliers are independent between values. They are handled by iteratively reweighted
least squares, with weights from each value's leave-one-out residual.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from sensorsel_ros.common.arrays import Array

OUTLIER_SHARE = 0.01  # the prior probability that a value is an outlier
_OUTLIER_SCALE = 4.0
"""The scale of the outliers' Cauchy density, in standard deviations of the noise.

With their share, a value is as likely an outlier as not at 3.7, about the filter's usual gate.
"""

_MAX_SCORE = 4.0  # standard deviations. The warp is linear beyond, where the weights take over.

# Errors are skewed if their 95% quantile is so many times as far from the median as the 5% one.
_SKEW_RATIO = 1.5  # Chance gives under 1.2.
_SKEW_RATIO_IF_FITTED = 1.3  # A path that was fitted to the ranges has absorbed some of the skew.
_RATIO_ERROR = 8.0  # With v values, chance adds at most this / sqrt(v) to the ratio.


class Weights(NamedTuple):
    """The robust weights of v values. Each field is (v,)."""

    inflations: Array  # the factor on each one's variance
    outliers: Array  # the posterior probability of being an outlier
    log_densities: Array  # of the errors, under the mixture

    def extra_cost(self, errors: Array, variances: Array) -> float:
        """Return the mixture's cost minus that of Gaussians with these variances."""
        return float((_log_normal(errors**2, variances) - self.log_densities).sum())


def robust_weights(
    errors: Array,
    prediction_variances: Array,
    tail_shares: Array | float,
    tail_factors: Array | float,
    outlier_share: float,
) -> Weights:
    """Weight leave-one-out `errors` (v,), whose predictions have `prediction_variances` (v,).

    Both are in units of each value's noise. The error's density is a mixture of a narrow Gaussian,
    a wide one for the sensor's `tails`, and a Cauchy density for outliers. It is replaced by the
    Gaussian whose log density has the same gradient, so the precision is the mean of the
    components', weighted by their posterior probabilities.
    """
    narrow = prediction_variances + 1
    wide = prediction_variances + tail_factors**2
    inlier_variances = prediction_variances + 1 + tail_shares * (tail_factors**2 - 1)
    squared_scales = _OUTLIER_SCALE**2 * inlier_variances  # of the Cauchy density
    squares = errors**2
    with np.errstate(divide="ignore"):  # A share may be 0.
        log_narrow = np.log((1 - outlier_share) * (1 - tail_shares)) + _log_normal(squares, narrow)
        log_wide = np.log((1 - outlier_share) * tail_shares) + _log_normal(squares, wide)
        cauchy = outlier_share * np.sqrt(squared_scales) / np.pi / (squared_scales + squares)
        log_densities = np.array([log_narrow, log_wide, np.log(cauchy)])
    log_density = np.logaddexp.reduce(log_densities)
    probabilities = np.exp(log_densities - log_density)
    outliers = probabilities[2]

    # A probable inlier counts in full, so that the fit of Gaussian errors is exact.
    outlier_weights = np.maximum(2 * outliers - 1, 0.0)
    in_tails = probabilities[1] / np.maximum(probabilities[0] + probabilities[1], 1e-300)
    inlier_precisions = (1 - in_tails) / narrow + in_tails / wide
    from_outliers = outlier_weights * 2 / (squared_scales + squares)
    precisions = (1 - outlier_weights) * inlier_precisions + from_outliers
    return Weights(np.maximum(1 / precisions - prediction_variances, 1.0), outliers, log_density)


def _log_normal(squares: Array, variances: Array) -> Array:
    return -(squares / variances + np.log(2 * np.pi * variances)) / 2


def has_positive_skew(errors: Array, sensors: Array, *, against_truth: bool) -> bool:
    """Tell whether range errors (v,) are clearly skewed upwards, as NLOS makes them."""
    quantiles = [
        np.quantile(errors[sensors == sensor], [0.05, 0.5, 0.95]) for sensor in np.unique(sensors)
    ]
    below, above = np.diff(quantiles).sum(axis=0)
    min_ratio = _SKEW_RATIO if against_truth else _SKEW_RATIO_IF_FITTED
    chance_ratio = 1 + _RATIO_ERROR / np.sqrt(len(errors))
    return bool(above > max(min_ratio, chance_ratio) * below)


class Warp(NamedTuple):
    """The Gaussians that are locally equivalent to v skewed errors e. Each field is (v,)."""

    scores: Array  # g, the unit normal with the same quantile
    deviations: Array  # de / dg
    jacobian_slopes: Array  # d log(deviations) / de


def warped(errors: Array, deviations: Array, shares: Array, excess_ranges: Array) -> Warp:
    """Warp errors (v,) into unit normals. See `skewed_distribution` for the arguments."""
    density, slope, quantiles = skewed_distribution(errors, deviations, shares, excess_ranges)
    limit = ndtr(-_MAX_SCORE)
    scores = ndtri(quantiles.clip(limit, 1 - limit))
    local_deviations = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) / np.maximum(density, 1e-300)
    jacobian_slopes = -slope / np.maximum(density, 1e-300) - scores / local_deviations

    # Far below, the error is the Gaussian's. Far above, it is the exponential's.
    is_below = quantiles < limit
    is_above = quantiles > 1 - limit
    local_deviations = np.where(is_below, deviations, local_deviations)
    local_deviations = np.where(
        is_above, np.hypot(deviations, _MAX_SCORE * excess_ranges), local_deviations
    )
    scores = np.where(is_below, np.minimum(errors / local_deviations, scores), scores)
    scores = np.where(is_above, np.maximum(errors / local_deviations, scores), scores)
    return Warp(scores, local_deviations, np.where(is_below | is_above, 0.0, jacobian_slopes))


def skewed_distribution(
    errors: Array, deviations: Array, shares: Array, excess_ranges: Array
) -> tuple[Array, Array, Array]:
    """Return the density, its derivative and the CDF at NLOS range `errors` (v,).

    An error is Gaussian with the standard deviation s, `deviations`. With probability `shares`, an
    exponential of mean d, `excess_ranges`, is added. That sum, an exponentially modified Gaussian,
    has the density t / d and the CDF Phi(e / s) - t, with

        t = exp(s^2 / (2 d^2) - e / d) Phi(e / s - s / d).
    """
    # A shorter excess range makes no difference, and would overflow.
    excess_ranges = np.maximum(excess_ranges, 1e-3 * deviations)
    scaled = errors / deviations
    ratios = deviations / excess_ranges
    tails = np.exp(ratios**2 / 2 - scaled * ratios + log_ndtr(scaled - ratios))  # t
    clear = np.exp(-(scaled**2) / 2) / np.sqrt(2 * np.pi) / deviations
    blocked = tails / excess_ranges
    density = (1 - shares) * clear + shares * blocked
    slope = (shares - 1) * clear * scaled / deviations + shares * (clear - blocked) / excess_ranges
    return density, slope, ndtr(scaled) - shares * tails
