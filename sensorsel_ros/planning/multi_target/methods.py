"""The methods `auto`, `search` and `greedy` for several targets."""

from dataclasses import replace
from functools import partial

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.planning.evaluation import best_of
from sensorsel_ros.planning.minimum_energy.pairs import with_pairs_tried
from sensorsel_ros.planning.multi_target.bound import joint_bound
from sensorsel_ros.planning.multi_target.greedy import add_greedily, meet_error_limits, prune
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.driver import iterated_search, refine
from sensorsel_ros.planning.search.local_search import Candidate, descend, evaluated
from sensorsel_ros.scenario.selection import BASELINES

PLANNERS = ("auto", "search", "greedy")

_KICKS = 6  # perturbations of the iterated local search; each costs a descent
_BOUND_ROUNDS = 40  # Frank-Wolfe iterations at most
_SEARCH_SHARE = 0.7  # of the time, outside the loop; the rest is for the bound


def solve(problem: JointProblem, method: str, options: Options) -> Solution:
    """Return a schedule. `auto` also bounds the cost, outside the loop and without `accuracy`."""
    if method not in PLANNERS:
        raise InputError(
            f"method {method} plans for one target, and this scenario has several; "
            f"use one of: {', '.join((*PLANNERS, *BASELINES))}"
        )
    limits = problem.limits
    deadline = options.deadline
    if problem.accuracy:
        return Solution(_least_energy(problem, method, options, problem.accuracy.energy))
    mask = np.zeros(limits.shape, dtype=bool)
    everyone = limits.everyone if problem.prices is None else None
    if everyone is not None:
        return Solution(everyone, evaluated(problem.form, everyone).cost)
    if np.isfinite(problem.most_variances).any():
        # Targets with a `max_error` come first, and the others share what is left.
        unit_energy = np.ones(len(problem.ids))
        mask = meet_error_limits(problem, mask, unit_energy, deadline)
        mask = add_greedily(problem, mask, deadline)
    elif method == "greedy":
        mask = add_greedily(problem, mask, deadline)
    else:
        best = _local_search(problem, options)
        if problem.prices is not None:
            search_from = partial(refine, problem.form, limits, options=options)
            best = with_pairs_tried(problem, best, search_from)
        mask = best.mask
    if method != "auto" or options.in_loop:
        return Solution(mask)
    return Solution(mask, joint_bound(problem, mask, deadline, _BOUND_ROUNDS))


def _local_search(problem: JointProblem, options: Options) -> Candidate:
    if not options.in_loop:
        options = replace(options, deadline=options.deadline.share(_SEARCH_SHARE))
    construct = partial(add_greedily, problem, np.zeros(problem.limits.shape, dtype=bool))
    return iterated_search(problem.form, problem.limits, options, construct, lambda _: ([], _KICKS))


def _least_energy(problem: JointProblem, method: str, options: Options, energy: Array) -> Array:
    """Return a mask that keeps each target within its `max_error` for little energy."""
    limits = problem.limits
    deadline = options.deadline

    def just_enough(start: Array) -> Array:
        sufficient = meet_error_limits(problem, start, energy, deadline)
        return prune(problem, sufficient, energy, deadline)

    demanded = round_scores(limits, np.broadcast_to(-energy, limits.shape))  # by the constraints
    mask = just_enough(demanded)
    if method == "greedy" or not mask.any():
        return mask

    # As many activations, but better chosen, may leave some to drop.
    same_counts = replace(limits, counts=mask.sum(axis=1), most=None)
    swapped = descend(
        problem.position_form, same_counts, mask, deadline, moves=2, thorough=False
    ).mask
    if (swapped == mask).all():
        return mask
    return best_of(problem, np.array([mask, just_enough(swapped)]))
