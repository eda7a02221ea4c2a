"""Runs solvers off the caller's thread, so that a slow or broken one cannot hold up a command."""

import time
from concurrent import futures

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.links.schedule import LinkPlan
from sensorsel_ros.planning.planner import certified, plan_from_links, plan_from_solution
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.options import Deadline, Solution
from sensorsel_ros.selector.request import Request


class Supervisor:
    """Runs one solve at a time, and beside it one computation of a bound for the diagnostics."""

    def __init__(self) -> None:
        self._pool = futures.ThreadPoolExecutor(2, "planner")
        self._solving: futures.Future[Solution] | None = None
        self._bounding: futures.Future[None] | None = None
        self._overrun_step: int | None = None  # the step of a solve that was not waited for
        self.gap: float | None = None  # the optimality gap of the last plan that was bounded

    def late_plan(self, step: int) -> Array | None:
        """Return, once, the plan of a solve that has ended too late, shifted to start at `step`.

        Without it a solver that always overruns would leave the same sensors on for ever.
        """
        if self._overrun_step is None or not self._solving or not self._solving.done():
            return None
        first_step = self._overrun_step
        self._overrun_step = None
        if self._solving.exception():
            return None
        return np.roll(self._solving.result().mask, first_step - step, axis=0)

    def solve(self, request: Request, seconds: float | None) -> tuple[Array, str | None]:
        """Return a mask (N, L) within so many seconds, and the reason if it is the fallback."""
        is_fallback_feasible = request.scores is None
        if request.is_settled and is_fallback_feasible:
            return request.fallback, None
        if self._solving and not self._solving.done():
            return request.fallback, "is still busy with an earlier step"
        self._solving = self._pool.submit(request.solve)
        self._overrun_step = None
        try:
            mask = self._solving.result(seconds).mask
        except futures.TimeoutError:
            if request.options.so_far and is_fallback_feasible:  # Take the solver's best so far.
                return request.options.so_far[-1], None
            self._overrun_step = request.step
            return request.fallback, "overran"
        except Exception as error:
            return request.fallback, f"failed ({error!r})"
        if not (request.feasible.is_settled or request.feasible.problem.limits.admits(mask)):
            return request.fallback, "broke a limit"
        return mask, None

    def measure_gap(
        self, request: Request, mask: Array, deadline: Deadline, links: LinkPlan | None = None
    ) -> None:
        """Start to compute the gap of a plan that has been sent. The result appears in `gap`."""
        can_be_bounded = request.problem.accuracy is None and request.problem.prices is None
        is_busy = self._bounding is not None and not self._bounding.done()
        if is_busy or not can_be_bounded:
            return
        if links:
            self._bounding = self._pool.submit(self._bound_links, request, links, deadline)
        elif not request.is_settled:
            self._bounding = self._pool.submit(self._bound, request, mask, deadline)

    def _bound(self, request: Request, mask: Array, deadline: Deadline) -> None:
        solution = certified(request.problem, mask, request.until(deadline).options)
        self.gap = plan_from_solution(
            request.problem, request.method, solution, time.perf_counter()
        ).gap

    def _bound_links(self, request: Request, links: LinkPlan, deadline: Deadline) -> None:
        assert isinstance(request.problem, JointProblem)
        began = time.perf_counter()
        self.gap = plan_from_links(request.problem, request.method, links, began, deadline).gap

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
