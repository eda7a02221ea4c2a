"""Baseline: the sensors nearest to the predicted target. Those with no position come last."""

import numpy as np

from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.rounding import round_scores


def solve(problem: Problem, options: Options) -> Solution:
    # Every score is positive, so that all sensors wake if there is no count.
    scores = np.nan_to_num(1 / (1 + problem.distances), nan=1e-30)
    return Solution(round_scores(problem.limits, scores))
