"""The cells of an .xlsx archive (ECMA-376), streamed so that only those with values are kept.

openpyxl's reader cannot do that: it pads each row out to its last formatted cell, loads every
shared string, and in its streaming mode does not tell of merged cells.
"""

import posixpath
import re
from array import array
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from math import isfinite
from xml.parsers import expat
from zipfile import ZipFile

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.cell import column_index_from_string, range_boundaries

from sensorsel_ros.recording.tables.sources.source import LONGEST_TEXT, as_cell

UNCOMPUTED = "=formula"
"""The cell of a formula that has no stored result."""

_MAX_BYTES = 500_000_000  # unpacked; a sheet of a million rows and ten columns is smaller
_MAX_EXPANSION = 200  # Sheets of readings pack to a tenth, and empty formatted ones to a fiftieth.
_SMALL_BYTES = 10_000_000  # unpacked; this is read in a second or two, however it was packed
_CHUNK_BYTES = 1 << 20  # of XML that are parsed at a time, which bounds the memory
_MAX_DEPTH = 100  # of XML elements; the format needs under ten
# These match only where the next element states its address, so that no other cell moves.
_EMPTY_CELL = re.compile(rb'<c r="[^<>]*(?:/>|></c>)(?=<c r="|</row>)')
_EMPTY_ROW = re.compile(rb'<row r="[^<>]*(?:/>|></row>)(?=<row r=")')
_ESCAPED = re.compile(r"_x([0-9A-F]{4})_")
_ASIAN_DATE_FORMATS = (*range(27, 37), *range(50, 59))  # built in, and unknown to openpyxl
_LONGEST_DURATION = 3653  # days. A larger count is a date, as no log is from before 1910.
_MICROSECONDS_A_DAY = 86_400_000_000

_Attributes = dict[str, str]


class TooLargeError(Exception):
    """The archive passes a limit, which the message states."""


@dataclass
class Cells:
    """A sheet's cells that hold values, in the order of the file. Rows and columns are from 1."""

    rows: "array[int]" = field(default_factory=lambda: array("i"))
    columns: "array[int]" = field(default_factory=lambda: array("i"))
    texts: list[str] = field(default_factory=list)
    # Each merged range's left, top, right and bottom.
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)


