"""Try waking sensors in pairs, where one alone gives no information.

An arrival time, or a jammed reading, is of use only beside another that cancels their shared noise.
Under prices, a search that adds one sensor at a time would then leave an empty step empty for good.
"""

from collections.abc import Callable

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.problem import Problem, SingleProblem
from sensorsel_ros.planning.search.local_search import Candidate, better

_SHARED_NOISE_RATIO = 100.0
"""A sensor needs a partner if its shared noise is so many times the rest of its readings' variance.

Alone, it then removes less than a hundredth of the target's variance.
"""


def with_pairs_tried(
    problem: Problem, best: Candidate, search_from: Callable[[Array], Candidate]
) -> Candidate:
    """Search again with a pair awake for each target in each step, and return the better result."""
    if not problem.has_shared_noise:
        return best
    mask = best.mask.copy()
    for target in range(len(problem.targets)):
        target_problem = problem.alone(target)
        needs_partner = _needs_partner(target_problem)
        sensors = problem.targets.sensors_of(target)[needs_partner]
        if not len(sensors):
            continue
        for step in range(len(mask)):
            nearest_first = sensors[np.argsort(target_problem.distances[step, needs_partner])]
            missing = max(2 - int(mask[step, sensors].sum()), 0)
            for _ in range(missing):
                available = nearest_first[problem.limits.can_add(mask)[step, nearest_first]]
                mask[step, available[:1]] = True
    if (mask == best.mask).all() or not problem.limits.admits(mask):
        return best
    return better(best, search_from(mask))


def _needs_partner(problem: SingleProblem) -> Array:
    """Tell which sensors (L,) see the target, but far more weakly than their shared noise."""
    jacobians = problem.jacobians[0]  # (L, m, n)
    size = jacobians.shape[2]
    prior = problem.covariance[:size, :size]
    target_variance = np.einsum("lmi,ij,lmj->l", jacobians, prior, jacobians)  # tr(H P H')
    white_variance = np.einsum("lmm->l", problem.noise[0])
    shared_variance = (problem.shared[0] ** 2).sum(axis=(1, 2))
    is_swamped = shared_variance > _SHARED_NOISE_RATIO * (target_variance + white_variance)
    return (target_variance > 0) & is_swamped
