"""Unwrap a clock that wraps around, such as a time of day, by the order of a table's rows.

A log is written oldest first or newest first, perhaps for one sensor after another. Either way its
clock runs one way, so a large step against that direction means that the clock has wrapped.

Times are in nanoseconds. A `cycle` is the time after which the clock wraps: a day, or an hour.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.recording.tables.clocks import DAY, HOUR

_LATE_DIVISOR = 24  # A row may be late by the cycle over this: an hour, for a time of day.
_LONG_DIVISOR = 4  # A step of a quarter cycle could well be one the other way, so it is ignored.
_MIN_MAJORITY = 0.6  # by which the share of steps one way exceeds the other's, in an ordered log
_ROUND_ROWS = 32  # The sensors of one round may come in any order, but rows so far apart do not.
_MAX_STRAY_ROWS = 8  # with a wrong time, such as one round of sensors, before the clock resumes
_NIGHT_HOURS = (23, 0, 1, 2, 3)  # that some country repeats when its summer time ends


@dataclass(frozen=True)
class RowOrder:
    """A table's blocks of rows: one for each sensor or target if it is sorted by those, else one.

    A block holds the indices of its rows, the oldest first if `is_ordered`.
    """

    blocks: list[Array]
    is_ordered: bool

    @classmethod
    def of(cls, times: Array, cycle: int, series: Sequence[Array] = ()) -> "RowOrder":
        """Find the order by a majority vote of the steps between rows.

        `times` (R,) are what the clock shows, with R > 0. Each of `series` (R,) numbers the rows'
        sensors or their targets.
        """
        blocks = np.split(np.arange(len(times)), _block_starts(series))
        for lag in (1, _ROUND_ROWS):
            steps = np.concatenate([times[rows[lag:]] - times[rows[:-lag]] for rows in blocks])
            steps = _wrapped(steps, cycle)
            votes = np.sign(steps[(steps != 0) & (np.abs(steps) < cycle // _LONG_DIVISOR)])
            if lag == 1 and len(votes) < 2:
                return cls(blocks, is_ordered=True)
            majority = int(votes.sum())
            # Adding 2 forgives one contrary vote, as summer time may have ended once.
            if majority and abs(majority) + 2 >= _MIN_MAJORITY * len(votes):
                direction = 1 if majority > 0 else -1
                return cls([rows[::direction] for rows in blocks], is_ordered=True)
        return cls([np.arange(len(times))], is_ordered=False)

    @property
    def ordered_blocks(self) -> list[Array]:
        """The blocks, or none if the order of their rows says nothing about time."""
        return self.blocks if self.is_ordered else []

    def reversals(self, stamps: Array) -> int:
        """Count the steps that go back by more than a row can be late."""
        block_steps = (np.diff(stamps[rows]) for rows in self.ordered_blocks)
        return sum(int((steps < -DAY // _LATE_DIVISOR).sum()) for steps in block_steps)


def unwrapped(times: Array, cycle: int, order: RowOrder) -> tuple[Array, int | None]:
    """Add whole cycles to a clock's times (R,), so that they run on without wrapping.

    Returns the stamps (R,), and a row whose cycle had to be guessed, if there is one.
    """
    if not order.is_ordered:
        return _unwrapped_in_any_order(times, cycle)
    stamps = times.copy()
    ambiguous_row = None
    for rows in order.blocks:
        stamps[rows] = _unwrapped_in_order(times[rows], cycle)
        is_long_pause = np.diff(stamps[rows]) > cycle // 2
        is_wrap = np.diff(times[rows]) < 0
        ambiguous_steps = np.flatnonzero(is_long_pause & is_wrap)
        if len(ambiguous_steps):
            ambiguous_row = int(rows[ambiguous_steps[0] + 1])
    longest = stamps[max(order.blocks, key=lambda rows: np.ptp(stamps[rows]))]
    for rows in order.blocks:
        shift = _shift_towards(stamps[rows], longest, cycle)
        if shift is None:
            ambiguous_row = int(rows[0])
        else:
            stamps[rows] += shift
    # Let the log start in cycle 0. Its start is a block's first row, or else an early quantile:
    # unlike the least stamp, that is not moved by a few strays.
    first_decile = np.sort(stamps)[len(stamps) // 10]
    start = min(first_decile, *(stamps[rows[0]] for rows in order.blocks))
    return stamps - min(start // cycle, 0) * cycle, ambiguous_row


def count_wraps(times: Array, cycle: int) -> Array:
    """Return how often the clock has wrapped by each of some times (R,), given oldest first."""
    steps = _wrapped(np.diff(times), cycle)
    jumps = np.flatnonzero(np.abs(steps) > cycle // _LATE_DIVISOR)
    strays: set[int] = set()  # the jumps away to a few wrong times, and back from them
    are_jumps_usual = 2 * len(jumps) > len(steps)
    if not are_jumps_usual:
        for away, back in pairwise(jumps.tolist()):
            step_across = _wrapped(times[back + 1] - times[away], cycle)
            if back - away <= _MAX_STRAY_ROWS and abs(step_across) <= cycle // _LATE_DIVISOR:
                strays.update((away, back))
    for jump in jumps.tolist():
        if steps[jump] < 0 and jump not in strays:  # It is really a long step forwards.
            steps[jump] += cycle
    return np.concatenate([[0], np.cumsum((steps - np.diff(times)) // cycle)])


def rows_after_clocks_went_back(stamps: Array, order: RowOrder) -> Array:
    """Return the rows after the end of summer time, in local stamps (R,). Some may come twice.

    That shows as one step from the end of a night's hour straight back to its start.
    """
    later_rows = [np.zeros(0, dtype=int)]
    repeated_hours = []
    for rows in order.ordered_blocks:
        steps = np.diff(stamps[rows])
        hours = stamps[rows] // HOUR
        longest_step = _longest_regular_step(steps[steps > 0]) if (steps > 0).any() else 0
        is_back = (steps < -HOUR // 2) & (steps + HOUR <= longest_step) & (np.diff(hours) == 0)
        is_back &= np.isin(hours[1:] % 24, _NIGHT_HOURS)
        if is_back.sum() == 1:
            later_rows.append(rows[is_back.argmax() + 1 :])
            repeated_hours.append(hours[is_back.argmax()])
    if repeated_hours:  # A sensor that was silent at the change has later rows too.
        later_rows.append(np.flatnonzero(stamps // HOUR > max(repeated_hours)))
    return np.concatenate(later_rows)


def _longest_regular_step(steps: Array) -> float:
    """Return the longest step that is no pause: a slow round's, with two more rounds missed."""
    return 3 * float(np.quantile(steps, 0.9))


