"""Read a serial log of any format by the user's template, which `--line` gives."""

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
_SAMPLED_LINES = 200  # which show how long a list is
# If this share of the lines have lists of one length, the others have lost a comma.
_FIXED_LENGTH_SHARE = 0.9
_NO_READING = (0.0, -1.0)  # what firmwares print for an anchor that did not answer


def template_source(
    path: Path, text: Callable[[], Iterator[str]], template: str, flag: str, *, is_rate_given: bool
) -> Source:
    """Return a row for each match of the template, or for each item of its lists."""
    try:
        reader = _TemplateReader(path, text, Template(template), flag)
    except ValueError as error:
        raise InputError(f"{path}: {flag} {error}, as in {EXAMPLE}") from None
    reader.check_fit()
    kind = f"lines that fit {flag}"
    if not reader.has_time_field:
        source = serial_source(reader.lines, reader.header, kind, is_rate_given=is_rate_given)
        return replace(source, rows=reader.with_warning(source.rows))

    def rows() -> Rows:
        yield 0, reader.header
        yield from ((line.number, row) for line in reader.lines() for row in line.rows)

    return Source(reader.with_warning(rows), kind)


class _TemplateReader:
    """Turns one file's lines into rows, and notes those that do not fit."""

    def __init__(
        self, path: Path, text: Callable[[], Iterator[str]], template: Template, flag: str
    ) -> None:
        """Raises ValueError if the template has a list that is neither of sensors nor of values."""
        self._path = path
        self._text = text
        self._template = template
        self._flag = flag
        fields = template.fields
        self._is_time = [field.is_time for field in fields]
        self._value_indices = [index for index, field in enumerate(fields) if field.is_value]
        self._may_be_no_reading = [field.is_range_or_rssi and field.is_value for field in fields]
        self._label_fields = [
            field
            for field in fields
            if field.column.key in (*SENSOR_NAMES, *TARGET_NAMES) and field not in template.repeated
        ]
        self.has_time_field = any(self._is_time)
        listed = [field for field in fields if field in template.repeated]
        names_sensor = any(field.column.key in SENSOR_NAMES for field in listed)
        names_sensor |= any(field.column.key in ("sensor", "anchor") for field in fields)
        # Without a field for the sensor, the first value of a list is sensor 0's, and so on.
        self._sensor_is_list_index = bool(listed) and not names_sensor
        unknown = [field for field in listed if not field.is_value]
        if self._sensor_is_list_index and unknown:
            raise ValueError(
                f"does not say what the list {unknown[0].name} holds; call it sensor, range, rssi "
                "or value, or skip it with {}"
            )
        self.header = [field.heading for field in fields]
        if self._sensor_is_list_index:
            self.header.append("sensor")
        self._fixed_length = 0  # that all lists must have, if an index in them names the sensor
        self._skipped_count = 0
        self._first_skipped = ""

    def check_fit(self) -> None:
        """Raise InputError if no line fits with a reading. Also note how long the lists are."""
        line_matches = (self._matches(line) for _, line in self._numbered_lines())
        sample = [matches[0] for matches in islice(filter(None, line_matches), _SAMPLED_LINES)]
        if not sample:
            head = [line for _, line in islice(self._numbered_lines(), _SAMPLED_LINES)]
            typical = sorted(head, key=len)[len(head) // 2].strip() if head else ""
            raise InputError(
                f"{self._path}: no line fits {self._flag}; copy a line, and put a name in braces "
                f"for each value and {{}} for whatever else varies, as in {EXAMPLE}. "
                f"Its lines are like {typical[:200]!r}"
            )
        length, count = Counter(map(_list_length, sample)).most_common(1)[0]
        if self._sensor_is_list_index and count >= _FIXED_LENGTH_SHARE * len(sample):
            self._fixed_length = length
        if not any(line.rows for line in self.lines()):
            raise InputError(
                f"{self._path}: the lines that fit {self._flag} hold no reading, as a range of 0 "
                "counts as none; check that the fields are in their right places"
            )

    def with_warning(self, rows: Callable[[], Rows]) -> Callable[[], Rows]:
        """Return `rows` with a warning of the lines that did not fit, once all are read."""

        def reported() -> Rows:
            yield from rows()
            if self._skipped_count:
                _LOG.warning(
                    "%s: skipped lines that do not fit %s: %d, such as %s",
                    self._path,
                    self._flag,
                    self._skipped_count,
                    self._first_skipped,
                )

        return reported

    def lines(self) -> Iterator[Line]:
        """Yield the matching lines. A round ends where a tag, or a sensor of a tag, comes again."""
        times = LoggerTimes()
        round_index = 0
        seen: set[tuple[str, ...]] = set()
        self._skipped_count = 0
        for number, line in self._numbered_lines():
            matches = self._matches(line)
            if not matches or not all(self._is_whole(match, line) for match in matches):
                if not self._skipped_count:
                    self._first_skipped = f"line {number}: {line.strip()[:80]!r}"
                self._skipped_count += 1
                continue
            first = matches[0]
            labels = {
                tuple(match.texts[field][0] for field in self._label_fields) for match in matches
            }
            if seen & labels:
                round_index += 1
                seen.clear()
            seen |= labels
            time = times.find(line[: first.start]) or times.find_stamp(line[: first.first_field])
            rows = [row for match in matches for row in self._rows(match, times)]
            yield Line(number, time, round_index, rows)

    def _numbered_lines(self) -> Iterator[tuple[int, str]]:
        lines = enumerate(map(without_colours, self._text()), 1)
        return ((number, line) for number, line in lines if line.strip())

    def _matches(self, line: str) -> list[Match]:
        """Return each match in a line. A logger's 10:00:01 does not match {sensor}:{range}."""
        if len(line) > _LONGEST_LINE:
            return []
        match = self._template.search(line)
        if match and not self.has_time_field:
            stamp_end = end_of_stamp(line)
            if match.first_field < stamp_end:
                match = self._template.search(line, stamp_end) or match
        matches = []
        while match:
            matches.append(match)
            match = self._template.search(line, match.end)
        return matches

    def _is_whole(self, match: Match, line: str) -> bool:
        """Tell whether a match's lists are of one length, and the file does not end within it."""
        lengths = {len(match.texts[field]) for field in self._template.repeated}
        if self._fixed_length:
            lengths.add(self._fixed_length)
        is_cut = self._template.ends_with_field and match.end == len(line)
        return len(lengths) < 2 and not is_cut

    def _rows(self, match: Match, times: LoggerTimes) -> Iterator[list[str]]:
        """Yield a row for each item of the lists, unless it holds no reading."""
        for item in range(_list_length(match)):
            row = []
            for index, (field, texts) in enumerate(match.texts.items()):
                text = texts[item] if len(texts) > 1 else texts[0]
                cell = _as_decimal(field, text)
                if self._is_time[index]:
                    cell = times.find_stamp(cell) or cell
                elif self._may_be_no_reading[index] and _is_no_reading(cell):
                    cell = ""
                row.append(cell)
            if not self._value_indices or any(row[index] for index in self._value_indices):
                yield [*row, str(item)] if self._sensor_is_list_index else row


def _list_length(match: Match) -> int:
    return max(map(len, match.texts.values()))


def _as_decimal(field: Field, text: str) -> str:
    """Return a hexadecimal field in decimal. A value of ffff or ffffffff is -1."""
    if not (field.is_hexadecimal and text):
        return text
    is_all_ones = text.lower().removeprefix("0x") in ("ffff", "ffffffff")
    return "-1" if is_all_ones and field.is_value else str(int(text, 16))


def _is_no_reading(cell: str) -> bool:
    try:
        return float(cell) in _NO_READING
    except ValueError:  # a word such as null
        return True
