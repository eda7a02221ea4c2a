"""Find the columns of a table that hold its time, and read each row's stamp from them."""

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
COUNTERS = ("seq", "sequence", "index", "idx", "id", "n", "no", "nr", "row", "frame", "count", "")
"""Names of a column that only counts the rows, and so is never guessed to be the time."""

_TIME_ROLES = ("time", "date", "nanosec")
_ROSTOPIC_TIMES = ("%time", "field.header.stamp")  # `rostopic echo -p` writes nanoseconds there.
_MAX_ROW_SPACING = 50  # steps; no track can be followed on sparser rows, so the unit must be wrong


class Timeline:
    """A table's rows with their times. Iterate over `rows` once, and then call `stamps`.

    `time` is the column of times, and `guessed` the same column if its heading does not plainly say
    so. `mapped` holds the other roles of `--columns`, and `assumed` any warning of an assumed rate.
    """

    def __init__(self, table: Table, hints: Hints, dt: float | None) -> None:
        """`dt` is a step in seconds, or None if that is not known."""
        self.table = table
        self.hints = hints
        self._dt = dt
        self.assumed = ""
        self._filter = hints.filter(table)
        self._filtered_count = 0  # rows that `--where` dropped
        self._lines = array("q")  # of the rows that were kept
        self._series: dict[Column, array[int]] = {}  # each row's sensor or target, numbered

        mapped = hints.mapped(table)
        self.mapped = [(role, column) for role, column in mapped if role not in _TIME_ROLES]
        by_role = dict(mapped)
        self.time = by_role.get("time") or self._find_time()
        self.guessed = None if "time" in by_role or self.time.names_time else self.time
        others = [column for column in table.columns if column.place != self.time.place]
        self._date = by_role.get("date") or named(others, ["date"])
        self._zone = named(others, ["timezone", "tz"])
        self._fraction = by_role.get("nanosec") or self._find_fraction(others)
        if self._fraction and self._fraction.unit not in UNITS["time"]:
            self._fraction = replace(self._fraction, unit="ns")

        cells = table.cells_of(self.time)
        unit = self.time.unit
        if not unit and self.time.text in _ROSTOPIC_TIMES and "." not in "".join(cells):
            unit = "ns"
        if not unit and table.source and table.source.time_unit:
            unit = table.source.time_unit
            self.assumed = (
                f"{table.path.name} has no times, so its rounds are taken to come at {unit}. "
                f"If they do not, give the rate, as in {hints.prefix}columns 'time=1[5hz]'."
            )
        if self._date and (not unit or any(map(is_clock, cells))):
            unit = f"{unit} {self._date.unit}"  # which may give the order of day and month
        try:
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
        """Say for the user how many rows were read, and how their times were."""
        parts = [self._date if self.times.is_clock else None, self.time, self._fraction]
        columns = " and ".join(str(column) for column in parts if column)
        count = len(self.times)
        of_total = f" of {count + self._filtered_count}" if self._filtered_count else ""
        kind = f"{self.table.source.kind}, " if self.table.source else ""
        return f"{kind}{count}{of_total} rows; time from {columns} ({self.times.described})"

    def _find_time(self) -> Column:
        """Return the column that is named as a time, or one that mentions time, or the first."""
        table = self.table
        flag = f"{self.hints.prefix}columns"

        def is_unset_stamp(column: Column) -> bool:  # No driver filled in the header's stamp.
            return "header" in column.key and set(table.cells_of(column)) == {"0"}

        def preference(column: Column) -> tuple[int, float]:  # Of sec and nanosec, sec wins.
            return TIME_NAMES.index(column.key), -UNITS["time"].get(column.unit, 1.0)

        certain = [
            column for column in table.columns if column.names_time and not is_unset_stamp(column)
        ]
        if certain:
            return min(certain, key=preference)
        likely = [column for column in table.columns if column.mentions_time]
        coarse = [column for column in likely if column.unit not in ("nanosec", "nsec", "nsecs")]
        likely = coarse or likely
        if len(likely) > 1:
            names = " or ".join(map(str, likely[:5]))
            raise table.error(f"the time may be {names}; choose, as in {flag} time=COLUMN")
        candidates = likely or [column for column in table.columns if column.text]
        if not candidates or candidates[0].key in COUNTERS:
            example = "time=1,x=2,y=3" if "truth" in flag else "time=1,sensor=2,value=3[mm]"
            raise table.unknown_layout(
                "names no column of times", f"say what the columns hold, as in {flag} {example}"
            )
        return candidates[0]

    def _find_fraction(self, others: list[Column]) -> Column | None:
        """Return the column, such as `nanosec`, that adds a fraction to a time in whole seconds."""
        units = UNITS["time"]
        has_decimals = any("." in cell for cell in self.table.cells_of(self.time))
        if has_decimals or units.get(self.time.unit, 1.0) != 1:
            return None
        for column in others:
            if column.key in ("", self.time.key) and units.get(column.unit, 1.0) < 1:
                cells = [cell for cell in self.table.cells_of(column) if is_number(cell)]
                if all(Numbers().value(cell) * units[column.unit] < 1 for cell in cells):
                    return column
        return None

    def rows(self, name_columns: Sequence[Column | None] = ()) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and cells of each row that passes the filter and has a time.

        `name_columns` are columns that name each row's sensor or target, by which it may be sorted.
        """
        by_flag = [column for role, column in self.mapped if role in ("sensor", "target")]
        by_heading = [named(self.free, SENSOR_NAMES), named(self.free, TARGET_NAMES)]
        candidates = (*name_columns, *by_flag, *by_heading)
        self._series = {column: array("i") for column in candidates if column}
        name_indices: dict[str, int] = {}
        for line, row in self.table.rows():
            if self.hints.where and not self._filter(row):
                self._filtered_count += 1
                continue
            try:
                self._add_time(row)
            except ValueError:
                if not row[0].startswith("#"):
                    self.table.skip(f"line {line}: {row[self.time.place][:40]!r} is no time")
                continue
            self._lines.append(line)
            for column, series in self._series.items():
                index = name_indices.setdefault(row[column.place], len(name_indices))
                series.append(index)
            yield line, row

    def _add_time(self, row: list[str]) -> None:
        """Keep a row's time. Raises ValueError if it has none."""
        cell = row[self.time.place]
        if self._zone:
            with_zone = f"{cell} {row[self._zone.place]}"
            if is_clock(with_zone):
                cell = with_zone
        fraction = 0.0  # seconds
        if self._fraction:
            count = self.table.numbers.value(row[self._fraction.place])
            fraction = count * UNITS["time"][self._fraction.unit]
        if not 0 <= fraction < 1:
            raise ValueError(cell)
        date = row[self._date.place] if self._date else ""
        self.times.add(cell, round(fraction * NANOSECONDS), date)

    def stamps_so_far(self) -> Array:
        """Return the times of the rows that were read, in nanoseconds, and warn of nothing."""
        try:
            return self.times.stamps([np.array(series) for series in self._series.values()])
        except AmbiguousTimeError as error:
            raise self.table.error(self._ambiguity_message(error.ambiguity)) from None

    def _ambiguity_message(self, ambiguity: Ambiguity) -> str:
        text = f"line {self._lines[ambiguity.row]}: {ambiguity.problem}; {ambiguity.remedy}"
        if not ambiguity.unit:
            return text
        role = f"time={self.time.place + 1}[{ambiguity.unit}]"
        return f"{text}, as in {self.hints.prefix}columns '{role}'"

    def stamps(self) -> Array:
        """Finish reading: report any problems, and return the rows' times (R,) in nanoseconds."""
        table = self.table
        flag = f"{self.hints.prefix}columns"
        if self._filtered_count and not len(self.times):
            raise table.error(f"no row meets {self.hints.prefix}where {self.hints.where}")
        table.finish(len(self.times))
        if self.assumed:
            _LOG.warning("%s", self.assumed)
        if self.guessed:
            _LOG.warning(
                "%s: %s was taken for the time; if it is not, give %s time=COLUMN",
                table.path,
                self.time,
                flag,
            )
        stamps = self.stamps_so_far()
        for ambiguity in self.times.ambiguities:
            _LOG.warning("%s: %s", table.path, self._ambiguity_message(ambiguity))
        return stamps

    def check_spacing(self, stamps: Array) -> None:
        """Refuse times that cannot be in the unit that was assumed, and warn of odd ones."""
        gaps = np.diff(np.unique(stamps)) / NANOSECONDS
        if self._dt is None or len(gaps) < 3:  # The median of fewer says little.
            return
        spacing = float(np.median(gaps))
        remedy = f"give the unit, as in {self._example}"
        if spacing > _MAX_ROW_SPACING * self._dt:
            problem = f"rows are {spacing:g} s apart, and a step is {self._dt:g} s"
            if not self.times.unit and not self.times.is_clock:
                raise self.table.error(f"if {self.time} is in seconds, {problem}; {remedy}")
            _LOG.warning("%s: %s; check motion.dt", self.table.path, problem)
        elif gaps.sum() < self._dt:
            _LOG.warning("%s: all rows fall within one step; %s", self.table.path, remedy)


def aligning_shifts(timelines: Sequence[Timeline], stamps: Sequence[Array]) -> list[int]:
    """Return the nanoseconds to add to each file's stamps, so that it overlaps the longest file.

    That is 0 unless the file has no date, or its day and month could be swapped.
    """
    spans = [(int(part.min()), int(part.max())) if len(part) else (0, 0) for part in stamps]
    start, end = max(spans, key=lambda span: span[1] - span[0])
    shifts = []
    for timeline, (first, last) in zip(timelines, spans, strict=True):
        between_middles = (start + end - first - last) // 2
        shift = timeline.times.nearest_allowed_shift(between_middles)
        is_apart = first > end or last < start
        overlaps_after_shift = first + shift <= end and last + shift >= start
        shifts.append(shift if is_apart and overlaps_after_shift else 0)
    return shifts
