"""How the target moves, and the grid of steps that every node shares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sensorsel_ros.model.arrays import Array

NANOSECONDS = 1_000_000_000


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
    height: float = 0.0  # the target's z in a plane
    intensity: float | None = None  # q of the constant-velocity model; None for any other

    @property
    def size(self) -> int:
        return len(self.transition)

    @property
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

    def step_of(self, stamp: int) -> int:
        """Return the step that owns a stamp: from 7/8 of a step before it to 1/8 after."""
        return -((self.period // 8 - stamp) // self.period)

    def point(self, states: Array) -> Array:
        """Return x, y and z, (..., 3), of states (..., n)."""
        points = states[..., : self.size] @ self.position_matrix.T
        if self.dims < 3:
            points[..., 2] = self.height
        return points

    def over(self, nanoseconds: int) -> tuple[Array, Array]:
        """Return F and Q over an interval; a `linear` model rounds it to whole steps."""
        if nanoseconds == self.period:
            return self.transition, self.process_noise
        if self.intensity is not None:
            return constant_velocity(self.dims, np.array(nanoseconds / NANOSECONDS), self.intensity)
        steps = round(nanoseconds / self.period)
        total: Array = np.eye(self.size)
        noise = np.zeros_like(total)
        power, spread = self.transition, self.process_noise
        while steps > 0:
            if steps & 1:
                total, noise = power @ total, power @ noise @ power.T + spread
            power, spread = power @ power, power @ spread @ power.T + spread
            steps >>= 1
        return total, noise


def constant_velocity(dims: int, seconds: Array, intensity: float) -> tuple[Array, Array]:
    """Return F and Q, each (..., 2 dims, 2 dims), for intervals of any shape."""
    transition = np.zeros((*seconds.shape, 2 * dims, 2 * dims))
    noise = np.zeros_like(transition)
    for x in range(0, 2 * dims, 2):
        v = x + 1
        transition[..., x, x] = transition[..., v, v] = 1.0
        transition[..., x, v] = seconds
        noise[..., x, x] = seconds**3 / 3
        noise[..., x, v] = noise[..., v, x] = seconds**2 / 2
        noise[..., v, v] = seconds
    return transition, intensity * noise
