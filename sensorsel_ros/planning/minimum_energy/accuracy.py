"""The least energy that holds `max_error`, or else the least excess over it."""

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
_DEPTH = 6  # newcomers a step that get drift states, or a place in the beam, in a big field
_SUBSETS = 1100  # of a step, that the beam lists: all of ten sensors, or the pairs of 46
_WORK = 1e6  # nodes x subsets x states^2 a step, which take some tens of milliseconds
_MOST_WORK = {False: 1e7, True: 1e8}  # by whether it is `exact`, which only memory bounds


def solve(problem: SingleProblem, method: str, options: Options) -> Solution:
    """Return a schedule, with a bound on the energy if it is proven least."""
    assert problem.accuracy is not None
    if method not in METHODS:
        raise InputError(
            f"method {method} cannot plan for max_error; use one of: {', '.join(METHODS)}"
        )
    form, accuracy = problem.position_form, problem.accuracy
    task = EnergyProblem(form, problem.limits, accuracy.variance, accuracy.energy)
    mask, sensors = _greedy(task, options), np.arange(form.nobody)
    if not form.is_exact:  # As in `search`, a shortlist gets drift states.
        sensors = promising_sensors(form, problem.limits, mask, _DEPTH)
        task = task.restricted(sensors, problem.on_position().information_form(sensors, MAX_DRIFT))
        mask = task.filled(mask[:, sensors], options.deadline)
    is_proven = False
    if method != "greedy":
        mask = _local_search(task, mask, options)
        if not options.in_loop:
            most_work = _MOST_WORK[method == "exact"]
            mask, is_proven = _widening_beam(task, mask, options.deadline, most_work)
    bound = task.spent(mask) if is_proven and len(sensors) == len(problem.ids) else inf
    return Solution(problem.limits.widened(sensors, mask), bound if bound < inf else -inf)


def _greedy(task: EnergyProblem, options: Options) -> Array:
    """Add activations to the last plan, or to those that the constraints demand, or to both."""
    # The last plan is the better start, but nothing would move it on to cheaper sensors.
    starts = [] if options.start is None else [options.start]
    if not starts or not options.in_loop or np.ptp(task.energy):
        starts.append(round_scores(task.limits, np.broadcast_to(-task.energy, task.limits.shape)))
    masks = [task.filled(start, options.deadline) for start in starts]
    if len(masks) == 1:
        return masks[0]
    return task.best(np.array([task.pruned(mask, options.deadline) for mask in masks]))


def _local_search(task: EnergyProblem, mask: Array, options: Options) -> Array:
    """Choose the same numbers of sensors better, and see whether fewer then do.

    If the limit is out of reach, it also searches with as many sensors as are allowed.
    """
    form, limits, deadline = task.form, task.limits, options.deadline
    starts = [(replace(limits, counts=mask.sum(axis=1), most=None), mask)] if mask.any() else []
    if not task.holds(mask) and limits.everyone is None:
        full = limits if limits.most is None else limits.with_counts(limits.most)
        try:
            starts.append((full, construct(form, full, deadline)))
        except InfeasibleError:  # Budgets leave too few to fill every step.
            starts.append((limits, mask))
    found = [task.pruned(mask, deadline)]
    for own, start in starts:
        moves = 2 if options.in_loop else 50
        better = descend(form, own, start, deadline, moves=moves, thorough=not options.in_loop).mask
        if (better != mask).any():
            found.append(task.pruned(task.filled(better, deadline), deadline))
    return task.best(np.array(found))


def _widening_beam(
    task: EnergyProblem, mask: Array, deadline: Deadline, most_work: float
) -> tuple[Array, bool]:
    """Try the beam on all sensors if they are few, and otherwise on a shortlist."""
    form, limits = task.form, task.limits
    sensors, own = np.arange(form.nobody), limits
    if max(subsets.subset_counts(limits)) > _SUBSETS:
        most = np.full(form.steps, mask.sum(axis=1).max() + 1)
        own = replace(limits, most=most if limits.most is None else np.minimum(most, limits.most))
        for depth in range(_DEPTH, -1, -1):
            if max(subsets.subset_counts(own.restricted(sensors))) <= _SUBSETS:
                break
            sensors = promising_sensors(form, limits, mask, depth)
        else:
            return mask, False
    part = task.restricted(sensors, replace(form, rows=form.rows[:, [*sensors, form.nobody]]))
    tables, work = subsets.tabulate(part.form, own.restricted(sensors)), _WORK
    each = max(len(table.gains) for table in tables.steps) * (form.size**2 + len(tables.rows) / 4)
    while True:
        width = max(int(work / max(each, 1)), 4)
        found, is_proof = beam_search(part, tables, task.spent(mask), width, deadline)
        if found is not None:
            mask = limits.widened(sensors, found)
        if is_proof or deadline.passed or (work := 10 * work) > most_work:
            return mask, is_proof and own is limits
