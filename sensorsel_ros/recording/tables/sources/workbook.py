"""One sheet of a workbook as a table: which sheet, and what its merged cells stand for."""

import logging
from bisect import bisect_left, bisect_right
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from openpyxl.utils.cell import get_column_letter

from sensorsel_ros.common.errors import InputError, listing, suggestion
from sensorsel_ros.model.units import is_unit
from sensorsel_ros.recording.tables.headings import Column
from sensorsel_ros.recording.tables.sources.source import (
    NoSuchSheetError,
    Rows,
    Source,
    check_density,
)
from sensorsel_ros.recording.tables.sources.xlsx import UNCOMPUTED, Archive, Cells, TooLargeError

_LOG = logging.getLogger(__name__)
_WIDEST_GAP = 50  # empty columns. A wider gap is closed; a narrower one keeps the columns' numbers.
_HEADING_ROWS = 50  # the first rows with values; a merged cell further down is no heading


@dataclass(frozen=True)
class _Sheet:
    """The rows that hold values, and their numbers in the sheet."""

    name: str
    numbers: list[int]
    rows: list[list[str]]
    caveat: str
    others: list[str]  # sheets that hold data too


def workbook_source(path: Path, name: str) -> Source:
    """Return the sheet with a name, or without one the sheet with the most rows of values."""
    try:
        with ZipFile(path) as file:
            checksums = tuple(member.CRC for member in file.infolist())
        sheet = _read_sheet(path, name, checksums)
    except InputError:
        raise
    except TooLargeError as error:
        raise InputError(
            f"{path}: {error}; save the sheet as CSV, or alone in a new workbook"
        ) from None
    except Exception as error:  # zipfile, zlib and expat each have errors of their own.
        raise InputError(
            f"{path}: is an archive or a workbook that cannot be read ({str(error)[:200]}); "
            "save it as .xlsx or as CSV"
        ) from None
    if sheet.others:
        _LOG.warning(
            "%s: read the longest sheet, %s, and not %s; to choose, give '%s:%s'",
            path,
            sheet.name,
            listing(sheet.others, 5),
            path.name,
            sheet.others[0],
        )

    def rows() -> Rows:
        return zip(sheet.numbers, map(list, sheet.rows), strict=True)

    return Source(rows, f"a workbook's sheet {sheet.name!r}", has_header=False, caveat=sheet.caveat)


@lru_cache(maxsize=2)  # A command opens its readings and its truth several times.
def _read_sheet(path: Path, name: str, _checksums: tuple[int, ...]) -> _Sheet:
    """Read a sheet. The checksums only key the cache, so that a changed file is read again."""
    with ZipFile(path) as file:
        archive = Archive(file)
        names = [title for title in archive.sheets if name.casefold() in ("", title.casefold())]
        if name and not names:
            raise NoSuchSheetError(
                f"{path}: has no sheet {name!r}; {suggestion(name, archive.sheets)}"
            )
        sheets = archive.read(names)
    row_counts = {title: _row_counts(cells) for title, cells in sheets.items()}
    chosen = max(row_counts, key=row_counts.__getitem__)
    others = [title for title, (_, count) in row_counts.items() if title != chosen and count > 1]
    numbers, rows = _dense_rows(path, sheets[chosen])
    return _Sheet(chosen, numbers, rows, _caveat(sheets[chosen]), others)


def _row_counts(cells: Cells) -> tuple[int, int]:
    """Count the rows with several values, which tell a table from notes, and those with any."""
    counts = Counter(row for row, text in zip(cells.rows, cells.texts, strict=True) if text)
    return sum(count > 1 for count in counts.values()), len(counts)


def _caveat(cells: Cells) -> str:
    if UNCOMPUTED not in cells.texts:
        return ""
    first = cells.texts.index(UNCOMPUTED)
    address = f"{get_column_letter(cells.columns[first])}{cells.rows[first]}"
    return (
        f"Formulas such as that in {address} have no stored result; "
        "open the workbook in a spreadsheet program, recalculate it and save it"
    )


