"""One replan, as a snapshot that another thread can solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import UndecidedError
from sensorsel_ros.planning.planner import solved
from sensorsel_ros.planning.problem.degrade import degraded
from sensorsel_ros.planning.problem.integer import FEASIBILITY_SECONDS, Allowance, allowing
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline, Options, Solution
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.rounding import try_round


@dataclass(frozen=True, eq=False)
class Request:
    """Making one takes no solver, so a node's own thread is never held up."""

    step: int
    problem: Problem  # resting sensors are asleep in its limits
    method: str
    options: Options
    fallback: Array  # in force if the solver fails or overruns
    is_settled: bool  # there is nothing to optimise
    checks: list[int]  # sensors of which one should wake at once, whatever the plan
    searchers: list[int]  # likewise, to look for targets without a track
    usable: Limits  # in which resting sensors may wake
    scores: Array | None = None  # (N, L), to repair the fallback by; None if it is feasible
    priced: Problem | None = None  # with prices, for when `max_error` would cost the lifetime
    overspent: Array | None = None  # (L,), the sensors that then count
    degraded: bool = False  # too few sensors are left for the scenario's limits

    def until(self, deadline: Deadline) -> Request:
        return replace(self, options=replace(self.options, deadline=deadline))

    @property
    def feasible(self) -> Request:
        """The request under the strictest limits that can be met, with a fallback that does.

        It does not cache itself, as that cycle would keep the problem until a garbage collection.
        """
        return self if self.scores is None else self._repaired

    @cached_property
    def _repaired(self) -> Request:
        assert self.scores is not None
        with allowing(Allowance(self.options.deadline, Deadline(FEASIBILITY_SECONDS))):
            for limits in dict.fromkeys([self.problem.limits, self.usable]):
                try:
                    if (mask := try_round(limits, self.scores)) is not None:
                        return self._under(limits, mask)
                except UndecidedError:
                    break
        with allowing(Allowance(self.options.deadline, Deadline(FEASIBILITY_SECONDS))):
            limits, mask = degraded(self.usable)
        return replace(self._under(limits, mask), usable=limits, degraded=True)

    def _under(self, limits: Limits, mask: Array) -> Request:
        options = replace(self.options, start=None if self.options.start is None else mask)
        return replace(
            self,
            problem=self.problem.with_limits(limits),
            options=options,
            fallback=mask,
            is_settled=self.is_settled or not limits.caps.any(),
            scores=None,
        )

    def solve(self) -> Solution:
        own = self.feasible
        if own.is_settled:
            return Solution(own.fallback)
        known = own.problem.limits, own.fallback
        with allowing(Allowance(own.options.deadline, own.options.deadline, known)):
            solution = solved(own.problem, own.method, own.options)
            if own.priced is None or not (solution.mask[0] & own.overspent).any():
                return solution
            priced = own.priced.with_limits(own.problem.limits)
            other = solved(priced, own.method, own.options)
            is_dearer = (solution.mask.sum(axis=0) - other.mask.sum(axis=0)) @ priced.prices > 0
            return other if is_dearer else solution
