"""Branch and bound on single activations, for problems with too many subsets to list."""

import heapq
from dataclasses import replace
from itertools import count

import numpy as np

from sensorsel_ros.planning.bounds.relaxation import relax
from sensorsel_ros.planning.problem.information_form import InformationForm
from sensorsel_ros.planning.problem.options import Deadline, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import round_stepwise
from sensorsel_ros.planning.search.local_search import Candidate, better

_ITERATIONS = 15  # of Frank-Wolfe at a node; few, as a loose bound only means more branching
_ROUNDING_ERROR = 1e-10  # relative; a node whose bound is so near the best cost is pruned


def branch_and_bound(
    problem: SingleProblem,
    optimistic: InformationForm,
    best: Candidate,
    bound: float,
    deadline: Deadline,
) -> Solution:
    """Search best-first from a feasible schedule and a lower bound, fixing one activation a level.

    Nodes are bounded by the convex relaxation of `optimistic`, a form that overstates no cost.
    If the deadline passes, the result has the lowest bound of the nodes that are still open.
    """
    limits = problem.limits
    tie_breaker = count()
    # A node is its bound, and the values of the fixed activations by their index in the flat mask.
    heap: list[tuple[float, int, dict[int, bool]]] = [(bound, next(tie_breaker), {})]
    while heap and heap[0][0] < _cutoff(best) and not deadline.passed:
        bound, _, fixed = heapq.heappop(heap)
        on = np.zeros(limits.shape, dtype=bool)
        off = np.zeros(limits.shape, dtype=bool)
        for activation, is_awake in fixed.items():
            on.flat[activation] = is_awake
            off.flat[activation] = not is_awake
        relaxed = relax(
            optimistic,
            limits,
            (best.mask | on) & ~off,
            deadline,
            iterations=_ITERATIONS,
            cutoff=_cutoff(best),
            on=on,
            off=off,
        )
        bound = max(bound, relaxed.bound)
        if bound >= _cutoff(best):
            continue

        for mask in (on, round_stepwise(limits, relaxed.point - 0.5)):
            if limits.admits(mask):
                best = better(best, Candidate(mask, float(problem.costs(mask))))

        is_undecided = replace(limits, rows=None, most=None).can_add(on) & ~off
        if is_undecided.any():
            # Branch on the most fractional activation. The 0.001 puts those at 1 before those at 0.
            fractionality = relaxed.point * (1.001 - relaxed.point)
            activation = int(np.where(is_undecided, fractionality, -1.0).argmax())
            for is_awake in (True, False):
                heapq.heappush(heap, (bound, next(tie_breaker), {**fixed, activation: is_awake}))
    is_proven = not heap or heap[0][0] >= _cutoff(best)
    return Solution(best.mask, best.cost if is_proven else heap[0][0])


def _cutoff(best: Candidate) -> float:
    return best.cost - _ROUNDING_ERROR * abs(best.cost)
