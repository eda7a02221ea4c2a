"""Split a table into cells: find its separator and any header, and skip its damaged lines."""

import csv
import logging
import re
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from math import hypot, isfinite
from pathlib import Path
from statistics import median

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.model.units import is_unit
from sensorsel_ros.recording.formats import split_sheet
from sensorsel_ros.recording.tables.cells import EMPTY, Numbers
from sensorsel_ros.recording.tables.clocks import is_clock
from sensorsel_ros.recording.tables.headings import Column
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.sources.detection import source_of
from sensorsel_ros.recording.tables.sources.template_lines import EXAMPLE
from sensorsel_ros.scenario.text import open_text

_LOG = logging.getLogger(__name__)
_SAMPLED_LINES = 300  # that the layout is found from; enough to pass a preamble, and quick to read
_SEPARATORS = ",;\t| "  # A space stands for any run of blanks.
_MAX_QUOTED_LINES = 20  # that one quoted cell may span; a quote that is still open then is damage
_OPENS_QUOTE = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*$')
_CLOSES_QUOTE = re.compile(r'(?:[^"]|"")*"(?:[,;\t| ]|$)')
_LABELLED = re.compile(r"(?<![\dT])[A-Za-z]\d{0,4} ?[:=] ?[(\[]?-?\d")  # as in range:(102 or A0=1.5
_REGULAR_SHARE = 0.9  # of the rows. If so many have one width, the others are damaged.
_TUM_COLUMNS = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")  # of the TUM trajectory format
_NORM_TOLERANCE = 0.01  # of a unit quaternion, which a file may round to a few digits
_INVISIBLE = "\ufeff\u200b\x1a"  # a byte order mark, a zero-width space and DOS's end of file


