"""Times of arrival that are written as dates or times of day."""

from array import array

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.kinds.arrival import CYCLE, cyclic_difference
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.recording.tables.cells import EMPTY
from sensorsel_ros.recording.tables.clocks import is_clock
from sensorsel_ros.recording.tables.headings import Column
from sensorsel_ros.recording.tables.timeline import Timeline
from sensorsel_ros.recording.tables.times import AmbiguousTimeError, Times


class ClockArrivals:
    """Collects one file's times of arrival, whose dates and zones are known only at its end.

    All columns of arrivals are read as one clock, so that they pass midnight together.
    """

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._is_clock: dict[Column, bool] = {}
        self._times: Times | None = None  # of any columns besides that of the rows' times
        self._readings = array("q")  # the index of each arrival's reading
        self._rows = array("q")  # its row if the column of times holds the arrival, else -1
        self._remainders = array("d")  # seconds, from the digits beyond the nanoseconds

    def is_clock_column(self, column: Column) -> bool:
        """Tell whether a column's arrivals belong in this class, and are not plain numbers."""
        if column not in self._is_clock:
            cells = self._timeline.table.cells_of(column)
            is_mostly_clocks = 2 * sum(map(is_clock, cells)) > len(cells)
            self._is_clock[column] = is_mostly_clocks or column.place == self._timeline.time.place
        return self._is_clock[column]

    def add(self, reading: int, row_number: int, line: int, column: Column, cell: str) -> bool:
        """Note the arrival of a reading. Returns False if the cell holds none."""
        table = self._timeline.table
        is_time_column = column.place == self._timeline.time.place
        if cell.lower() in EMPTY:
            return False
        if not is_time_column:
            if self._times is None:
                self._times = Times(column.unit, table.cells_of(column), table.numbers, 1.0)
            try:
                self._times.add(cell)
            except ValueError:
                table.skip(f"line {line}: {cell[:40]!r} is no time")
                return False
        self._readings.append(reading)
        self._rows.append(row_number if is_time_column else -1)
        self._remainders.append(self._timeline.times.remainder(cell))
        return True

    def fill(self, values: "array[float]", width: int, stamps: Array) -> None:
        """Write each arrival into its reading's first value, in seconds within half a `CYCLE` of 0.

        `values` is flat, with `width` numbers for each reading. `stamps` (R,) are the rows' times.
        """
        rows = np.array(self._rows, dtype=int)
        nanoseconds = stamps[rows]
        if self._times is not None:
            try:
                nanoseconds[rows < 0] = self._times.stamps()
            except AmbiguousTimeError as error:
                remedy = error.ambiguity.remedy
                raise self._timeline.table.error(f"among the arrivals, {error}; {remedy}") from None
        cycle = CYCLE * NANOSECONDS
        wrapped = (nanoseconds + cycle // 2) % cycle - cycle // 2
        seconds = wrapped / NANOSECONDS + self._remainders
        for reading, value in zip(self._readings, seconds.tolist(), strict=True):
            values[reading * width] = value

    def shift(self, values: "array[float]", width: int, nanoseconds: int) -> None:
        """Shift the arrivals that `fill` wrote, as the file's stamps have been shifted."""
        seconds = nanoseconds % (CYCLE * NANOSECONDS) / NANOSECONDS
        for reading in self._readings:
            values[reading * width] = cyclic_difference(values[reading * width], -seconds)
