"""A CSV file with a column of times, as a spreadsheet or a logger saved it."""

import csv
import logging
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from math import nan
from pathlib import Path

import numpy as np

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.errors import InputError, listing
from sensorsel_ros.recording.tables.cells import Numbers, Times
from sensorsel_ros.recording.truth import Path3
from sensorsel_ros.scenario.text import open_text

_LOG = logging.getLogger(__name__)
_TIME = ("time", "timestamp", "stamp", "datetime", "t", "%time", "seconds", "date")
_UNIT = re.compile(r"\s*[(\[]\s*([^\d)\]]*?)\s*[)\]]$|_(s|sec|ms|us|ns)$")
_HEADER_WITHIN = 50  # lines


def name_and_unit(cell: str) -> tuple[str, str]:
    """Split a heading such as `Time (ms)`, in lower case."""
    cell = cell.strip("# ").casefold()
    unit = _UNIT.search(cell)
    return (cell[: unit.start()], unit[1] or unit[2] or "") if unit else (cell, "")


def heading_key(cell: str) -> str:
    """Reduce a heading to what tells it from others: `Sensor ID` is `sensorid`."""
    return re.sub(r"[\s_-]", "", name_and_unit(cell)[0])


def _split(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    for row in csv.reader(
        (line.replace("\0", "") for line in lines), delimiter=separator, skipinitialspace=True
    ):
        yield [cell.strip().strip("\ufeff\u200b\x1a") for cell in row]


class Table:
    """A CSV file, from the first line that `is_header` accepts, whatever its separator."""

    def __init__(self, path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> None:
        self.path = path
        self.numbers = Numbers()
        self._problems: list[str] = []
        self._skipped = 0
        with open_text(path) as file:
            self._encoding = file.encoding
            head = [line[:100_000] for line in islice(file, _HEADER_WITHIN)]
        candidates = [
            (number, separator, next(_split(iter([line]), separator), []))
            for number, line in enumerate(head)
            for separator in ",;\t| "
        ]
        for number, separator, cells in candidates:
            below = [c for n, s, c in candidates if n > number and s == separator and any(c)]
            is_alike = any(len(row) > 1 for row in below) or not below
            is_title = separator == " " and not any(len(row) == len(cells) for row in below)
            if sum(map(bool, cells)) > 1 and is_alike and not is_title and is_header(cells):
                self._start, self._separator, self.header = number + 1, separator, cells
                break
        else:
            found = max((c for _, s, c in candidates if s != " "), key=len, default=[])
            shown = listing((repr(cell[:40]) for cell in found), 40) or "nothing"
            raise InputError(f"{path}: no header names {wanted}. Found {shown}")
        self.keys = [heading_key(cell) for cell in self.header]
        first = next(column for column, cell in enumerate(self.header) if cell)
        self.time_column = next((self.keys.index(key) for key in _TIME if key in self.keys), first)
        has_date = "date" in self.keys and self.keys[self.time_column] != "date"
        self.date_column = self.keys.index("date") if has_date else None
        self._times = Times(name_and_unit(self.header[self.time_column])[1], self.numbers)
        self._days, self._stamps = array("i"), array("q")

    @staticmethod
    def has_time(cells: list[str]) -> bool:
        """Tell whether a row names a column of times."""
        return any(heading_key(cell) in _TIME for cell in cells)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row that has a time, with its line. `stamps` then holds those times."""
        width = len(self.header)
        with self.path.open(encoding=self._encoding, errors="replace") as file:
            rows = _split(islice(file, self._start, None), self._separator)
            try:
                for line, row in enumerate(rows, self._start + 1):
                    if not any(row) or row[0].startswith("#") or row == self.header:
                        continue
                    if any(row[width:]):
                        raise InputError(
                            f"{self.path}: line {line} has more cells than the header; "
                            "with decimal commas, separate the cells by semicolons"
                        )
                    row += [""] * (width - len(row))
                    if self._read_time(line, row):
                        yield line, row
            except csv.Error as error:
                raise InputError(f"{self.path}: {error}; check for an unclosed quote") from None

    def _read_time(self, line: int, row: list[str]) -> bool:
        cell = row[self.time_column]
        if self.date_column is not None and ":" in cell:
            cell = f"{row[self.date_column]} {cell}"
        try:
            day, stamp = self._times.read(cell)
        except ValueError:
            self._skip(line, cell, "time")
            return False
        self._days.append(day)
        self._stamps.append(stamp)
        return True

    def values(self, line: int, row: list[str], columns: Sequence[int]) -> list[float]:
        """Return the numbers in some columns, NaN where there is none."""
        result = []
        for column in columns:
            try:
                result.append(self.numbers.value(row[column]))
            except ValueError:
                self._skip(line, row[column], "number")
                result.append(nan)
        return result

    def _skip(self, line: int, cell: str, wanted: str) -> None:
        self._skipped += 1
        self._problems = self._problems or [f"line {line}: {cell[:40]!r} is no {wanted}"]

    def stamps(self) -> Array:
        """Finish reading: report what was skipped, and return the rows' times in nanoseconds."""
        if cell := self.numbers.ambiguous():
            raise InputError(
                f"{self.path}: {cell!r} may or may not be in thousands, as other numbers use the "
                "other decimal mark; save the file without separators of thousands"
            )
        if self._skipped > len(self._stamps) / 2:
            raise InputError(
                f"{self.path}: {self._problems[0]}, nor are many more; mend that column"
            )
        if not self._stamps:
            raise InputError(f"{self.path}: has a header and no rows; export the data too")
        if self._skipped:
            _LOG.warning(
                "%s: %s; %d such cells were skipped", self.path, self._problems[0], self._skipped
            )
        midnights, assumed = self._times.midnights()
        if assumed:
            _LOG.warning(
                "%s: %r was read month first; write year-month-day to be sure", self.path, assumed
            )
        return np.array(self._stamps) + np.array(midnights)[np.array(self._days)]


def read_truth_table(path: Path) -> Path3:
    """Read the columns time, x, y and, if it is there, z."""
    table = Table(
        path,
        lambda cells: {"x", "y"} <= set(map(heading_key, cells)),
        "time, x and y; rename the columns",
    )
    columns = [table.keys.index(axis) for axis in "xyz" if axis in table.keys]
    if table.time_column in columns:
        raise InputError(f"{path}: has no column of times; add one called time")
    points = array("d")
    for line, row in table.rows():
        points.extend([*table.values(line, row, columns), nan][:3])
    truth = Path3()
    for row_number, stamp in enumerate(table.stamps().tolist()):
        truth.add(stamp, points[3 * row_number : 3 * row_number + 3])
    return truth
