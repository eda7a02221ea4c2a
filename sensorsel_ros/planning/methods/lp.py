"""Shen and Varshney's algorithm for uncorrelated noise: a linear program, rounded step by step."""

import numpy as np

from sensorsel_ros.planning.bounds.linear_program import maximise
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import (
    conflict,
    heaviest_first,
    nearest_feasible,
    round_stepwise,
)
from sensorsel_ros.planning.problem.surrogates import information_scores, is_additive


def solve(problem: SingleProblem, options: Options) -> Solution:
    limits = problem.limits
    scores = problem.weights[:, None] * information_scores(problem)
    optimum = maximise(limits, scores)
    if optimum is None:
        raise conflict(limits)
    mask = round_stepwise(limits, optimum.point - 0.5, heaviest_first(problem.weights))
    if not limits.admits(mask):
        mask = nearest_feasible(limits, scores)
    # Unless the objective is the sum of the scores, the program's optimum does not bound it.
    return Solution(mask, -optimum.bound if is_additive(problem) else -np.inf)
