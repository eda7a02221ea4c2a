"""Local search on the true objective under the true noise."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.selection.limits import Limits
from sensorsel_ros.selection.local_search import Found, better, construct, descend, kick
from sensorsel_ros.selection.moves import Neighbourhood
from sensorsel_ros.selection.objective import true_costs
from sensorsel_ros.selection.problem import Options, Problem, Solution
from sensorsel_ros.selection.relaxation import relax
from sensorsel_ros.selection.rounding import round_scores
from sensorsel_ros.selection.system import MAX_DRIFT, System, slots_of, system_of

_LOOP_MOVES = 8
_FEW_SLOTS = 30
_KICKS = 10
_DEPTH, _LOOP_DEPTH = 24, 8  # sensors per step shortlisted to get drift states


def solve(problem: Problem, options: Options) -> Solution:
    return Solution(search(problem, system_of(problem), options).mask)


def search(problem: Problem, system: System, options: Options, kicks: int = _KICKS) -> Found:
    """Search the problem's system; if that leaves drift out, search a shortlist again with it."""
    if system.is_exact:
        return _search(system, problem.limits, options, kicks)
    rough = _search(
        system, problem.limits, replace(options, deadline=options.deadline.share(0.4)), 0
    )
    starts = [rough.mask] if options.start is None else [rough.mask, options.start]
    depth = _LOOP_DEPTH if options.in_loop else _DEPTH
    pool = Neighbourhood(system, problem.limits, slots_of(rough.mask), depth).pool[:-1]
    sensors = np.union1d(pool, np.flatnonzero(np.any(starts, axis=(0, 1))))
    start = min(starts, key=lambda mask: float(true_costs(problem, mask)))
    found = _search(
        system_of(problem, sensors, MAX_DRIFT),
        problem.limits.restricted(sensors),
        replace(options, start=start[:, sensors]),
        0,
    )
    mask = np.zeros_like(rough.mask)
    mask[:, sensors] = found.mask
    return Found(mask, found.cost)


def _search(system: System, limits: Limits, options: Options, kicks: int) -> Found:
    deadline, start = options.deadline, options.start
    if options.in_loop and start is not None:
        return descend(system, limits, start, deadline, moves=_LOOP_MOVES, thorough=False)
    best = descend(system, limits, construct(system, limits, deadline.share(0.5)), deadline)
    if start is not None:
        best = better(descend(system, limits, start, deadline), best)
    if not kicks or options.in_loop or (best.mask.sum() > _FEW_SLOTS and not limits.rows):
        return best  # With many sensors a step, local optima differ very little.
    if not deadline.passed:
        point = relax(system, limits, best.mask, deadline.share(0.3), iterations=4).point
        best = better(best, descend(system, limits, round_scores(limits, point - 0.5), deadline))
    for _ in range(kicks):
        if deadline.passed:
            break
        kicked = kick(system, limits, best.mask, options.random)
        found = descend(system, limits, kicked, deadline, thorough=False)
        if better(best, found) is found:
            best = descend(system, limits, found.mask, deadline)
    return best