class Table:
    """A CSV file, or another `Source`, as rows of text cells.

    `columns` have no text if there is no header. `samples` are the first rows that `--where` keeps.
    """

    def __init__(
        self, path: Path, hints: Hints | None = None, is_sensor: Callable[[str], bool] | None = None
    ) -> None:
        """`path` may be FILE.xlsx:SHEET. `is_sensor` tells whether a heading names a sensor."""
        hints = Hints() if hints is None else hints
        self.path, sheet = split_sheet(path)
        self.source = source_of(self.path, replace(hints, sheet=sheet or hints.sheet), is_sensor)
        self.numbers = Numbers()
        self._flag_prefix = hints.prefix
        self._first_problem = ""  # of the first line or cell that was skipped
        self._skipped = 0
        self._separator = ""
        self._has_labelled_values = False
        if not self.source:
            self._inspect_text()
        head = list(islice(self._all_rows(), _SAMPLED_LINES))
        lines = [cells for _, cells, _ in head]
        self._data_start = self._count_header_rows(lines, is_mixed=bool(hints.where))
        self._header: list[str] = []
        self.header_line: int | None = None
        if self._data_start:
            line_number, self._header, _ = head[self._data_start - 1]
            self.header_line = max(line_number, 1)  # A header that a source made up has 0.
        if self._header:
            self.columns = [Column.of(index, text) for index, text in enumerate(self._header)]
            self._read_unit_row(lines[self._data_start : self._data_start + 1])
        else:
            self.columns = [Column(index) for index in range(max(_widths(lines), default=0))]
        self._set_samples(lines[self._data_start :])
        self._is_wanted = hints.filter(self)
        if hints.where:
            rows = (cells for _, cells, _ in islice(self._all_rows(), self._data_start, None))
            wanted = (cells for cells in rows if self._is_wanted(self._padded(cells)))
            sampled = list(islice(wanted, _SAMPLED_LINES))
            if sampled:  # Otherwise `Timeline` reports that no row meets the condition.
                self._set_samples(sampled)

    def _inspect_text(self) -> None:
        """Find the separator, and whether the lines look like a device's `tid:0,range:5`."""
        with open_text(self.path) as file:
            head = list(islice(_join_quoted_lines(file), _SAMPLED_LINES))

        def score(separator: str) -> tuple[float, int]:
            return _separator_score([_split(line, separator) for line in head])

        self._separator = max(_SEPARATORS, key=score)
        labelled_count = sum(_LABELLED.search(line) is not None for line in head)
        line_count = sum(bool(line.strip()) for line in head)
        self._has_labelled_values = 3 * labelled_count > line_count  # It only adds advice.

    def _all_rows(self) -> Iterator[tuple[int, list[str], bool]]:
        """Yield each line's number, its cells, and whether it ends with a newline."""
        if self.source:
            yield from ((number, cells, True) for number, cells in self.source.rows())
            return
        with open_text(self.path) as file:
            for number, text in enumerate(_join_quoted_lines(file), 1):
                yield number, _split(text, self._separator), text.endswith("\n")

    def _count_header_rows(self, lines: list[list[str]], *, is_mixed: bool) -> int:
        """Count the lines up to and including the header, or return 0 if there is none.

        A mixed log has several kinds of row, which may differ in width.
        """
        if self.source and self.source.has_header:
            return 1
        allowed_widths: set[int] = set()
        if self._separator == " ":  # Any sentence splits into cells, so the width must fit.
            commonest = _widths(lines).most_common(None if is_mixed else 1)
            allowed_widths = {width for width, _ in commonest}
        header_line = _header_line(lines, allowed_widths)
        if not header_line and is_mixed:  # The header may be of a kind of row that comes later.
            header_line = _header_line(lines, ())
        return header_line or 0

    def _set_samples(self, lines: list[list[str]]) -> None:
        """Keep the rows of data. Without a header, they also say which columns there are."""
        if not self._header:
            widths = _widths(lines)
            width, count = widths.most_common(1)[0] if widths else (0, 0)
            if count < min(_REGULAR_SHARE * widths.total(), widths.total() - 1):
                width = max(widths)  # Too many rows differ for that to be damage.
            self.columns = [Column(index) for index in range(width)]
        self.samples = [
            self._padded(cells)
            for cells in lines
            if any(map(is_number, cells)) and cells != self._header
        ]
        if self._is_headerless_tum():
            self.columns = [Column.of(index, text) for index, text in enumerate(_TUM_COLUMNS)]

    def _padded(self, cells: list[str]) -> list[str]:
        return cells + [""] * (len(self.columns) - len(cells))

    def _is_headerless_tum(self) -> bool:
        """Tell whether it has no header and eight numbers a row, the last four a quaternion."""
        rows = [row for row in self.samples if all(map(is_plain_number, row))]
        if self._header or len(self.columns) != len(_TUM_COLUMNS) or not rows:
            return False
        norms = [hypot(*map(Numbers().value, row[4:8])) for row in rows]
        return abs(median(norms) - 1) < _NORM_TOLERANCE

    def _read_unit_row(self, following: list[list[str]]) -> None:
        """Set the columns' units from the row after the header, if that holds units."""
        units = [cell.strip("()[]").casefold() for cells in following for cell in cells]
        if _are_units(units):
            self._data_start += 1
            for index, unit in enumerate(units[: len(self.columns)]):
                if unit not in EMPTY:
                    self.columns[index] = replace(self.columns[index], unit=unit)

    def cells_of(self, column: Column) -> list[str]:
        """Return a column's first cells that are not empty."""
        cells = (row[column.place] for row in self.samples)
        return [cell for cell in cells if cell.lower() not in EMPTY]

    def error(self, problem: str) -> InputError:
        """Return an error that names the file, and what else may be the cause."""
        sentences = [f"{self.path}: {problem}"]
        if self.source and self.source.caveat:
            sentences.append(self.source.caveat)
        if self._has_labelled_values:
            sentences.append(self._advice_on_lines)
        return InputError(". ".join(sentences))

    @property
    def _advice_on_lines(self) -> str:
        return (
            "If these are a device's own lines, copy one and name its fields, "
            f"as in {self._flag_prefix}line {EXAMPLE}"
        )

    def unknown_layout(self, missing: str, remedy: str) -> InputError:
        """Return an error that shows the header, or else the first row.

        `missing` says what the header lacks, as in "names no x and y", and `remedy` what to do.
        """
        if not self.columns:
            return self.error("holds no table; check that it was saved. Found nothing")
        if self._header or not self.samples:
            headings = listing((str(column) for column in self.columns), 40) or "nothing"
            return self.error(f"line {self.header_line or 1} {missing}; {remedy}. Found {headings}")
        numbered = enumerate(self.samples[0], 1)
        first = listing((f"{number}={cell[:30]}" for number, cell in numbered), 40)
        problem = f"has no header; {remedy}. Its first row is {first}"
        if not (self.source or self._has_labelled_values):  # Otherwise `error` knows what to add.
            problem += f". {self._advice_on_lines}"
        return self.error(problem)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each undamaged row's line number and cells, padded to the table's width.

        A row that `--where` drops is yielded whatever its width, for the timeline to count.
        """
        width = len(self.columns)
        for line, cells, has_newline in islice(self._all_rows(), self._data_start, None):
            if not any(cells) or cells == self._header:
                continue
            row = self._padded(cells)
            # Only in plain text can a cell slip into another's column.
            is_wide = not self.source and any(row[width:]) and not row[0].startswith("#")
            is_cut = len(cells) < width and not has_newline and self._fills_last_column
            if (is_wide or is_cut) and self._is_wanted(row):
                fault = "has more cells than the others" if is_wide else "is cut short"
                self.skip(f"line {line} {fault}")
            else:
                yield line, row

    @property
    def _fills_last_column(self) -> bool:
        """Whether rows always have their last cell, so that a short last line was cut off."""
        return all(row[-1] for row in self.samples[:-1]) and len(self.samples) > 2

    def number(self, line: int, cell: str) -> float:
        """Return a cell's number, or NaN. Text that is not a number is noted as skipped."""
        try:
            return self.numbers.value(cell)
        except ValueError:
            self.skip(f"line {line}: {cell[:40]!r} is not a number")
            return float("nan")

    def skip(self, problem: str) -> None:
        """Count a skipped line or cell, for `finish` to report."""
        self._skipped += 1
        self._first_problem = self._first_problem or problem

    def finish(self, rows: int) -> None:
        """Warn of what was skipped, or raise InputError if it is too much for `rows` good rows."""
        if cell := self.numbers.ambiguous():
            raise self.error(
                f"{cell!r} may or may not be in thousands, as other numbers use the "
                "other decimal mark; save the file without separators of thousands"
            )
        tolerated = max(rows / 2, 1) if rows else 0
        if self._skipped > tolerated:
            problem = self._first_problem.replace("the others", "the header")
            raise self.error(f"{problem}, and so for many more; {self._remedy}")
        if not rows:
            raise self.error("has a header and no rows; export the data too")
        if self.source and self.source.caveat:
            _LOG.warning("%s: %s", self.path, self.source.caveat)
        if self._skipped:
            more = f", and {self._skipped - 1} more like it" if self._skipped > 1 else ""
            _LOG.warning("%s: %s; skipped that%s", self.path, self._first_problem, more)

    @property
    def _remedy(self) -> str:
        """What to do about the first problem, if many rows have one."""
        if "more cells" not in self._first_problem:
            return f"correct that, or choose other columns with {self._flag_prefix}columns"
        remedy = f"if rows are of several kinds, choose one with {self._flag_prefix}where"
        if self._separator == ",":
            remedy += "; with decimal commas, separate the cells by semicolons"
        return remedy


