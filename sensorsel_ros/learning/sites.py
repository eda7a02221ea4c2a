"""The Gaussian that stands for a value's error, by expectation propagation (Minka, 2001).

All else predicts a value to within N(0, s^2), its cavity, and it reads e more than that. If its
error is a mixture of terms N(mu_j, v_j) and of outliers, it has the likelihood

    Z(e) = sum of w_j N(e; mu_j, s^2 + v_j) + floor.

The Gaussian N(mu, v) with the same slope g = -dlog Z / de and curvature c = dg / de has
v = 1 / c - s^2 and mu = e - g / c. An outlier, or a long detour, so gets next to no weight.
"""

from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.learning.stretch import Values
from sensorsel_ros.model.error_shapes import ErrorShapes

_OUTLIER = 4.0  # deviations at which a value is as likely an outlier as not, about the default gate
_FLATTEST = 0.1  # of a Gaussian's curvature. Between two terms Z bends upwards, which none can do.
_NO_WEIGHT = 1e-6  # of that curvature, for a sure outlier


class Sites(NamedTuple):
    """Each is (v,)."""

    means: Array
    variances: Array
    outliers: Array  # the chance of being one
    logs: Array  # log Z
    squares: Array  # of the errors from their mean, over their variance


def matched(shapes: ErrorShapes, values: Values, errors: Array, cavities: Array) -> Sites:
    """Return the sites of values whose errors e and cavity variances s^2 are given, each (v,)."""
    weights, means, own = shapes.terms(values.sensors, values.columns, values.noise, values.detours)
    own = own + values.misfits[:, None]
    variances, apart = cavities[:, None] + own, errors[:, None] - means  # (v, J)
    middle = (weights * means).sum(axis=1)
    spread = (weights * (variances + (means - middle[:, None]) ** 2)).sum(axis=1)
    densities = weights * np.exp(-(apart**2) / variances / 2) / np.sqrt(variances)
    floor = np.exp(-(_OUTLIER**2) / 2) / np.sqrt(spread)
    total = densities.sum(axis=1) + floor
    chances, outliers, pulls = densities / total[:, None], floor / total, apart / variances
    slope = (chances * pulls).sum(axis=1)
    curvature = (chances * (1 / variances - pulls**2)).sum(axis=1) + slope**2
    curvature = np.maximum(curvature, (_FLATTEST * (1 - outliers) + _NO_WEIGHT) / spread)
    result = np.maximum(1 / curvature - cavities, own.min(axis=1))
    squares = (errors - middle) ** 2 / spread
    return Sites(errors - slope * (result + cavities), result, outliers, np.log(total), squares)


def damped(old: Sites, new: Sites) -> Sites:
    """Go half way, in precision. All sites move at once, and would otherwise swing."""
    precisions = (1 / old.variances + 1 / new.variances) / 2
    means = (old.means / old.variances + new.means / new.variances) / 2 / precisions
    return new._replace(means=means, variances=1 / precisions)
