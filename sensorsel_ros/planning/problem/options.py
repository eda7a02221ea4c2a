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
    """The time by which a solve must end: `seconds` from now, or never."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = inf if seconds is None else time.perf_counter() + seconds

    @property
    def left(self) -> float:
        """The seconds left."""
        return max(self._end - time.perf_counter(), 0.0)

    @property
    def passed(self) -> bool:
        return time.perf_counter() >= self._end

    def rounds(self, max_rounds: int) -> Iterator[int]:
        """Yield 0, 1, ... while another round as long as the last one would end in time."""
        last_duration = 0.0
        for number in range(max_rounds):
            began = time.perf_counter()
            if began + last_duration >= self._end:
                return
            yield number
            last_duration = time.perf_counter() - began

    def share(self, fraction: float) -> Deadline:
        """Return a deadline that uses a fraction of the time left."""
        return Deadline(fraction * self.left)


@dataclass(frozen=True, eq=False)
class Options:
    """The settings of one solve, and the state that it shares with its caller."""

    deadline: Deadline
    random: np.random.Generator
    samples: int = 100  # randomised roundings, for `sdp` and `liu`
    start: Array | None = None  # a feasible mask, such as the last plan moved on a step
    in_loop: bool = False  # a new plan follows next step, so refine `start` and go no further
    enough: float = 0.0  # refining stops after a round that saves less than this share of the cost
    memory: dict[str, Any] = field(default_factory=dict)  # what a method keeps between replans
    so_far: list[Array] = field(default_factory=list)  # each improved mask, in case of an overrun


@dataclass(frozen=True, eq=False)
class Solution:
    """A method's schedule, (N, L), and a lower bound on the optimal cost if it has one."""

    mask: Array
    bound: float = -inf
