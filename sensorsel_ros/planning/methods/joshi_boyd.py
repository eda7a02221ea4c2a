"""Joshi and Boyd (2009): maximise log det of the information by relaxing, rounding and swapping.

Their model has independent noise, so correlation is ignored, and their criterion is the log
determinant whatever the objective. The prior's information is included, so H need not have full
rank. Over several steps the criterion is summed, which for one step is their problem exactly.
"""

from dataclasses import replace

from sensorsel_ros.planning.bounds.relaxation import relax
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.problem.surrogates import decorrelated, information_scores
from sensorsel_ros.planning.search.local_search import descend


def solve(problem: SingleProblem, options: Options) -> Solution:
    limits = problem.limits
    their_problem = replace(decorrelated(problem), objective="logdet")
    form = their_problem.information_form(most=0)  # Drift counts as white noise.
    start = round_scores(limits, information_scores(problem))
    # The rest of the time is for rounding and swapping.
    relaxed = relax(form, limits, start, options.deadline.share(0.7), tolerance=1e-4)
    rounded = round_scores(limits, relaxed.point - 0.5)
    mask = descend(form, limits, rounded, options.deadline, thorough=False).mask
    is_bound_valid = problem.objective == "logdet" and form.is_exact and not problem.shared.any()
    return Solution(mask, relaxed.bound) if is_bound_valid else Solution(mask)
