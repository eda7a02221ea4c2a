"""Run a method on several targets."""

from dataclasses import replace
from functools import partial

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.planning.evaluation import best_of
from sensorsel_ros.planning.minimum_energy.pairs import with_pairs_tried
from sensorsel_ros.planning.multi_target.bound import joint_bound
from sensorsel_ros.planning.multi_target.greedy import completed, filled, pruned
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.driver import iterated_search, refine
from sensorsel_ros.planning.search.local_search import Candidate, descend, evaluated
from sensorsel_ros.scenario.selection import BASELINES

PLANNERS = ("auto", "search", "greedy")

_KICKS = 6
_ROUNDS = 40  # of the relaxation


def solve(problem: JointProblem, method: str, options: Options) -> Solution:
    if method not in PLANNERS:
        raise InputError(
            f"method {method} plans for one target, and this scenario has several; "
            f"use one of: {', '.join((*PLANNERS, *BASELINES))}"
        )
    limits, deadline = problem.limits, options.deadline
    if problem.accuracy:
        return Solution(_least_energy(problem, method, options, problem.accuracy.energy))
    mask = np.zeros(limits.shape, dtype=bool)
    if problem.prices is None and (everyone := limits.everyone) is not None:
        return Solution(everyone, evaluated(problem.form, everyone).cost)
    if np.isfinite(problem.most_variances).any():
        # Some targets have limits, and the rest share what is left.
        alike = np.ones(len(problem.ids))
        mask = completed(problem, filled(problem, mask, alike, deadline), deadline)
    elif method == "greedy":
        mask = completed(problem, mask, deadline)
    else:
        best = _local_search(problem, options)
        if problem.prices is not None:
            search_from = partial(refine, problem.form, limits, options=options)
            best = with_pairs_tried(problem, best, search_from)
        mask = best.mask
    if method != "auto" or options.in_loop:
        return Solution(mask)
    return Solution(mask, joint_bound(problem, mask, deadline, _ROUNDS))


def _local_search(problem: JointProblem, options: Options) -> Candidate:
    if not options.in_loop:  # The rest of the time is the bound's.
        options = replace(options, deadline=options.deadline.share(0.7))
    construct = partial(completed, problem, np.zeros(problem.limits.shape, dtype=bool))
    return iterated_search(problem.form, problem.limits, options, construct, lambda _: ([], _KICKS))


def _least_energy(problem: JointProblem, method: str, options: Options, energy: Array) -> Array:
    limits, deadline = problem.limits, options.deadline
    demanded = round_scores(limits, np.broadcast_to(-energy, limits.shape))
    mask = pruned(problem, filled(problem, demanded, energy, deadline), energy, deadline)
    if method == "greedy" or not mask.any():
        return mask
    # The same numbers, chosen better, may leave some to drop.
    same = replace(limits, counts=mask.sum(axis=1), most=None)
    other = descend(problem.position_form, same, mask, deadline, moves=2, thorough=False).mask
    if (other == mask).all():
        return mask
    other = pruned(problem, filled(problem, other, energy, deadline), energy, deadline)
    return best_of(problem, np.array([mask, other]))
