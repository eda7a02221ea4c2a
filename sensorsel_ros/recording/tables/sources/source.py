"""What every format is turned into: rows of cells, as a CSV file would give them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from sensorsel_ros.common.errors import InputError

Rows = Iterator[tuple[int, list[str]]]
"""Each row's line or row number in the file, and its cells. A made-up header has the number 0."""

LONGEST_TEXT = 256
"""Characters kept of a cell. Names and numbers are shorter, and notes are not read."""

MAX_SPARSE_CELLS = 5_000_000  # A table of this many rows times columns is read in seconds.
_MAX_CELLS_PER_VALUE = 100  # A log with a column per sensor is fuller, or has few sensors.


class NoSuchSheetError(InputError):
    """A workbook lacks the sheet that was asked for."""


@dataclass(frozen=True)
class Source:
    """A file other than CSV, as a table. `rows` starts a new pass over it at each call."""

    rows: Callable[[], Rows]
    kind: str  # the format's name, for the user
    has_header: bool = True  # in its first row; otherwise it is to be found
    time_unit: str = ""  # an assumed rate such as 10hz, if its first column only counts rounds
    caveat: str = ""  # a sentence on what could not be read, for warnings and refusals


def as_cell(text: str) -> str:
    """Return text as a cell: short, on one line, and without halves of surrogate pairs."""
    text = text.strip()[:LONGEST_TEXT]
    if text.isprintable():
        return text
    return " ".join(text.replace("\0", "").encode(errors="replace").decode().splitlines())


def check_density(path: Path, cells: int, values: int) -> None:
    """Raise InputError if a table would cost far more cells than its file's values justify."""
    if cells > max(MAX_SPARSE_CELLS, _MAX_CELLS_PER_VALUE * values):
        raise InputError(
            f"{path}: {values:,} values make a table of {cells:,} cells, and the limit is "
            f"{MAX_SPARSE_CELLS:,} or {_MAX_CELLS_PER_VALUE} for each value; "
            "save it with a row for each reading, as in time, sensor, value"
        )
