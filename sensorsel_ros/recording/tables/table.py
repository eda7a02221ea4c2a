"""A table as cells: its separator, its header if it has one, and its undamaged lines."""

import csv
import logging
import re
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator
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
_SAMPLED = 300  # lines that the layout is found from
_SEPARATORS = ",;\t| "  # A space stands for any run of blanks.
_NOTE_LINES = 20  # that one quoted cell may span; a quote that is still open then is damage
_OPENS = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*$')
_CLOSES = re.compile(r'(?:[^"]|"")*"(?:[,;\t| ]|$)')
_LABELLED = re.compile(r"(?<![\dT])[A-Za-z]\d{0,4} ?[:=] ?[(\[]?-?\d")  # as in range:(102 or A0=1.5
_TUM = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
_INVISIBLE = "\ufeff\u200b\x1a"


class Table:
    """`columns` have no text if there is no header. `samples` are the first wanted rows."""

    def __init__(
        self, path: Path, hints: Hints | None = None, is_sensor: Callable[[str], bool] | None = None
    ) -> None:
        """`path` may be FILE.xlsx:SHEET. `is_sensor` tells the headings of a scenario's sensors."""
        hints = Hints() if hints is None else hints
        self.path, sheet = split_sheet(path)
        self.source = source_of(self.path, replace(hints, sheet=sheet or hints.sheet), is_sensor)
        self.numbers = Numbers()
        self._flag_prefix = hints.prefix
        self._problem = ""  # with the first line or cell that was skipped
        self._skipped = 0
        self._separator = ""
        self._has_labelled_values = False
        if not self.source:
            self._look_at_text()
        head = list(islice(self._rows(), _SAMPLED))
        lines = [cells for _, cells, _ in head]
        self._start = self._rows_to_header(lines, is_mixed=bool(hints.where))
        self._header = lines[self._start - 1] if self._start else []
        self.header_line = max(head[self._start - 1][0], 1) if self._start else None
        if self._header:
            self.columns = [Column.of(*cell) for cell in enumerate(self._header)]
            self._take_units(lines[self._start : self._start + 1])
        else:
            self.columns = [Column(place) for place in range(max(_widths(lines), default=0))]
        self._take_samples(lines[self._start :])
        self._is_wanted = hints.filter(self)
        if hints.where:
            rows = (cells for _, cells, _ in islice(self._rows(), self._start, None))
            wanted = (cells for cells in rows if self._is_wanted(self._padded(cells)))
            if sampled := list(islice(wanted, _SAMPLED)):  # Otherwise the timeline refuses it.
                self._take_samples(sampled)

    def _look_at_text(self) -> None:
        """Find the separator, and whether the lines are rather like a device's `tid:0,range:5`."""
        with open_text(self.path) as file:
            head = list(islice(_unbroken(file), _SAMPLED))
        self._separator = max(_SEPARATORS, key=lambda mark: _sense([_split(x, mark) for x in head]))
        labelled = sum(_LABELLED.search(line) is not None for line in head)
        self._has_labelled_values = 3 * labelled > sum(bool(line.strip()) for line in head)

    def _rows(self) -> Iterator[tuple[int, list[str], bool]]:
        """Yield each line's number, its cells, and whether it has its end."""
        if self.source:
            yield from ((number, cells, True) for number, cells in self.source.rows())
            return
        with open_text(self.path) as file:
            for number, text in enumerate(_unbroken(file), 1):
                yield number, _split(text, self._separator), text.endswith("\n")

    def _rows_to_header(self, lines: list[list[str]], *, is_mixed: bool) -> int:
        """Count the lines up to and with the header. A mixed log has rows of several widths."""
        if self.source and self.source.has_header:
            return 1
        usual = _widths(lines).most_common(None if is_mixed else 1)
        needed = {width for width, _ in usual} if self._separator == " " else set()
        found = _header_line(lines, needed)
        if not found and is_mixed:  # The header may be of a kind of row that comes later.
            found = _header_line(lines, ())
        return found or 0

    def _take_samples(self, lines: list[list[str]]) -> None:
        """Keep the rows of data. Without a header, they also say which columns there are."""
        if not self._header:
            widths = _widths(lines)
            width, usual = widths.most_common(1)[0] if widths else (0, 0)
            if usual < min(0.9 * widths.total(), widths.total() - 1):  # Too many to be damage.
                width = max(widths)
            self.columns = [Column(place) for place in range(width)]
        self.samples = [
            self._padded(cells)
            for cells in lines
            if any(map(is_number, cells)) and cells != self._header
        ]
        if self._is_bare_tum():
            self.columns = [Column.of(*cell) for cell in enumerate(_TUM)]

    def _padded(self, cells: list[str]) -> list[str]:
        return cells + [""] * (len(self.columns) - len(cells))

    def _is_bare_tum(self) -> bool:
        """Tell whether it has no header and eight numbers a row, the last four a rotation."""
        rows = [row for row in self.samples if all(map(is_plain_number, row))]
        if self._header or len(self.columns) != len(_TUM) or not rows:
            return False
        norms = [hypot(*map(Numbers().value, row[4:8])) for row in rows]
        return abs(median(norms) - 1) < 0.01

    def _take_units(self, following: list[list[str]]) -> None:
        units = [cell.strip("()[]").casefold() for cells in following for cell in cells]
        if _are_units(units):
            self._start += 1
            for place, unit in enumerate(units[: len(self.columns)]):
                if unit not in EMPTY:
                    self.columns[place] = replace(self.columns[place], unit=unit)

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

    def unknown_layout(self, lack: str, mend: str) -> InputError:
        """Return an error that shows the header, or says that there is none."""
        if not self.columns:
            return self.error("holds no table; check that it was saved. Found nothing")
        if self._header or not self.samples:
            found = listing((str(column) for column in self.columns), 40) or "nothing"
            return self.error(f"line {self.header_line or 1} {lack}; {mend}. Found {found}")
        first = listing((f"{n}={cell[:30]}" for n, cell in enumerate(self.samples[0], 1)), 40)
        problem = f"has no header; {mend}. Its first row is {first}"
        if not (self.source or self._has_labelled_values):  # Otherwise `error` knows what to add.
            problem += f". {self._advice_on_lines}"
        return self.error(problem)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row, at least as wide as the columns, with its line.

        A row that `--where` drops is yielded whatever its width, for the timeline to count.
        """
        width = len(self.columns)
        for line, cells, is_ended in islice(self._rows(), self._start, None):
            if not any(cells) or cells == self._header:
                continue
            row = self._padded(cells)
            # Only in plain text can a cell slip into another's column.
            is_wide = not self.source and any(row[width:]) and not row[0].startswith("#")
            is_cut = len(cells) < width and not is_ended and self._is_regular
            if (is_wide or is_cut) and self._is_wanted(row):
                fault = "has more cells than the others" if is_wide else "is cut short"
                self.skip(f"line {line} {fault}")
            else:
                yield line, row

    @property
    def _is_regular(self) -> bool:
        return all(row[-1] for row in self.samples[:-1]) and len(self.samples) > 2

    def number(self, line: int, cell: str) -> float:
        """Return a cell's number, or NaN if it has none."""
        try:
            return self.numbers.value(cell)
        except ValueError:
            self.skip(f"line {line}: {cell[:40]!r} is no number")
            return float("nan")

    def skip(self, problem: str) -> None:
        self._skipped += 1
        self._problem = self._problem or problem

    def finish(self, rows: int) -> None:
        """Report what was skipped beside so many good rows, or refuse the file."""
        if cell := self.numbers.ambiguous():
            raise self.error(
                f"{cell!r} may or may not be in thousands, as other numbers use the "
                "other decimal mark; save the file without separators of thousands"
            )
        if self._skipped > max(rows / 2, bool(rows)):
            problem = self._problem.replace("the others", "the header")
            raise self.error(f"{problem}, and so for many more; {self._mend}")
        if not rows:
            raise self.error("has a header and no rows; export the data too")
        if self.source and self.source.caveat:
            _LOG.warning("%s: %s", self.path, self.source.caveat)
        if self._skipped:
            more = f", and {self._skipped - 1} more like it" * (self._skipped > 1)
            _LOG.warning("%s: %s; skipped that%s", self.path, self._problem, more)

    @property
    def _mend(self) -> str:
        """What to do about the first problem, if many rows have one."""
        if "more cells" not in self._problem:
            return f"mend that, or choose other columns with {self._flag_prefix}columns"
        mend = f"if rows are of several kinds, choose one with {self._flag_prefix}where"
        if self._separator == ",":
            mend += "; with decimal commas, separate the cells by semicolons"
        return mend


