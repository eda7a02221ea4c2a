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

_SERIAL_EPOCH = 25_569  # 1970-01-01, as a spreadsheet's serial date, which counts days
_SERIAL_DATES = (20_000, 80_000)  # days; the years 1954 to 2119
_SERIAL_DIGITS = -5  # A serial date is good to some microseconds, so it is rounded to 100 of them.
_MAX_ROW_RATE = 5000  # rows a second or step. No sensor is faster, so the numbers are then days.
_FIRST_MINUTES = 0.002  # of a day; a fast log in seconds starts there too, so only dt can tell
_HHMMSS_MINUTE = 100 * NANOSECONDS  # what a minute adds to HHMMSS, if that is read as seconds
_MAX_COUNT = 1e19  # A larger count overflows a stamp even if it is in nanoseconds.
_MAX_EXACT = 1e28  # nanoseconds; Decimal keeps 28 digits, so a larger time has no fraction left
_UNIT_NAMES = {1: "ns", 1000: "us", 10**6: "ms", NANOSECONDS: "s"}  # by their nanoseconds


class Counts:
    """Reads the counts of one column. `unit` is empty if it must be guessed from their size."""

    def __init__(self, unit: str, samples: Sequence[str], numbers: Numbers, dt: float) -> None:
        """`samples` are the first cells, and `dt` is a step in seconds.

        Raises ValueError if `unit` is not a unit of time.
        """
        self._numbers = numbers
        values = _distinct_numbers(samples)
        self.middle = values[len(values) // 2] if values else 0.0  # their median
        is_serial = bool(values) and _SERIAL_DATES[0] < values[0] <= values[-1] < _SERIAL_DATES[1]
        is_day_fraction = bool(values) and 0 <= values[0] <= values[-1] < 1
        if not unit and len(values) > 2 and (is_serial or is_day_fraction):
            step = dt if values[0] < _FIRST_MINUTES else max(dt, 1.0)
            mean_spacing = (values[-1] - values[0]) / (len(values) - 1)
            if mean_spacing < step / _MAX_ROW_RATE:
                unit = "days"
        self.unit = unit
        self._epoch = _SERIAL_EPOCH * DAY if is_serial and unit == "days" else 0
        self._unit_nanoseconds = round(_unit_seconds(unit) * NANOSECONDS) if unit else None

    @property
    def described(self) -> str:
        if self._epoch:
            return "spreadsheet dates"
        return self.unit or _UNIT_NAMES[_guess_unit_nanoseconds(self.middle)]

    def nanoseconds(self, cell: str) -> int:
        """Return a cell's time in nanoseconds. Raises ValueError if it is no count or too large."""
        stamp = None
        with suppress(ArithmeticError):
            number = Decimal(self._numbers.plain(cell))
            if abs(number) < _MAX_COUNT:
                stamp = round(number * (self._unit_nanoseconds or _guess_unit_nanoseconds(number)))
        if stamp is None or abs(stamp - self._epoch) >= LATEST:
            raise ValueError(cell)
        return round(stamp - self._epoch, _SERIAL_DIGITS) if self.unit == "days" else stamp

    def remainder(self, cell: str) -> float:
        """Return the seconds that `nanoseconds` rounds off a count."""
        try:
            number = Decimal(self._numbers.plain(cell))
            exact = number * (self._unit_nanoseconds or _guess_unit_nanoseconds(number))
            return float(exact - round(exact)) / NANOSECONDS if abs(exact) < _MAX_EXACT else 0.0
        except (ArithmeticError, ValueError):
            return 0.0


def as_hhmmss(counts: Array) -> tuple[Array, Array]:
    """Reinterpret counts (R,) that were read as seconds as HHMMSS.

    Returns the times of day (R,), in nanoseconds like the counts, and which of them are valid.
    """
    hhmm, seconds = np.divmod(counts, _HHMMSS_MINUTE)
    hours, minutes = np.divmod(hhmm, 100)
    is_valid = (hours >= 0) & (hours < 24) & (minutes < 60)
    is_valid &= seconds < MINUTE + NANOSECONDS  # A leap second is 60.
    return (hours * 60 + minutes) * MINUTE + seconds, is_valid


def skips_from_59_to_100(counts: Array) -> bool:
    """Tell whether valid HHMMSS numbers step from one minute to the next as they do within one.

    As seconds they would pause for 40 s at every hundred.
    """
    times = np.unique(as_hhmmss(counts)[0])
    steps = np.diff(times, append=times[0] + DAY)
    is_within_minute = np.diff(times // MINUTE, append=-1) == 0
    steps_within = steps[is_within_minute]
    steps_across = steps[~is_within_minute & (steps < MINUTE)]
    if not len(steps_within) or not len(steps_across):
        return False
    # The bounds are loose, as rows may come in bursts.
    shortest = np.median(steps_within) / 4
    longest = 2 * np.quantile(steps_within, 0.9)
    return bool(shortest < np.median(steps_across) <= longest)


def wraps_at_midnight(counts: Array) -> bool:
    """Tell whether counts of seconds pass from the last minute of a day to the first, or back."""
    is_of_a_day = counts.min() >= 0 and counts.max() <= DAY
    return bool(is_of_a_day and (np.abs(np.diff(counts)) > DAY - MINUTE).any())


def _distinct_numbers(cells: Sequence[str]) -> list[float]:
    """Return the different finite numbers among some cells, sorted."""
    numbers = set()
    for cell in cells:
        with suppress(ValueError):
            numbers.add(Numbers().value(cell))
    return sorted(number for number in numbers if np.isfinite(number))


def _unit_seconds(unit: str) -> float:
    """Return the seconds in a unit. A rate such as 30hz is the unit of a count of frames."""
    rate = re.fullmatch(r"(\d{1,6}(?:\.\d*)?) ?hz", unit)
    if rate and float(rate[1]) > 1e-6:  # A rate of about zero has no period.
        return 1 / float(rate[1])
    return worth(unit, "time")


def _guess_unit_nanoseconds(count: Decimal | float) -> int:
    """Return the nanoseconds in a count's unit, which is s, ms, us or ns, judged by its size.

    1e11 s is after the year 5000 and 1e11 ms is in 1973, so times since 1970 are told apart.
    """
    size = max(count, -count)
    if size >= 1e17:
        return 1
    if size >= 1e14:
        return 1000
    if size >= 1e11:
        return 10**6
    return NANOSECONDS
