"""Parse the dates of one file, which share one order of day, month and year."""

import re
import warnings
from collections.abc import Sequence
from datetime import date, datetime
from functools import lru_cache

from dateutil import parser

from sensorsel_ros.recording.tables.clocks import DAY

ORDERS = ("mdy", "dmy", "ymd")
"""The orders of day, month and year. A user gives one as the unit, as in time=1[dmy]."""

_SEPARATED = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])", re.ASCII)
_SIX_DIGITS = re.compile(r"(\d\d)()(\d\d)(\d\d)", re.ASCII)  # with the same groups as _SEPARATED
_YEARS = range(1900, 2101)  # A date outside these is some other text that happened to parse.
_EPOCH = date(1970, 1, 1)
_HALF_A_YEAR = 183  # days


def is_date(text: str) -> bool:
    return any(_parse_date(text, order) for order in ORDERS)


def usual_order(text: str) -> str:
    """Dots mean day first, and so do a GNSS receiver's six digits. Anything else is month first."""
    return "dmy" if "." in text or _SIX_DIGITS.fullmatch(text) else "mdy"


def midnights(texts: Sequence[str], order: str) -> list[int | None]:
    """Return when each date begins, in nanoseconds, or None for one that the order does not fit.

    Dates without a year are in this one, or around the last New Year if that brings them together.
    """
    dates = [_parse_date(text, order) for text in texts]
    valid = [day for day in dates if day]
    is_spread_out = bool(valid) and (max(valid) - min(valid)).days > _HALF_A_YEAR
    if is_spread_out and not _has_year(texts[0]):
        dates = [day.replace(day.year - 1) if day and day.month > 6 else day for day in dates]
    return [(day - _EPOCH).days * DAY if day else None for day in dates]


@lru_cache(maxsize=1 << 12)
def _parse_date(text: str, order: str) -> date | None:
    numbers = _SIX_DIGITS.fullmatch(text) or _SEPARATED.search(text)
    if numbers:
        day = _from_numbers(numbers, order)
    else:
        day = _parse_with_dateutil(text, order, date.today().year)
    return day if day and day.year in _YEARS else None


def _from_numbers(numbers: re.Match[str], order: str) -> date | None:
    """Read three numbers in exactly the given order.

    dateutil would swap a day and a month that do not fit, and so hide a wrong order.
    """
    parts = dict(zip(order, numbers.group(1, 3, 4), strict=True))
    year_format = "%Y" if len(parts["y"]) == 4 else "%y"
    try:
        return datetime.strptime("{y} {m} {d}".format(**parts), f"{year_format} %m %d").date()
    except ValueError:
        return None


def _parse_with_dateutil(text: str, order: str, default_year: int) -> date | None:
    is_day_first = order == "dmy" and not re.match(r"\D*\d{4}", text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a zone, which is no part of the date
            default = datetime(default_year, 1, 1)
            return parser.parse(text, default=default, dayfirst=is_day_first).date()
    except (ValueError, ArithmeticError):
        return None


def _has_year(text: str) -> bool:
    """Tell whether a date names its year. The defaults are leap years, for 29 February."""
    return _parse_with_dateutil(text, "mdy", 2000) == _parse_with_dateutil(text, "mdy", 2004)
