"""Baseline: the sensors take turns, in the order of the scenario."""

import numpy as np

from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.rounding import round_scores


def solve(problem: Problem, options: Options) -> Solution:
    limits = problem.limits
    steps, total = limits.shape
    counts = np.ones(steps, dtype=int) if limits.counts is None else limits.counts
    cycles, phase = divmod(problem.elapsed, steps)
    before = cycles * counts.sum() + counts[steps - phase :].sum() + counts.cumsum() - counts
    return Solution(round_scores(limits, total - (np.arange(total) - before[:, None]) % total))
