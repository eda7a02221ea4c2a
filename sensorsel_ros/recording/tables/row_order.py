"""What the order of a table's rows says about a clock that starts again.

A log is written oldest first or newest first, perhaps for one sensor after another. Either way its
clock runs one way, so a step against that direction is a new turn of the clock.

Times are in nanoseconds. A `cycle` is how long the clock takes to start again: a day, or an hour.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.recording.tables.clocks import DAY, HOUR

_LATE_PARTS = 24  # A row may be late by one such part of the cycle: an hour, for a time of day.
_LONG_PARTS = 4  # A step of a quarter cycle could well be one the other way, so it proves nothing.
_ONE_SIDED = 0.6  # by which the share of steps one way exceeds the other's, in an ordered log
_ROUND = 32  # rows; the sensors of one round may come in any order, but the rounds do not
_STRAY = 8  # rows with a wrong time, such as a round of sensors, before the clock resumes
_NIGHT_HOURS = (23, 0, 1, 2, 3)  # that some country repeats when its summer time ends


@dataclass(frozen=True)
class RowOrder:
    """The rows of each sensor or target if the table is sorted by those, or else all as one block.

    A block holds the numbers of its rows, the oldest first if `is_ordered`.
    """

    blocks: list[Array]
    is_ordered: bool

    @classmethod
    def of(cls, times: Array, cycle: int, series: Sequence[Array] = ()) -> "RowOrder":
        """`times` are what the clock shows in each of one or more rows.

        Each of `series` numbers the rows' owners: their sensors, or their targets.
        """
        blocks = np.split(np.arange(len(times)), _block_starts(series))
        for lag in (1, _ROUND):
            steps = np.concatenate([times[rows[lag:]] - times[rows[:-lag]] for rows in blocks])
            steps = _nearest(steps, cycle)
            votes = np.sign(steps[(steps != 0) & (np.abs(steps) < cycle // _LONG_PARTS)])
            if lag == 1 and len(votes) < 2:
                return cls(blocks, is_ordered=True)
            lead = int(votes.sum())
            # The 2 turns round one contrary vote, as the clocks may have gone back once.
            if lead and abs(lead) + 2 >= _ONE_SIDED * len(votes):
                direction = 1 if lead > 0 else -1
                return cls([rows[::direction] for rows in blocks], is_ordered=True)
        return cls([np.arange(len(times))], is_ordered=False)

    def reversals(self, stamps: Array) -> int:
        """Count the steps that go back by more than a row can be late."""
        steps = (np.diff(stamps[rows]) for rows in self.blocks if self.is_ordered)
        return sum(int((block < -DAY // _LATE_PARTS).sum()) for block in steps)


def unwrapped(times: Array, cycle: int, order: RowOrder) -> tuple[Array, int | None]:
    """Add whole cycles to a clock's times, so that they run on.

    Also returns a row whose cycle had to be assumed, if there is one.
    """
    if not order.is_ordered:
        return _unwrapped_in_any_order(times, cycle)
    stamps = times.copy()
    assumed = None
    for rows in order.blocks:
        stamps[rows] = _unwrapped_in_order(times[rows], cycle)
        is_long_pause = np.diff(stamps[rows]) > cycle // 2
        is_new_turn = np.diff(times[rows]) < 0
        for step in np.flatnonzero(is_long_pause & is_new_turn)[:1]:
            assumed = int(rows[step + 1])
    longest = stamps[max(order.blocks, key=lambda rows: np.ptp(stamps[rows]))]
    for rows in order.blocks:
        shift = _shift_towards(stamps[rows], longest, cycle)
        if shift is None:
            assumed = int(rows[0])
        else:
            stamps[rows] += shift
    # Let the log start in cycle 0. Its start is a block's first row, or else an early quantile:
    # unlike the least stamp, that is not moved by a few strays.
    start = min(np.sort(stamps)[len(stamps) // 10], *(stamps[rows[0]] for rows in order.blocks))
    return stamps - min(start // cycle, 0) * cycle, assumed


def turns_in_order(times: Array, cycle: int) -> Array:
    """Return how often the clock has started again at each of some times, given oldest first."""
    steps = _nearest(np.diff(times), cycle)
    jumps = np.flatnonzero(np.abs(steps) > cycle // _LATE_PARTS)
    strays: set[int] = set()  # the jumps away to a few wrong times, and back from them
    are_jumps_usual = 2 * len(jumps) > len(steps)
    for away, back in () if are_jumps_usual else pairwise(jumps.tolist()):
        resumed = _nearest(times[back + 1] - times[away], cycle)
        if back - away <= _STRAY and abs(resumed) <= cycle // _LATE_PARTS:
            strays.update((away, back))
    for jump in jumps.tolist():
        if steps[jump] < 0 and jump not in strays:
            steps[jump] += cycle
    return np.concatenate([[0], np.cumsum((steps - np.diff(times)) // cycle)])


def rows_after_clocks_went_back(stamps: Array, order: RowOrder) -> Array:
    """Return the rows after a step from the end of a night's hour straight back to its start."""
    found = [np.zeros(0, dtype=int)]
    changes = []
    for rows in order.blocks if order.is_ordered else ():
        steps = np.diff(stamps[rows])
        hours = stamps[rows] // HOUR
        longest_step = _longest_usual(steps[steps > 0]) if (steps > 0).any() else 0
        is_back = (steps < -HOUR // 2) & (steps + HOUR <= longest_step) & (np.diff(hours) == 0)
        is_back &= np.isin(hours[1:] % 24, _NIGHT_HOURS)
        if is_back.sum() == 1:
            found.append(rows[is_back.argmax() + 1 :])
            changes.append(hours[is_back.argmax()])
    if changes:  # A sensor that was silent at the change has later rows too.
        found.append(np.flatnonzero(stamps // HOUR > max(changes)))
    return np.concatenate(found)


def _longest_usual(steps: Array) -> float:
    """Return the longest step that is no pause: a slow round's, with two more rounds missed."""
    return 3 * float(np.quantile(steps, 0.9))


def _nearest(steps: Array, cycle: int) -> Array:
    """Return the shortest steps, forwards or back, that look the same on the clock."""
    return (steps + cycle // 2) % cycle - cycle // 2


def _block_starts(series: Sequence[Array]) -> Array:
    """Return the rows at which the next owner begins, if no owner's rows ever resume."""
    together = [np.column_stack(series)] if len(series) > 1 else []
    for owners in (*together, *(column[:, None] for column in series)):
        starts = np.flatnonzero(np.diff(owners, axis=0).any(axis=1)) + 1
        if len(starts) and len(np.unique(owners[[0, *starts]], axis=0)) == len(starts) + 1:
            return starts
    return np.zeros(0, dtype=int)


def _unwrapped_in_order(times: Array, cycle: int) -> Array:
    stamps = times + cycle * turns_in_order(times, cycle)
    steps = np.diff(stamps)
    if len(steps) > 2 and steps.max() > cycle // 2:
        # Sorting by the clock puts the rows after midnight first. The two ends then fit together.
        seam = stamps[0] + cycle - stamps[-1]
        longest_step = _longest_usual(np.delete(steps, steps.argmax()))
        if 0 < seam <= min(longest_step, cycle // _LATE_PARTS):
            stamps[: steps.argmax() + 1] += cycle
    return stamps


def _unwrapped_in_any_order(times: Array, cycle: int) -> tuple[Array, int | None]:
    """The recording starts after the longest pause, if that leaves a short one at midnight."""
    times = times % cycle
    rows = np.argsort(times, kind="stable")
    pauses = np.diff(times[rows])
    at_midnight = times[rows[0]] + cycle - times[rows[-1]]
    if pauses.max() <= at_midnight:
        return times, None
    first = int(rows[pauses.argmax() + 1])
    is_certain = at_midnight <= cycle // _LATE_PARTS < pauses.max()
    if at_midnight < cycle // _LONG_PARTS and pauses.max() > cycle // _LATE_PARTS:
        times = np.where(times < times[first], times + cycle, times)
    return times, None if is_certain else first


def _shift_towards(block: Array, other: Array, cycle: int) -> int | None:
    """Return the whole cycles that bring a block nearest to another, or None if it stays far."""
    start, end = int(other[0]), int(other[-1])

    def misfit(shift: int) -> tuple[int, int]:
        span = max(end, int(block[-1]) + shift) - min(start, int(block[0]) + shift)
        return span, abs(int(block[0]) + shift - start)

    turns = (start - int(block[0])) // cycle
    shift = min((turns * cycle, (turns + 1) * cycle), key=misfit)
    pause = max(int(block[0]) + shift - end, start - int(block[-1]) - shift)
    return shift if pause < cycle // _LONG_PARTS or not shift else None
