"""The dates of one file, and the order of day, month and year that they share."""

import re
import warnings
from collections.abc import Sequence
from datetime import date, datetime
from functools import lru_cache

from dateutil import parser

from sensorsel_ros.recording.tables.clocks import DAY

ORDERS = ("mdy", "dmy", "ymd")
"""What may stand in a unit's place to settle the order of day and month."""

_SEPARATED = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])", re.ASCII)
_SIX_DIGITS = re.compile(r"(\d\d)()(\d\d)(\d\d)", re.ASCII)
_YEARS = range(1900, 2101)
_EPOCH = date(1970, 1, 1)
_HALF_A_YEAR = 183  # days


def is_date(text: str) -> bool:
    return any(_date(text, order) for order in ORDERS)


def usual_order(text: str) -> str:
    """Dots mean day first, and so do a GNSS receiver's six digits. Anything else is month first."""
    return "dmy" if "." in text or _SIX_DIGITS.fullmatch(text) else "mdy"


def midnights(texts: Sequence[str], order: str) -> list[int | None]:
    """Return when each date begins, in nanoseconds, or None for one that the order does not fit.

    Dates without a year are in this one, or around the last New Year if that brings them together.
    """
    dates = [_date(text, order) for text in texts]
    known = [day for day in dates if day]
    if known and (max(known) - min(known)).days > _HALF_A_YEAR and not _has_year(texts[0]):
        dates = [day.replace(day.year - 1) if day and day.month > 6 else day for day in dates]
    return [(day - _EPOCH).days * DAY if day else None for day in dates]


@lru_cache(maxsize=1 << 12)
def _date(text: str, order: str) -> date | None:
    numbers = _SIX_DIGITS.fullmatch(text) or _SEPARATED.search(text)
    day = _of_numbers(numbers, order) if numbers else _parsed(text, order, date.today().year)
    return day if day and day.year in _YEARS else None


def _of_numbers(numbers: re.Match[str], order: str) -> date | None:
    """dateutil swaps a day and a month that do not fit, which would hide a wrong order."""
    parts = dict(zip(order, numbers.group(1, 3, 4), strict=True))
    year = "%Y" if len(parts["y"]) == 4 else "%y"
    try:
        return datetime.strptime("{y} {m} {d}".format(**parts), f"{year} %m %d").date()
    except ValueError:
        return None


def _parsed(text: str, order: str, default_year: int) -> date | None:
    is_day_first = order == "dmy" and not re.match(r"\D*\d{4}", text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a zone, which is no part of the date
            default = datetime(default_year, 1, 1)
            return parser.parse(text, default=default, dayfirst=is_day_first).date()
    except (ValueError, ArithmeticError):
        return None


def _has_year(text: str) -> bool:
    return _parsed(text, "mdy", 2000) == _parsed(text, "mdy", 2004)
