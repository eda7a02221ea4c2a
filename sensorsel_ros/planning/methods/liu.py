"""Liu et al. (arXiv 1508.03690): an exact convex model of correlated noise, then randomisation.

R is split as a I + S with a just below its least eigenvalue, which makes the information concave
in relaxed activations w. That relaxation is solved by Frank-Wolfe in place of their semidefinite
program, and samples are drawn around w with variance w (1 - w).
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


def solve(problem: SingleProblem, options: Options) -> Solution:
    limits = problem.limits
    steps, total, width, _ = problem.jacobians.shape
    if total * width > MAX_SIGNALS:
        raise InputError(
            f"method liu works on a dense matrix of side {total * width}, and is too slow beyond "
            f"{MAX_SIGNALS}; use search or auto"
        )
    values, vectors = np.linalg.eigh(dense_noise(problem))
    floor = 0.999 * values[:, :1]
    shared = (vectors * np.sqrt(values - floor)[:, None]).reshape(steps, total, width, -1)
    own = np.broadcast_to(floor[..., None, None] * np.eye(width), problem.noise.shape)
    size = problem.transitions.shape[1]
    split = replace(
        problem, noise=own, shared=shared, drift=None, covariance=problem.covariance[:size, :size]
    )
    start = round_scores(limits, information_scores(problem))
    relaxed = relax(split.form, limits, start, options.deadline.share(0.7), iterations=30)
    point = np.clip(relaxed.point, 0.0, 1.0)

    def draw(count: int) -> Array:
        noise = options.random.standard_normal((count, *point.shape))
        return np.concatenate([point[None], point + noise * np.sqrt(point * (1 - point))]) - 0.5

    mask = best_sample(problem, options, draw)
    is_white = problem.drift is None or problem.objective == "information"
    return Solution(mask, relaxed.bound) if is_white else Solution(mask)