@lru_cache(maxsize=1 << 14)
def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number or a time."""
    try:
        return isfinite(Numbers().value(cell))
    except ValueError:
        return is_clock(cell)


def is_plain_number(cell: str) -> bool:
    return is_number(cell) and not is_clock(cell)


def _unbroken(lines: Iterator[str]) -> Iterator[str]:
    """Join the lines of a quoted cell, such as a note. Empty lines keep the later ones' numbers."""
    ahead: deque[str] = deque()
    while line := ahead.popleft() if ahead else next(lines, ""):
        rest: list[str] = []
        if line.count('"') % 2 and _OPENS.search(line):
            ahead.extend(islice(lines, _NOTE_LINES - len(ahead)))
            last = next((n for n, one in enumerate(ahead) if '"' in one.replace('""', "")), None)
            if last is not None and ahead[last].count('"') % 2 and _CLOSES.match(ahead[last]):
                rest = [ahead.popleft() for _ in range(last + 1)]
        yield re.sub(r"[\r\n]+(?=.)", " ", "".join([line, *rest])) if rest else line
        yield from ["\n"] * len(rest)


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


def _sense(lines: list[list[str]]) -> tuple[float, int]:
    """Rate a separator by the share of cells that it makes numbers, and then by its splits."""
    split = [cells for cells in lines if len(cells) > 1]
    numbers = sum(sum(map(is_number, cells)) for cells in split)
    data = [cells for cells in lines if any(map(is_number, cells)) or len(cells) == 1]
    pieces = sum(_pieces_in(cell) for cells in data for cell in cells if cell)
    return numbers / max(pieces, 1), bool(split)


