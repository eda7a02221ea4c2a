"""Ground truth as residuals of the solver, like one more position sensor.

The truth may have a frame of its own. With its centroid c, a true position t then counts as

    c + R(TURN) (t - c) + SHIFTS.
"""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import Residuals
from sensorsel_ros.fitting.problem import Block, Problem
from sensorsel_ros.model.corrections import Corrections, Parameter

TURN = Parameter("truth", "turn")
"""Radians by which the truth must be rotated about its centroid, anticlockwise."""
SHIFTS = (Parameter("truth", "x"), Parameter("truth", "y"))
"""Metres that must then be added to it."""

_RELATIVE_DEVIATION = 0.03
"""The truth's standard deviation, as a share of the position error of a single reading.

That is 3 mm beside UWB, and some metres across a campus. A much coarser truth would hardly be worth
recording.
"""
_MAX_SAMPLED = 200  # the most readings from which that error is estimated, which bounds the cost
_NEAR_QUANTILE = 0.25  # below the median, as most sensors may be too far away to show a move
_MIN_READING_ERROR = 1e-4  # metres, which keeps the truth's weight finite


def turned(points: Array, angle: float) -> Array:
    """Rotate points (T, dims) anticlockwise about the z axis, by an angle in radians."""
    if not angle:
        return points
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.column_stack([points[:, :2] @ [[cosine, sine], [-sine, cosine]], points[:, 2:]])


class Truth:
    """The true positions of a problem. `steps` are those that have one; `middle` is their mean.

    Each coordinate is one residual, and there are `count` of them.
    """

    def __init__(self, problem: Problem) -> None:
        self._position_states = list(problem.network.motion.position)
        dims = len(self._position_states)
        points = np.concatenate(
            [
                np.full((len(segment.stamps), dims), np.nan)
                if segment.truth is None
                else segment.truth
                for segment in problem.segments
            ]
        )
        self.steps = np.flatnonzero(np.isfinite(points).all(axis=1))
        self._points = points[self.steps]
        self.count = self._points.size
        self.middle = self._points.mean(axis=0) if self.count else np.zeros(dims)
        self._deviation = _RELATIVE_DEVIATION * _reading_error(problem) if self.count else 1.0

    def residuals(
        self, block: Block, path: Array, corrections: Corrections, inflations: Array
    ) -> Residuals:
        """Return the whitened residuals, truth minus path, linearised at a `path` (T, n).

        `inflations` (count,) are the factors on their variances, which weigh down outliers.
        """
        offsets = turned(self._points - self.middle, corrections.get(TURN, 0.0))
        truth = self.middle + offsets
        slopes = np.zeros((*truth.shape, len(corrections)))  # d(path - truth) / d(parameter)
        for column, (key, value) in enumerate(corrections.items()):
            if key == TURN:
                slopes[:, :2, column] = -turned(offsets, np.pi / 2)[:, :2]
            elif key in SHIFTS:
                axis = SHIFTS.index(key)
                truth[:, axis] += value
                slopes[:, axis, column] = -1.0
        deviations = self._deviation * np.sqrt(inflations)
        return Residuals(
            errors=(truth - path[self.steps][:, self._position_states]).ravel() / deviations,
            columns=block.states_at(self.steps, self._position_states).reshape(-1, 1),
            slopes=1 / deviations[:, None],
            log_deviations=float(np.log(deviations).sum()),
            parameter_slopes=slopes.reshape(self.count, len(corrections)) / deviations[:, None],
        )


def _reading_error(problem: Problem) -> float:
    """Return the typical position error of a single reading, in metres.

    That is how far the target must move to change a value by its noise's standard deviation.
    """
    measurements = problem.measurements
    network = problem.network
    sample = slice(None, None, 1 + len(measurements.sensors) // _MAX_SAMPLED)
    sensors = measurements.sensors[sample]
    expected = network.observe(problem.guess[measurements.steps[sample]], sensors)
    slopes = np.linalg.norm(expected.jacobians[..., network.motion.position], axis=-1)  # (k, m)
    variances = np.einsum("kii->ki", expected.noise) + network.catalogue.drift_variance[sensors]
    is_informative = slopes > 0
    errors = np.sqrt(variances[is_informative]) / slopes[is_informative]
    if not len(errors):
        return 1.0
    return max(float(np.quantile(errors, _NEAR_QUANTILE)), _MIN_READING_ERROR)
