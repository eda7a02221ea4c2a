"""Gaussian randomisation: round many random scores and keep the best schedule."""

from collections.abc import Callable

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.options import Options
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import heaviest_first, nearest_feasible, round_stepwise

_BATCH = 500
_REPAIRS = 3


def best_sample(problem: SingleProblem, options: Options, draw: Callable[[int], Array]) -> Array:
    """Return the best feasible mask, by the true objective, from scores `draw(S)`, (S', N, L).

    If rounding makes no sample feasible, a few are repaired by integer programming.
    """
    limits, order = problem.limits, heaviest_first(problem.weights)
    best: list[Array] = []
    for done in range(0, options.samples, _BATCH):
        scores = draw(min(_BATCH, options.samples - done))
        masks = round_stepwise(limits, scores, order)
        masks = masks[limits.admits(masks)]
        if len(masks):
            best.append(masks[problem.costs(masks).argmin()])
        if options.deadline.passed:
            break
    best = best or [nearest_feasible(limits, sample) for sample in scores[:_REPAIRS]]
    return best[int(problem.costs(np.array(best)).argmin())]
