"""Which readings count: every activation earns one, even if it comes a few steps later."""

from bisect import bisect_left
from collections.abc import Collection
from functools import lru_cache

Owed = tuple[tuple[int, frozenset[int]], ...]
"""Activations that have had no reading yet, as a step and its sensors, the oldest first."""


def claimed(
    owed: Owed, step: int, active: tuple[int, ...] | None, arrived: Collection[int], patience: int
) -> tuple[list[int], list[int], Owed]:
    """Return who counts in a step, which of them answer an earlier one, and what is then owed.

    A driver may measure well after it was told to, as when sensors are polled in turn, and by then
    be meant to sleep. Its reading is still fused, at its own time, for up to `patience` steps.
    Where no command covers the step, `active` is None and all count.
    """
    if active is None:
        return sorted(arrived), [], ()
    owed = (*owed[bisect_left(owed, (step - patience,)) :], (step, _as_set(active)))
    if not arrived:
        return [], [], owed
    unclaimed, rest = set(arrived), list(owed)
    for place, (asked, sensors) in enumerate(owed):
        if not sensors.isdisjoint(unclaimed):
            rest[place], unclaimed = (asked, sensors - unclaimed), unclaimed - sensors
    paid = sorted(set(arrived) - unclaimed)
    return paid, [sensor for sensor in paid if sensor not in active], tuple(rest)


_as_set = lru_cache(maxsize=16)(frozenset[int])  # All targets share one, until they differ.