@lru_cache(maxsize=1 << 14)
def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number or a time."""
    try:
        return isfinite(Numbers().value(cell))
    except ValueError:
        return is_clock(cell)


def is_plain_number(cell: str) -> bool:
    return is_number(cell) and not is_clock(cell)


def _join_quoted_lines(lines: Iterator[str]) -> Iterator[str]:
    """Join the lines that a quoted cell spans. Blank lines follow, to keep the line numbers."""
    ahead: deque[str] = deque()
    while True:
        line = ahead.popleft() if ahead else next(lines, "")
        if not line:
            return
        continuation: list[str] = []
        if line.count('"') % 2 and _OPENS_QUOTE.search(line):
            ahead.extend(islice(lines, _MAX_QUOTED_LINES - len(ahead)))
            continuation = [ahead.popleft() for _ in range(_lines_to_closing_quote(ahead))]
        if continuation:
            yield re.sub(r"[\r\n]+(?=.)", " ", "".join([line, *continuation]))
            yield from ["\n"] * len(continuation)
        else:
            yield line


def _lines_to_closing_quote(lines: Iterable[str]) -> int:
    """Count the lines up to the first with an unescaped quote, if that closes a cell. Else 0."""
    for count, line in enumerate(lines, 1):
        if '"' in line.replace('""', ""):
            return count if line.count('"') % 2 and _CLOSES_QUOTE.match(line) else 0
    return 0


def _split(line: str, separator: str) -> list[str]:
    """Split one line alone, so that an unclosed quote cannot swallow the next ones."""
    line = line.replace("\0", "").strip(_INVISIBLE)
    if separator == " ":  # A unit stays with its heading, and the mark of a comment goes.
        line = " ".join(line.split()).replace(" (", "(").replace(" [", "[").replace("# ", "#")
    try:
        quoted = csv.reader([line], delimiter=separator, skipinitialspace=True)
        cells = next(quoted, []) if '"' in line else line.split(separator)
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip().strip(_INVISIBLE) for cell in cells]


def _separator_score(lines: list[list[str]]) -> tuple[float, int]:
    """Rate split lines by the share of their cells that are numbers, then by whether any split."""
    split = [cells for cells in lines if len(cells) > 1]
    number_count = sum(sum(map(is_number, cells)) for cells in split)
    data = [cells for cells in lines if any(map(is_number, cells)) or len(cells) == 1]
    cell_count = sum(_cell_count(cell) for cells in data for cell in cells if cell)
    return number_count / max(cell_count, 1), bool(split)


def _cell_count(cell: str) -> int:
    """Return how many cells a cell really is, which penalises a wrong separator.

    Digits around another separator are several cells, as when a line is split at decimal commas.
    Text without digits is a note, which may hold any mark.
    """
    if not any(map(str.isdigit, cell)):
        return 1
    return 1 + sum(map(cell.count, ";\t|"))


def _is_data(cells: list[str]) -> bool:
    return len(cells) > 1 and any(map(is_number, cells))


def _widths(lines: list[list[str]]) -> Counter[int]:
    """Count the rows of data by their number of cells."""
    return Counter(len(cells) for cells in lines if _is_data(cells))


def _are_units(cells: list[str]) -> bool:
    units = [cell.strip("()[]").casefold() for cell in cells if cell.lower() not in EMPTY]
    return bool(units) and all(map(is_unit, units))


def _has_known_headings(cells: list[str]) -> bool:
    """Tell whether a line names a time, as a log's header does, or else both axes of a position."""
    columns = [Column.of(0, cell) for cell in cells if not is_number(cell)]
    keys = {column.key[:3] for column in columns}
    has_axes = keys >= {"x", "y"} or keys >= {"lat", "lon"}
    return has_axes or any(column.mentions_time for column in columns)


