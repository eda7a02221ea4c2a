"""How the target moves, and the grid of steps that every node shares."""

from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from sensorsel_ros.common.arrays import Array, identity
from sensorsel_ros.model.odometry import RANDOM_WALK_VARIANCES, ROBOT_STATES, Odometry

NANOSECONDS = 1_000_000_000
_REST_NOISE_SHARE = 0.05
"""The share of a step's process noise on the position that a target at rest keeps.

With none, the covariance would shrink without end, though persistent errors do not average out.
"""


@dataclass(frozen=True, eq=False)
class Motion:
    """x' = F x + w with Cov(w) = Q, once every `dt` seconds.

    Step k is at k dt on the ROS clock, so nodes agree on steps without talking.
    """

    dt: float
    transition: Array  # F, (n, n)
    process_noise: Array  # Q, (n, n)
    position: tuple[int, ...]  # where x, y and z stand in the state
    velocity: tuple[int, ...]  # the same for their rates; may be empty
    height: float = 0.0  # the target's z in metres, if it moves in a plane
    intensity: float | None = None  # q of the two velocity models; None for a `linear` one
    memory: float = inf  # seconds; the velocity's time constant
    rest: float = 0.0  # seconds that a parked target is expected to stay; 0 if none ever rests
    has_robot_states: bool = False  # They come last; see `odometry.py`.
    odometry: Odometry | None = None  # if this target is a robot

    @cached_property
    def size(self) -> int:
        return len(self.transition)

    @cached_property
    def given_size(self) -> int:
        """The number of states that a scenario gives values for: all but a robot's."""
        return self.size - ROBOT_STATES * self.has_robot_states

    @cached_property
    def dims(self) -> int:
        return len(self.position)

    @cached_property
    def period(self) -> int:
        """The step in nanoseconds."""
        return round(self.dt * NANOSECONDS)

    @cached_property
    def position_matrix(self) -> Array:
        """The (3, n) matrix that picks x, y and z from a state."""
        matrix = np.zeros((3, self.size))
        matrix[range(self.dims), self.position] = 1.0
        return matrix

    @cached_property
    def usual_speed(self) -> float:
        """The standard deviation of the velocity on one axis, ten steps after a start from rest.

        The time is capped at `memory`, by which a damped velocity has nearly settled.
        """
        seconds = min(self.memory, 10 * self.dt)
        return float(np.sqrt(self.noises(np.array(seconds))[1, 1]))

    def rest_noise(self, nanoseconds: int) -> Array:
        """Return Q of a target at rest over an interval, (n, n)."""
        position_variances = np.diag(self.process_noise) * self.position_matrix.sum(axis=0)
        return np.diag(_REST_NOISE_SHARE * nanoseconds / self.period * position_variances)

    def modes(self, nanoseconds: int) -> Array:
        """Return F, and Q when moving and when at rest, over an interval: (3, n, n)."""
        return self._modes_of_a_step if nanoseconds == self.period else self._modes(nanoseconds)

    @cached_property
    def _modes_of_a_step(self) -> Array:
        return self._modes(self.period)

    def _modes(self, nanoseconds: int) -> Array:
        transition, noise = self.over(nanoseconds)
        return np.array([transition, noise, self.rest_noise(nanoseconds) if self.rest else noise])

    def step_of(self, stamp: int) -> int:
        """Return the step that owns a stamp: from 7/8 of a step before it to 1/8 after.

        A step closes soon after its time, so it takes the readings that came before. The eighth
        keeps a reading that was meant for its very time, but is stamped a little late.
        """
        # This is ceil((stamp - period / 8) / period), in integers.
        return -((self.period // 8 - stamp) // self.period)

    def point(self, states: Array) -> Array:
        """Return x, y and z, (..., 3), of states (..., n)."""
        indices, fixed = self._axes
        points = np.asarray(states.take(indices, -1), float)
        points[..., self.dims :] = fixed
        return points

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """Three states that begin with the position's, and the values of the axes that it lacks."""
        return np.resize(self.position, 3), np.array([0.0, 0.0, self.height])[self.dims :]

    def spread(self, covariance: Array) -> float:
        """Return the sum of the position's variances."""
        return sum([covariance.item(state, state) for state in self.position])

    def at_rest(self, positions: Array) -> Array:
        """Return the states (..., n) that have some positions (..., dims), and are otherwise 0."""
        return positions @ self.position_matrix[: self.dims]

    def over(self, nanoseconds: int) -> tuple[Array, Array]:
        """Return F and Q over an interval; a `linear` model rounds it to whole steps."""
        if nanoseconds == self.period:
            return self.transition, self.process_noise
        if self.intensity is not None:
            return self.through(np.array(nanoseconds / NANOSECONDS))
        # Exponentiation by squaring. The `span_` matrices are F and Q over 1, 2, 4, ... steps.
        steps = round(nanoseconds / self.period)
        transition: Array = np.eye(self.size)
        noise = np.zeros_like(transition)
        span_transition = self.transition
        span_noise = self.process_noise
        while steps > 0:
            if steps & 1:
                transition = span_transition @ transition
                noise = span_transition @ noise @ span_transition.T + span_noise
            span_noise = span_transition @ span_noise @ span_transition.T + span_noise
            span_transition = span_transition @ span_transition
            steps >>= 1
        return transition, noise

    def through(self, seconds: Array) -> tuple[Array, Array]:
        """Return a velocity model's F and Q, (..., n, n), for intervals of any shape and sign."""
        return self.transitions(seconds), self.noises(seconds)

    def transitions(self, seconds: Array) -> Array:
        """Return a velocity model's F, (..., n, n), for intervals (...)."""
        matrices = velocity_transitions(self.dims, seconds, self.memory)
        return self._with_robot(matrices, 1.0) if self.has_robot_states else matrices

    def noises(self, seconds: Array) -> Array:
        """Return a velocity model's Q, (..., n, n), for intervals (...)."""
        matrices = (self.intensity or 0.0) * velocity_noises(self.dims, seconds, self.memory)
        if not self.has_robot_states:
            return matrices
        return self._with_robot(
            matrices, np.multiply.outer(seconds, RANDOM_WALK_VARIANCES)[..., None]
        )

    def _with_robot(self, matrices: Array, diagonals: Array | float) -> Array:
        """Append a diagonal block for the robot's states."""
        size = self.given_size
        full = np.zeros((*matrices.shape[:-2], self.size, self.size))
        full[..., :size, :size] = matrices
        full[..., size:, size:] = diagonals * identity(ROBOT_STATES)
        return full

    def padded(self, values: Array) -> Array:
        """Return values (..., given_size) with zeros for any robot's states."""
        other_axes = [(0, 0)] * (values.ndim - 1)
        return np.pad(values, [*other_axes, (0, self.size - self.given_size)])


def velocity_transitions(dims: int, seconds: Array, memory: float) -> Array:
    """Return F, (..., 2 dims, 2 dims), of dv = -v dt / memory + white noise.

    With infinite memory this is constant velocity. Otherwise the velocity is an Ornstein-Uhlenbeck
    process, and with a = 1 - exp(-t / memory), each axis has F = [[1, memory a], [0, 1 - a]].
    """
    if memory == inf:
        return _on_each_axis(dims, 1.0, seconds, 0.0, 1.0)
    lost = -np.expm1(-seconds / memory)
    return _on_each_axis(dims, 1.0, memory * lost, 0.0, 1 - lost)


def velocity_noises(dims: int, seconds: Array, memory: float) -> Array:
    """Return that model's Q over the white noise's intensity q. Each axis has

    Q / q = [[memory^2 (t - memory (a + a^2 / 2)), (memory a)^2 / 2],
             [(memory a)^2 / 2, memory (a - a^2 / 2)]].
    """
    if memory == inf:
        position_variance = seconds**3 / 3
        covariance = seconds**2 / 2
        velocity_variance = seconds
    else:
        ratio = seconds / memory
        lost = -np.expm1(-ratio)  # a
        covariance = (memory * lost) ** 2 / 2
        velocity_variance = memory * (lost - lost**2 / 2)
        # For short intervals the exact form cancels to rounding error, and its series does not.
        exact = memory**3 * (ratio - lost - lost**2 / 2)
        series = seconds**3 * (1 / 3 - ratio / 4 + 7 * ratio**2 / 60)
        position_variance = np.where(np.abs(ratio) < 1e-3, series, exact)
    return _on_each_axis(dims, position_variance, covariance, covariance, velocity_variance)


def _on_each_axis(
    dims: int, a: Array | float, b: Array, c: Array | float, d: Array | float
) -> Array:
    """Return matrices with the block [[a, b], [c, d]] along their diagonal, in the shape of b."""
    matrices = np.zeros((*np.shape(b), 2 * dims, 2 * dims))
    block = matrices[..., :2, :2]
    block[..., 0, 0], block[..., 0, 1], block[..., 1, 0], block[..., 1, 1] = a, b, c, d
    for start in range(2, 2 * dims, 2):
        matrices[..., start : start + 2, start : start + 2] = block
    return matrices
