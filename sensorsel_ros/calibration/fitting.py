"""Robust estimates of outliers, memory and correlation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from sensorsel_ros.common.arrays import MAD, Array, transpose

_OUTLIER = 4.5  # sigmas
_MAX_LAG = 300

CLEAR = 3.5
"""Standard errors that an effect needs to be fitted. Of dozens, none has so many by luck."""

LEAST_WHITE = 0.05  # share of the variance that stays white, so that no reading looks perfect


def inliers(errors: Array) -> Array:
    """Tell which rows of errors (T, m) lie within 4.5 sigma, starting from median and MAD."""
    apart = np.abs(errors - np.median(errors, axis=0))
    sigma = MAD * np.median(apart, axis=0)
    sigma = np.where(sigma > 0, sigma, np.quantile(apart, 0.9, axis=0))  # coarsely quantised values
    keep = (apart <= _OUTLIER * sigma).all(axis=1)
    for _ in range(2):
        sigma = np.maximum(errors[keep].std(axis=0), 1e-12)
        keep = (np.abs(errors - errors[keep].mean(axis=0)) <= _OUTLIER * sigma).all(axis=1)
    return keep


@dataclass(frozen=True)
class Memory:
    """A share of the variance that decays with a time constant, in steps. The rest is white."""

    share: float = 0.0
    steps: float = 1.0

    @property
    def decay(self) -> float:
        return float(np.exp(-1 / self.steps)) if self.share else 0.0

    @property
    def inflation(self) -> float:
        """How many readings, one a step, tell as much about their mean as one independent one."""
        return 1 + 2 * self.share * self.decay / (1 - self.decay)


def autocorrelation(series: Array) -> tuple[Array, Array]:
    """Return the correlation at lags 1, 2... of a centred series with NaN gaps, and the pairs."""
    known, size = np.isfinite(series), 2 * len(series)

    def lagged(values: Array) -> Array:
        sums = np.fft.irfft(np.abs(np.fft.rfft(values, size)) ** 2, size)
        return sums[1 : 1 + min(_MAX_LAG, len(series) // 4)]

    pairs = np.round(lagged(known.astype(float)))
    variance = max(float(np.mean(series[known] ** 2)), 1e-300)
    return lagged(np.where(known, series, 0.0)) / np.maximum(pairs, 1) / variance, pairs


def common_memory(series: Sequence[Array]) -> Memory:
    """Fit one share * exp(-lag / steps) to centred series (T,), if the first lags clearly show it.

    Each series is weighed by its pairs of readings.
    """
    correlations, counts = map(np.array, zip(*map(autocorrelation, series), strict=True))
    usable = np.flatnonzero(counts.sum(axis=0) > 4)
    lags, pairs = usable + 1, counts.sum(axis=0)[usable]
    correlation = (correlations * counts).sum(axis=0)[usable] / pairs
    if len(lags) < 3:
        return Memory()
    early = np.average(correlation[:3], weights=pairs[:3])
    if early < max(0.05, CLEAR / np.sqrt(pairs[:3].sum())):
        return Memory()
    faded = np.flatnonzero(correlation < 0.1 * early)
    span = slice(max(int(faded[0]) + 1 if len(faded) else len(lags), 3))
    weights = np.sqrt(pairs[span] / pairs[0])  # Long lags matter as much: filters average them.
    fit = least_squares(
        lambda p: weights * (p[0] * np.exp(-lags[span] / np.exp(p[1])) - correlation[span]),
        [min(early, 0.9), np.log(max(lags[span][-1] / 2, 1))],
        bounds=([0, np.log(0.5)], [1 - LEAST_WHITE, np.log(10.0 * lags[-1])]),
    )
    return Memory(float(fit.x[0]), float(np.exp(fit.x[1])))


def white_correlation(series: Array, decays: Array, white_shares: Array, given: Array) -> Array:
    """Return the correlation (M, M) between the white parts of series (T, M) with NaN gaps.

    e[k] - a e[k - 1] removes the drift's memory. A correlation stays as `given` where chance could
    explain the difference, and is otherwise measured. All then shrink until the matrix is positive
    definite.
    """
    fresh = series[1:] - np.where(decays > 0, decays * series[:-1], 0.0)
    known = np.isfinite(fresh).astype(float)
    fresh = np.nan_to_num(fresh)
    pairs, power = known.T @ known, (fresh**2).T @ known
    raw = fresh.T @ fresh / np.sqrt(np.maximum(power * power.T, 1e-300))
    spread = np.sqrt(
        (white_shares * (1 + decays**2) + (1 - white_shares) * (1 - decays**2)) / white_shares
    )
    gains = np.outer(spread, spread) / (1 + np.outer(decays, decays))
    # The standard error of a correlation r from n pairs is (1 - r^2) / sqrt(n).
    expected, error = given / gains, CLEAR / np.sqrt(np.maximum(pairs, 1))
    is_as_given = (np.abs(raw - expected) < error * (1 - expected**2)) | (pairs < 20)
    raw = np.where(is_as_given, expected, raw * (np.abs(raw) >= error))
    between = np.clip(raw * gains, -1, 1)
    np.fill_diagonal(between, 0.0)
    np.fill_diagonal(raw, 1.0)
    # Trust no direction to be quieter than the data show it, nor much quieter than chance allows.
    quietest = np.linalg.eigvalsh(raw)[0]
    floor = 0.05 if quietest <= 0 else float(np.clip(quietest, 1e-6, 0.3))
    lowest = float(np.linalg.eigvalsh(between)[0])
    return np.eye(len(between)) + between * min(1.0, (1 - floor) / max(-lowest, 1e-12))


def fit_beside_interference(errors: Array, shared: Array, start: Array) -> tuple[Array, Array]:
    """Return biases and own variances, each (M,), of errors (T, M) whose shared part is G u.

    Expectation-maximisation over the unknown signals u, given G (M, r) and variances to `start`
    from. What the data cannot tell, such as the own noise of a sensor at the jammer, stays put.
    """
    known = np.isfinite(errors)
    errors, bias, variance = np.nan_to_num(errors), np.zeros(len(start)), start.copy()
    used = known
    for _ in range(60):
        weighted = (used / variance)[..., None] * shared
        unknown = np.linalg.inv(np.eye(shared.shape[1]) + transpose(weighted) @ shared)
        signals = unknown @ (transpose(weighted) @ (errors - bias)[..., None])
        rest = errors - signals[..., 0] @ shared.T
        doubt = np.einsum("ir,trs,is->ti", shared, unknown, shared)
        used = known & ((rest - bias) ** 2 <= _OUTLIER**2 * (variance + doubt))
        count = used.sum(axis=0)
        bias = (rest * used).sum(axis=0) / np.maximum(count, 1)
        variance = ((((rest - bias) ** 2 + doubt) * used).sum(axis=0) + variance) / (count + 1)
    return bias, variance
