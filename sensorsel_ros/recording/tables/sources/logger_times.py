"""The time that a logger or a terminal writes before each line of a device's output."""

import re
from datetime import date

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_STAMP = re.compile(
    rf"""
    (?<![\d.]) (?<!\d:) (?<!:[0-9a-f]{{2}}:)  # not within a number or an address
    (?:
        (?:
            (?P<date>
                \d{{4}}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)? | (?:19|20)\d{{6}}
                | \d\d?[-/ ]{_MONTH}[-/ ]\d{{4}} | {_MONTH}\ +\d\d?,?\ \d{{4}}
            )
            [T_ ,;\t-]{{1,3}}
            | \b(?P<month>{_MONTH})\ +(?P<day>\d\d?)\ +
        )?
        (?P<hours>\d{{1,3}}):(?P<rest>[0-5]\d:[0-5]\d)
        (?:\.(?P<point>\d+)(?:,(?P<micro>\d{{3}})(?=\]))? | [,:](?P<comma>\d{{3}}|\d{{6}})(?!\d))?
        (?![\d.]\d|:[0-9a-f]{{2}}\b)  # as an address would go on
        (?P<half>\ ?[ap]m\b)?
        (?P<zone>Z\b | \ ?[-+](?:0\d|1[0-4]):?[0-5]\d\b | \ (?-i:UTC|GMT|[A-Z]{{1,2}}[ESD]T)\b)?
        (?(month)(?:\ (?P<year>(?:19|20)\d\d)\b)?)
    |
        (?<!\w)(?P<number>
            1\d{{9}}(?:\.\d+|(?:\d{{3}}){{0,3}})  # since 1970, in s, ms, us or ns
            | (?:19|20)\d{{6}}T\d{{6}}(?:\.\d+)?Z?
        )(?!\w)
    )
    """,
    re.IGNORECASE | re.VERBOSE,
)
STAMP = re.sub(r"\(\?\(month\)", "(?:", re.sub(r"\(\?P<\w+>", "(?:", _STAMP.pattern))
"""The same without its groups, to be part of other patterns. It needs the flags i and x."""

_BARE_TIME = re.compile(r"\d+(?:[.,]\d+)?(?:[eE]\+?\d+)?|\d+:\d\d(?:[.,]\d+)?")  # 12.5 or 1:02.5
# Seconds since boot, as in [  12.345] or +12.345s.
_UPTIME = re.compile(r"(?<![\w])[\[(] *(\d+\.\d+)[\]), s]|^\s*\+?(\d+\.\d+)s?[\s,;:]")
_ESP_IDF = re.compile(r"\b[EWIDV] \((\d+)\) ")  # a log level, and milliseconds since boot
_COUNT = re.compile(r"\s*\[? *(\d+) ?(ms)?\]?[\s;:]")  # as in [1234] or 1234 ms
_COLOUR = re.compile(r"\x1b\[[\d;?]*[A-Za-z]|\0")


def without_colours(line: str) -> str:
    """Return a line without a terminal's escape codes, or the NULs of a serial port's reset."""
    return _COLOUR.sub("", line)


def end_of_stamp(line: str) -> int:
    """Return where the first date, time of day or count since 1970 ends, or 0 if there is none."""
    match = _STAMP.search(line)
    return match.end() if match else 0


class LoggerTimes:
    """Finds the times of one file's lines, and spells them as a table's cells would be."""

    def __init__(self) -> None:
        self._last_day: tuple[int, int] | None = None  # month and day, where dates have no year
        self._days_passed = 0

    def find(self, prefix: str) -> str:
        """Return the time in the text before a device's output, or "" if it has none."""
        if stamp := self.find_stamp(prefix):
            return stamp
        bare = prefix.strip(" \t,;:|[]()>-\"'")
        if _BARE_TIME.fullmatch(bare):
            return bare
        if uptime := _UPTIME.search(prefix):
            return uptime[1] or uptime[2]
        if counted := _ESP_IDF.search(prefix):
            return _in_seconds(counted[1])
        if counted := _COUNT.match(prefix):
            return _in_seconds(counted[1]) if counted[2] else counted[1]
        return ""

    def find_stamp(self, text: str) -> str:
        """Return a date, a time of day or a count since 1970. Of several, it is the finest."""
        match = max(_STAMP.finditer(text), key=lambda stamp: len(_fraction(stamp)), default=None)
        if match is None:
            return ""
        if match["number"]:
            return match["number"]
        hours = int(match["hours"])
        if match["half"]:
            hours = hours % 12 + (12 if "p" in match["half"].lower() else 0)
        day = match["date"] or ""
        if match["month"]:
            month = _MONTHS.index(match["month"][:3].casefold()) + 1
            if match["year"]:
                day = f"{match['year']}-{month:02}-{int(match['day']):02}"
            else:  # Without a year it is no date. The hours run on, and the truth may date them.
                hours += 24 * self._days_since_start(month, int(match["day"]))
        fraction = f".{_fraction(match)}".rstrip(".")
        return f"{day} {hours:02}:{match['rest']}{fraction}{match['zone'] or ''}".lstrip()

    def _days_since_start(self, month: int, day: int) -> int:
        """Return the days since the file's first date. February has 28, unless its 29th is seen."""
        last = self._last_day or (month, day)
        year = 2000 if (2, 29) in (last, (month, day)) else 2001
        try:
            step = (date(year, month, day) - date(year, *last)).days
        except ValueError:  # A damaged date says nothing.
            return self._days_passed
        year_length = date(year, 12, 31).timetuple().tm_yday
        self._days_passed += step - year_length * round(step / year_length)  # across New Year too
        self._last_day = (month, day)
        return self._days_passed


def _fraction(stamp: re.Match[str]) -> str:
    """Return the digits after the seconds."""
    if stamp["number"]:
        return stamp["number"].partition(".")[2]
    return (stamp["point"] or stamp["comma"] or "") + (stamp["micro"] or "")


def _in_seconds(milliseconds: str) -> str:
    padded = milliseconds.zfill(4)
    return f"{padded[:-3]}.{padded[-3:]}"
