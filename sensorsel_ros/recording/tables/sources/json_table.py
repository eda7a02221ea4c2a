"""JSON records as a table: a column for each key, and a row for each object of a list."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.recording.tables.headings import Column
from sensorsel_ros.recording.tables.sources.json_records import Records
from sensorsel_ros.recording.tables.sources.source import (
    MAX_SPARSE_CELLS,
    Rows,
    Source,
    as_cell,
    check_density,
)

_Key = tuple[str, ...]  # from the outermost object in
_Row = dict[_Key, Any]

_MAX_DEPTH = 20  # levels of a record that are read, which bounds the recursion
_MAX_KEYS = 200_000  # different ones; so many are counted within seconds
_RARE_SHARE = 0.01  # of the rows. Each key that is commoner adds a column that is worth its cost.
_RARE_COUNT = 2  # rows; the same limit for a short file
_MAX_RARE_KEYS = 100  # So few are optional fields. More are transient names, such as addresses.
_MIN_SENSOR_COUNT = 10  # values, from which a rare key may be a sensor that the target passed


def json_source(
    path: Path,
    kind: str,
    records: Callable[[], Records],
    is_named: Callable[[str], bool],
    is_sensor: Callable[[str], bool] | None,
) -> Source:
    """Return the records as a table. If there are many rare keys, only needed ones get columns.

    `is_named` tells whether the user's flags name a heading, and `is_sensor` whether it is of a
    scenario's sensor. The latter is None while there is no scenario.
    """
    flattener = _Flattener(path)
    counts: Counter[_Key] = Counter()
    row_count = 0
    timed_count = 0
    for number, time, record in records():
        for row in flattener.rows(record):
            counts.update(row.keys())
            row_count += 1
            timed_count += bool(time)
        if len(counts) > _MAX_KEYS:
            raise InputError(
                f"{path}: by record {number} it has more than the limit of {_MAX_KEYS:,} "
                'different keys; write names as values, as in {"sensor": "a0", "range": 1.5}'
            )
    headings = _headings(list(counts))
    rare_limit = max(_RARE_COUNT, _RARE_SHARE * row_count)
    rare = [key for key, count in counts.items() if count <= rare_limit]
    keys = list(counts)
    if len(rare) > _MAX_RARE_KEYS:
        if is_sensor:
            needed = {key for key in rare if is_sensor(headings[key])}
        else:
            needed = {key for key in rare if counts[key] >= _MIN_SENSOR_COUNT}
            if len(needed) * row_count > MAX_SPARSE_CELLS:
                needed = set()
        keys = [key for key in keys if counts[key] > rare_limit]
        keys += [key for key in rare if key in needed or is_named(headings[key])]
    check_density(path, row_count * len(keys), flattener.value_count)
    column_indices = {key: index for index, key in enumerate(keys)}
    header = [headings[key] for key in keys]
    has_time_key = any(Column.of(0, heading).names_time for heading in header)
    uses_logger_time = 2 * timed_count > row_count and not has_time_key

    def rows() -> Rows:
        yield 0, [*header, "time"] if uses_logger_time else header
        second_flattener = _Flattener(path)
        for number, time, record in records():
            for row in second_flattener.rows(record):
                cells = [""] * len(keys)
                for key, value in row.items():
                    if key in column_indices and value is not None:
                        cells[column_indices[key]] = as_cell(str(value))
                yield number, [*cells, time] if uses_logger_time else cells

    left_out = [headings[key] for key in counts if key not in column_indices]
    return Source(rows, kind, caveat=_caveat(left_out))


def _headings(keys: list[_Key]) -> dict[_Key, str]:
    """Name each column by its last key, or by its whole path if that is shared or an index."""
    counts = Counter(key[-1] for key in keys)
    headings = {}
    for key in keys:
        is_distinct = counts[key[-1]] == 1 and not key[-1].isdigit()
        headings[key] = as_cell(key[-1] if is_distinct else ".".join(key))
    return headings


def _caveat(left_out: list[str]) -> str:
    if not left_out:
        return ""
    return (
        f"{len(left_out):,} keys that few records have were left out ({listing(left_out, 3)}); "
        "to read one, make it a sensor of the scenario or name it with --columns"
    )


class _Flattener:
    """Flattens records into rows. Raises InputError if the rows would repeat too many values."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.value_count = 0  # in the records
        self._repeated_count = 0  # cells that were copied into the rows of a list

    def rows(self, value: Any, key: _Key = ()) -> list[_Row]:
        """Return a value's rows: one, or one for each object in a list that it holds."""
        if len(key) > _MAX_DEPTH:
            return [{}]
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            return [row for item in value for row in self.rows(item, key)]
        common: _Row = {}  # what all of the value's rows share
        listed: list[_Row] = []
        items = value.items() if isinstance(value, dict) else enumerate(value)
        for name, item in items:
            inner_key = (*key, as_cell(str(name)))
            if not isinstance(item, (dict, list)):
                common[inner_key] = item
                self.value_count += 1
                continue
            rows = self.rows(item, inner_key)
            if len(rows) == 1:
                common.update(rows[0])
            else:
                listed += rows
        if not listed:
            return [common]
        self._repeated_count += len(common) * len(listed)
        check_density(self._path, self._repeated_count, self.value_count)
        return [common | row for row in listed]
