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

_FIRST_ROWS = 20_000
_LEAST_CELLS = 100  # of each column, for which later rows are taken too


class Sample:
    """`seconds` are the rows' times, and `free` the columns that have no role yet."""

    def __init__(self, path: Path, hints: Hints) -> None:
        self.table = Table(path, hints)
        self.timeline = Timeline(self.table, hints, None)
        taken = {column.place for _, column in self.timeline.mapped}
        self.free = [column for column in self.timeline.free if column.place not in taken]
        rows = self._read()
        stamps = self.timeline.stamps_so_far()[list(rows)]
        order = np.argsort(stamps, kind="stable")
        in_file_order = list(rows.values())
        self._rows = [in_file_order[number] for number in order]
        self.seconds: Array = stamps[order] / NANOSECONDS
        self._numbers: dict[Column, Array] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def _read(self) -> dict[int, list[str]]:
        """Return rows by their numbers. A column that is empty at first may be filled later."""
        rows = {}
        cell_counts = Counter[int]()
        scarce = {column.place for column in self.free}
        for number, (_, row) in enumerate(self.timeline.rows()):
            filled = [place for place in scarce if row[place].lower() not in EMPTY]
            if filled or number < _FIRST_ROWS:
                rows[number] = row
            elif not scarce:
                break
            cell_counts.update(filled)
            scarce.difference_update(p for p in filled if cell_counts[p] >= _LEAST_CELLS)
        return rows

    def cells(self, column: Column) -> list[str]:
        return [row[column.place] for row in self._rows]

    def filled(self, column: Column) -> list[str]:
        return [cell for cell in self.cells(column) if cell.lower() not in EMPTY]

    def numbers(self, column: Column) -> Array:
        """Return a column's numbers (R,), with NaN for any other cell."""
        if column not in self._numbers:
            numbers = np.array([_number(cell) for cell in self.cells(column)], dtype=float)
            self._numbers[column] = np.where(np.abs(numbers) < 1e100, numbers, np.nan)
        return self._numbers[column]

    def groups(self, columns: Sequence[Column]) -> Array:
        """Number each row's combination of some columns' cells."""
        found: dict[tuple[str, ...], int] = {}
        keys = (tuple(row[column.place] for column in columns) for row in self._rows)
        return np.array([found.setdefault(key, len(found)) for key in keys])

    def steps(self, series: Array, columns: Sequence[Column]) -> Array:
        """Return the changes from each row to the next that has the same cells in some columns."""
        groups = self.groups(columns)
        order = np.argsort(groups, kind="stable")
        changes = np.abs(np.diff(series[order]))[np.diff(groups[order]) == 0]
        return changes[np.isfinite(changes)]

    def roughness(self, values: Column, columns: Sequence[Column]) -> float:
        """Return the usual step of some values, as a mean of all but the largest tenth."""
        steps = np.sort(self.steps(self.numbers(values), columns))
        return float(steps[: 1 + len(steps) * 9 // 10].mean()) if len(steps) else np.inf

    def is_label(self, column: Column) -> bool:
        """Tell whether a column repeats a few names or whole numbers."""
        cells = self.filled(column)
        names = {plain_id(cell).removesuffix(".0") for cell in cells}
        is_filled = 2 * len(cells) > len(self._rows) and 1 < len(names) <= len(cells) / 2
        return is_filled and all(name.isalnum() or not is_number(name) for name in names)

    def role(self, role: str, column: Column) -> str:
        return role_text(self.table, role, column)


def role_text(table: Table, role: str, column: Column) -> str:
    """Write an item of `--columns`. A heading holds for other files too, so it is used if safe."""
    is_alone = sum(c.text.casefold() == column.text.casefold() for c in table.columns) == 1
    is_plain = is_alone and not column.text.isdigit() and not {*",="} & {*column.text}
    return f"{role}={column.text if is_plain and column.text else column.place + 1}"


def _number(cell: str) -> float:
    try:
        return Numbers().value(cell)
    except ValueError:
        return np.nan
