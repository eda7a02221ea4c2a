"""A recording as the library's calls take it: files, or arrays."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from math import inf
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.recording.arrays import ArrayReadings, array_truth
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.tracking.from_python import as_number

_IN_MEMORY = Path("the readings")  # what messages call them, in the place of a file's name


@dataclass(frozen=True, eq=False)
class Recording:
    """Readings with their truth, and which part of them to use.

    The keywords after `end` say how to read files, as the verbs' flags of the same names do.
    """

    readings: Any
    """A bag, a table or a folder; or rows of (time, sensor, value); or named columns."""
    truth: Any = None
    """What `--truth` takes; or rows of (time, x, y); or named columns."""
    _: KW_ONLY
    start: float = 0.0
    """Where the part to use begins, in seconds after the first reading."""
    end: float = inf
    """Where it ends, likewise."""
    namespace: str | None = None
    columns: str = ""
    where: str = ""
    truth_columns: str = ""
    truth_where: str = ""
    line: str = ""
    truth_line: str = ""
    odometry: Any = None
    """What `--odometry` takes; or rows of (time, x, y, yaw) or (time, speed, yaw_rate); or named
    columns."""


def is_file(source: Any) -> bool:
    """Tell whether readings or a truth are given by name, and not held in memory."""
    return isinstance(source, (str, PathLike))


def as_excerpt(source: Any, **overrides: Any) -> Excerpt:
    """Return what the verbs read, from a Recording or from its readings alone.

    `overrides` are a call's own keywords. Each that is not None or "" replaces the Recording's.
    """
    recording = source if isinstance(source, Recording) else Recording(source)
    for key, value in overrides.items():
        is_empty_text = isinstance(value, str) and not value
        if value is not None and not is_empty_text:
            recording = replace(recording, **{key: value})

    excerpt = Excerpt(
        path=_IN_MEMORY,
        namespace=recording.namespace,
        start=as_number(recording.start, "start"),
        end=as_number(recording.end, "end"),
        columns=recording.columns,
        where=recording.where,
        truth_columns=recording.truth_columns,
        truth_where=recording.truth_where,
        line=recording.line,
        truth_line=recording.truth_line,
    )
    if not 0 <= excerpt.start < excerpt.end:
        raise InputError(
            f"start is {excerpt.start:g} and end {excerpt.end:g}; give 0 <= start < end"
        )

    readings = recording.readings
    if is_file(readings):
        excerpt = replace(excerpt, path=Path(readings))
    elif recording.columns or recording.where or recording.line or recording.namespace:
        raise InputError(
            "line, columns, where and namespace are for files; leave them out for arrays"
        )
    else:
        rows = list(readings) if isinstance(readings, Iterator) else readings  # It is read twice.
        excerpt = replace(excerpt, array_readings=ArrayReadings(rows))

    if is_file(recording.odometry):
        excerpt = replace(excerpt, odometry=fspath(recording.odometry))
    elif isinstance(recording.odometry, Iterator):
        excerpt = replace(excerpt, array_odometry=list(recording.odometry))
    else:
        excerpt = replace(excerpt, array_odometry=recording.odometry)

    if is_file(recording.truth):
        return replace(excerpt, truth=fspath(recording.truth))
    if recording.truth is not None:
        return replace(excerpt, array_truth=array_truth(recording.truth))
    return excerpt


def files_of(excerpts: list[Excerpt]) -> list[Path | str | None]:
    """Return the files that were read, which no output may replace."""
    files: list[Path | str | None] = [
        excerpt.path for excerpt in excerpts if excerpt.array_readings is None
    ]
    for excerpt in excerpts:
        files += [excerpt.truth, excerpt.odometry]
    return files