def _dense_rows(path: Path, cells: Cells) -> tuple[list[int], list[list[str]]]:
    """Return the numbers of the rows that hold values, and those rows up to their last value."""
    indices = _column_indices(np.unique(cells.columns).tolist())
    widths: dict[int, int] = {}
    for number, column, text in zip(cells.rows, cells.columns, cells.texts, strict=True):
        if text:
            widths[number] = max(widths.get(number, 0), indices[column] + 1)
    check_density(path, len(widths) * max(widths.values(), default=0), len(cells.texts))
    rows = {number: [""] * widths[number] for number in sorted(widths)}
    for number, column, text in zip(cells.rows, cells.columns, cells.texts, strict=True):
        if text:
            rows[number][indices[column]] = text
    _unmerge(rows, cells.merged, indices)
    return list(rows), list(rows.values())


def _column_indices(columns: list[int]) -> dict[int, int]:
    """Map the sheet's used columns, sorted and from 1, to indices from 0, closing wide gaps."""
    indices = {}
    previous = 0
    index = -1
    for column in columns:
        gap = column - previous
        index += gap if gap <= _WIDEST_GAP else 1
        indices[column] = index
        previous = column
    return indices


def _unmerge(
    rows: dict[int, list[str]], merged: list[tuple[int, int, int, int]], indices: dict[int, int]
) -> None:
    """Repeat each merged cell down its rows, in place. One across columns heads the row below.

    `merged` holds each range's left, top, right and bottom, as the sheet numbers them.
    """
    numbers = list(rows)
    columns = list(indices)
    filled_to: dict[int, int] = {}  # by column; ranges that overlap are damage
    groups: dict[int, list[range]] = {}  # the columns under each heading, by the index of its row
    for left, top, right, bottom in sorted(box for box in merged if None not in box):
        text = _cell(rows.get(top, []), indices[left]) if left in indices else ""
        if not text or top <= filled_to.get(left, 0):
            continue
        filled_to[left] = bottom
        end = bisect_right(numbers, bottom)
        for number in numbers[bisect_left(numbers, top) : end]:
            _fill(rows[number], indices[left], text)
        last = columns[bisect_right(columns, right) - 1]
        if last > left and end < min(len(numbers), _HEADING_ROWS):
            groups.setdefault(end - 1, []).append(range(indices[left], indices[last] + 1))
    for index, spans in sorted(groups.items()):
        _join_headings(rows[numbers[index]], rows[numbers[index + 1]], spans)


def _join_headings(upper: list[str], lower: list[str], spans: list[range]) -> None:
    """Complete a header's lower row from the upper one, whose merged cells cover `spans`.

    `a0` over one of several `range`s gives `a0 range`, and `Range (cm)` over `a0` gives `a0 (cm)`.
    """
    covered = {index for span in spans for index in span}
    for index, cell in enumerate(lower):
        may_be_id = index in covered and cell.isalnum()
        if cell.lstrip("-")[:1].isdigit() and not may_be_id:  # The lower row holds data.
            return
    counts = Counter(lower)
    for span in spans:
        group = Column.of(0, upper[span.start])
        is_title = not any(upper[: span.start] + lower[: span.start]) and span.stop >= len(lower)
        if is_title:  # It spans the whole table.
            continue
        for index in span:
            heading = _cell(lower, index)
            if heading and counts[heading] > 1 and not heading.isdigit():
                lower[index] = f"{group.name} {heading}"
            if heading and is_unit(group.unit) and not Column.of(0, heading).unit:
                lower[index] += f" ({group.unit})"
    is_upper_a_header = len(spans) > 1 or any(upper[: spans[0].start])
    if is_upper_a_header:
        for index, heading in enumerate(upper):
            if heading and index not in covered:
                _fill(lower, index, heading)


def _cell(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _fill(row: list[str], index: int, text: str) -> None:
    """Set a cell if it is empty, and extend the row to it if need be."""
    row.extend([""] * (index + 1 - len(row)))
    row[index] = row[index] or text
