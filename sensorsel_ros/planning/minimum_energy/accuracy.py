"""Plan for one target's `max_error`: the least energy that meets it, or else the least excess.

A greedy schedule is improved by local search, and outside the running loop by beam search.
"""

from dataclasses import replace
from math import inf

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InfeasibleError, InputError
from sensorsel_ros.planning.exact import subsets
from sensorsel_ros.planning.minimum_energy.beam import beam_search
from sensorsel_ros.planning.minimum_energy.greedy import EnergyProblem
from sensorsel_ros.planning.problem.options import Deadline, Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.problem.system import MAX_DRIFT
from sensorsel_ros.planning.search.local_search import construct, descend
from sensorsel_ros.planning.search.moves import promising_sensors

METHODS = ("auto", "search", "exact", "greedy", "random", "round_robin", "nearest")
"""The methods that can plan for `max_error`. The last three are in `baselines.py`."""

_SHORTLIST_DEPTH = 6  # sleeping sensors per step that join the shortlist of a big field
_MAX_SUBSETS = 1100  # of one step, for the beam: all of ten sensors, or the pairs of 46
_MOVES = 50  # of local search
_MOVES_IN_LOOP = 2  # few, as the next step's plan carries on from this one

# The beam's work in a step is nodes x subsets x states^2. It grows tenfold with each attempt.
_FIRST_WORK = 1e6  # takes some tens of milliseconds
_MAX_WORK = 1e7
_MAX_EXACT_WORK = 1e8  # for the method `exact`, which only memory bounds
_MIN_BEAM_WIDTH = 4  # nodes, however much work each takes


def solve(problem: SingleProblem, method: str, options: Options) -> Solution:
    """Return a schedule, with its energy as the bound if that is proven least."""
    accuracy = problem.accuracy
    assert accuracy is not None
    if method not in METHODS:
        raise InputError(
            f"method {method} cannot plan for max_error; use one of: {', '.join(METHODS)}"
        )
    form = problem.position_form
    task = EnergyProblem(form, problem.limits, accuracy.variance, accuracy.energy)
    mask = _greedy(task, options)

    sensors = np.arange(form.empty_slot)
    if not form.is_exact:  # As in `search`, only a shortlist gets drift states.
        sensors = promising_sensors(form, problem.limits, mask, _SHORTLIST_DEPTH)
        task = task.restricted(sensors, problem.on_position().information_form(sensors, MAX_DRIFT))
        mask = task.filled(mask[:, sensors], options.deadline)

    is_proven = False
    if method != "greedy":
        mask = _local_search(task, mask, options)
        if not options.in_loop:
            max_work = _MAX_EXACT_WORK if method == "exact" else _MAX_WORK
            mask, is_proven = _widening_beam_search(task, mask, options.deadline, max_work)

    whole_mask = problem.limits.widened(sensors, mask)
    if is_proven and len(sensors) == len(problem.ids):
        energy = task.cost(mask)
        if energy < inf:
            return Solution(whole_mask, bound=energy)
    return Solution(whole_mask)


def _greedy(task: EnergyProblem, options: Options) -> Array:
    """Add activations to the last plan, or to those that the constraints demand, or try both."""
    starts = []
    if options.start is not None:
        starts.append(options.start)
    # The last plan is the better start, but nothing would move it on to cheaper sensors.
    if not starts or not options.in_loop or np.ptp(task.energy) > 0:
        negative_scores = np.broadcast_to(-task.energy, task.limits.shape)
        starts.append(round_scores(task.limits, negative_scores))
    masks = [task.filled(start, options.deadline) for start in starts]
    if len(masks) == 1:
        return masks[0]
    return task.best(np.array([task.pruned(mask, options.deadline) for mask in masks]))


def _local_search(task: EnergyProblem, mask: Array, options: Options) -> Array:
    """Swap sensors to lower the variance at the same counts, and see whether fewer then suffice.

    If the mask misses the limit, this also searches with as many sensors as are allowed.
    """
    limits = task.limits
    deadline = options.deadline
    starts = []  # each with the limits to search under
    if mask.any():
        starts.append((replace(limits, counts=mask.sum(axis=1), most=None), mask))
    if not task.meets_limit(mask) and limits.everyone is None:
        full_limits = limits if limits.most is None else limits.with_counts(limits.most)
        try:
            starts.append((full_limits, construct(task.form, full_limits, deadline)))
        except InfeasibleError:  # Budgets leave too few to fill every step.
            starts.append((limits, mask))

    moves = _MOVES_IN_LOOP if options.in_loop else _MOVES
    candidates = [task.pruned(mask, deadline)]
    for search_limits, start in starts:
        improved = descend(
            task.form, search_limits, start, deadline, moves=moves, thorough=not options.in_loop
        ).mask
        if (improved != mask).any():
            candidates.append(task.pruned(task.filled(improved, deadline), deadline))
    return task.best(np.array(candidates))


def _widening_beam_search(
    task: EnergyProblem, mask: Array, deadline: Deadline, max_work: float
) -> tuple[Array, bool]:
    """Improve a mask by ever wider beams. Returns the best, and whether it is proven optimal.

    If there are too many subsets, the search is narrowed, and then proves nothing. A step gets at
    most one sensor more than the mask's fullest, and if need be only those of a shortlist.
    """
    form = task.form
    limits = task.limits
    sensors = np.arange(form.empty_slot)
    beam_limits = limits
    is_narrowed = max(subsets.subset_counts(limits)) > _MAX_SUBSETS
    if is_narrowed:
        max_counts = np.full(form.steps, mask.sum(axis=1).max() + 1)
        if limits.most is not None:
            max_counts = np.minimum(max_counts, limits.most)
        beam_limits = replace(limits, most=max_counts)
        for depth in range(_SHORTLIST_DEPTH, -1, -1):
            if max(subsets.subset_counts(beam_limits.restricted(sensors))) <= _MAX_SUBSETS:
                break
            sensors = promising_sensors(form, limits, mask, depth)
        else:
            return mask, False

    beam_task = task.restricted(
        sensors, replace(form, rows=form.rows[:, [*sensors, form.empty_slot]])
    )
    tables = subsets.tabulate(beam_task.form, beam_limits.restricted(sensors))
    max_children = max(len(table.members) for table in tables.steps)
    work_per_node = max_children * (form.size**2 + len(tables.rows) / 4)
    work = _FIRST_WORK
    while True:
        width = max(int(work / max(work_per_node, 1)), _MIN_BEAM_WIDTH)
        cheaper, is_exhaustive = beam_search(beam_task, tables, task.cost(mask), width, deadline)
        if cheaper is not None:
            mask = limits.widened(sensors, cheaper)
        work *= 10
        if is_exhaustive or deadline.passed or work > max_work:
            return mask, is_exhaustive and not is_narrowed
