"""The baselines under `max_error`: wake sensors in their order until the limits hold."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.evaluation import SLACK
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import Problem, SingleProblem
from sensorsel_ros.planning.problem.rounding import round_scores


def solve(problem: SingleProblem | JointProblem, method: str, options: Options) -> Solution:
    """Mend each step with its own sensors, of those that see a target over its limit."""
    form, limits, most = problem.position_form, problem.limits, SLACK * problem.most_variances
    scores = _scores(problem, method, options)
    mask = round_scores(limits, scores - 2).copy()  # only what the constraints demand
    for step in range(form.steps):
        while (is_over := form.traces(slots_of(mask))[..., step] > most).any():
            able = limits.can_add(mask)[step] & (problem.views @ is_over > 0)
            if not able.any():
                break
            mask[step, np.where(able, scores[step], -np.inf).argmax()] = True
    return Solution(mask)


def _scores(problem: Problem, method: str, options: Options) -> Array:
    """Return scores (N, L) from 0 to 1. Turns go on from the activations made so far."""
    steps, total = problem.limits.shape
    if method == "round_robin":
        first = problem.activations + np.arange(steps)[:, None]
        return 1 - (np.arange(total) - first) % total / total
    if method == "nearest":
        return np.nan_to_num(1 / (1 + problem.distances))
    return options.random.random((steps, total))
