"""Liu et al. (arXiv 1508.03690): an exact convex model of correlated noise, then randomisation.

The noise covariance R is split as a I + S, with a just below its least eigenvalue. That makes the
information concave in relaxed activations w. The relaxation is solved by Frank-Wolfe in place of
their semidefinite program, and samples are drawn around w with the variance w (1 - w).
"""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.planning.bounds.relaxation import MAX_SIGNALS, relax
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.randomise import best_sample
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.problem.surrogates import dense_noise, information_scores

_WHITE_FRACTION = 0.999  # a, over the least eigenvalue; below 1, so that S is positive definite


def solve(problem: SingleProblem, options: Options) -> Solution:
    limits = problem.limits
    _, sensor_count, width, _ = problem.jacobians.shape
    if sensor_count * width > MAX_SIGNALS:
        raise InputError(
            f"method liu works on a dense matrix of side {sensor_count * width}, and is too slow "
            f"beyond {MAX_SIGNALS}; use search or auto"
        )
    form = _with_split_noise(problem).form
    start = round_scores(limits, information_scores(problem))
    # The rest of the time is for sampling.
    relaxed = relax(form, limits, start, options.deadline.share(0.7), iterations=30)
    point = np.clip(relaxed.point, 0.0, 1.0)

    def draw(count: int) -> Array:
        """Return the scores of w itself and of so many samples. They are positive above a half."""
        noise = options.random.standard_normal((count, *point.shape))
        samples = point + noise * np.sqrt(point * (1 - point))
        return np.concatenate([point[None], samples]) - 0.5

    mask = best_sample(problem, options, draw)
    is_bound_valid = problem.drift is None or problem.objective == "information"
    return Solution(mask, relaxed.bound) if is_bound_valid else Solution(mask)


def _with_split_noise(problem: SingleProblem) -> SingleProblem:
    """Return the problem with a I as independent noise and S as shared signals, and no drift."""
    steps, sensor_count, width, size = problem.jacobians.shape
    eigenvalues, eigenvectors = np.linalg.eigh(dense_noise(problem))
    white_variance = _WHITE_FRACTION * eigenvalues[:, :1]  # a, (N, 1)
    shared_root = eigenvectors * np.sqrt(eigenvalues - white_variance)[:, None]
    return replace(
        problem,
        noise=np.broadcast_to(white_variance[..., None, None] * np.eye(width), problem.noise.shape),
        shared=shared_root.reshape(steps, sensor_count, width, -1),
        drift=None,
        covariance=problem.covariance[:size, :size],
    )
