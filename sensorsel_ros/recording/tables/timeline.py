"""A table's rows in time: which columns hold the time, and the rows that have one."""

import logging
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.units import UNITS
from sensorsel_ros.recording.tables.cells import Numbers
from sensorsel_ros.recording.tables.clocks import is_clock
from sensorsel_ros.recording.tables.headings import (
    SENSOR_NAMES,
    TARGET_NAMES,
    TIME_NAMES,
    Column,
    named,
)
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.table import Table, is_number
from sensorsel_ros.recording.tables.times import Ambiguity, AmbiguousTimeError, Times

_LOG = logging.getLogger(__name__)
ROLES = ("time", "date", "nanosec")
COUNTERS = ("seq", "sequence", "index", "idx", "id", "n", "no", "nr", "row", "frame", "count", "")
_OF_ROSTOPIC = ("%time", "field.header.stamp")  # It writes nanoseconds, however early the time.
_SPARSE = 50  # steps between rows; a track cannot be followed so, and the unit must be wrong


class Timeline:
    """Iterate over `rows` once, and then take `stamps`. `dt` is None if it is not known."""

    def __init__(self, table: Table, hints: Hints, dt: float | None) -> None:
        self.table, self.hints, self._dt = table, hints, dt
        self.assumed = ""  # what the user must be told
        self._filter, self._filtered = hints.filter(table), 0
        mapped = hints.mapped(table)
        self.mapped = [(role, column) for role, column in mapped if role not in ROLES]
        given = dict(mapped)
        self.time = given.get("time") or self._find_time()
        self.guessed = None if "time" in given or self.time.names_time else self.time
        others = [column for column in table.columns if column.place != self.time.place]
        self._date = given.get("date") or named(others, ["date"])
        self._zone = named(others, ["timezone", "tz"])
        self._lines = array("q")  # of the rows that were kept
        self._series: dict[Column, array[int]] = {}  # each row's sensor or target, numbered
        self._fraction = given.get("nanosec") or self._find_fraction(others)
        if self._fraction and self._fraction.unit not in UNITS["time"]:
            self._fraction = replace(self._fraction, unit="ns")
        cells, unit = table.cells_of(self.time), self.time.unit
        if not unit and self.time.text in _OF_ROSTOPIC and "." not in "".join(cells):
            unit = "ns"
        if not unit and table.source and (unit := table.source.time_unit):
            self.assumed = (
                f"{table.path.name} has no times, so its rounds are taken to come at {unit}. "
                f"If they do not, give the rate, as in {hints.prefix}columns 'time=1[5hz]'."
            )
        try:
            if self._date and (not unit or any(map(is_clock, cells))):
                unit = f"{unit} {self._date.unit}"
            self.times = Times(unit, cells, table.numbers, dt or 1.0)
        except ValueError as error:
            raise table.error(f"{self.time}: {error}, as in {self._example}") from None

    @property
    def free(self) -> list[Column]:
        """The columns that hold no part of the time."""
        parts = (self.time, self._date, self._zone, self._fraction)
        taken = [column.place for column in parts if column]
        return [column for column in self.table.columns if column.place not in taken]

    @property
    def _example(self) -> str:
        return f"{self.hints.prefix}columns time={self.time.place + 1}[ms]"

    def described(self) -> str:
        parts = [self._date if self.times.is_clock else None, self.time, self._fraction]
        columns = " and ".join(str(column) for column in parts if column)
        kept = f" of {len(self.times) + self._filtered}" * bool(self._filtered)
        kind = f"{self.table.source.kind}, " if self.table.source else ""
        return f"{kind}{len(self.times)}{kept} rows; time from {columns} ({self.times.described})"

    def _find_time(self) -> Column:
        table, flag = self.table, f"{self.hints.prefix}columns"

        def runs(column: Column) -> bool:  # A stamp that no driver filled in is all zeros.
            return "header" not in column.key or set(table.cells_of(column)) != {"0"}

        sure = [column for column in table.columns if column.names_time and runs(column)]
        if sure:
            seconds = UNITS["time"]
            return min(sure, key=lambda c: (TIME_NAMES.index(c.key), -seconds.get(c.unit, 1.0)))
        likely = [column for column in table.columns if column.hints_at_time]
        likely = [c for c in likely if c.unit not in ("nanosec", "nsec", "nsecs")] or likely
        if len(likely) > 1:
            names = " or ".join(map(str, likely[:5]))
            raise table.error(f"the time may be {names}; choose, as in {flag} time=COLUMN")
        first = likely or [column for column in table.columns if column.text][:1]
        if not first or first[0].key in COUNTERS:
            example = "time=1,x=2,y=3" if "truth" in flag else "time=1,sensor=2,value=3[mm]"
            raise table.unknown_layout(
                "names no column of times", f"say what the columns hold, as in {flag} {example}"
            )
        return first[0]

    def _find_fraction(self, others: list[Column]) -> Column | None:
        """Return the column that holds the rest of whole seconds, such as `nanosec`."""
        units = UNITS["time"]
        is_whole = not any("." in cell for cell in self.table.cells_of(self.time))
        for column in others if is_whole and units.get(self.time.unit, 1.0) == 1 else ():
            if column.key in ("", self.time.key) and units.get(column.unit, 1.0) < 1:
                cells = [cell for cell in self.table.cells_of(column) if is_number(cell)]
                if all(Numbers().value(cell) * units[column.unit] < 1 for cell in cells):
                    return column
        return None

    def rows(self, owners: Sequence[Column | None] = ()) -> Iterator[tuple[int, list[str]]]:
        """Yield each row that passes the filter and has a time, with its line.

        `owners` are columns that name each row's sensor or target, by which it may be sorted.
        """
        usual = [named(self.free, SENSOR_NAMES), named(self.free, TARGET_NAMES)]
        given = [column for role, column in self.mapped if role in ("sensor", "target")]
        self._series = {column: array("i") for column in (*owners, *given, *usual) if column}
        numbers: dict[str, int] = {}
        for line, row in self.table.rows():
            if self.hints.where and not self._filter(row):
                self._filtered += 1
                continue
            try:
                self._add_time(row)
            except ValueError:
                if not row[0].startswith("#"):
                    self.table.skip(f"line {line}: {row[self.time.place][:40]!r} is no time")
                continue
            self._lines.append(line)
            for column, series in self._series.items():
                series.append(numbers.setdefault(row[column.place], len(numbers)))
            yield line, row

    def _add_time(self, row: list[str]) -> None:
        """Keep a row's time. Raises ValueError if it has none."""
        cell = row[self.time.place]
        if self._zone and is_clock(with_zone := f"{cell} {row[self._zone.place]}"):
            cell = with_zone
        rest = 0.0
        if fraction := self._fraction:
            rest = self.table.numbers.value(row[fraction.place]) * UNITS["time"][fraction.unit]
        if not 0 <= rest < 1:
            raise ValueError(cell)
        self.times.add(cell, round(rest * NANOSECONDS), row[self._date.place] if self._date else "")

    def stamps_so_far(self) -> Array:
        """Return the times of the rows that were read, in nanoseconds, and warn of nothing."""
        try:
            return self.times.stamps([np.array(series) for series in self._series.values()])
        except AmbiguousTimeError as error:
            raise self.table.error(self._in_words(error.ambiguity)) from None

    def _in_words(self, ambiguity: Ambiguity) -> str:
        text = f"line {self._lines[ambiguity.row]}: {ambiguity.problem}; {ambiguity.mend}"
        if not ambiguity.unit:
            return text
        role = f"time={self.time.place + 1}[{ambiguity.unit}]"
        return f"{text}, as in {self.hints.prefix}columns '{role}'"

    def stamps(self) -> Array:
        """Finish reading: report what is amiss, and return the rows' times in nanoseconds."""
        table, flag = self.table, f"{self.hints.prefix}columns"
        if self._filtered and not len(self.times):
            raise table.error(f"no row meets {self.hints.prefix}where {self.hints.where}")
        table.finish(len(self.times))
        if self.assumed:
            _LOG.warning("%s", self.assumed)
        if self.guessed:
            _LOG.warning(
                "%s: %s was taken for the time; if it is not, give %s time=COLUMN",
                *(table.path, self.time, flag),
            )
        stamps = self.stamps_so_far()
        for ambiguity in self.times.ambiguities:
            _LOG.warning("%s: %s", table.path, self._in_words(ambiguity))
        return stamps

    def check_pace(self, stamps: Array) -> None:
        """Refuse times that cannot be in the unit that was assumed, and warn of odd ones."""
        gaps = np.diff(np.unique(stamps)) / NANOSECONDS
        if self._dt is None or len(gaps) < 3:
            return
        usual, mend = float(np.median(gaps)), f"give the unit, as in {self._example}"
        if usual > _SPARSE * self._dt:
            problem = f"rows are {usual:g} s apart, and a step is {self._dt:g} s"
            if not self.times.unit and not self.times.is_clock:
                raise self.table.error(f"if {self.time} is in seconds, {problem}; {mend}")
            _LOG.warning("%s: %s; check motion.dt", self.table.path, problem)
        elif gaps.sum() < self._dt:
            _LOG.warning("%s: all rows fall within one step; %s", self.table.path, mend)


def shifts_that_join(timelines: Sequence[Timeline], stamps: Sequence[Array]) -> list[int]:
    """Return what to add to each of a folder's files, so that it overlaps the longest in time.

    That is 0 unless the file's day, or its order of day and month, is open.
    """
    spans = [(int(part.min()), int(part.max())) if len(part) else (0, 0) for part in stamps]
    start, end = max(spans, key=lambda span: span[1] - span[0])
    shifts = []
    for timeline, (first, last) in zip(timelines, spans, strict=True):
        shift = timeline.times.open_shift((start + end - first - last) // 2)
        is_apart = first > end or last < start
        is_joined = first + shift <= end and last + shift >= start
        shifts.append(shift if is_apart and is_joined else 0)
    return shifts
