"""The nearest limits that can still be met when sensors have dropped out."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.rounding import solve_integer


def without(limits: Limits, sensors: list[int]) -> Limits:
    """Return the limits with some sensors kept asleep."""
    if not sensors:
        return limits
    caps = limits.caps.copy()
    caps[:, sensors] = 0
    return replace(limits, caps=caps)


def degraded(limits: Limits) -> tuple[Limits, Array]:
    """Return feasible limits and a mask that meets them.

    Counts give way first, as evenly over the steps as they can. Then constraints that demand
    activations give way. Budgets, batteries and constraints that forbid activations never do.
    """
    if (mask := _fullest(limits)) is None:
        assert limits.rows is not None  # Without rows, waking nobody is feasible.
        lower, upper = np.minimum(limits.rows.lower, 0.0), np.maximum(limits.rows.upper, 0.0)
        limits = replace(limits, rows=replace(limits.rows, lower=lower, upper=upper))
        mask = _fullest(limits)
        assert mask is not None
    return replace(limits, counts=None if limits.counts is None else mask.sum(axis=1)), mask


def _fullest(limits: Limits) -> Array | None:
    """Return a mask with as many activations as the counts allow, or None."""
    steps = len(limits.caps)
    scores = np.ones(limits.shape) + 0.01 * np.linspace(1, 0, steps)[:, None]
    if limits.counts is None:
        return solve_integer(limits.stacked, scores, gap=0.01)[0]
    capacity = int((limits.caps.sum(axis=1) // np.arange(1, steps + 1)).min())
    usable = np.flatnonzero(limits.caps[-1] > 0)
    if not len(usable):
        nobody = np.zeros(limits.shape, dtype=bool)
        return nobody if replace(limits, counts=None).admits(nobody) else None
    rows = limits.restricted(usable).stacked
    for floor in dict.fromkeys([min(capacity, int(limits.counts.max())), 1, 0]):
        lower = np.concatenate([np.minimum(limits.counts, floor), rows.lower[steps:]])
        part = solve_integer(replace(rows, lower=lower), scores[:, usable], gap=0.001)[0]
        if part is not None:
            mask = np.zeros(limits.shape, dtype=bool)
            mask[:, usable] = part
            return mask
    return None