def _pieces_in(cell: str) -> int:
    """Digits around another separator are really several cells, as where commas are decimal ones.

    Without digits it is a note, which may hold any mark.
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


def _is_header(cells: list[str]) -> bool:
    """A log's names a time, and that of a table of positions names both axes."""
    columns = [Column.of(0, cell) for cell in cells if not is_number(cell)]
    keys = {column.key[:3] for column in columns}
    return any(c.hints_at_time for c in columns) or keys >= {"x", "y"} or keys >= {"lat", "lon"}


def _header_line(lines: list[list[str]], widths: Collection[int]) -> int | None:
    """Return the header's line, from 1. With `widths`, its number of cells must be one.

    It is the fullest line that names a time, or else two axes, as titles and settings above it are
    short. Failing that, it is the line before the data, if it has words where those have their
    first number.
    """

    def fullness(number: int) -> tuple[int, int]:
        filled = [cell for cell in lines[number] if cell]
        return len(filled), -sum(map(is_number, filled))

    wide = [n for n, cells in enumerate(lines) if fullness(n)[0] > 1]
    wide = [n for n in wide if not widths or len(lines[n]) in widths or _is_data(lines[n])]
    timed = [number for number in wide if _is_header(lines[number])]
    timed = [n for n in timed if any(Column.of(0, c).hints_at_time for c in lines[n])] or timed
    data = [lines[n] for n in wide if n not in timed and _is_data(lines[n])]
    numeric = Counter(p for cells in data for p, cell in enumerate(cells) if is_number(cell))
    place = min((p for p, count in numeric.items() if 2 * count > len(data)), default=0)
    timed = [n for n in timed if not any(map(is_number, lines[n][place : place + 1]))]
    if timed:
        return max(timed, key=lambda n: (not _are_units(lines[n]), fullness(n))) + 1
    first = next((n for n in wide if any(map(is_number, lines[n][place : place + 1]))), len(lines))
    above = [n for n in wide if n < first and not _are_units(lines[n])]
    is_header = above and len(lines[above[-1]]) >= min(map(len, data), default=0)
    return above[-1] + 1 if is_header else None
