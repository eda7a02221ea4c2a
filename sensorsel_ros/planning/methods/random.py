"""Baseline: a feasible schedule drawn at random."""

from sensorsel_ros.planning.problem.problem import Options, Solution, Task
from sensorsel_ros.planning.problem.rounding import round_scores


def solve(problem: Task, options: Options) -> Solution:
    return Solution(round_scores(problem.limits, options.random.random(problem.limits.shape)))
