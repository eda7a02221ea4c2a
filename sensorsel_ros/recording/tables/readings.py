"""Readings from a CSV file, with a row each or a column per sensor."""

import logging
import re
from array import array
from collections.abc import Callable, Iterator
from math import isnan, nan
from pathlib import Path

import numpy as np

from sensorsel_ros.model.errors import InputError, listing
from sensorsel_ros.model.events import Reading
from sensorsel_ros.recording.tables.cells import EMPTY
from sensorsel_ros.recording.tables.table import Table, heading_key, name_and_unit
from sensorsel_ros.scenario.scenario import Scenario

_LOG = logging.getLogger(__name__)
_SENSOR = ("sensor", "sensorid", "id", "anchor", "receiver", "name")
_VALUE = re.compile(r"(value|reading|measurement)\d*|range|distance|rssi|bearing|elevation|[xyz]")
_PART = re.compile(r"(.+?)[._\[ :](\d+|[xyz]|range|bearing|elevation)\]?")
_PART_ORDER = ("x", "y", "z", "range", "bearing", "elevation")


class TableReadings:
    """The readings of a CSV file, held compactly and sorted by time."""

    def __init__(self, path: Path, scenario: Scenario) -> None:
        self._sensors = scenario.catalogue.sensors
        self._width = scenario.catalogue.width
        self._exact = {s.topic: place for place, s in enumerate(self._sensors) if s.topic}
        self._exact.update(scenario.catalogue.index)
        self._loose: dict[str, int | None] = {}  # Spreadsheets change case and drop zeros.
        for name, place in self._exact.items():
            self._loose[_loosely(name)] = None if _loosely(name) in self._loose else place
        table = Table(
            path,
            lambda cells: bool(self._columns(cells) or long_columns(cells)),
            f"a sensor of {scenario.source} ({listing(scenario.sensor_ids, 8)}), nor the columns "
            "time, sensor and value; rename the columns",
        )
        rows, sensors, values = array("q"), array("i"), array("d")
        for row, sensor, measured in self._cells(table):
            if not all(map(isnan, measured)):
                rows.append(row)
                sensors.append(sensor)
                values.extend(measured + [nan] * (self._width - len(measured)))
        self._stamps = table.stamps()[np.array(rows, dtype=int)]
        self._order = np.argsort(self._stamps, kind="stable")
        self._who, self._values = np.array(sensors), np.array(values).reshape(-1, self._width)
        self.total = len(sensors)
        heard = set(np.unique(self._who).tolist())
        if heard and (absent := [s.id for i, s in enumerate(self._sensors) if i not in heard]):
            _LOG.warning("%s: no readings of %s", path, listing(absent))

    def read(self, advance: Callable[[int], object]) -> Iterator[Reading]:
        for start in range(0, self.total, 2000):
            part = self._order[start : start + 2000]
            columns = (self._who[part], self._stamps[part], self._values[part])
            for sensor, stamp, values in zip(*(c.tolist() for c in columns), strict=True):
                yield Reading(sensor, stamp, tuple(values[: self._sensors[sensor].size]))
            advance(len(part))

    def _find(self, name: str) -> int | None:
        return self._exact[name] if name in self._exact else self._loose.get(_loosely(name))

    def _columns(self, header: list[str]) -> dict[int, list[int]]:
        """Return each sensor's columns: `a0`, or `a0.x`, `a0.y`, or `a0[0]`, `a0[1]`."""
        found: dict[int, list[tuple[int, int]]] = {}
        for column, cell in enumerate(header):
            name, order = name_and_unit(cell)[0], 0
            sensor = self._find(cell)
            sensor = self._find(name) if sensor is None else sensor
            if sensor is None and (part := _PART.fullmatch(name)):
                sensor = self._find(part[1])
                order = int(part[2]) if part[2].isdigit() else _PART_ORDER.index(part[2])
            if sensor is not None:
                found.setdefault(sensor, []).append((order, column))
        return {sensor: [column for _, column in sorted(parts)] for sensor, parts in found.items()}

    def _cells(self, table: Table) -> Iterator[tuple[int, int, list[float]]]:
        """Yield the row number, the sensor and the values of each possible reading."""
        if long := long_columns(table.header):
            yield from self._by_row(table, *long)
            return
        columns = self._columns(table.header)
        for sensor, own in columns.items():
            one = self._sensors[sensor]
            if table.time_column in own:
                raise InputError(f"{table.path}: has no column of times; add one called time")
            if len(own) != one.size:
                raise InputError(
                    f"{table.path}: {len(own)} columns belong to {one.id}, which measures "
                    f"{one.size} values; give one each, as {one.id}.0, {one.id}.1"
                )
        for number, (line, row) in enumerate(table.rows()):
            for sensor, own in columns.items():
                yield number, sensor, table.values(line, row, own)

    def _by_row(
        self, table: Table, who: int, what: list[int]
    ) -> Iterator[tuple[int, int, list[float]]]:
        strangers: dict[str, None] = {}
        is_known = False
        for number, (line, row) in enumerate(table.rows()):
            if (sensor := self._find(row[who])) is not None:
                is_known = True
                filled = [column for column in what if row[column].lower() not in EMPTY]
                size = self._sensors[sensor].size
                yield (
                    number,
                    sensor,
                    table.values(line, row, (filled if len(filled) == size else what)[:size]),
                )
            elif len(strangers) < 100:
                strangers[repr(row[who][:40])] = None
        if strangers and not is_known:
            raise InputError(
                f"{table.path}: no row names a sensor of the scenario "
                f"({listing((s.id for s in self._sensors), 8)}); use those ids. "
                f"Found {listing(strangers)}"
            )
        if strangers:
            _LOG.warning("%s: skipped rows of unknown sensors: %s", table.path, listing(strangers))


def _loosely(name: str) -> str:
    return name.casefold().lstrip("'").lstrip("0") or name


def long_columns(header: list[str]) -> tuple[int, list[int]] | None:
    """Return the sensor column and the value columns of a file with a row per reading."""
    keys = [heading_key(cell) for cell in header]
    who = next((keys.index(key) for key in _SENSOR if key in keys), None)
    named = [column for column, key in enumerate(keys) if _VALUE.fullmatch(key)]
    generic = [column for column in named if keys[column].startswith("value")]
    if who is None or not named:
        return None
    order = {key: place for place, key in enumerate(_PART_ORDER)}
    return who, sorted(
        generic or named, key=lambda c: (order.get(keys[c], 0), len(keys[c]), keys[c])
    )
