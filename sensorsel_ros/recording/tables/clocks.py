"""Parse one cell that holds a date and time, a time of day or a duration.

Such a cell is called a clock, as opposed to a count, which is a plain number.
"""

import re
from typing import NamedTuple

from sensorsel_ros.model.motion import NANOSECONDS

MINUTE = 60 * NANOSECONDS
HOUR = 60 * MINUTE
DAY = 24 * HOUR
UTC = "UTC"
LONGEST_CELL = 100  # characters; JavaScript's dates, the longest, have about 70

_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
_ZONE = (
    r" ?(?P<utc>z|utc|gmt)?"
    r" ?(?:(?P<sign>[-+])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>[0-5]\d))?)?"
    r" ?[(\[]?(?P<zone>(?-i:[A-Z]{3,5}|[A-Z][a-z]+(?:/[A-Z][\w+-]+){1,2}|[A-Z]{2}/\w+))?[)\]]?"
    r"(?: ?\([a-z ]+ time\))?"  # as JavaScript ends a date
)
# As in 2026-10-25 00:59:55.5+02:00 or 7:05 pm. The date may be any text.
_WITH_COLONS = re.compile(
    r"(?P<date>.*?)(?:[T ,_]{0,2}(?<![\d:])|(?<=/\d{4}):)"
    r"(?:(?P<hours>\d{1,2}):)?(?P<minutes>\d{1,2}):(?P<seconds>[0-5]\d|60)"
    r"(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
    rf" ?(?:(?P<half>[ap])\.?m\.?)?{_ZONE}"
    r"(?:,? (?P<late_date>\d{4}|\d{1,4}[./-]\d\d?[./-]\d{1,4}))?",  # C's ctime ends in the year.
    re.IGNORECASE | re.ASCII,
)
# As in 20261025T005955 or 2026-10-25_00-59-55.
_WITHOUT_COLONS = re.compile(
    r"(?P<date>\d{8}|\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4})[T _-]"
    r"(?P<hours>[0-2]\d)(?P<mark>[-._]?)(?P<minutes>[0-5]\d)(?P=mark)(?P<seconds>[0-5]\d|60)"
    rf"{_FRACTION}{_ZONE}",
    re.IGNORECASE | re.ASCII,
)
_DURATIONS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        # Python's and pandas' days carry the sign alone: -1 day, 23:59:59 is a second before 0.
        r"(?P<days>-?\d{1,5}) ?d(?:ays?)?,? ?\+?"
        rf"(?P<hours>\d\d?):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d){_FRACTION}",
        r"(?P<minus>-)?(?:(?P<days>\d{1,5})\.(?=\d\d:\d\d:))?"  # .NET's 1.02:03:04
        rf"(?P<hours>\d{{1,6}}):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d){_FRACTION}",
        rf"(?P<minus>-)?(?P<minutes>\d{{1,6}}):(?P<seconds>[0-5]\d){_FRACTION}",
        r"(?P<minus>-)?P(?:(?P<days>-?\d{1,5})D)?T(?:(?P<hours>\d{1,6})H)?"  # ISO 8601
        rf"(?:(?P<minutes>\d{{1,6}})M)?(?:(?P<seconds>\d{{1,9}}){_FRACTION}S)?(?<!T)",
    )
]
# YYYYMMDD, HHMMSS, and then a fraction after a mark or three digits of milliseconds.
_DIGITS_ONLY = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)([0-2]\d[0-5]\d[0-5]\d)(?:[.,](\d+)|(\d{3}))?",
    re.ASCII,
)


class Clock(NamedTuple):
    """A parsed cell. Its date and zone are still text, as only other rows may make them clear."""

    nanoseconds: int  # since midnight, or since the start for a duration
    cycle: int = DAY  # nanoseconds after which such a clock wraps around; 0 if it never does
    date: str = ""
    zone: str = ""  # UTC, if an offset has been taken off already
    remainder: float = 0.0  # seconds, from the digits beyond the nanoseconds


def is_clock(cell: str) -> bool:
    """Tell whether a cell holds a time that is no plain number."""
    return parse_clock(cell) is not None


def parse_clock(cell: str) -> Clock | None:
    """Return a cell's parts, or None if it is neither a time on a clock nor a duration."""
    if len(cell) > LONGEST_CELL:
        return None
    cell = " ".join(cell.split()).replace("\N{MINUS SIGN}", "-")
    for pattern in _DURATIONS:
        if match := pattern.fullmatch(cell):
            return _clock_of_duration(match.groupdict(""), is_iso=":" not in cell)
    match = _WITH_COLONS.fullmatch(cell) if ":" in cell else None
    match = match or _WITHOUT_COLONS.fullmatch(cell)
    return _clock_time(match.groupdict("")) if match else None


def with_separator(cell: str) -> str | None:
    """Respell 20261025005955, which also passes for a number, as 20261025T005955."""
    match = _DIGITS_ONLY.fullmatch(cell)
    return f"{match[1]}T{match[2]}.{match[3] or match[4] or 0}" if match else None


def _nanoseconds(hours: int, minutes: int, seconds: int, fraction: str) -> int:
    whole = (hours * 60 + minutes) * 60 + seconds
    return whole * NANOSECONDS + int(fraction[:9].ljust(9, "0"))


def _remainder(fraction: str) -> float:
    """Return the seconds in a fraction's digits after the ninth."""
    return float(f"0.{fraction[9:]}") / NANOSECONDS


def _clock_of_duration(parts: dict[str, str], *, is_iso: bool) -> Clock:
    """Convert a match of `_DURATIONS`. A bare 07:00:01 may be a time of day, so it has a cycle."""
    days, hours, minutes, seconds = (
        int(parts.get(name) or 0) for name in ("days", "hours", "minutes", "seconds")
    )
    length = _nanoseconds(24 * days + hours, minutes, seconds, parts["fraction"])
    sign = -1 if parts.get("minus") else 1
    if is_iso or sign < 0 or parts.get("days"):
        cycle = 0
    elif parts.get("hours"):
        cycle = DAY
    else:
        cycle = HOUR
    return Clock(sign * length, cycle, remainder=sign * _remainder(parts["fraction"]))


def _clock_time(parts: dict[str, str]) -> Clock | None:
    """Convert a match of a date and time. Returns None if a part is out of range."""
    hours, minutes, seconds = (int(parts[name] or 0) for name in ("hours", "minutes", "seconds"))
    date = f"{parts['date']} {parts.get('late_date', '')}".strip(" ,")
    am_or_pm = parts.get("half", "").lower()
    has_hours = bool(parts["hours"] or date or am_or_pm)
    if has_hours and not parts["hours"]:  # With a date or am/pm, 7:05 is hours and minutes.
        hours, minutes, seconds = minutes, seconds, 0
    if hours > 24 or minutes > 59:
        return None
    if am_or_pm:
        hours = hours % 12 + (12 if am_or_pm == "p" else 0)
    if parts["sign"]:
        offset_minutes = 60 * int(parts["zone_hours"]) + int(parts["zone_minutes"] or 0)
        if offset_minutes >= 24 * 60:
            return None
        minutes -= offset_minutes if parts["sign"] == "+" else -offset_minutes
    return Clock(
        nanoseconds=_nanoseconds(hours, minutes, seconds, parts["fraction"]),
        cycle=DAY if has_hours else HOUR,
        date=date,
        zone=UTC if parts["sign"] or parts["utc"] else parts["zone"],
        remainder=_remainder(parts["fraction"]),
    )
