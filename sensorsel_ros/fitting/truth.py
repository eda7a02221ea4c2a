"""Ground truth as one more sensor, which may have a frame of its own."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import Residuals
from sensorsel_ros.fitting.problem import Block, Problem
from sensorsel_ros.model.corrections import Corrections, Parameter

TURN = Parameter("truth", "turn")
"""Radians by which the truth must be turned about its middle, anticlockwise."""
SHIFTS = (Parameter("truth", "x"), Parameter("truth", "y"))
"""Metres that must then be added to it."""

_PRECISION = 0.03
"""Of the error of a single reading, in metres: 3 mm beside UWB, and some metres across a campus.

A truth that were much coarser would hardly be worth recording.
"""
_SAMPLED = 200  # readings, that this error is taken from


def turned(points: Array, angle: float) -> Array:
    """Turn points (T, dims) anticlockwise about the z axis."""
    if not angle:
        return points
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.column_stack([points[:, :2] @ [[cosine, sine], [-sine, cosine]], points[:, 2:]])


class Truth:
    """The true positions in those steps of a problem that have one. They make `count` values."""

    def __init__(self, problem: Problem) -> None:
        self._position = list(problem.network.motion.position)
        dims = len(self._position)
        given = np.concatenate(
            [
                np.full((len(one.stamps), dims), np.nan) if one.truth is None else one.truth
                for one in problem.segments
            ]
        )
        self.steps = np.flatnonzero(np.isfinite(given).all(axis=1))
        self._points = given[self.steps]
        self.count = self._points.size
        self.middle = self._points.mean(axis=0) if self.count else np.zeros(dims)
        self._deviation = _PRECISION * _reading_error(problem) if self.count else 1.0

    def residuals(
        self, block: Block, path: Array, corrections: Corrections, inflations: Array
    ) -> Residuals:
        """Return their rows about a path (T, n), given the factors on their variances."""
        offsets = turned(self._points - self.middle, corrections.get(TURN, 0.0))
        truth = self.middle + offsets
        slopes = np.zeros((*truth.shape, len(corrections)))  # of the path less the truth
        for place, (key, value) in enumerate(corrections.items()):
            if key == TURN:
                slopes[:, :2, place] = -turned(offsets, np.pi / 2)[:, :2]
            elif key in SHIFTS:
                truth[:, SHIFTS.index(key)] += value
                slopes[:, SHIFTS.index(key), place] = -1.0
        deviations = self._deviation * np.sqrt(inflations)
        return Residuals(
            errors=(truth - path[self.steps][:, self._position]).ravel() / deviations,
            columns=block.states_at(self.steps, self._position).reshape(-1, 1),
            slopes=1 / deviations[:, None],
            log_deviations=float(np.log(deviations).sum()),
            parameter_slopes=slopes.reshape(self.count, len(corrections)) / deviations[:, None],
        )


def _reading_error(problem: Problem) -> float:
    """Return how far the target must typically move to change a value by its noise."""
    measurements = problem.measurements
    chosen = slice(None, None, 1 + len(measurements.sensors) // _SAMPLED)
    network = problem.network
    seen = network.observe(problem.guess[measurements.steps[chosen]], measurements.sensors[chosen])
    slopes = np.linalg.norm(seen.jacobians[..., network.motion.position], axis=-1)  # (k, m)
    noise = (
        np.einsum("kii->ki", seen.noise)
        + network.catalogue.drift_variance[measurements.sensors[chosen]]
    )
    errors = np.sqrt(noise[slopes > 0]) / slopes[slopes > 0]
    # Where most sensors are too far to show a move, the nearer ones count.
    return max(float(np.quantile(errors, 0.25)), 1e-4) if len(errors) else 1.0
