"""JSON records as a table: a column for each key, and a row for each object of a list."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.recording.tables.headings import Column
from sensorsel_ros.recording.tables.sources.json_records import Records
from sensorsel_ros.recording.tables.sources.source import (
    MOST_SPARSE_CELLS,
    Rows,
    Source,
    as_cell,
    check_density,
)

_Key = tuple[str, ...]  # from the outermost object in
_Row = dict[_Key, Any]

_DEEPEST = 20  # levels of a record
_MOST_KEYS = 200_000  # different ones; so many are counted within seconds
_RARE_SHARE = 0.01  # of the rows. Each key that is commoner adds a column that is worth its cost.
_RARE_COUNT = 2  # rows, for a short file
_MOST_RARE = 100  # keys. So few are optional fields, and more are names that come and go.
_SENSOR_COUNT = 10  # values, from which a rare key may be a sensor that the target passed


def json_source(
    path: Path,
    kind: str,
    records: Callable[[], Records],
    is_named: Callable[[str], bool],
    is_sensor: Callable[[str], bool] | None,
) -> Source:
    """Return the table, without the keys that come and go unless they are needed.

    `is_named` tells whether the user's flags name a heading, and `is_sensor` whether it is of a
    scenario's sensor. The latter is None while there is no scenario.
    """
    flattener = _Flattener(path)
    counts: Counter[_Key] = Counter()
    length = 0
    timed = 0
    for number, time, record in records():
        for row in flattener.rows(record):
            counts.update(row.keys())
            length += 1
            timed += bool(time)
        if len(counts) > _MOST_KEYS:
            raise InputError(
                f"{path}: by record {number} it has more than the limit of {_MOST_KEYS:,} "
                'different keys; write names as values, as in {"sensor": "a0", "range": 1.5}'
            )
    headings = _headings(list(counts))
    least = max(_RARE_COUNT, _RARE_SHARE * length)
    rare = [key for key, count in counts.items() if count <= least]
    keys = list(counts)
    if len(rare) > _MOST_RARE:
        if is_sensor:
            needed = {key for key in rare if is_sensor(headings[key])}
        else:
            needed = {key for key in rare if counts[key] >= _SENSOR_COUNT}
            needed = needed if len(needed) * length <= MOST_SPARSE_CELLS else set()
        keys = [key for key in keys if counts[key] > least]
        keys += [key for key in rare if key in needed or is_named(headings[key])]
    check_density(path, length * len(keys), flattener.values)
    places = {key: place for place, key in enumerate(keys)}
    header = [headings[key] for key in keys]
    takes_loggers_time = 2 * timed > length
    takes_loggers_time &= not any(Column.of(0, heading).names_time for heading in header)

    def rows() -> Rows:
        yield 0, [*header, "time"] if takes_loggers_time else header
        again = _Flattener(path)
        for number, time, record in records():
            for row in again.rows(record):
                cells = [""] * len(keys)
                for key, value in row.items():
                    if key in places and value is not None:
                        cells[places[key]] = as_cell(str(value))
                yield number, [*cells, time] if takes_loggers_time else cells

    return Source(rows, kind, caveat=_caveat([headings[k] for k in counts if k not in places]))


def _headings(keys: list[_Key]) -> dict[_Key, str]:
    """A column is named by its last key, unless others share that."""
    shared = Counter(key[-1] for key in keys)
    return {
        key: as_cell(key[-1] if shared[key[-1]] == 1 and not key[-1].isdigit() else ".".join(key))
        for key in keys
    }


def _caveat(left_out: list[str]) -> str:
    if not left_out:
        return ""
    return (
        f"{len(left_out):,} keys that few records have were left out ({listing(left_out, 3)}); "
        "to read one, make it a sensor of the scenario or name it with --columns"
    )


class _Flattener:
    """Makes rows of records. It refuses a file whose rows repeat too much of their records."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.values = 0
        self._repeated = 0

    def rows(self, value: Any, key: _Key = ()) -> list[_Row]:
        """Return a value's rows: one, or one for each object in a list that it holds."""
        if len(key) > _DEEPEST:
            return [{}]
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            return [row for item in value for row in self.rows(item, key)]
        common: _Row = {}
        listed: list[_Row] = []
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            inner = (*key, as_cell(str(name)))
            if not isinstance(item, (dict, list)):
                common[inner] = item
                self.values += 1
            elif len(rows := self.rows(item, inner)) == 1:
                common.update(rows[0])
            else:
                listed += rows
        if not listed:
            return [common]
        self._repeated += len(common) * len(listed)
        check_density(self._path, self._repeated, self.values)
        return [common | row for row in listed]
