"""A table's first rows in the order of time, from which its columns are judged."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.names import plain_id
from sensorsel_ros.recording.tables.cells import EMPTY, Numbers
from sensorsel_ros.recording.tables.headings import Column
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.table import Table, is_number
from sensorsel_ros.recording.tables.timeline import Timeline

_FIRST_ROWS = 20_000  # This bounds the time and the memory that a long log takes.
_MIN_CELLS = 100  # filled ones of each column; later rows are taken until a sparse one has them
_MAX_MAGNITUDE = 1e100  # Larger numbers are no readings, and their products could overflow.


class Sample:
    """R rows of a table. `seconds` (R,) are their times, and `free` the columns with no role."""

    def __init__(self, path: Path, hints: Hints) -> None:
        self.table = Table(path, hints)
        self.timeline = Timeline(self.table, hints, None)
        self.free = columns_without_role(self.timeline)
        rows = self._read_rows()
        stamps = self.timeline.stamps_so_far()[list(rows)]
        order = np.argsort(stamps, kind="stable")
        in_file_order = list(rows.values())
        self._rows = [in_file_order[index] for index in order]
        self.seconds: Array = stamps[order] / NANOSECONDS
        self._numbers: dict[Column, Array] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def _read_rows(self) -> dict[int, list[str]]:
        """Return rows by their numbers. A column that is empty at first may be filled later."""
        rows = {}
        cell_counts = Counter[int]()
        sparse_columns = {column.place for column in self.free}
        for number, (_, row) in enumerate(self.timeline.rows()):
            filled = [index for index in sparse_columns if row[index].lower() not in EMPTY]
            if filled or number < _FIRST_ROWS:
                rows[number] = row
            elif not sparse_columns:
                break
            cell_counts.update(filled)
            sparse_columns.difference_update(
                index for index in filled if cell_counts[index] >= _MIN_CELLS
            )
        return rows

    def cells(self, column: Column) -> list[str]:
        return [row[column.place] for row in self._rows]

    def filled(self, column: Column) -> list[str]:
        return [cell for cell in self.cells(column) if cell.lower() not in EMPTY]

    def numbers(self, column: Column) -> Array:
        """Return a column's numbers (R,), with NaN for any other cell."""
        if column not in self._numbers:
            numbers = np.array([_number_or_nan(cell) for cell in self.cells(column)], dtype=float)
            self._numbers[column] = np.where(np.abs(numbers) < _MAX_MAGNITUDE, numbers, np.nan)
        return self._numbers[column]

    def group_numbers(self, labels: Sequence[Column]) -> Array:
        """Return a number for each row (R,), the same for rows with the same cells in `labels`."""
        number_of: dict[tuple[str, ...], int] = {}
        keys = (tuple(row[column.place] for column in labels) for row in self._rows)
        return np.array([number_of.setdefault(key, len(number_of)) for key in keys])

    def changes(self, series: Array, labels: Sequence[Column]) -> Array:
        """Return the absolute changes of a `series` (R,) from each row to the next of its group."""
        groups = self.group_numbers(labels)
        order = np.argsort(groups, kind="stable")
        is_within_group = np.diff(groups[order]) == 0
        changes = np.abs(np.diff(series[order]))[is_within_group]
        return changes[np.isfinite(changes)]

    def roughness(self, values: Column, labels: Sequence[Column]) -> float:
        """Return the mean change of some values within their groups, without the largest tenth."""
        changes = np.sort(self.changes(self.numbers(values), labels))
        if not len(changes):
            return np.inf
        return float(changes[: 1 + len(changes) * 9 // 10].mean())

    def is_label(self, column: Column) -> bool:
        """Tell whether a column is mostly filled, and repeats a few names or whole numbers."""
        cells = self.filled(column)
        names = {plain_id(cell).removesuffix(".0") for cell in cells}
        is_mostly_filled = 2 * len(cells) > len(self._rows)
        repeats = 1 < len(names) <= len(cells) / 2
        if not (is_mostly_filled and repeats):
            return False
        return all(name.isalnum() or not is_number(name) for name in names)

    def role(self, role: str, column: Column) -> str:
        """Return the item of `--columns` that gives one of this table's columns a role."""
        return role_text(self.table, role, column)


def columns_without_role(timeline: Timeline) -> list[Column]:
    """Return the columns that hold no time, and that `--columns` does not name."""
    mapped = {column.place for _, column in timeline.mapped}
    return [column for column in timeline.free if column.place not in mapped]


def role_text(table: Table, role: str, column: Column) -> str:
    """Write an item of `--columns`.

    A heading holds for other files too, so it is preferred. Where it would be ambiguous or could
    not be parsed, the column's number is used.
    """
    heading = column.text
    headings = [table_column.text.casefold() for table_column in table.columns]
    is_unique = headings.count(heading.casefold()) == 1
    is_parsable = heading and not heading.isdigit() and "," not in heading and "=" not in heading
    return f"{role}={heading if is_unique and is_parsable else column.place + 1}"


def _number_or_nan(cell: str) -> float:
    try:
        return Numbers().value(cell)
    except ValueError:
        return np.nan
