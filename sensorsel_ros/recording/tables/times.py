"""Times as loggers and spreadsheets write them."""

import re
from array import array
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal

import numpy as np
from dateutil import parser

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.units import worth
from sensorsel_ros.recording.tables.cells import Numbers

DAY = 86_400 * NANOSECONDS
ORDERS = ("mdy", "dmy")
"""What may stand in a unit's place to settle the order of day and month."""

_NO_UNITS = ("", "utc", "gmt", "unix", "posix", "epoch", "ros", "sim", "local", *ORDERS)
_SERIAL_EPOCH = 25_569  # 1970-01-01, in a spreadsheet's count of days
_SERIAL_DATES = (20_000, 80_000)  # the years 1954 to 2119
_SERIAL_DIGITS = -5  # Such a count is good to some microseconds, so it is rounded to 100.
_TOO_DENSE = 5000  # rows a step. No sensor is so fast, so the numbers are days and not seconds.
_LONGEST_CELL = 80  # characters; the pattern below takes long to give up on more
_CLOCK = re.compile(
    r"(?P<date>.*?)[T\s,]*(?<![\d:])(?:(?P<h>\d{1,2}):)?(?P<m>\d{1,2}):(?P<s>\d\d)(?:[.,](?P<part>\d+))?"
    r"\s*(?P<half>[ap]m)?\s*(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?",
    re.IGNORECASE,
)


def is_clock(cell: str) -> bool:
    return ":" in cell and len(cell) <= _LONGEST_CELL and _CLOCK.fullmatch(cell) is not None


