"""Wake sensors in pairs, where one alone tells nothing.

An arrival time, or a jammed reading, is of use only beside another that cancels what they share.
Under prices, a search that adds one sensor at a time would then leave an empty step empty for good.
"""

from collections.abc import Callable

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.problem import Problem, SingleProblem
from sensorsel_ros.planning.search.local_search import Candidate, better

_DROWNED = 100.0  # times a value's other variance is shared; alone it then tells under a hundredth


def with_pairs_tried(
    problem: Problem, best: Candidate, search_from: Callable[[Array], Candidate]
) -> Candidate:
    """Search again with a pair awake for each target in each step, and return the better result."""
    if not problem.has_shared_noise:
        return best
    mask = best.mask.copy()
    for target in range(len(problem.targets)):
        alone = problem.alone(target)
        is_drowned = _is_drowned(alone)
        sensors = problem.targets.sensors_of(target)[is_drowned]
        for step in range(len(mask)) if len(sensors) else ():
            nearest_first = sensors[np.argsort(alone.distances[step, is_drowned])]
            lacking = max(2 - int(mask[step, sensors].sum()), 0)
            for _ in range(lacking):
                able = nearest_first[problem.limits.can_add(mask)[step, nearest_first]]
                mask[step, able[:1]] = True
    if (mask == best.mask).all() or not problem.limits.admits(mask):
        return best
    return better(best, search_from(mask))


def _is_drowned(problem: SingleProblem) -> Array:
    """Tell which sensors (L,) see the target, but far less than the signals that they share."""
    slopes = problem.jacobians[0]  # (L, m, n)
    size = slopes.shape[2]
    of_target = np.einsum("lmi,ij,lmj->l", slopes, problem.covariance[:size, :size], slopes)
    own = np.einsum("lmm->l", problem.noise[0])
    shared = (problem.shared[0] ** 2).sum(axis=(1, 2))
    return (of_target > 0) & (shared > _DROWNED * (of_target + own))
