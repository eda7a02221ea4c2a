"""Gaussian randomisation: round many random scores and keep the best schedule."""

from collections.abc import Callable

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.options import Options
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import heaviest_first, nearest_feasible, round_stepwise

_BATCH_SIZE = 500  # samples; this bounds the memory, and the time between checks of the deadline
_REPAIRED_SAMPLES = 3  # few, as each takes an integer program


def best_sample(problem: SingleProblem, options: Options, draw: Callable[[int], Array]) -> Array:
    """Return the feasible mask (N, L) with the best true objective among rounded samples.

    `draw(count)` gives the scores (S, N, L) of at least so many samples. If rounding makes no
    sample feasible, a few are repaired by integer programming.
    """
    limits = problem.limits
    order = heaviest_first(problem.weights)
    finalists: list[Array] = []  # each batch's best
    for drawn in range(0, options.samples, _BATCH_SIZE):
        scores = draw(min(_BATCH_SIZE, options.samples - drawn))
        masks = round_stepwise(limits, scores, order)
        masks = masks[limits.admits(masks)]
        if len(masks):
            finalists.append(masks[problem.costs(masks).argmin()])
        if options.deadline.passed:
            break
    if not finalists:
        finalists = [nearest_feasible(limits, sample) for sample in scores[:_REPAIRED_SAMPLES]]
    return finalists[int(problem.costs(np.array(finalists)).argmin())]
