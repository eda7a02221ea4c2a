"""The nearest limits that can still be met when sensors have dropped out."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.integer import allowance, solve_integer
from sensorsel_ros.planning.problem.limits import Limits

_EARLY_BONUS = 0.01  # of an activation; breaks ties towards the first step, which is carried out


def without(limits: Limits, sensors: list[int]) -> Limits:
    """Return the limits with some sensors kept asleep."""
    if not sensors:
        return limits
    caps = limits.caps.copy()
    caps[:, sensors] = 0
    return replace(limits, caps=caps)


def trimmed(limits: Limits, mask: Array) -> Array:
    """Drop activations from a mask (N, L) until it exceeds no limit, without using a solver.

    The result may fall short of the counts, and of constraints that demand activations.
    """
    safe = np.zeros(limits.shape, dtype=bool)
    for step, is_wanted in enumerate(mask):
        chosen = np.flatnonzero(is_wanted & limits.open_for(safe)[step])
        if limits.per_step is not None:
            chosen = chosen[: limits.per_step[step]]
        safe[step, chosen] = True
    if rows := limits.rows:
        bans = rows.bans()
        for activation in np.flatnonzero(safe)[::-1]:  # the latest first
            if bans.hold(rows.matrix @ safe.ravel().astype(float)):
                break
            safe.flat[activation] = False
    return safe


def degraded(limits: Limits) -> tuple[Limits, Array]:
    """Return feasible limits and a mask (N, L) that meets them.

    Counts are lowered first, as evenly over the steps as they can be. Then constraints that demand
    activations are dropped. Budgets, batteries and constraints that forbid activations always hold.
    """
    mask = _fullest_mask(limits)
    if mask is None and limits.rows:
        limits = replace(limits, rows=limits.rows.bans())
        mask = _fullest_mask(limits)
    if mask is None:  # Time ran out.
        mask = np.zeros(limits.shape, dtype=bool)
    counts = None if limits.counts is None else mask.sum(axis=1)
    return replace(limits, counts=counts), mask


def _fullest_mask(limits: Limits) -> Array | None:
    """Return a mask with as many activations as the counts allow, or None if none is found.

    Each integer program gets half of the time that is left, as another may have to follow.
    """
    deadline = allowance().last_resort
    steps = len(limits.caps)
    scores = np.ones(limits.shape) + _EARLY_BONUS * np.linspace(1, 0, steps)[:, None]
    if limits.counts is None:
        return solve_integer(limits.stacked, scores, deadline.share(0.5), gap=0.01)[0]
    usable = np.flatnonzero(limits.caps[-1] > 0)
    if not len(usable):
        all_asleep = np.zeros(limits.shape, dtype=bool)
        return all_asleep if replace(limits, counts=None).admits(all_asleep) else None

    # Ask every step for the count that the caps can sustain, or else for one sensor, or for none.
    sustainable = int((limits.caps.sum(axis=1) // np.arange(1, steps + 1)).min())
    rows = limits.restricted(usable).stacked  # The counts are the first rows.
    for min_count in dict.fromkeys([min(sustainable, int(limits.counts.max())), 1, 0]):
        lower = np.concatenate([np.minimum(limits.counts, min_count), rows.lower[steps:]])
        loosened = replace(rows, lower=lower)
        mask, _ = solve_integer(loosened, scores[:, usable], deadline.share(0.5), gap=0.001)
        if mask is not None:
            return limits.widened(usable, mask)
    return None
