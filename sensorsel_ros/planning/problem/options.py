"""The options of a solve, and what a method returns."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array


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
    enough: float = 0.0  # of the cost; a round of that refining which saves less is the last
    memory: dict[str, Any] = field(default_factory=dict)  # what a method keeps between replans
    so_far: list[Array] = field(default_factory=list)  # ever better masks, should it overrun


@dataclass(frozen=True, eq=False)
class Solution:
    """A method's schedule, with a bound below every feasible schedule's cost if it has one."""

    mask: Array
    bound: float = -inf
