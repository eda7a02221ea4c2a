"""The baselines under `max_error`: wake sensors in a baseline's order until the limits are met."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.evaluation import SLACK
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import Problem, SingleProblem
from sensorsel_ros.planning.problem.rounding import round_scores


def solve(problem: SingleProblem | JointProblem, method: str, options: Options) -> Solution:
    """Fill each step in turn with sensors that see a target which is over its limit there."""
    form = problem.position_form
    limits = problem.limits
    max_variances = SLACK * problem.most_variances
    scores = _scores(problem, method, options)
    # With all scores negative, only what the constraints demand wakes.
    mask = round_scores(limits, scores - 2).copy()
    for step in range(form.steps):
        while (is_over := form.traces(slots_of(mask))[..., step] > max_variances).any():
            can_help = limits.can_add(mask)[step] & (problem.views @ is_over > 0)
            if not can_help.any():
                break
            mask[step, np.where(can_help, scores[step], -np.inf).argmax()] = True
    return Solution(mask)


def _scores(problem: Problem, method: str, options: Options) -> Array:
    """Return the baseline's preference for each activation, (N, L), from 0 to 1."""
    steps, sensor_count = problem.limits.shape
    if method == "round_robin":  # The turns go on from the activations made so far.
        first_in_turn = problem.activations + np.arange(steps)[:, None]
        queue_positions = (np.arange(sensor_count) - first_in_turn) % sensor_count
        return 1 - queue_positions / sensor_count
    if method == "nearest":
        return np.nan_to_num(1 / (1 + problem.distances))
    return options.random.random((steps, sensor_count))
