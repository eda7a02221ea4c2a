"""Serial lines that no reader knows, read by the user's template."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.recording.tables.headings import SENSOR_NAMES, TARGET_NAMES
from sensorsel_ros.recording.tables.sources.logger_times import (
    LoggerTimes,
    end_of_stamp,
    without_colours,
)
from sensorsel_ros.recording.tables.sources.serial import Line, serial_source
from sensorsel_ros.recording.tables.sources.source import Rows, Source
from sensorsel_ros.recording.tables.sources.template import Field, Match, Template

EXAMPLE = "'AT+RANGE=tid:{tag},range:({range[cm]...})'"

_LOG = logging.getLogger(__name__)
_LONGEST_LINE = 4096  # characters; a longer one is a burst of noise
_SAMPLED = 200  # lines, which show how long a list is
_STEADY = 0.9  # of the lines. If so many have lists of one length, the others have lost a comma.
_NO_READING = (0.0, -1.0)  # what firmwares print for an anchor that did not answer


def template_source(
    path: Path, text: Callable[[], Iterator[str]], template: str, flag: str, *, is_rate_given: bool
) -> Source:
    """Return a row for each fit of the template, or for each item of its lists."""
    try:
        reader = _Reader(path, text, Template(template), flag)
    except ValueError as error:
        raise InputError(f"{path}: {flag} {error}, as in {EXAMPLE}") from None
    reader.check_fit()
    kind = f"lines that fit {flag}"
    if not reader.has_own_time:
        source = serial_source(reader.lines, reader.header, kind, is_rate_given=is_rate_given)
        return replace(source, rows=reader.reporting(source.rows))

    def rows() -> Rows:
        yield 0, reader.header
        yield from ((line.number, row) for line in reader.lines() for row in line.rows)

    return Source(reader.reporting(rows), kind)


class _Reader:
    """Turns one file's lines into rows, and notes those that do not fit."""

    def __init__(
        self, path: Path, text: Callable[[], Iterator[str]], template: Template, flag: str
    ) -> None:
        """Raises ValueError if the template leaves open whose the values of a list are."""
        self._path = path
        self._text = text
        self._template = template
        self._flag = flag
        fields = template.fields
        self._times = [one.is_time for one in fields]
        self._values = [place for place, one in enumerate(fields) if one.is_value]
        self._may_be_silent = [one.is_range_or_rssi and one.is_value for one in fields]
        self._labels = [
            one
            for one in fields
            if one.column.key in (*SENSOR_NAMES, *TARGET_NAMES) and one not in template.repeated
        ]
        self.has_own_time = any(self._times)
        listed = [one for one in fields if one in template.repeated]
        names_sensor = any(one.column.key in SENSOR_NAMES for one in listed)
        names_sensor |= any(one.column.key in ("sensor", "anchor") for one in fields)
        self._is_by_place = bool(listed) and not names_sensor
        if self._is_by_place and (unknown := [one for one in listed if not one.is_value]):
            raise ValueError(
                f"does not say what the list {unknown[0].name} holds; call it sensor, range, rssi "
                "or value, or skip it with {}"
            )
        self.header = [one.heading for one in fields]
        self.header += ["sensor"] if self._is_by_place else []
        self._length = 0  # of the lists, if it is steady and a sensor is known by its place
        self._unfit = 0
        self._first_unfit = ""

    def check_fit(self) -> None:
        """Raise InputError if no line fits with a reading. Also note how long the lists are."""
        fits = (self._matches(line) for _, line in self._numbered())
        sample = [matches[0] for matches in islice(filter(None, fits), _SAMPLED)]
        if not sample:
            head = [line for _, line in islice(self._numbered(), _SAMPLED)]
            usual = sorted(head, key=len)[len(head) // 2].strip() if head else ""
            raise InputError(
                f"{self._path}: no line fits {self._flag}; copy a line, and put a name in braces "
                f"for each value and {{}} for whatever else varies, as in {EXAMPLE}. "
                f"Its lines are like {usual[:200]!r}"
            )
        length, count = Counter(map(_length, sample)).most_common(1)[0]
        if self._is_by_place and count >= _STEADY * len(sample):
            self._length = length
        if not any(line.rows for line in self.lines()):
            raise InputError(
                f"{self._path}: the lines that fit {self._flag} hold no reading, as a range of 0 "
                "counts as none; check that the fields are in their right places"
            )

    def reporting(self, rows: Callable[[], Rows]) -> Callable[[], Rows]:
        """Return `rows` with a warning of the lines that did not fit, once all are read."""

        def reported() -> Rows:
            yield from rows()
            if self._unfit:
                _LOG.warning(
                    "%s: skipped lines that do not fit %s: %d, such as %s",
                    *(self._path, self._flag, self._unfit, self._first_unfit),
                )

        return reported

    def lines(self) -> Iterator[Line]:
        """A round ends where a tag, or a sensor of a tag, comes again."""
        times = LoggerTimes()
        rounds = 0
        heard: set[tuple[str, ...]] = set()
        self._unfit = 0
        for number, line in self._numbered():
            matches = self._matches(line)
            if not matches or not all(self._is_whole(match, line) for match in matches):
                if not self._unfit:
                    self._first_unfit = f"line {number}: {line.strip()[:80]!r}"
                self._unfit += 1
                continue
            first = matches[0]
            labels = {tuple(match.texts[one][0] for one in self._labels) for match in matches}
            if heard & labels:
                rounds += 1
                heard.clear()
            heard |= labels
            time = times.find(line[: first.start]) or times.find_stamp(line[: first.first_field])
            rows = [row for match in matches for row in self._rows(match, times)]
            yield Line(number, time, rounds, rows)

    def _numbered(self) -> Iterator[tuple[int, str]]:
        lines = enumerate(map(without_colours, self._text()), 1)
        return ((number, line) for number, line in lines if line.strip())

    def _matches(self, line: str) -> list[Match]:
        """Return each fit in a line. A logger's 10:00:01 is no fit for {sensor}:{range}."""
        if len(line) > _LONGEST_LINE:
            return []
        match = self._template.search(line)
        if match and not self.has_own_time and match.first_field < (end := end_of_stamp(line)):
            match = self._template.search(line, end) or match
        matches = []
        while match:
            matches.append(match)
            match = self._template.search(line, match.end)
        return matches

    def _is_whole(self, match: Match, line: str) -> bool:
        """Tell whether a fit's lists are of one length, and the file does not end within it."""
        lengths = {len(match.texts[one]) for one in self._template.repeated}
        if self._length:
            lengths.add(self._length)
        is_cut = self._template.ends_with_field and match.end == len(line)
        return len(lengths) < 2 and not is_cut

    def _rows(self, match: Match, times: LoggerTimes) -> Iterator[list[str]]:
        """Yield a row for each item of the lists, unless it holds no reading."""
        for item in range(_length(match)):
            row = []
            for place, (one, texts) in enumerate(match.texts.items()):
                cell = _decimal(one, texts[item if len(texts) > 1 else 0])
                if self._times[place]:
                    cell = times.find_stamp(cell) or cell
                elif self._may_be_silent[place] and _is_no_reading(cell):
                    cell = ""
                row.append(cell)
            if not self._values or any(row[place] for place in self._values):
                yield [*row, str(item)] if self._is_by_place else row


def _length(match: Match) -> int:
    return max(map(len, match.texts.values()))


def _decimal(one: Field, text: str) -> str:
    """Return a hexadecimal field in decimal. A value of ffff or ffffffff is -1."""
    if not (one.is_hexadecimal and text):
        return text
    is_all_ones = text.lower().removeprefix("0x") in ("ffff", "ffffffff")
    return "-1" if is_all_ones and one.is_value else str(int(text, 16))


def _is_no_reading(cell: str) -> bool:
    try:
        return float(cell) in _NO_READING
    except ValueError:  # a word such as null
        return True
