"""Baseline: a feasible schedule drawn at random."""

from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.rounding import round_scores


def solve(problem: Problem, options: Options) -> Solution:
    return Solution(round_scores(problem.limits, options.random.random(problem.limits.shape)))
