"""Prove a schedule optimal, or return the best one with the bound reached at the time limit."""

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
"""The time limit if none is given, as a proof can take exponentially long."""

_CELLS_PER_SECOND = 5e6  # a cautious rate of tabulating and pricing subsets
_ROUNDING_ERROR = 1e-9  # a relative gap that counts as closed


def solve(problem: SingleProblem, options: Options) -> Solution:
    """Run `auto`, then close its gap: over tables of subsets if they fit, or else by activation."""
    deadline = options.deadline
    if deadline.left == inf:
        deadline = Deadline(DEFAULT_SECONDS)
    initial = auto.solve(problem, replace(options, deadline=deadline, in_loop=False))
    best = Candidate(initial.mask, float(problem.costs(initial.mask)))
    if best.cost - initial.bound <= _ROUNDING_ERROR * abs(best.cost) or deadline.passed:
        return initial

    form = problem.form
    max_cells = min(subsets.MAX_CELLS, _CELLS_PER_SECOND * deadline.left)
    if not (form.is_exact and subsets.fits(form, problem.limits, max_cells)):
        return branch_and_bound(problem, problem.optimistic_form, best, initial.bound, deadline)
    tables = subsets.tabulate(form, problem.limits)
    if problem.objective == "information":
        final = subsets.most_information(form, tables, best, deadline)
    else:
        final = Tree(form, tables, best, prune=True).run(deadline)
    return Solution(final.mask, max(initial.bound, final.bound))
