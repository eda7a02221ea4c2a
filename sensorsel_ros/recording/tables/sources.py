"""Files that are no CSV, as lines of CSV: JSON lines, workbooks and the shell of a DWM1001."""

import csv
import json
import logging
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from datetime import date, time
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.recording.formats import first_bytes
from sensorsel_ros.scenario.text import open_text

_LOG = logging.getLogger(__name__)
_LOOKED_AT = 200  # lines; a terminal's log begins with the shell's greeting
_DEEPEST = 20  # levels of a JSON record
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NUMBER = r"(-?\d+(?:\.\d+)?)"
_ANCHORS = (
    re.compile(rf"\b([0-9A-Fa-f]{{4}})\[{_NUMBER},{_NUMBER},{_NUMBER}\]={_NUMBER}(?=\s)"),  # les
    re.compile(rf"\bAN\d+,([0-9A-Fa-f]{{4}}),{_NUMBER},{_NUMBER},{_NUMBER},{_NUMBER}(?=[,\s])"),
)
_DWM_RATE = "10hz"  # as the module comes

Lines = Iterator[tuple[int, str]]
"""Lines of CSV, each after its line or row in the file. A header that was made up has 0."""


class Source(NamedTuple):
    """A converted file."""

    lines: Callable[[], Lines]
    kind: str  # in words
    has_header: bool = True  # in its first line; otherwise it is to be found
    time_unit: str = ""  # if it has no times, and its first column only counts


def converted(path: Path) -> Source | None:
    """Tell a file's kind by its contents. Returns None for plain text."""
    if first_bytes(path)[:4] in (_ZIP, _OLD_OFFICE):
        rows = _workbook_rows(path)
        return Source(lambda: enumerate(map(_line, rows), 1), "a workbook", has_header=False)
    with open_text(path) as file:
        head, encoding = [line.strip() for line in islice(file, _LOOKED_AT)], file.encoding

    def text() -> Iterator[str]:
        with path.open(encoding=encoding, errors="replace") as file:
            yield from file

    if any(pattern.search(f"{line}\n") for line in head for pattern in _ANCHORS):
        has_times = any(rows[0][0] for line in head if (rows := _dwm_rows(f"{line}\n")))
        unit = "" if has_times else _DWM_RATE
        return Source(lambda: _dwm_lines(text(), has_times), "a DWM1001 log", time_unit=unit)
    if re.match(r"\[\s*\{", "".join(head)):
        records = list(enumerate(_json_array(path, "".join(text())), 1))
        return _json_source(lambda: iter(records), "JSON")
    if 2 * sum(line.startswith("{") for line in head) > sum(map(bool, head)):
        return _json_source(lambda: _json_lines(path, text()), "JSON lines")
    return None


def _line(cells: Iterable[Any]) -> str:
    texts = (c.isoformat() if isinstance(c, (date, time)) else c for c in cells)
    csv.writer(buffer := StringIO()).writerow(texts)
    return " ".join(buffer.getvalue().splitlines()) + "\n"


def _workbook_rows(path: Path) -> list[tuple[Any, ...]]:
    """Return the rows of the longest sheet."""
    from openpyxl import load_workbook

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that it does not keep
            sheets = {}
            for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some writers misstate them.
                sheets[sheet.title] = list(sheet.iter_rows(values_only=True))
    except Exception as error:  # The library passes on whatever its parsers raise.
        raise InputError(
            f"{path}: is an archive or a workbook that cannot be read ({error}); "
            "save it as .xlsx or as CSV"
        ) from None
    name = max(sheets, key=lambda title: len(sheets[title]), default="")
    if others := [title for title, rows in sheets.items() if title != name and len(rows) > 1]:
        _LOG.warning("%s: read the longest sheet, %s, and not %s", path, name, listing(others, 5))
    return sheets.get(name, [])


def _dwm_rows(line: str) -> list[tuple[str, ...]]:
    """Return what a logger put before the line, and each anchor's id, x, y, z and range."""
    found = [match for pattern in _ANCHORS for match in pattern.finditer(line)]
    before = re.sub(r"DIST,\d+,$|dwm>", "", line[: found[0].start()]) if found else ""
    before = before.strip(" \t,;:[]>-")
    before = before if re.fullmatch(r"\d[\d:.,/TZeE+ -]*", before) else ""
    return [(before, *match.groups()) for match in found]


def _dwm_lines(text: Iterator[str], has_times: bool) -> Lines:
    """A round without anchors still takes its time."""
    yield 0, "time,anchor,anchor_x,anchor_y,anchor_z,range\n"
    rounds = 0
    for number, line in enumerate(text, 1):
        rows = _dwm_rows(line)
        for stamp, *rest in rows:
            yield number, _line([stamp if has_times else rounds, *rest])
        rounds += bool(rows) or line.startswith("DIST,")


def _json_array(path: Path, text: str) -> list[Any]:
    try:
        return list(json.loads(text, parse_float=str))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is no valid JSON ({error})") from None


def _json_lines(path: Path, text: Iterator[str]) -> Iterator[tuple[int, Any]]:
    """Numbers stay text, so that a time keeps all its digits."""
    broken = []
    for number, line in enumerate(text, 1):
        try:
            if line.strip():
                yield number, json.loads(line.strip().rstrip(","), parse_float=str)
        except (ValueError, RecursionError):
            broken.append(str(number))
    if broken:
        _LOG.warning("%s: skipped lines that are no JSON: %s", path, listing(broken, 5))


def _json_source(records: Callable[[], Iterator[tuple[int, Any]]], kind: str) -> Source:
    """A column is named by its last key, unless others share that."""
    paths = list(dict.fromkeys(key for _, one in records() for row in _flat(one) for key in row))
    shared = Counter(key[-1] for key in paths)
    names = [
        key[-1] if shared[key[-1]] == 1 and not key[-1].isdigit() else ".".join(key)
        for key in paths
    ]

    def lines() -> Lines:
        yield 0, _line(names)
        for number, record in records():
            yield from ((number, _line(map(row.get, paths))) for row in _flat(record))

    return Source(lines, kind)


def _flat(value: Any, path: tuple[str, ...] = ()) -> list[dict[tuple[str, ...], Any]]:
    """Return a record's rows: one, or one for each object in a list that it holds."""
    if not isinstance(value, (dict, list)) or len(path) > _DEEPEST:
        return [{path: value} if path else {}]
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        return [row for item in value for row in _flat(item, path)]
    items = value.items() if isinstance(value, dict) else enumerate(value)
    parts = [_flat(item, (*path, str(key))) for key, item in items]
    common = {key: cell for rows in parts if len(rows) == 1 for key, cell in rows[0].items()}
    return [common | row for rows in parts if len(rows) > 1 for row in rows] or [common]
