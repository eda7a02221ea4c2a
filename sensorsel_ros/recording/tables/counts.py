"""Times that are plain numbers: a count of some unit, or a time of day written as HHMMSS."""

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.units import worth
from sensorsel_ros.recording.tables.cells import Numbers
from sensorsel_ros.recording.tables.clocks import DAY, MINUTE

LATEST = 2**62
"""Nanoseconds. The difference of two stamps must fit 64 bits."""

_SERIAL_EPOCH = 25_569  # 1970-01-01, in a spreadsheet's count of days
_SERIAL_DATES = (20_000, 80_000)  # the years 1954 to 2119
_SERIAL_DIGITS = -5  # Such a count is good to some microseconds, so it is rounded to 100.
_TOO_DENSE = 5000  # rows a second or step. No sensor is so fast, so the numbers are days.
_FIRST_MINUTES = 0.002  # of a day; a fast log in seconds starts there too, so only dt can tell
_HUNDRED = 100 * NANOSECONDS  # a minute, when HHMMSS is read as seconds


class Counts:
    """Reads the counts of one column. `unit` stays empty if only their size tells it."""

    def __init__(self, unit: str, samples: Sequence[str], numbers: Numbers, dt: float) -> None:
        """Raises ValueError if the unit is none of time."""
        self._numbers = numbers
        known = _distinct_numbers(samples)
        self.middle = known[len(known) // 2] if known else 0.0
        is_serial = bool(known) and _SERIAL_DATES[0] < known[0] <= known[-1] < _SERIAL_DATES[1]
        if not unit and len(known) > 2 and (is_serial or 0 <= known[0] <= known[-1] < 1):
            step = dt if known[0] < _FIRST_MINUTES else max(dt, 1.0)
            is_dense = (known[-1] - known[0]) / (len(known) - 1) < step / _TOO_DENSE
            unit = "days" if is_dense else ""
        self.unit = unit
        self._epoch = _SERIAL_EPOCH * DAY if is_serial and unit == "days" else 0
        self._worth = round(_seconds_in(unit) * NANOSECONDS) if unit else None

    @property
    def described(self) -> str:
        if self._epoch:
            return "spreadsheet dates"
        return self.unit or {1: "ns", 1000: "us", 10**6: "ms"}.get(_by_size(self.middle), "s")

    def nanoseconds(self, cell: str) -> int:
        """Raises ValueError if the cell is no such count."""
        stamp = None
        with suppress(ArithmeticError):
            if abs(number := Decimal(self._numbers.plain(cell))) < 1e19:
                stamp = round(number * (self._worth or _by_size(number)))
        if stamp is None or abs(stamp - self._epoch) >= LATEST:
            raise ValueError(cell)
        return round(stamp - self._epoch, _SERIAL_DIGITS) if self.unit == "days" else stamp

    def rest(self, cell: str) -> float:
        """Return the seconds that `nanoseconds` rounds off a count."""
        try:
            number = Decimal(self._numbers.plain(cell))
            exact = number * (self._worth or _by_size(number))
            return float(exact - round(exact)) / NANOSECONDS if abs(exact) < 1e28 else 0.0
        except (ArithmeticError, ValueError):
            return 0.0


def as_hhmmss(counts: Array) -> tuple[Array, Array]:
    """Reread counts of seconds (R,), in nanoseconds, as times of day. Also says which can be."""
    hundreds, seconds = np.divmod(counts, _HUNDRED)
    hours, minutes = np.divmod(hundreds, 100)
    is_valid = (hours >= 0) & (hours < 24) & (minutes < 60) & (seconds < MINUTE + NANOSECONDS)
    return (hours * 60 + minutes) * MINUTE + seconds, is_valid


def skips_from_59_to_100(counts: Array) -> bool:
    """Tell whether valid HHMMSS numbers step from one minute to the next as they do within one.

    As seconds they would pause for 40 s at every hundred.
    """
    times = np.unique(as_hhmmss(counts)[0])
    steps = np.diff(times, append=times[0] + DAY)
    is_within = np.diff(times // MINUTE, append=-1) == 0
    if not is_within.any():
        return False
    usual = np.quantile(steps[is_within], 0.9)
    to_next_minute = steps[~is_within & (steps < MINUTE)]
    is_even = len(to_next_minute) and np.median(to_next_minute) <= 2 * usual
    return bool(is_even and np.median(to_next_minute) > np.median(steps[is_within]) / 4)


def starts_again_at_midnight(counts: Array) -> bool:
    """Tell whether counts of seconds pass from the last minute of a day to the first, or back."""
    is_of_a_day = counts.min() >= 0 and counts.max() <= DAY
    return bool(is_of_a_day and (np.abs(np.diff(counts)) > DAY - MINUTE).any())


def _distinct_numbers(cells: Sequence[str]) -> list[float]:
    numbers = set()
    for cell in cells:
        with suppress(ValueError):
            numbers.add(Numbers().value(cell))
    return sorted(number for number in numbers if np.isfinite(number))


def _seconds_in(unit: str) -> float:
    """A rate such as 30hz is the unit of a column that counts frames."""
    if (rate := re.fullmatch(r"(\d{1,6}(?:\.\d*)?) ?hz", unit)) and float(rate[1]) > 1e-6:
        return 1 / float(rate[1])
    return worth(unit, "time")


def _by_size(count: Decimal | float) -> int:
    """Return the nanoseconds in a count's unit. No clock counts seconds beyond 1e11."""
    size = max(count, -count)
    return 1 if size >= 1e17 else 1000 if size >= 1e14 else 10**6 if size >= 1e11 else NANOSECONDS
