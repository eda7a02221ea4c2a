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
    """A problem, with a fallback schedule and all else that one replan needs.

    Building it runs no solver, so a node's main thread is never blocked.
    """

    step: int
    problem: Problem  # resting sensors are asleep in its limits
    method: str
    options: Options
    fallback: Array  # (N, L), in force if the solver fails or overruns
    is_settled: bool  # there is nothing to optimise
    checks: list[int]  # sensors of which one should wake at once, whatever the plan
    searchers: list[int]  # likewise, to look for targets without a track
    usable: Limits  # the limits in which resting sensors may wake too
    scores: Array | None = None  # (N, L), to repair the fallback by; None if it is feasible
    priced: Problem | None = None  # with prices, for when `max_error` would cost the lifetime
    overspent: Array | None = None  # (L,), the sensors for which that matters
    degraded: bool = False  # too few sensors are left for the scenario's limits

    def until(self, deadline: Deadline) -> Request:
        return replace(self, options=replace(self.options, deadline=deadline))

    @property
    def feasible(self) -> Request:
        """The request under the strictest limits that can be met, with a feasible fallback.

        It does not cache `self`, as that cycle would keep the problem until a garbage collection.
        """
        return self if self.scores is None else self._repaired

    @cached_property
    def _repaired(self) -> Request:
        """Try the problem's limits, then with resting sensors too, and at last degraded limits."""
        assert self.scores is not None
        with allowing(Allowance(self.options.deadline, Deadline(FEASIBILITY_SECONDS))):
            for limits in dict.fromkeys([self.problem.limits, self.usable]):
                try:
                    mask = try_round(limits, self.scores)
                    if mask is not None:
                        return self._with_limits(limits, mask)
                except UndecidedError:
                    break
        with allowing(Allowance(self.options.deadline, Deadline(FEASIBILITY_SECONDS))):
            limits, mask = degraded(self.usable)
        return replace(self._with_limits(limits, mask), usable=limits, degraded=True)

    def _with_limits(self, limits: Limits, mask: Array) -> Request:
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
        """Run the method. The lifetime takes precedence over `max_error`.

        If the first step wakes an overspent sensor, the priced problem is solved too. Its schedule
        is taken if it spends less at those prices.
        """
        request = self.feasible
        if request.is_settled:
            return Solution(request.fallback)
        known_feasible = request.problem.limits, request.fallback
        with allowing(
            Allowance(request.options.deadline, request.options.deadline, known_feasible)
        ):
            solution = solved(request.problem, request.method, request.options)
            if request.priced is None or not (solution.mask[0] & request.overspent).any():
                return solution
            priced = request.priced.with_limits(request.problem.limits)
            priced_solution = solved(priced, request.method, request.options)
            extra_activations = solution.mask.sum(axis=0) - priced_solution.mask.sum(axis=0)
            return priced_solution if extra_activations @ priced.prices > 0 else solution
