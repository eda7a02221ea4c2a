"""The records of a JSON file: an object or an array of them on each line, or whole documents."""

import json
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.recording.tables.sources.logger_times import STAMP, LoggerTimes, without_colours

Records = Iterator[tuple[int, str, Any]]
"""Each record's line or number, any time that a logger wrote before it, and the record."""

_LOG = logging.getLogger(__name__)
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # keeps all digits
_RECORD_START = re.compile(r'(?:\[\s*)?\{\s*"|\[\s*\]\s*$')
_DOCUMENT_LINE = re.compile(r'"[^"]*"\s*:|[{}\[\]]|(?:"[^"]*"|[\w.+-]+),?$')
_BLANKS = re.compile(r"[\s,]*")
# What a logger writes before a record: a stamp, [INFO], (123), or a number at the start.
_LOGGER_FIELDS = re.compile(rf"(?ix:{STAMP})|\[[^\]]*\]|\(\d+\)|^\s*[\d.]+")
_TABLE_CELLS = re.compile(r"\S\s*[,;\t|]\s*\S|(?<![\w./-])-?\d[\d.]*(?![\w/-])")
_LONGEST_PREFIX = 200  # characters before a record; a logger's fields are shorter


def json_records(
    path: Path, head: Sequence[str], text: Callable[[], Iterator[str]]
) -> tuple[str, Callable[[], Records]] | None:
    """Return a file's kind and its records, or None if its first lines are no JSON."""
    lines = [line for line in head if line]
    array_lines = sum(bool(re.match(r"\[\s*(?:\{|\]$)", line)) for line in lines)
    opening = "".join(line[:10] for line in lines[:2])
    is_array = bool(re.match(r"\[\s*\{", opening))
    if array_lines > 1 or not is_array:
        record_lines = sum(_start_of_record(without_colours(line)) is not None for line in lines)
        if 2 * record_lines > len(lines):
            return "JSON lines", partial(_line_records, path, text)
    # A first line with a brace may also be settings above a CSV table, so most lines must fit.
    document_lines = sum(bool(_DOCUMENT_LINE.match(line)) for line in lines)
    is_object = 2 * document_lines > len(lines) and lines[0].startswith("{")
    if is_array or is_object:
        records = _document_records(path, "".join(text()))
        return "JSON", lambda: ((number, "", record) for number, record in enumerate(records, 1))
    return None


def _start_of_record(line: str) -> int | None:
    """Return where a line's JSON starts, unless what comes before it is the cells of a table."""
    if line.startswith("{"):
        return 0 if line.strip() != "{" else None
    match = _RECORD_START.search(line)
    if not match or match.start() > _LONGEST_PREFIX:
        return None
    prefix = line[: match.start()]
    is_value = prefix.rstrip().endswith(('":', '"'))  # of a key, or within a quoted cell
    if is_value or _TABLE_CELLS.search(_LOGGER_FIELDS.sub("", prefix)):
        return None
    return match.start()


def _line_records(path: Path, text: Callable[[], Iterator[str]]) -> Records:
    times = LoggerTimes()
    broken = []
    for number, line in enumerate(map(without_colours, text()), 1):
        start = _start_of_record(line) or 0
        try:
            records = _records_in(line[start:])
        except (ValueError, RecursionError):
            broken.append(number)
            continue
        time = times.find(line[:start]) if start else ""
        yield from ((number, time, record) for record in records)
    if broken:
        _LOG.warning("%s: skipped lines that are no JSON: %s", path, listing(map(str, broken), 5))


def _document_records(path: Path, text: str) -> list[Any]:
    try:
        return _records_in(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is no valid JSON ({error}); correct that place") from None


def _records_in(text: str) -> list[Any]:
    """Return the objects in some JSON documents, each of which may be an array of them."""
    records = []
    offset = 0
    while True:
        blanks = _BLANKS.match(text, offset)
        if not blanks or blanks.end() == len(text):
            break
        document, offset = _DECODER.raw_decode(text, blanks.end())
        records += document if isinstance(document, list) else [document]
    objects = [record for record in records if isinstance(record, dict)]
    if records and not objects:
        raise ValueError("it holds no objects")
    return objects
