"""A single target's linear model, and its augmentation by the sensors' drift states.

Drift is a first-order Gauss-Markov error. The symbols for shapes are those of `problem.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array

SMALL_DRIFT = 48
"""The most drift states that methods carry for all sensors. Time grows with their cube."""

MAX_DRIFT = 2000
"""The most drift states in evaluating a schedule. With more, all drift counts as white noise."""


@dataclass(frozen=True, eq=False)
class Drift:
    """Each sensor's Gauss-Markov error, and what the filter already knows of it."""

    variance: Array  # (L, m), in the steady state
    decay: Array  # (L,), the correlation over one step
    tracked: tuple[int, ...]  # the sensors whose drift states follow the target's in `covariance`
    loadings: Array  # (N, L, m), the drift's factor in a reading, from maps and NLOS errors

    @property
    def as_white(self) -> Array:
        """The covariance that drift adds to each reading if treated as white, (N, L, m, m)."""
        return as_white_noise(self.loadings, self.variance)


def as_white_noise(loadings: Array, variance: Array) -> Array:
    """Return diag(loadings^2 variance), (N, L, m, m), of loadings (N, L, m) and variance (L, m)."""
    return (loadings**2 * variance)[..., None] * np.eye(variance.shape[1])


class System(NamedTuple):
    """A problem's linear model, whose d states are the target's and some drift."""

    jacobians: Array  # (N, L, m, d)
    shared: Array  # (N, L, m, r)
    noise: Array  # (N, L, m, m)
    covariance: Array  # (d, d)
    transitions: Array  # (N, d, d)
    process_noises: Array  # (N, d, d)
    is_exact: bool = True  # false if some drift is treated as white noise


def common_states(
    size: int, width: int, before: Sequence[int], after: Sequence[int]
) -> tuple[list[int], list[int]]:
    """Return the indices, in each of two state vectors, of the states that both have.

    Each vector has the target's `size` states, then `width` drift states for each listed sensor.
    """
    old = list(range(size))
    new = list(range(size))
    old_starts = {sensor: size + slot * width for slot, sensor in enumerate(before)}
    for slot, sensor in enumerate(after):
        if sensor in old_starts:
            old += range(old_starts[sensor], old_starts[sensor] + width)
            new += range(size + slot * width, size + (slot + 1) * width)
    return old, new


def with_drift(
    transition: Array, noise: Array, decay: Array, variance: Array
) -> tuple[Array, Array]:
    """Append Gauss-Markov states, d' = a d + w with Var(w) = (1 - a^2) variance, to F and Q.

    `decay` is a, (k,), and `variance` is (k, m). F and Q may be those of several steps.
    """
    if not len(decay):
        return transition, noise
    size = transition.shape[-1]
    decay = np.concatenate([np.zeros(size), np.repeat(decay, variance.shape[1])])
    driving_variance = (1 - decay**2) * np.concatenate([np.zeros(size), variance.ravel()])
    full_transition, full_noise = np.zeros((2, *transition.shape[:-2], len(decay), len(decay)))
    full_transition[...] = np.diag(decay)
    full_noise[...] = np.diag(driving_variance)
    full_transition[..., :size, :size] = transition
    full_noise[..., :size, :size] = noise
    return full_transition, full_noise
