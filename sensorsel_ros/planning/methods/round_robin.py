"""Baseline: the sensors take turns, in the order of the scenario."""

import numpy as np

from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.rounding import round_scores


def solve(problem: Problem, options: Options) -> Solution:
    limits = problem.limits
    steps, sensor_count = limits.shape
    counts = np.ones(steps, dtype=int) if limits.counts is None else limits.counts
    # The counts repeat every `steps` steps, so the earlier steps of this cycle are their last ones.
    cycles, phase = divmod(problem.elapsed, steps)
    turns_before_plan = cycles * counts.sum() + counts[steps - phase :].sum()
    turns_before_step = turns_before_plan + counts.cumsum() - counts
    queue_positions = (np.arange(sensor_count) - turns_before_step[:, None]) % sensor_count
    return Solution(round_scores(limits, sensor_count - queue_positions))
