"""Prove the optimum, or report the gap left at the time limit."""

from dataclasses import replace
from math import inf

from sensorsel_ros.planning.exact import subsets
from sensorsel_ros.planning.exact.branching import branch_and_bound
from sensorsel_ros.planning.exact.tree import Tree
from sensorsel_ros.planning.methods import auto
from sensorsel_ros.planning.problem.options import Deadline, Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.search.local_search import Candidate

DEFAULT_SECONDS = 60.0

_CELLS_A_SECOND = 5e6  # a cautious rate of tabulating and pricing


def solve(problem: SingleProblem, options: Options) -> Solution:
    deadline = options.deadline
    if deadline.left == inf:
        deadline = Deadline(DEFAULT_SECONDS)
    first = auto.solve(problem, replace(options, deadline=deadline, in_loop=False))
    best = Candidate(first.mask, float(problem.costs(first.mask)))
    if best.cost - first.bound <= 1e-9 * abs(best.cost) or deadline.passed:
        return first
    form, limits = problem.form, problem.limits
    cells = min(subsets.MAX_CELLS, _CELLS_A_SECOND * deadline.left)
    if not (form.is_exact and subsets.fits(form, limits, cells)):
        return branch_and_bound(problem, problem.optimistic_form, best, first.bound, deadline)
    tables = subsets.tabulate(form, limits)
    if problem.objective == "information":
        last = subsets.most_information(form, tables, best, deadline)
    else:
        last = Tree(form, tables, best, prune=True).run(deadline)
    return Solution(last.mask, max(first.bound, last.bound))
