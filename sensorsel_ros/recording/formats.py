"""Recognise the files of a recording: bags, workbooks and other tables."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from sensorsel_ros.common.errors import InputError

_Result = TypeVar("_Result")

ZSTD = b"\x28\xb5\x2f\xfd"
_MAGIC = {b"\x89MCAP": "mcap", b"SQLite format 3": "sqlite3", b"#ROSBAG V2": "ros1", ZSTD: "zstd"}
BAG_SUFFIXES = (".mcap", ".db3", ".bag", ".active", ".zstd", ".zst")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".jsonl", ".ndjson", ".json", ".xlsx")
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive, and the old .xls


def first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(16)  # enough for the longest magic number
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def storage_of(path: Path) -> str | None:
    """Return a bag file's storage format, judged by its magic number. None if it is no bag."""
    head = first_bytes(path)
    return next((name for magic, name in _MAGIC.items() if head.startswith(magic)), None)


def is_workbook(path: Path) -> bool:
    return first_bytes(path).startswith(_WORKBOOK_MAGIC)


def split_sheet(path: Path) -> tuple[Path, str]:
    """Split FILE.xlsx:SHEET. Any other path comes back whole, with an empty name."""
    file, _, sheet = str(path).rpartition(":")
    if not file or "/" in sheet or path.exists() or not Path(file).is_file():
        return path, ""
    return (Path(file), sheet) if is_workbook(Path(file)) else (path, "")


def split_topic(source: str) -> tuple[str, str]:
    """Split FILE:TOPIC. An existing path comes back whole, with an empty topic."""
    if Path(source).exists():
        return source, ""
    file, _, topic = source.partition(":")
    return file, topic


def is_part_of_bag(path: Path) -> bool:
    """Tell whether a file belongs to a bag, by its contents or its name. It need not exist."""
    is_stored = path.is_file() and storage_of(path) is not None
    return is_stored or path.suffix in BAG_SUFFIXES or path.name == "metadata.yaml"


def tables_in(folder: Path) -> list[Path]:
    return sorted(
        file
        for file in folder.iterdir()
        if file.suffix.lower() in _TABLE_SUFFIXES and file.is_file()
    )


def is_bag(path: Path) -> bool:
    """Tell a bag from a table, or from a folder of tables."""
    if path.is_dir():
        return any(map(is_part_of_bag, path.iterdir())) or not tables_in(path)
    return bool(storage_of(path)) or is_part_of_bag(path)


def size_of(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def each_readable(paths: Sequence[Path], read: Callable[[Path], _Result]) -> list[_Result]:
    """Apply `read` to each file, and skip with a warning those that raise InputError.

    If no file can be read, raises the error of the largest.
    """
    results = []
    errors = {}
    for path in paths:
        try:
            results.append(read(path))
        except InputError as error:
            errors[path] = error
    if not results:
        raise errors[max(errors, key=size_of)]
    for problem in errors.values():
        logging.getLogger(__name__).warning("skipped a file: %s", problem)
    return results
