"""Baseline: every sensor, whatever the counts, budgets and constraints say."""

import numpy as np

from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import Problem


def solve(problem: Problem, options: Options) -> Solution:
    return Solution(np.ones(problem.limits.shape, dtype=bool))
