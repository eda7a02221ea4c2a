"""Estimate the process noise q, and the velocity's time constant, from a path of positions."""

from math import inf

import numpy as np
from scipy.optimize import least_squares

from sensorsel_ros.common.arrays import Array

_LAGS = (1, 2, 4, 8)  # steps, over which second differences are compared
_MAX_KURTOSIS = 4.5  # A Gaussian has 3; a path with stops and corners has far more.
_MAX_INTENSITY_RATIO = 1.5  # between lags; with a few hundred steps, chance moves q by less
_REST_SPEED_SHARE = 0.1  # of the speed at which most of a path was covered; slower counts as rest
_MIN_DIFFERENCES = 10  # for their mean square to mean anything


def moving_steps(path: Array) -> Array:
    """Tell in which steps (T,) of a path (T, dims) the target moves. A rest says nothing of q.

    The displacement is taken over several steps, as a fitted path jitters even at rest.
    """
    half_window = _LAGS[-1] // 2
    padded = np.pad(path, ((half_window, half_window), (0, 0)), mode="edge")
    displacements = np.linalg.norm(padded[2 * half_window :] - padded[: -2 * half_window], axis=1)
    # The typical displacement is a root mean square weighted by the squares, so rests do not count.
    squares = np.nan_to_num(displacements) ** 2
    typical = np.sqrt((squares**2).sum() / (squares.sum() or 1.0))
    return ~(displacements < _REST_SPEED_SHARE * typical)  # Beside a gap of NaN, it may be moving.


def white_noise_intensity(path: Array, dt: float) -> float | None:
    """Return q if a path (T, dims), with NaN gaps, has white Gaussian acceleration, and else None.

    A second difference over h seconds then has the variance 2 q h^3 / 3, whatever h. Real motion is
    smoother and real truth is noisier, so their q depends on h, and only trials can settle it.
    """
    intensities = []
    for lag in _LAGS:
        second_differences = path[2 * lag :] - 2 * path[lag:-lag] + path[: -2 * lag]
        squares = second_differences.ravel() ** 2
        squares = squares[np.isfinite(squares)]
        if len(squares) < _MIN_DIFFERENCES:
            return None
        if np.mean(squares**2) > _MAX_KURTOSIS * squares.mean() ** 2:
            return None
        intensities.append(1.5 * float(squares.mean()) / (lag * dt) ** 3)
    is_consistent = 0 < max(intensities) < _MAX_INTENSITY_RATIO * min(intensities)
    return intensities[0] if is_consistent else None


def fit_damped_velocity(
    path: Array, dt: float, max_mean_square: float = inf
) -> tuple[float, float] | None:
    """Return q and the time constant tau of an Ornstein-Uhlenbeck velocity, or None if too short.

    They are fitted to the mean squared displacement of a path (T, dims) with NaN gaps. Over h
    seconds and on each axis, that is q tau^3 (h / tau - 1 + exp(-h / tau)). Lags beyond the first
    few count only until it exceeds `max_mean_square`, in m^2.
    """
    longest_lag = max(np.isfinite(path[:, 0]).sum() // 4, 1)
    intervals: list[float] = []
    mean_squares: list[float] = []
    for lag in np.unique(np.geomspace(1, longest_lag, 20).astype(int)):
        squares = (path[lag:] - path[:-lag]).ravel() ** 2
        squares = squares[np.isfinite(squares)]
        if len(squares) >= _MIN_DIFFERENCES and squares.any():
            if len(intervals) >= len(_LAGS) and squares.mean() > max_mean_square:
                break
            intervals.append(lag * dt)
            mean_squares.append(squares.mean())
    if len(intervals) < 3:
        return None
    seconds = np.array(intervals)
    log_mean_squares = np.log(mean_squares)

    def log_intensities(log_tau: Array) -> Array:
        """Return the log q that each lag implies."""
        ratios = seconds / np.exp(log_tau)
        return log_mean_squares - (3 * log_tau + np.log(ratios + np.expm1(-ratios)))

    def residuals(log_tau: Array) -> Array:
        implied = log_intensities(log_tau)
        return implied - implied.mean()

    # A path cannot show that a velocity is kept for longer than the longest lag.
    bounds = np.log([dt, seconds[-1]])
    log_tau = least_squares(residuals, [bounds.mean()], bounds=bounds).x
    return float(np.exp(log_intensities(log_tau).mean())), float(np.exp(log_tau[0]))
