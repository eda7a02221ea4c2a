"""A selection problem, the options of a solve, and what a method returns."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import sparse

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.limits import Limits

if TYPE_CHECKING:
    from sensorsel_ros.planning.problem.single import Part


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The aim of spending as little energy as keeps the position's error within a limit."""

    max_error: float  # metres
    position: Array  # (n,), 1 for the states of the position and 0 for the others
    hidden: float  # the variance, over all axes, that no reading can remove
    energy: Array  # (L,), of an activation

    @property
    def variance(self) -> float:
        """The most that the trace of the position's covariance may be."""
        return max(self.max_error**2 - self.hidden, 1e-6 * self.max_error**2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(ABC):
    """L sensors to schedule over N steps. Make one with `make_problem` or `linear_problem`."""

    ids: tuple[str, ...]
    limits: Limits
    objective: str
    weights: Array  # (N,), for `information`
    elapsed: int = 0  # steps commanded before this plan
    activations: int = 0  # in those
    samples: int = 100  # the default number of randomisations
    accuracy: Accuracy | None = None  # if set, it is the aim, in place of the objective
    prices: Array | None = None  # (L,), that an activation adds to the cost

    def __new__(cls, **_: Any) -> Problem:
        """`Problem(...)` itself makes one target's, as the class is public."""
        if cls is not Problem:
            return super().__new__(cls)
        from sensorsel_ros.planning.problem.single import SingleProblem

        return super().__new__(SingleProblem)

    if TYPE_CHECKING:  # One target's problem has it as a field.

        @property
        def distances(self) -> Array:
            """How near each sensor is to a target, (N, L); NaN where unknown."""

    @property
    def sign(self) -> float:
        """Methods minimise cost = sign * value."""
        return -1.0 if self.objective == "information" else 1.0

    @cached_property
    def step_weights(self) -> Array:
        """What each step counts for in the objective, (N,)."""
        steps = len(self.weights)
        if self.objective == "information":
            return self.weights
        return np.eye(steps)[-1] if self.objective == "final" else np.full(steps, 1 / steps)

    def with_limits(self: _Self, limits: Limits) -> _Self:
        return self if limits is self.limits else replace(self, limits=limits)

    @property
    @abstractmethod
    def targets(self) -> tuple[Part, ...]:
        """The K targets, each with its weight and its own problem."""

    @abstractmethod
    def costs(self, masks: Array) -> Array:
        """Return the costs (...) of masks (..., N, L) under the whole model, drift included."""

    @abstractmethod
    def position_variances(self, masks: Array) -> Array:
        """Return the trace of each position's covariance, (..., K, N), under a `max_error`."""

    @cached_property
    def most_variances(self) -> Array:
        """The limit on each target's position trace, (K,); infinite where it has none."""
        return np.array(
            [p.problem.accuracy.variance if p.problem.accuracy else np.inf for p in self.targets]
        )

    @cached_property
    def views(self) -> sparse.csr_matrix:
        """Which targets each sensor may see, (L, K)."""
        sensors = [np.zeros(0, dtype=int), *(part.sensors for part in self.targets)]
        ends = np.cumsum([len(own) for own in sensors])
        pairs = np.ones(ends[-1]), np.concatenate(sensors), ends
        return sparse.csc_matrix(pairs, shape=(len(self.ids), len(self.targets))).tocsr()


_Self = TypeVar("_Self", bound=Problem)


class Deadline:
    """The time by which a solve must be over."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = inf if seconds is None else time.perf_counter() + seconds

    @property
    def left(self) -> float:
        return max(self._end - time.perf_counter(), 0.0)

    @property
    def passed(self) -> bool:
        return time.perf_counter() >= self._end

    def rounds(self, most: int) -> Iterator[int]:
        """Count up to `most`, as long as another round like the last one would end in time."""
        lap = 0.0
        for number in range(most):
            began = time.perf_counter()
            if began + lap >= self._end:
                return
            yield number
            lap = time.perf_counter() - began

    def share(self, fraction: float) -> Deadline:
        """Return a deadline that uses a fraction of the time left."""
        return Deadline(fraction * self.left)


@dataclass(frozen=True, eq=False)
class Options:
    """How to solve."""

    deadline: Deadline
    random: np.random.Generator
    samples: int = 100
    start: Array | None = None  # a feasible mask, such as the last plan moved on a step
    in_loop: bool = False  # a new plan follows next step, so refine `start` and go no further
    memory: dict[str, Any] = field(default_factory=dict)  # what a method keeps between replans
    so_far: list[Array] = field(default_factory=list)  # ever better masks, should it overrun


@dataclass(frozen=True, eq=False)
class Solution:
    """A method's schedule, with a bound below every feasible schedule's cost if it has one."""

    mask: Array
    bound: float = -inf
