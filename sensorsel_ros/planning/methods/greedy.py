"""Greedy selection: add the one activation that lowers the cost most, until none can be added."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.local_search import repair
from sensorsel_ros.planning.search.sensitivity import sensitivity


def solve(problem: SingleProblem, options: Options) -> Solution:
    form = problem.form
    limits = problem.limits
    mask = np.zeros(limits.shape, dtype=bool)
    gains: Array = np.zeros(limits.shape)
    while (can_add := limits.can_add(mask)).any():
        gains = sensitivity(form, slots_of(mask)).gains()
        if options.deadline.passed:
            # Finish at once: those chosen so far rank first, and the others by their present gains.
            scores = mask + 0.5 * gains / (gains.max() or 1.0)
            return Solution(round_scores(limits, scores))
        mask.flat[np.where(can_add, gains, -np.inf).argmax()] = True
    return Solution(repair(limits, mask, gains))
