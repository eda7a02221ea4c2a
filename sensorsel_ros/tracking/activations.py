"""Which readings count: every activation earns one, even if it comes a few steps later."""

from collections.abc import Collection

Owed = tuple[tuple[int, frozenset[int]], ...]
"""Activations that have had no reading yet, as a step and its sensors, the oldest first."""


def claimed(
    owed: Owed, step: int, active: Collection[int] | None, arrived: Collection[int], patience: int
) -> tuple[list[int], list[int], Owed]:
    """Return who counts in a step, which of them answer an earlier one, and what is then owed.

    A driver may measure well after it was told to, as when sensors are polled in turn, and by then
    be meant to sleep. Its reading is still fused, at its own time, for up to `patience` steps.
    Where no command covers the step, `active` is None and all count.
    """
    if active is None:
        return sorted(arrived), [], ()
    unclaimed, rest = set(arrived), []
    for asked, sensors in (*owed, (step, frozenset(active))):
        if step - asked <= patience:
            waiting = sensors if sensors.isdisjoint(unclaimed) else sensors - unclaimed
            unclaimed -= sensors
            rest.append((asked, waiting))
    paid = sorted(set(arrived) - unclaimed)
    return paid, [sensor for sensor in paid if sensor not in active], tuple(rest)