class Times:
    """Collects the times of one file. Dates and midnights are resolved at the end."""

    def __init__(self, unit: str, samples: Sequence[str], numbers: Numbers, dt: float) -> None:
        """Raises ValueError if the first cells are counts, and the unit is none of time."""
        self._numbers, self._order = numbers, unit if unit in ORDERS else None
        self._dates = {"": 0}  # each spelling of a date, numbered
        self._days, self._stamps = array("i"), array("q")
        self._cycle = 0  # after which a clock without a date starts again
        self._other_order = 0  # what the other order of day and month would add
        self.doubt = ""  # a date whose order had to be assumed
        counts = set()
        for cell in samples:
            with suppress(ValueError):
                counts.add(Numbers().value(cell))
        known = sorted(count for count in counts if np.isfinite(count))
        self.is_clock = 2 * sum(map(is_clock, samples)) > len(samples)
        self.unit = "" if unit in _NO_UNITS or self.is_clock else unit
        is_serial = bool(known) and _SERIAL_DATES[0] < known[0] <= known[-1] < _SERIAL_DATES[1]
        if not self.unit and len(known) > 2 and (is_serial or 0 <= known[0] <= known[-1] < 1):
            is_dense = (known[-1] - known[0]) / (len(known) - 1) < dt / _TOO_DENSE
            self.unit = "days" if is_dense else ""
        self._epoch = _SERIAL_EPOCH * DAY if is_serial and self.unit == "days" else 0
        self._worth = round(_seconds_in(self.unit) * NANOSECONDS) if self.unit else None
        self.middle = known[len(known) // 2] if known else 0.0

    def __len__(self) -> int:
        return len(self._stamps)

    @property
    def described(self) -> str:
        if self.is_clock:
            return "dates" if len(self._dates) > 1 else "times of day"
        if self._epoch:
            return "spreadsheet dates"
        return self.unit or {1: "ns", 1000: "us", 10**6: "ms"}.get(_by_size(self.middle), "s")

    def add(self, cell: str, extra: int = 0) -> None:
        """Keep a cell's time, plus some nanoseconds. Raises ValueError if it is none."""
        if len(cell) > _LONGEST_CELL:
            raise ValueError(cell)
        clock = _CLOCK.fullmatch(cell) if ":" in cell else None
        day, stamp = self._of_clock(clock) if clock else (0, self._of_count(cell))
        self._days.append(day)
        self._stamps.append(stamp + extra)

    def _of_clock(self, clock: re.Match[str]) -> tuple[int, int]:
        hours, minutes, seconds = (int(clock[part] or 0) for part in "hms")
        if clock["h"] is None and (clock["date"] or clock["half"]):
            hours, minutes, seconds = minutes, seconds, 0
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"].lower() == "pm")
        if clock["sign"]:
            minutes -= int(clock["sign"] + "1") * (60 * int(clock["zh"]) + int(clock["zm"] or 0))
        if not clock["date"]:
            self._cycle = max(self._cycle, DAY if clock["h"] or clock["half"] else DAY // 24)
        elif clock["date"] not in self._dates:
            _midnight(clock["date"], day_first=False)  # Raises now, while the line is known.
            self._dates[clock["date"]] = len(self._dates)
        part = int((clock["part"] or "0")[:9].ljust(9, "0"))
        whole = (hours * 60 + minutes) * 60 + seconds
        return self._dates[clock["date"]], whole * NANOSECONDS + part

    def _of_count(self, cell: str) -> int:
        stamp = None
        with suppress(ArithmeticError):
            if abs(number := Decimal(self._numbers.plain(cell))) < 1e19:
                stamp = round(number * (self._worth or _by_size(number)))
        if stamp is None or abs(stamp - self._epoch) >= 2**62:
            raise ValueError(cell)
        return round(stamp - self._epoch, _SERIAL_DIGITS) if self.unit == "days" else stamp

    def stamps(self) -> Array:
        """Return the times in nanoseconds.

        A clock without dates that leaps by over half a day has passed midnight. Of the two orders
        of day and month, the one that makes the recording shorter wins. Where that does not tell,
        dots mean day first and anything else month first.
        """
        stamps, dates = np.array(self._stamps), list(self._dates)[1:]
        if not dates:
            if self._cycle:
                stamps[1:] -= (
                    np.rint(np.diff(stamps) / self._cycle).astype(int).cumsum() * self._cycle
                )
            return stamps
        options = np.array(
            [[_midnight(d, day_first=order) for d in dates] for order in (False, True)]
        )
        spans = np.ptp(options, axis=1)
        order = ORDERS.index(self._order) if self._order else int(spans[1] < spans[0])
        if not self._order and spans[0] == spans[1]:
            order = int("." in dates[0])
            self._other_order = int(options[1 - order, 0] - options[order, 0])
            self.doubt = dates[0] if self._other_order and not order else ""
        return stamps + np.array([0, *options[order]])[np.array(self._days)]

    def open_shift(self, wanted: int) -> int:
        """Return the shift nearest to a wanted one that the cells leave open, if only 0."""
        if self._cycle and len(self._dates) == 1:
            return round(wanted / self._cycle) * self._cycle
        return min(0, self._other_order, key=lambda shift: abs(shift - wanted))


def _seconds_in(unit: str) -> float:
    """A rate such as 30hz is the unit of a column that counts frames."""
    if (rate := re.fullmatch(r"(\d{1,6}(?:\.\d*)?) ?hz", unit)) and float(rate[1]) > 1e-6:
        return 1 / float(rate[1])
    return worth(unit, "time")


def _by_size(count: Decimal | float) -> int:
    """Return the nanoseconds in a count's unit. No clock counts seconds beyond 1e11."""
    size = max(count, -count)
    return 1 if size >= 1e17 else 1000 if size >= 1e14 else 10**6 if size >= 1e11 else NANOSECONDS


def _midnight(text: str, *, day_first: bool) -> int:
    try:
        day = parser.parse(text, dayfirst=day_first and not text[:4].isdigit()).date()
    except OverflowError:
        raise ValueError(text) from None
    if not 1900 <= day.year <= 2100:
        raise ValueError(text)
    return (day - date(1970, 1, 1)).days * DAY
