"""Rank schedules, and predict the position errors that they leave, for one target or several.

Shapes are given in B schedules, N steps, L sensors and K targets. A position's variance is the
trace of its covariance, in square metres.
"""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.problem import Problem

SLACK = 1 + 1e-9
"""In planning, a variance up to this factor above its limit still meets it, as that is rounding."""

_REPORTING_SLACK = 1 + 1e-6
"""The same for reports. Looser, as methods go right up to `SLACK`, with other rounding errors."""


def best_of(problem: Problem, masks: Array) -> Array:
    """Return the best of masks (B, N, L): by `least_energy` under `max_error`, else by cost."""
    if not np.isfinite(problem.most_variances).any():
        return masks[problem.costs(masks).argmin()]
    energy = problem.accuracy.energy if problem.accuracy else np.ones(len(problem.ids))
    variances = problem.position_variances(masks)
    return least_energy(masks, variances, problem.most_variances, problem.targets.weights, energy)


def least_energy(
    masks: Array, variances: Array, max_variances: Array, weights: Array, energy: Array
) -> Array:
    """Return the one of `masks` with the least excess over the limits, then energy, then variance.

    `masks` are (B, N, L), and leave the position `variances` (B, K, N). The targets have
    `max_variances` and `weights`, both (K,). `energy`, (L,), is that of one activation.
    """
    ratios = variances / (SLACK * max_variances[:, None])
    excess = np.log(np.maximum(ratios, 1.0)).sum(axis=2) @ weights
    spent = masks.sum(axis=1) @ (energy / energy.min())
    total_variance = variances.sum(axis=2) @ weights
    # The last key counts first. Keys are rounded, so that rounding errors do not break ties.
    order = np.lexsort((total_variance, spent.round(6), excess.round(9)))
    return masks[order[0]]


def expected_errors(problem: Problem, mask: Array) -> tuple[Array, Array] | None:
    """Return the `worst_errors` under a schedule (N, L), or None if no target has a `max_error`."""
    if not np.isfinite(problem.targets.max_errors).any():
        return None
    return worst_errors(problem, problem.position_variances(mask))


def worst_errors(problem: Problem, variances: Array) -> tuple[Array, Array] | None:
    """Return the RMS error in metres after each step, and whether it meets its limit, both (N,).

    `variances` are the positions', (K, N). In each step, the error is that of the target with the
    highest ratio of error to `max_error`. Returns None if no target has one.
    """
    targets = problem.targets
    is_limited = np.isfinite(targets.max_errors)
    if not is_limited.any():
        return None
    squared_errors = (variances + targets.hidden[:, None])[is_limited]
    ratios = squared_errors / targets.max_errors[is_limited, None] ** 2
    worst = ratios.argmax(axis=0)
    steps = np.arange(variances.shape[1])
    return np.sqrt(squared_errors[worst, steps]), ratios[worst, steps] <= _REPORTING_SLACK
