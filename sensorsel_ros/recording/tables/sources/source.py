"""What every format is turned into: rows of cells, as a CSV file would give them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from sensorsel_ros.common.errors import InputError

Rows = Iterator[tuple[int, list[str]]]
"""Rows of cells, each after its line or row in the file. A header that was made up has 0."""

LONGEST_TEXT = 256
"""Characters kept of a cell. Names and numbers are shorter, and notes are not read."""

MOST_SPARSE_CELLS = 5_000_000  # A table of this many rows times columns is read in seconds.
_MOST_CELLS_PER_VALUE = 100  # A log with a column per sensor is fuller, or has few sensors.


class NoSuchSheetError(InputError):
    """A workbook lacks the sheet that was asked for."""


@dataclass(frozen=True)
class Source:
    """A file that is no CSV, as a table."""

    rows: Callable[[], Rows]
    kind: str  # in words
    has_header: bool = True  # in its first row; otherwise it is to be found
    time_unit: str = ""  # if it has no times, and its first column only counts
    caveat: str = ""  # a sentence on what could not be read, for warnings and refusals


def as_cell(text: str) -> str:
    """Return text as a cell: short, on one line, and without halves of surrogate pairs."""
    text = text.strip()[:LONGEST_TEXT]
    if text.isprintable():
        return text
    return " ".join(text.replace("\0", "").encode(errors="replace").decode().splitlines())


def is_too_sparse(cells: int, values: int) -> bool:
    """Tell whether a table would cost far more than the values in its file justify."""
    return cells > max(MOST_SPARSE_CELLS, _MOST_CELLS_PER_VALUE * values)


def check_density(path: Path, cells: int, values: int) -> None:
    """Raise InputError if so many values would make a table of too many cells."""
    if is_too_sparse(cells, values):
        raise InputError(
            f"{path}: {values:,} values make a table of {cells:,} cells, and the limit is "
            f"{MOST_SPARSE_CELLS:,} or {_MOST_CELLS_PER_VALUE} for each value; "
            "save it with a row for each reading, as in time, sensor, value"
        )
