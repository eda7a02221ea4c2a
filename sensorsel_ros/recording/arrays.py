"""Readings and ground truth that a Python caller holds in memory, as rows or named columns."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any

import numpy as np

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.model.events import Reading
from sensorsel_ros.recording.truth import Path3, Truth
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.from_python import LATEST_TIME, as_array, readings_of, stamp_of

_ROW_FIELDS = ("time", "sensor", "value", "target")  # the arguments of `Tracker.add`, in order
_LONG_COLUMNS = (*_ROW_FIELDS, "covariance", "score")


class ArrayReadings:
    """Readings in one of three layouts.

    - Rows of (time, sensor, value), or of (time, sensor, value, target).
    - Columns `time`, `sensor` and `value`, and perhaps `target`, `covariance` and `score`.
    - A column `time`, one for each sensor by its id, and perhaps `target`. NaN is no reading.
    """

    def __init__(self, table: Any) -> None:
        self._table = table

    def read(self, scenario: Scenario, drops: Drops) -> list[Reading]:
        """Return the readings in order of time. Raises InputError, naming a row at fault."""
        readings: list[Reading] = []
        for number, row in self._rows():
            try:
                readings += readings_of(scenario, drops, **row)
            except InputError as error:
                raise InputError(f"the readings: row {number}: {error}") from None
        return sorted(readings, key=attrgetter("stamp"))

    def _rows(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield each reading's row number, from 0, and its keyword arguments for `readings_of`."""
        columns = named_columns(self._table, "the readings")
        if columns is None:
            return _plain_rows(self._table)
        if "sensor" in columns:
            return _long_rows(columns)
        return _wide_rows(columns)


def _plain_rows(rows: Any) -> Iterator[tuple[int, dict[str, Any]]]:
    if not isinstance(rows, Iterable):
        raise InputError(f"the readings are a {type(rows).__name__}; give a file, rows or columns")
    for number, row in enumerate(rows):
        is_row = isinstance(row, (tuple, list, np.ndarray)) and len(row) in (3, 4)
        if not is_row:
            raise InputError(
                f"the readings: row {number} is {repr(row)[:60]}; "
                "give (time, sensor, value), and perhaps the target"
            )
        yield number, dict(zip(_ROW_FIELDS, row, strict=False))


def _long_rows(columns: dict[str, list[Any]]) -> Iterator[tuple[int, dict[str, Any]]]:
    _require_columns(columns, ("time", "value"), "the readings")
    used = {name: columns[name] for name in _LONG_COLUMNS if name in columns}
    for number, cells in enumerate(zip(*used.values(), strict=True)):
        yield number, dict(zip(used, cells, strict=True))


def _wide_rows(columns: dict[str, list[Any]]) -> Iterator[tuple[int, dict[str, Any]]]:
    _require_columns(columns, ("time",), "the readings")
    sensors = [name for name in columns if name not in ("time", "target")]
    for number, time in enumerate(columns["time"]):
        target = columns["target"][number] if "target" in columns else ""
        for sensor in sensors:
            value = columns[sensor][number]
            cells = as_array(value, f"the readings: row {number}: the value of {sensor}")
            is_absent = cells.size > 0 and np.isnan(cells).all()
            if not is_absent:
                yield number, {"time": time, "sensor": sensor, "value": value, "target": target}


def array_truth(table: Any) -> Truth:
    """Return the truth in rows of (time, x, y) or (time, x, y, z), or in columns of those names.

    An optional column `target` names each row's target. A row with NaN is a gap.
    """
    columns = named_columns(table, "the truth")
    if columns is None:
        rows = as_array(table, "the truth")
        if rows.ndim != 2 or not 2 <= rows.shape[1] <= 4:
            raise InputError(f"the truth has the shape {rows.shape}; give rows of time, x, y and z")
        columns = dict(zip(("time", "x", "y", "z"), rows.T.tolist(), strict=False))
    _require_columns(columns, ("time", "x"), "the truth")

    count = len(columns["time"])
    defaults = {"time": np.nan, "x": np.nan, "y": 0.0, "z": np.nan}  # Only 1-D truth has no y.
    numbers = {}
    for name, default in defaults.items():
        numbers[name] = as_array(columns.get(name, [default] * count), f"the truth's {name}")
        if numbers[name].shape != (count,):
            raise InputError(f"the truth's {name} has several numbers in a row; give one")
    points = np.column_stack([numbers[axis] for axis in "xyz"]).tolist()

    paths = defaultdict[str, Path3](Path3)
    targets = columns.get("target", [""] * count)
    has_valid_time = np.abs(numbers["time"]) < LATEST_TIME
    for row in np.flatnonzero(has_valid_time).tolist():
        paths[str(targets[row])].add(stamp_of(columns["time"][row]), points[row])
    nonempty = {name: path for name, path in paths.items() if len(path)}
    description = f"{count} rows in memory"
    return Truth("the truth", nonempty, description, how_to_choose="only the rows of {}")


def named_columns(table: Any, what: str) -> dict[str, list[Any]] | None:
    """Return the columns of a dict, a data frame or a structured array, or None for plain rows.

    `what` names the table in error messages.
    """
    if isinstance(table, np.ndarray):
        names = table.dtype.names
    else:
        names = list(table.keys()) if hasattr(table, "keys") else None
    if names is None:
        return None
    columns = {}
    for name in names:
        column = table[name]
        if isinstance(column, str) or not isinstance(column, Iterable):
            raise InputError(f"{what}: the column {name} is one value; give one for each row")
        columns[str(name)] = list(column)
    if len({len(column) for column in columns.values()}) > 1:
        lengths = listing(f"{name} {len(column)}" for name, column in columns.items())
        raise InputError(f"{what}: the columns differ in length: {lengths}")
    return columns


def _require_columns(columns: dict[str, list[Any]], needed: tuple[str, ...], what: str) -> None:
    if missing := [name for name in needed if name not in columns]:
        raise InputError(f"{what}: there is no column {missing[0]}. Found {listing(columns)}")
