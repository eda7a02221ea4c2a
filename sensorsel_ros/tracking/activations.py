"""Match readings to activations. Each activation admits one reading, even a few steps later."""

from bisect import bisect_left
from collections.abc import Collection
from functools import lru_cache

OpenActivations = tuple[tuple[int, frozenset[int]], ...]
"""Activations that have had no reading yet: pairs of a step and its sensors, the oldest first."""


def match_activations(
    owed: OpenActivations,
    step: int,
    active: tuple[int, ...] | None,
    arrived: Collection[int],
    patience: int,
) -> tuple[list[int], list[int], OpenActivations]:
    """Match the sensors whose readings `arrived` in a step to their oldest open activations.

    A driver may measure well after its activation, as when sensors are polled in turn, and be
    scheduled to sleep by then. Its reading is still fused, at its own time, for up to `patience`
    steps. If no command covers the step, `active` is None and every reading is admitted.

    Returns the admitted sensors, those among them that are no longer active, and the activations
    that remain open.
    """
    if active is None:
        return sorted(arrived), [], ()
    first_unexpired = bisect_left(owed, (step - patience,))
    owed = (*owed[first_unexpired:], (step, _as_set(active)))
    if not arrived:
        return [], [], owed
    unmatched = set(arrived)
    remaining = list(owed)
    for index, (activation_step, sensors) in enumerate(owed):
        if not sensors.isdisjoint(unmatched):
            remaining[index] = activation_step, sensors - unmatched
            unmatched = unmatched - sensors
    admitted = sorted(set(arrived) - unmatched)
    delayed = [sensor for sensor in admitted if sensor not in active]
    return admitted, delayed, tuple(remaining)


_as_set = lru_cache(maxsize=16)(frozenset[int])  # Cached, so that all targets share one set.
