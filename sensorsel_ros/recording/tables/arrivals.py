"""Times of arrival that are written as dates or times of day."""

from array import array

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.kinds.arrival import CYCLE, later_by
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.recording.tables.cells import EMPTY
from sensorsel_ros.recording.tables.clocks import is_clock
from sensorsel_ros.recording.tables.headings import Column
from sensorsel_ros.recording.tables.timeline import Timeline
from sensorsel_ros.recording.tables.times import AmbiguousTimeError, Times


class ClockArrivals:
    """Collects the arrivals of one file, as their dates and zones are settled only at its end.

    All columns of arrivals are read as one clock, so that they pass midnight together.
    """

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._is_clock: dict[Column, bool] = {}
        self._times: Times | None = None  # of any columns besides that of the rows' times
        self._readings = array("q")  # the number of each arrival's reading
        self._rows = array("q")  # its row if that row's time is the arrival, else -1
        self._rests = array("d")  # seconds, from the digits beyond the nanoseconds

    def holds(self, column: Column) -> bool:
        """Tell whether a column's arrivals are for this class, or are plain counts."""
        if column not in self._is_clock:
            cells = self._timeline.table.cells_of(column)
            is_clocks = 2 * sum(map(is_clock, cells)) > len(cells)
            self._is_clock[column] = is_clocks or column.place == self._timeline.time.place
        return self._is_clock[column]

    def add(self, reading: int, row_number: int, line: int, column: Column, cell: str) -> bool:
        """Note the arrival of a reading. Returns False if the cell holds none."""
        table = self._timeline.table
        is_rows_time = column.place == self._timeline.time.place
        if cell.lower() in EMPTY:
            return False
        if not is_rows_time:
            if self._times is None:
                self._times = Times(column.unit, table.cells_of(column), table.numbers, 1.0)
            try:
                self._times.add(cell)
            except ValueError:
                table.skip(f"line {line}: {cell[:40]!r} is no time")
                return False
        self._readings.append(reading)
        self._rows.append(row_number if is_rows_time else -1)
        self._rests.append(self._timeline.times.rest(cell))
        return True

    def fill(self, values: "array[float]", width: int, stamps: Array) -> None:
        """Put seconds modulo `CYCLE` into the readings' values, of which each has `width`."""
        rows = np.array(self._rows, dtype=int)
        nanoseconds = stamps[rows]
        if self._times is not None:
            try:
                nanoseconds[rows < 0] = self._times.stamps()
            except AmbiguousTimeError as error:
                mend = error.ambiguity.mend
                raise self._timeline.table.error(f"among the arrivals, {error}; {mend}") from None
        cycle = CYCLE * NANOSECONDS
        seconds = ((nanoseconds + cycle // 2) % cycle - cycle // 2) / NANOSECONDS + self._rests
        for reading, value in zip(self._readings, seconds.tolist(), strict=True):
            values[reading * width] = value

    def shift(self, values: "array[float]", width: int, nanoseconds: int) -> None:
        """Move the arrivals that were filled in, as the file's times have been moved."""
        seconds = nanoseconds % (CYCLE * NANOSECONDS) / NANOSECONDS
        for reading in self._readings:
            values[reading * width] = later_by(values[reading * width], -seconds)