class Archive:
    """An open workbook. A damaged one raises whatever zipfile or the XML parser does."""

    def __init__(self, file: ZipFile) -> None:
        self._file = file
        self._members = {member.filename.lower(): member for member in file.infolist()}
        self._unpacked = 0
        self._packed = 0
        top_parts = self._relationships("").values()
        book = next(part for kind, part in top_parts if kind == "officeDocument")
        related = self._relationships(book)
        self._parts = dict(related.values())  # by their kind
        elements = self._elements(book, ("sheet", "workbookPr", "calcPr"))
        self.sheets: dict[str, str] = {}  # each one's part, by its name; charts are left out
        for sheet in elements["sheet"]:
            reference = next(sheet[key] for key in sheet if key.endswith(":id"))
            kind, part = related[reference]
            if kind == "worksheet":
                self.sheets[sheet["name"]] = part
        is_1904 = _is_set(elements["workbookPr"], "date1904")
        # Day 0 is 30 December, not 31, as Excel counts a 29 February 1900.
        self._epoch = datetime(1904, 1, 1) if is_1904 else datetime(1899, 12, 30)
        self._awaits_calculation = _is_set(elements["calcPr"], "fullCalcOnLoad")

    def read(self, names: Collection[str]) -> dict[str, Cells]:
        """Return the cells of some sheets, as text. Times are ISO dates, or H:MM:SS."""
        strings_part = self._parts.get("sharedStrings", "")
        for part in (*(self.sheets[name] for name in names), strings_part):
            self._check_size(part)
        time_styles = self._time_styles()
        readers = {name: _SheetReader(time_styles, self._epoch) for name in names}
        for name, reader in readers.items():
            self._parse(self.sheets[name], reader.start, reader.end, reader.add_text)
        used = {number for reader in readers.values() for number in reader.string_numbers}
        strings = _StringReader(used)
        if strings.wanted:
            self._parse(strings_part, strings.start, strings.end, strings.add_text)
        return {
            name: reader.finish(strings.texts, self._awaits_calculation)
            for name, reader in readers.items()
        }

    def _check_size(self, part: str) -> None:
        """Count a part against the limits. zipfile yields no more than its stated size."""
        if member := self._members.get(part.lower()):
            self._unpacked += member.file_size
            self._packed += member.compress_size
        if self._unpacked > _MAX_BYTES:
            raise TooLargeError(f"unpacks to more than the limit of {_MAX_BYTES // 10**6} MB")
        if self._unpacked > max(_SMALL_BYTES, _MAX_EXPANSION * self._packed):
            raise TooLargeError(
                f"unpacks to {self._unpacked // 10**6} MB, "
                f"more than the limit of {_MAX_EXPANSION} times its size"
            )

    def _relationships(self, part: str) -> dict[str, tuple[str, str]]:
        """Return the kind and the path of each part that one refers to, by the reference's id."""
        folder, name = posixpath.split(part)
        listed = self._elements(posixpath.join(folder, "_rels", f"{name}.rels"), ["Relationship"])
        return {
            link["Id"]: (
                posixpath.basename(link["Type"]),
                posixpath.normpath(posixpath.join(folder, link["Target"])).lstrip("/"),
            )
            for link in listed["Relationship"]
        }

    def _time_styles(self) -> set[str]:
        """Return the numbers of the styles that show a number as a date or a time."""
        if self._parts.get("styles", "").lower() not in self._members:
            return set()
        elements = self._elements(self._parts["styles"], ("numFmts/numFmt", "cellXfs/xf"))
        codes = BUILTIN_FORMATS | dict.fromkeys(_ASIAN_DATE_FORMATS, "yyyy")
        for entry in elements["numFmts/numFmt"]:
            codes[int(entry["numFmtId"])] = entry["formatCode"]
        time_formats = {
            number for number, code in codes.items() if is_date_format(code[:LONGEST_TEXT].lower())
        }
        return {
            str(index)
            for index, style in enumerate(elements["cellXfs/xf"])
            if int(style.get("numFmtId", 0)) in time_formats
        }

    def _elements(self, part: str, names: Collection[str]) -> dict[str, list[_Attributes]]:
        """Return the attributes of a part's elements with some names, or `parent/name`s."""
        elements: dict[str, list[_Attributes]] = {name: [] for name in names}
        parents = [""]

        def start(tag: str, attributes: _Attributes) -> None:
            for name in (tag, f"{parents[-1]}/{tag}"):
                if name in elements:
                    elements[name].append(attributes)
            parents.append(tag)

        self._check_size(part)
        self._parse(part, start, lambda _: parents.pop(), lambda _: None)
        return elements

    def _parse(
        self,
        part: str,
        start: Callable[[str, _Attributes], object],
        end: Callable[[str], object],
        add_text: Callable[[str], object],
    ) -> None:
        """Stream a part's XML to three handlers. Tags come without a namespace's prefix."""
        depth = 0

        def on_start(tag: str, attributes: _Attributes) -> None:
            nonlocal depth
            depth += 1
            if depth > _MAX_DEPTH:
                raise ValueError("its XML is nested too deeply")
            start(tag.rpartition(":")[2], attributes)

        def on_end(tag: str) -> None:
            nonlocal depth
            depth -= 1
            end(tag.rpartition(":")[2])

        def on_doctype(*_: object) -> None:
            raise ValueError("its XML declares entities, which can expand without limit")

        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = on_start
        parser.EndElementHandler = on_end
        parser.CharacterDataHandler = add_text
        parser.StartDoctypeDeclHandler = on_doctype
        with self._file.open(self._members[part.lower()]) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                # Cells with only a format can run to millions, and a handler's call is slow.
                parser.Parse(_EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", chunk)), False)
        parser.Parse(b"", True)


class _TextReader:
    """Gathers the text of `v` and `t` elements, without any guide to pronunciation (`rPh`)."""

    def __init__(self) -> None:
        self._text = ""
        self._is_in_text = False
        self._is_in_phonetic = False

    def start(self, tag: str, attributes: _Attributes) -> None:
        self._is_in_phonetic |= tag == "rPh"
        self._is_in_text = tag in ("v", "t") and not self._is_in_phonetic

    def end(self, tag: str) -> None:
        self._is_in_phonetic &= tag != "rPh"
        self._is_in_text = False

    def add_text(self, text: str) -> None:
        if self._is_in_text and len(self._text) < LONGEST_TEXT:
            self._text += text[:LONGEST_TEXT]


class _StringReader(_TextReader):
    """Finds the shared strings with some numbers."""

    def __init__(self, wanted: set[int]) -> None:
        super().__init__()
        self.wanted = wanted
        self.texts: dict[int, str] = {}
        self._number = 0

    def end(self, tag: str) -> None:
        super().end(tag)
        if tag == "si":
            if self._number in self.wanted:
                self.texts[self._number] = _unescaped(self._text)
            self._number += 1
            self._text = ""


class _SheetReader(_TextReader):
    """Collects one sheet's cells. A row or a cell without an address follows the last one."""

    def __init__(self, time_styles: set[str], epoch: datetime) -> None:
        super().__init__()
        self._time_styles = time_styles
        self._epoch = epoch
        self._cells = Cells()
        self.string_numbers = array("i")  # of the shared strings that cells hold
        self._string_indices = array("i")  # those cells' indices among all
        self._formula_indices = array("i")
        self._row = 0
        self._column = 0
        self._attributes: _Attributes = {}
        self._is_formula = False

    def start(self, tag: str, attributes: _Attributes) -> None:
        if tag == "c":
            letters = attributes.get("r", "").rstrip("0123456789")
            self._column = column_index_from_string(letters) if letters else self._column + 1
            self._attributes = attributes
            self._is_formula = False
            self._text = ""
        elif tag == "row":
            self._row = int(float(attributes.get("r", self._row + 1)))
            self._column = 0
        elif tag == "f":
            self._is_formula = True
        elif tag == "mergeCell":
            self._cells.merged.append(range_boundaries(attributes["ref"]))
        else:
            super().start(tag, attributes)

    def end(self, tag: str) -> None:
        if tag != "c":
            super().end(tag)
            return
        kind = self._attributes.get("t", "n")
        stored = self._text.strip()
        if not stored and (not self._is_formula or kind == "str"):  # A formula may well give "".
            return
        cells = self._cells
        if self._is_formula:
            self._formula_indices.append(len(cells.texts))
        if kind == "s" and stored:
            self._string_indices.append(len(cells.texts))
            self.string_numbers.append(int(stored))
        cells.rows.append(self._row)
        cells.columns.append(self._column)
        cells.texts.append(self._cell_text(kind, stored) if stored else UNCOMPUTED)

    def _cell_text(self, kind: str, stored: str) -> str:
        """Return a cell's text, given its type (`b` boolean, `n` number, else text) and value."""
        if kind == "b":
            return str(stored != "0")
        if kind != "n":
            return _unescaped(stored)
        try:
            number = float(stored)
        except ValueError:
            return _unescaped(stored)
        if self._attributes.get("s", "0") in self._time_styles and isfinite(number):
            return _as_time(number, self._epoch)
        return stored if stored.lstrip("-").isdigit() else repr(number)

    def finish(self, strings: dict[int, str], awaits_calculation: bool) -> Cells:
        """Fill in the shared strings. XlsxWriter stores 0 for each formula, which is no result."""
        texts = self._cells.texts
        for index, number in zip(self._string_indices, self.string_numbers, strict=True):
            texts[index] = strings[number]
        zeros = ("0", _as_time(0, self._epoch))
        if awaits_calculation and all(texts[index] in zeros for index in self._formula_indices):
            for index in self._formula_indices:
                texts[index] = UNCOMPUTED
        return self._cells


def _is_set(elements: list[_Attributes], name: str) -> bool:
    return any(attributes.get(name) in ("1", "true") for attributes in elements)


@lru_cache(maxsize=4096)  # Equal cells then share one string.
def _unescaped(text: str) -> str:
    """Decode the format's `_xHHHH_` escapes."""
    return as_cell(_ESCAPED.sub(lambda code: chr(int(code[1], 16)), text))


def _as_time(days: float, epoch: datetime) -> str:
    """Return a count of days as a date, or as hours that run on past 24 if it is too small."""
    if abs(days) < _LONGEST_DURATION:
        seconds, microseconds = divmod(round(abs(days) * _MICROSECONDS_A_DAY), 10**6)
        minutes, seconds = divmod(seconds, 60)
        hours, minutes = divmod(minutes, 60)
        sign = "-" if days < 0 else ""
        fraction = f".{microseconds:06}" if microseconds else ""
        return f"{sign}{hours:02}:{minutes:02}:{seconds:02}{fraction}"
    try:
        # Spreadsheets keep 15 digits, which for a date is 10 microseconds.
        microseconds = round(days % 1 * _MICROSECONDS_A_DAY / 10) * 10
        return (epoch + timedelta(days=days // 1, microseconds=microseconds)).isoformat()
    except OverflowError:  # No date is so late, so the format is at fault.
        return repr(days).removesuffix(".0")
