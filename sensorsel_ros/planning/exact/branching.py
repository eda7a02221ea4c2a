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


def branch_and_bound(
    problem: SingleProblem,
    optimistic: InformationForm,
    best: Candidate,
    bound: float,
    deadline: Deadline,
) -> Solution:
    """Split on one activation at a time, lowest bound first, from a known bound."""
    limits = problem.limits
    order = count()
    heap: list[tuple[float, int, dict[int, bool]]] = [(bound, next(order), {})]
    while heap and heap[0][0] < _cutoff(best) and not deadline.passed:
        bound, _, fixed = heapq.heappop(heap)
        on, off = np.zeros((2, *limits.shape), dtype=bool)
        for place, value in fixed.items():
            (on if value else off).flat[place] = True
        relaxed = relax(
            optimistic,
            limits,
            (best.mask | on) & ~off,
            deadline,
            iterations=15,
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
        undecided = replace(limits, rows=None, most=None).can_add(on) & ~off
        if undecided.any():
            doubt = relaxed.point * (1.001 - relaxed.point)
            place = int(np.where(undecided, doubt, -1.0).argmax())
            for value in (True, False):
                heapq.heappush(heap, (bound, next(order), {**fixed, place: value}))
    is_proven = not heap or heap[0][0] >= _cutoff(best)
    return Solution(best.mask, best.cost if is_proven else heap[0][0])


def _cutoff(best: Candidate) -> float:
    return best.cost - 1e-10 * abs(best.cost)
