"""Score every feasible schedule, as a reference for the other methods on small problems."""

from math import log10, prod

import numpy as np

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.planning.exact import subsets
from sensorsel_ros.planning.exact.tree import Tree
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.problem.system import MAX_DRIFT
from sensorsel_ros.planning.search.local_search import evaluated

MAX_SCHEDULES = 20_000_000
"""Larger problems are refused, as the time grows in proportion."""


def solve(problem: SingleProblem, options: Options) -> Solution:
    limits = problem.limits
    schedules = prod(subsets.subset_counts(limits))
    if schedules <= MAX_SCHEDULES:
        form = problem.information_form(most=MAX_DRIFT)
        if form.is_exact and subsets.fits(form, limits):
            start = evaluated(form, round_scores(limits, np.ones(limits.shape)))
            tables = subsets.tabulate(form, limits)
            return Tree(form, tables, start, prune=False).run(options.deadline)
    size = f"{schedules:.3g}" if schedules < 1e300 else f"1e+{log10(schedules):.0f}"
    raise InputError(
        f"method exhaustive would score {size} schedules, too many for it; use exact or auto"
    )
