"""The default method: a proven optimum where that is cheap, or else local search with a bound."""

from math import prod

import numpy as np

from sensorsel_ros.planning.bounds import cancellation, patterns
from sensorsel_ros.planning.bounds.dense import dense_bound
from sensorsel_ros.planning.bounds.linear_program import maximise
from sensorsel_ros.planning.bounds.relaxation import relax
from sensorsel_ros.planning.exact import subsets
from sensorsel_ros.planning.exact.tree import Tree
from sensorsel_ros.planning.methods.search import is_dense, search
from sensorsel_ros.planning.problem.integer import solve_integer
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.reading_form import reading_form
from sensorsel_ros.planning.problem.rounding import conflict, round_scores
from sensorsel_ros.planning.search.local_search import Candidate, better, construct, descend

_MAX_PROVABLE_SCHEDULES = 2**30
"""Up to this many schedules, `auto` proves the optimum: any 10 sensors over 3 steps."""

_MAX_TABLE_SIZE = 1.5e6  # numbers in the tables of subsets; more are too slow for a default
_MANY_COLUMNS = 100  # states and shared signals; with more, an iteration of the relaxation is slow
_MIN_SOLVER_SECONDS = 0.015  # that a linear or integer program takes, however small
_TIGHT_GAP = 0.005  # of the cost; with a smaller gap, a second bound is not worth its time

# Frank-Wolfe iterations of a bound. In the loop, it competes with the next plan for the processor.
_ITERATIONS = 30
_ITERATIONS_IN_LOOP = 4
_ITERATIONS_WITH_MANY_COLUMNS = 10


def solve(problem: SingleProblem, options: Options) -> Solution:
    """Return the best schedule found. Outside the loop it has a bound, if time allows."""
    form = problem.form
    limits = problem.limits
    deadline = options.deadline
    everyone = limits.everyone
    if everyone is not None:
        return Solution(everyone, float(problem.costs(everyone)))
    if options.in_loop or deadline.left < _MIN_SOLVER_SECONDS:
        best = search(problem, options)
        return Solution(best.mask) if options.in_loop else certify(problem, best, options)
    is_information = problem.objective == "information"
    if is_information and not form.signals:
        return _solve_linear(problem, options)
    if form.is_exact and subsets.fits(form, limits, _MAX_TABLE_SIZE):
        if is_information:
            start = construct(form, limits, deadline) if options.start is None else options.start
            best = descend(form, limits, start, deadline, thorough=False)
            if deadline.left < _MIN_SOLVER_SECONDS:
                return Solution(best.mask)
            tables = subsets.tabulate(form, limits)
            return subsets.most_information(form, tables, best, deadline.share(0.8))
        if prod(subsets.subset_counts(limits)) <= _MAX_PROVABLE_SCHEDULES:
            best = search(problem, options, kicks=0)
            if deadline.left < _MIN_SOLVER_SECONDS:
                return Solution(best.mask)
            return Tree(form, subsets.tabulate(form, limits), best, prune=True).run(deadline)
    return certify(problem, search(problem, options), options)


def _solve_linear(problem: SingleProblem, options: Options) -> Solution:
    """Maximise `information` under independent noise, where it is linear in the mask.

    The linear program's optimum is whole under counts and caps. General rows may need a MILP.
    """
    form = problem.form
    limits = problem.limits
    scores = form.quadratic_scores(problem.weights[:, None, None] * np.eye(form.size))
    optimum = maximise(limits, scores)
    if optimum is None:
        raise conflict(limits)
    mask = optimum.point > 0.5
    if limits.admits(mask) and np.allclose(mask, optimum.point):
        return Solution(mask, -optimum.bound)
    integer_mask, bound = solve_integer(limits.stacked, scores, options.deadline.share(0.7))
    mask = round_scores(limits, optimum.point - 0.5) if integer_mask is None else integer_mask
    return Solution(mask, -min(bound, optimum.bound))


def certify(problem: SingleProblem, best: Candidate, options: Options) -> Solution:
    """Return a schedule with the best lower bound on the cost that applies to the problem.

    Outside the loop it also descends from the rounded relaxation, which may improve on `best`.
    Each stage gets a share of the time left, so that the later ones get some too.
    """
    form = problem.form
    limits = problem.limits
    deadline = options.deadline.share(0.9)
    iterations = _ITERATIONS_IN_LOOP if options.in_loop else _ITERATIONS
    if deadline.left < _MIN_SOLVER_SECONDS / 3:
        return Solution(best.mask)
    if is_dense(problem):
        bound = dense_bound(reading_form(problem), limits, best.mask, deadline, iterations)
        return Solution(best.mask, bound)

    optimistic = problem.optimistic_form
    bound = -np.inf
    if patterns.applies(problem) and not options.in_loop:
        bound = patterns.pattern_bound(problem, best.mask, deadline.share(0.6), iterations)
    if cancellation.applies(optimistic, limits):
        jammer_bound = cancellation.cancellation_bound(
            optimistic, limits, best.mask, deadline, iterations
        )
        bound = max(bound, jammer_bound)
        if best.cost - bound < _TIGHT_GAP * abs(best.cost):
            return Solution(best.mask, bound)

    if form.rows.shape[3] > _MANY_COLUMNS:
        iterations = min(iterations, _ITERATIONS_WITH_MANY_COLUMNS)
    relaxed = relax(optimistic, limits, best.mask, deadline.share(0.7), iterations=iterations)
    if not options.in_loop and not deadline.passed:
        rounded = round_scores(limits, relaxed.point - 0.5)
        mask = descend(form, limits, rounded, deadline).mask
        best = better(best, Candidate(mask, float(problem.costs(mask))))
    return Solution(best.mask, max(bound, relaxed.bound))
