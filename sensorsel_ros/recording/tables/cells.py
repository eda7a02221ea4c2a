"""Numbers and times as people and spreadsheets write them."""

import re
from datetime import date
from decimal import Decimal
from math import nan
from unicodedata import normalize

from dateutil import parser

from sensorsel_ros.model.motion import NANOSECONDS

EMPTY = frozenset(
    ("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "#n/a", "nan", "null", "none")
)

_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), NANOSECONDS),
    **{"ms": 10**6, "us": 1000, "\N{GREEK SMALL LETTER MU}s": 1000, "ns": 1},
    **{"min": 60 * NANOSECONDS, "days": 86_400 * NANOSECONDS},
}
_DAY = 86_400 * NANOSECONDS
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([.,])\d{3})(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_SPACED = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")
_CLOCK = re.compile(
    r"(?P<date>.*?)[T\s,]*(?<![\d:])(?:(?P<h>\d{1,2}):)?(?P<m>\d{1,2}):(?P<s>\d\d)(?:[.,](?P<part>\d+))?"
    r"\s*(?P<half>[ap]m)?\s*(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?",
    re.IGNORECASE,
)


class Numbers:
    """Reads the numbers of one file, and notes which mark it uses for decimals."""

    def __init__(self) -> None:
        self._certain: set[str] = set()
        self._doubtful: dict[str, str] = {}

    def plain(self, cell: str) -> str:
        """Return a cell with a decimal point and no separators of thousands."""
        if not cell.isascii() or " " in cell or "'" in cell:
            cell = normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
            cell = _SPACED.sub("", cell).lstrip("'")
        mark = "," if "," in cell else "." if "." in cell else ""
        if mark and (grouped := _GROUPED.fullmatch(cell)):
            if not grouped[2] and cell.count(mark) == 1:
                self._doubtful.setdefault(mark, cell)
                return cell.replace(",", ".")
            cell, mark = cell.replace(grouped[1], ""), "," if grouped[1] == "." else "."
        self._certain.add(mark)
        return cell.replace(",", ".")

    def value(self, cell: str) -> float:
        """Return a number, or NaN for an empty cell. Raises ValueError for anything else."""
        return nan if cell.lower() in EMPTY else float(self.plain(cell))

    def ambiguous(self) -> str | None:
        """Return a cell such as 1,234 if the file's other numbers use the other decimal mark."""
        for mark, other in (",.", ".,"):
            if mark in self._doubtful and other in self._certain and mark not in self._certain:
                return self._doubtful[mark]
        return None


class Times:
    """Reads the times of one file, as a day and nanoseconds. Days are resolved at the end."""

    def __init__(self, unit: str, numbers: Numbers) -> None:
        self._unit, self._numbers = _UNITS.get(unit), numbers
        self.days = {"": 0}  # each spelling of a date, numbered

    def read(self, cell: str) -> tuple[int, int]:
        """Return the number of a cell's date and its nanoseconds. Raises ValueError."""
        clock = _CLOCK.fullmatch(cell) if ":" in cell else None
        if clock is None:
            return 0, self._count(cell)
        hours, minutes, seconds = (int(clock[part] or 0) for part in "hms")
        if clock["h"] is None and (clock["date"] or clock["half"]):
            hours, minutes, seconds = minutes, seconds, 0
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"].lower() == "pm")
        if clock["sign"]:
            minutes -= int(clock["sign"] + "1") * (60 * int(clock["zh"]) + int(clock["zm"] or 0))
        part = int((clock["part"] or "0")[:9].ljust(9, "0"))
        if clock["date"] not in self.days:
            _midnight(clock["date"], day_first=False)  # Raises now, while the line is known.
            self.days[clock["date"]] = len(self.days)
        return self.days[clock["date"]], (
            (hours * 60 + minutes) * 60 + seconds
        ) * NANOSECONDS + part

    def _count(self, cell: str) -> int:
        try:
            number = Decimal(self._numbers.plain(cell))
            size = abs(number)
            # No clock counts seconds this far, so a larger number has a finer unit.
            guess = (
                1 if size >= 10**17 else 1000 if size >= 10**14 else 10**6 if size >= 10**11 else 0
            )
            result = (
                round(number * (self._unit or guess or NANOSECONDS)) if size < 10**19 else 2**63
            )
        except ArithmeticError:
            raise ValueError(cell) from None
        if abs(result) >= 2**62:
            raise ValueError(cell)
        return result

    def midnights(self) -> tuple[list[int], str | None]:
        """Return each date's start, and a date whose order of day and month had to be assumed.

        Of the two orders, the one that makes the recording shorter wins. Where that does not
        tell, dots mean day first and anything else month first.
        """
        dates = list(self.days)[1:]
        if not dates:
            return [0], None
        options = [[_midnight(text, day_first=order) for text in dates] for order in (False, True)]
        spans = [max(option) - min(option) for option in options]
        is_tie = spans[0] == spans[1]
        chosen = options["." in dates[0] if is_tie else spans[1] < spans[0]]
        return [0, *chosen], dates[0] if is_tie and options[0] != options[1] and "." not in dates[
            0
        ] else None


def _midnight(text: str, *, day_first: bool) -> int:
    try:
        day = parser.parse(text, dayfirst=day_first and not text[:4].isdigit()).date()
    except OverflowError:
        raise ValueError(text) from None
    if not 1900 <= day.year <= 2100:
        raise ValueError(text)
    return (day - date(1970, 1, 1)).days * _DAY
