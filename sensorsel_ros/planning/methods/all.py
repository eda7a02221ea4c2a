"""Baseline: every sensor, whatever the counts, budgets and constraints say."""

import numpy as np

from sensorsel_ros.planning.problem.problem import Options, Solution, Task


def solve(problem: Task, options: Options) -> Solution:
    return Solution(np.ones(problem.limits.shape, dtype=bool))
