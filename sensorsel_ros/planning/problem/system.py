"""The linear model of one target's problem, and the sensors' drift that joins it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array

SMALL_DRIFT = 48
"""Methods carry all drift states up to this many; beyond, they choose which to carry."""

MAX_DRIFT = 2000
"""A schedule's value counts drift states up to this many, and the rest as white noise."""


@dataclass(frozen=True, eq=False)
class Drift:
    """Each sensor's Gauss-Markov error, and what the filter already knows of it."""

    variance: Array  # (L, m)
    decay: Array  # (L,), over one step
    tracked: tuple[int, ...]  # the sensors whose drift follows the target in `covariance`
    loadings: Array  # (N, L, m), how much of it shows in a reading, by maps and blocked paths

    @property
    def as_white(self) -> Array:
        """What it adds to each sensor's noise if it is taken for white, (N, L, m, m)."""
        return as_white_noise(self.loadings, self.variance)


def as_white_noise(loadings: Array, variance: Array) -> Array:
    """Return the covariances (N, L, m, m) of drifts (L, m), as loadings (N, L, m) show them."""
    return (loadings**2 * variance)[..., None] * np.eye(variance.shape[1])


class System(NamedTuple):
    """A problem's linear model, whose d states are the target's and some drift."""

    jacobians: Array  # (N, L, m, d)
    shared: Array  # (N, L, m, r)
    noise: Array  # (N, L, m, m)
    covariance: Array  # (d, d)
    transitions: Array  # (N, d, d)
    process_noises: Array  # (N, d, d)
    is_exact: bool = True  # false if some drift is taken for white noise


def shared_states(
    size: int, width: int, before: Sequence[int], after: Sequence[int]
) -> tuple[list[int], list[int]]:
    """Return where the states common to two lists of drifting sensors stand in each."""
    old, new = list(range(size)), list(range(size))
    places = {sensor: place for place, sensor in enumerate(before)}
    for place, sensor in enumerate(after):
        if sensor in places:
            old += range(size + places[sensor] * width, size + (places[sensor] + 1) * width)
            new += range(size + place * width, size + (place + 1) * width)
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
    fresh = (1 - decay**2) * np.concatenate([np.zeros(size), variance.ravel()])
    full_transition, full_noise = np.zeros((2, *transition.shape[:-2], len(decay), len(decay)))
    full_transition[...], full_noise[...] = np.diag(decay), np.diag(fresh)
    full_transition[..., :size, :size], full_noise[..., :size, :size] = transition, noise
    return full_transition, full_noise
