"""The best method that fits: a proof where one is cheap, else search with a certified bound."""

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

PROVABLE = 2**30
"""Up to this many schedules, `auto` proves the optimum: any 10 sensors over 3 steps."""

_SMALL_TABLES = 1.5e6
_WIDE = 100  # states and shared signals, from which a round of the relaxation is slow
_LEAST_TIME = 0.015  # seconds that a linear or integer program takes, however small


def solve(problem: SingleProblem, options: Options) -> Solution:
    form, limits, deadline = problem.form, problem.limits, options.deadline
    if (everyone := limits.everyone) is not None:
        return Solution(everyone, float(problem.costs(everyone)))
    if options.in_loop or deadline.left < _LEAST_TIME:
        best = search(problem, options)
        return Solution(best.mask) if options.in_loop else certify(problem, best, options)
    is_information = problem.objective == "information"
    if is_information and not form.signals:
        return _linear(problem, options)
    if form.is_exact and subsets.fits(form, limits, _SMALL_TABLES):
        if is_information:
            start = construct(form, limits, deadline) if options.start is None else options.start
            best = descend(form, limits, start, deadline, thorough=False)
            if deadline.left < _LEAST_TIME:
                return Solution(best.mask)
            tables = subsets.tabulate(form, limits)
            return subsets.most_information(form, tables, best, deadline.share(0.8))
        if prod(subsets.subset_counts(limits)) <= PROVABLE:
            best = search(problem, options, kicks=0)
            if deadline.left < _LEAST_TIME:
                return Solution(best.mask)
            return Tree(form, subsets.tabulate(form, limits), best, prune=True).run(deadline)
    return certify(problem, search(problem, options), options)


def _linear(problem: SingleProblem, options: Options) -> Solution:
    """With independent noise, `information` is linear: an LP, or with general rows a MILP."""
    form, limits = problem.form, problem.limits
    scores = form.quadratic_scores(problem.weights[:, None, None] * np.eye(form.size))
    optimum = maximise(limits, scores)
    if optimum is None:
        raise conflict(limits)
    if limits.admits(mask := optimum.point > 0.5) and np.allclose(mask, optimum.point):
        return Solution(mask, -optimum.bound)
    found, bound = solve_integer(limits.stacked, scores, options.deadline.share(0.7))
    mask = round_scores(limits, optimum.point - 0.5) if found is None else found
    return Solution(mask, -min(bound, optimum.bound))


def certify(problem: SingleProblem, best: Candidate, options: Options) -> Solution:
    """Bound the optimum, and try the relaxation's own schedule as another start."""
    form, limits, deadline = problem.form, problem.limits, options.deadline.share(0.9)
    iterations = 4 if options.in_loop else 30
    if deadline.left < _LEAST_TIME / 3:
        return Solution(best.mask)
    if is_dense(problem):
        return Solution(
            best.mask, dense_bound(reading_form(problem), limits, best.mask, deadline, iterations)
        )
    optimistic, bound = problem.optimistic_form, -np.inf
    if patterns.applies(problem) and not options.in_loop:
        bound = patterns.pattern_bound(problem, best.mask, deadline.share(0.6), iterations)
    if cancellation.applies(optimistic, limits):
        bound = max(
            bound,
            cancellation.cancellation_bound(optimistic, limits, best.mask, deadline, iterations),
        )
        if best.cost - bound < 0.005 * abs(best.cost):
            return Solution(best.mask, bound)
    iterations = min(iterations, 10) if form.rows.shape[3] > _WIDE else iterations
    relaxed = relax(optimistic, limits, best.mask, deadline.share(0.7), iterations=iterations)
    if not options.in_loop and not deadline.passed:
        mask = descend(form, limits, round_scores(limits, relaxed.point - 0.5), deadline).mask
        best = better(best, Candidate(mask, float(problem.costs(mask))))
    return Solution(best.mask, max(bound, relaxed.bound))