def _header_line(lines: list[list[str]], widths: Collection[int]) -> int | None:
    """Return the header's line, from 1, or None. Any `widths` limit its number of cells.

    It is the fullest line that names a time, or else two axes, as titles and settings above it are
    short. Failing that, it is the line before the data, if it has words where those have their
    first number.
    """
    indices = [
        index
        for index, cells in enumerate(lines)
        if sum(map(bool, cells)) > 1 and (not widths or len(cells) in widths or _is_data(cells))
    ]
    recognised = [index for index in indices if _has_known_headings(lines[index])]
    recognised = [index for index in recognised if _mentions_time(lines[index])] or recognised
    data = [lines[index] for index in indices if index not in recognised and _is_data(lines[index])]
    numeric_column = _first_numeric_column(data)

    def has_number(index: int) -> bool:
        cells = lines[index]
        return numeric_column < len(cells) and is_number(cells[numeric_column])

    def preference(index: int) -> tuple[bool, int, int]:
        filled = [cell for cell in lines[index] if cell]
        return not _are_units(lines[index]), len(filled), -sum(map(is_number, filled))

    candidates = [index for index in recognised if not has_number(index)]
    if candidates:
        return max(candidates, key=preference) + 1
    data_start = next(filter(has_number, indices), len(lines))
    above = [index for index in indices if index < data_start and not _are_units(lines[index])]
    if above and len(lines[above[-1]]) >= min(map(len, data), default=0):
        return above[-1] + 1
    return None


def _mentions_time(cells: list[str]) -> bool:
    return any(Column.of(0, cell).mentions_time for cell in cells)


def _first_numeric_column(rows: list[list[str]]) -> int:
    """Return the index of the first column that has a number in most rows, or else 0."""
    counts = Counter(index for row in rows for index, cell in enumerate(row) if is_number(cell))
    return min((index for index, count in counts.items() if 2 * count > len(rows)), default=0)
