"""How schedules rank, and what errors they leave, for one target or for several."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.problem import Problem

SLACK = 1 + 1e-9
"""Times a limit on the error, that still holds it; the rest is rounding."""

_HELD = 1 + 1e-6  # times the limit squared; methods fill up to it, with other rounding errors


def best_of(problem: Problem, masks: Array) -> Array:
    """Return the best of some masks (B, N, L), for whatever the problem aims at."""
    if not np.isfinite(problem.most_variances).any():
        return masks[problem.costs(masks).argmin()]
    energy = problem.accuracy.energy if problem.accuracy else np.ones(len(problem.ids))
    weights = problem.targets.weights
    variances = problem.position_variances(masks)
    return least_energy(masks, variances, problem.most_variances, weights, energy)


def least_energy(
    masks: Array, variances: Array, most: Array, weights: Array, energy: Array
) -> Array:
    """Return the mask (B, N, L) with the least excess over the limits, then energy, then error.

    `variances` are (B, K, N), their limits `most` and the targets' `weights` (K,), `energy` (L,).
    """
    excess = np.log(np.maximum(variances / (SLACK * most[:, None]), 1.0)).sum(axis=2) @ weights
    spent = masks.sum(axis=1) @ (energy / energy.min())
    return masks[np.lexsort((variances.sum(axis=2) @ weights, spent.round(6), excess.round(9)))[0]]


def expected_errors(problem: Problem, mask: Array) -> tuple[Array, Array] | None:
    """Return the `worst_errors` under a schedule, if any target has a limit."""
    has_limit = np.isfinite(problem.targets.max_errors).any()
    return worst_errors(problem, problem.position_variances(mask)) if has_limit else None


def worst_errors(problem: Problem, variances: Array) -> tuple[Array, Array] | None:
    """Return the error after each step, (N,), and whether it keeps its limit, if there is one.

    `variances`, (K, N), are the traces of the positions' covariances. Of several targets, the error
    is that of the one which is nearest to its limit, or furthest over it.
    """
    targets = problem.targets
    is_limited = np.isfinite(targets.max_errors)
    if not is_limited.any():
        return None
    squares = (variances + targets.hidden[:, None])[is_limited]
    shares = squares / targets.max_errors[is_limited, None] ** 2
    worst = shares.argmax(axis=0), np.arange(variances.shape[1])
    return np.sqrt(squares[worst]), shares[worst] <= _HELD
