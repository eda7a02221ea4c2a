"""Motion models that fit a true path."""

from math import inf

import numpy as np
from scipy.optimize import least_squares

from sensorsel_ros.common.arrays import Array

_LAGS = (1, 2, 4, 8)  # steps
_KURTOSIS = 4.5  # A Gaussian has 3; a path with stops and corners has far more.
_ALIKE = 1.5  # times; with a few hundred steps, chance moves q at the longest lag by less
_CREEPING = 0.1  # of the speed at which most of a path was covered


def moving_steps(path: Array) -> Array:
    """Tell in which steps (T,) of a path (T, dims) the target moves. A rest says nothing of q.

    Travel is taken over several steps, as a fitted path jitters even at rest.
    """
    reach = _LAGS[-1] // 2
    padded = np.pad(path, ((reach, reach), (0, 0)), mode="edge")
    travels = np.linalg.norm(padded[2 * reach :] - padded[: -2 * reach], axis=1)
    squares = np.nan_to_num(travels) ** 2
    usual = np.sqrt((squares**2).sum() / (squares.sum() or 1.0))
    return ~(travels < _CREEPING * usual)  # Beside a gap of NaN, it may be moving.


def white_noise_intensity(path: Array, dt: float) -> float | None:
    """Return q if a path (T, dims), with NaN gaps, has the white acceleration of the models.

    A second difference over h seconds then has the variance 2 q h^3 / 3, whatever h. Real motion is
    smoother and real truth is noisier, so their q depends on h, and only trials can settle it.
    """
    found = []
    for lag in _LAGS:
        nonlinearities = (path[2 * lag :] - 2 * path[lag:-lag] + path[: -2 * lag]).ravel() ** 2
        nonlinearities = nonlinearities[np.isfinite(nonlinearities)]
        if (
            len(nonlinearities) < 10
            or np.mean(nonlinearities**2) > _KURTOSIS * nonlinearities.mean() ** 2
        ):
            return None
        found.append(1.5 * float(nonlinearities.mean()) / (lag * dt) ** 3)
    return found[0] if 0 < max(found) < _ALIKE * min(found) else None


def fit_damped_velocity(
    path: Array, dt: float, farthest: float = inf
) -> tuple[float, float] | None:
    """Return q and the time constant T of a damped velocity, from a path (T, dims) with NaN gaps.

    The target moves q T^3 (h / T - 1 + exp(-h / T)) in the mean square over h seconds, on each
    axis: it keeps its velocity at first, and later wanders. Only travels up to `farthest`, in that
    mean square, count, though never fewer than the first few.
    """
    lags, travels = list[float](), list[float]()
    for lag in np.unique(
        np.geomspace(1, max(np.isfinite(path[:, 0]).sum() // 4, 1), 20).astype(int)
    ):
        squares = (path[lag:] - path[:-lag]).ravel() ** 2
        squares = squares[np.isfinite(squares)]
        if len(squares) >= 10 and squares.any():
            if len(lags) >= len(_LAGS) and squares.mean() > farthest:
                break
            lags.append(lag * dt)
            travels.append(squares.mean())
    if len(lags) < 3:
        return None
    seconds, logs = np.array(lags), np.log(travels)

    def per_intensity(log_memory: Array) -> Array:
        ratio = seconds / np.exp(log_memory)
        return 3 * log_memory + np.log(ratio + np.expm1(-ratio))

    def misfit(log_memory: Array) -> Array:
        apart = logs - per_intensity(log_memory)
        return apart - apart.mean()

    # A path cannot show that a velocity is kept for longer than the longest lag.
    ends = np.log([dt, seconds[-1]])
    best = least_squares(misfit, [ends.mean()], bounds=ends).x
    return float(np.exp((logs - per_intensity(best)).mean())), float(np.exp(best[0]))