def _wrapped(steps: Array, cycle: int) -> Array:
    """Return the shortest steps, forwards or back, that look the same on the clock."""
    return (steps + cycle // 2) % cycle - cycle // 2


def _block_starts(series: Sequence[Array]) -> Array:
    """Return the rows at which a new block begins, or none if the table is not in blocks.

    It is in blocks if all rows of each key are consecutive. The key is all `series` together, or
    else any one of them.
    """
    candidates = [np.column_stack(series)] if len(series) > 1 else []
    candidates += [column[:, None] for column in series]
    for keys in candidates:
        starts = np.flatnonzero(np.diff(keys, axis=0).any(axis=1)) + 1
        if len(starts) and len(np.unique(keys[[0, *starts]], axis=0)) == len(starts) + 1:
            return starts
    return np.zeros(0, dtype=int)


def _unwrapped_in_order(times: Array, cycle: int) -> Array:
    """Unwrap the times of one block, given oldest first."""
    stamps = times + cycle * count_wraps(times, cycle)
    steps = np.diff(stamps)
    if len(steps) > 2 and steps.max() > cycle // 2:
        # Sorting by the clock puts the rows after midnight first. The two ends then fit together.
        seam = stamps[0] + cycle - stamps[-1]
        longest_step = _longest_regular_step(np.delete(steps, steps.argmax()))
        if 0 < seam <= min(longest_step, cycle // _LATE_DIVISOR):
            stamps[: steps.argmax() + 1] += cycle
    return stamps


def _unwrapped_in_any_order(times: Array, cycle: int) -> tuple[Array, int | None]:
    """Unwrap shuffled times. Also returns the first row if it had to be guessed.

    The recording starts after the longest pause, if that leaves a short one at midnight.
    """
    times = times % cycle
    rows = np.argsort(times, kind="stable")
    pauses = np.diff(times[rows])
    midnight_pause = times[rows[0]] + cycle - times[rows[-1]]
    if pauses.max() <= midnight_pause:
        return times, None
    first = int(rows[pauses.argmax() + 1])
    is_certain = midnight_pause <= cycle // _LATE_DIVISOR < pauses.max()
    if midnight_pause < cycle // _LONG_DIVISOR and pauses.max() > cycle // _LATE_DIVISOR:
        times = np.where(times < times[first], times + cycle, times)
    ambiguous_row = None if is_certain else first
    return times, ambiguous_row


def _shift_towards(block: Array, reference: Array, cycle: int) -> int | None:
    """Return the shift of whole cycles that brings a block of stamps nearest to a reference block.

    Returns None if a shift is needed and still leaves them far apart.
    """
    first, last = int(block[0]), int(block[-1])
    start, end = int(reference[0]), int(reference[-1])

    def cost(shift: int) -> tuple[int, int]:
        joint_span = max(end, last + shift) - min(start, first + shift)
        return joint_span, abs(first + shift - start)

    cycles = (start - first) // cycle
    shift = min((cycles * cycle, (cycles + 1) * cycle), key=cost)
    pause = max(first + shift - end, start - last - shift)
    return shift if pause < cycle // _LONG_DIVISOR or not shift else None
