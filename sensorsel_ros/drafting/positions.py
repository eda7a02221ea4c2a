"""Where the sensors stand: from a table of them, or from a log that repeats it in every row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.drafting.survey import Survey
from sensorsel_ros.model.names import loosely
from sensorsel_ros.recording.tables.headings import (
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    SENSOR_NAMES,
    Column,
    value_name,
)
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.layout import unit_worth
from sensorsel_ros.recording.tables.table import Table, is_plain_number

_AXES = {
    **dict.fromkeys(("east", "easting"), "x"),
    **dict.fromkeys(("north", "northing"), "y"),
    **dict.fromkeys(("height", "alt", "altitude", "up", "elevation", "elev"), "z"),
    **dict.fromkeys(LATITUDE_NAMES, "latitude"),
    **dict.fromkeys(LONGITUDE_NAMES, "longitude"),
}
_MAST = 30.0  # metres; heights under this are taken to be above the ground, and not the sea
_FILE_WORDS = ("anchor", "sensor", "receiver", "position", "station", "node", "gateway", "beacon")


@dataclass(frozen=True)
class Axes:
    """The columns of a position: x and y, or latitude and longitude, and perhaps a height."""

    columns: tuple[Column, ...]
    in_degrees: bool

    def __str__(self) -> str:
        return listing(map(str, self.columns))

    def read(self, table: Table, line: int, row: Sequence[str]) -> list[float]:
        """Return three numbers. A height that is not given is 0."""
        numbers = [table.number(line, row[column.place]) for column in self.columns]
        for place in range(2 * self.in_degrees, len(numbers)):
            numbers[place] *= unit_worth(table, self.columns[place], "length")
        return [*numbers[:2], float(np.nan_to_num(sum(numbers[2:])))]


def axes_among(columns: Sequence[Column]) -> list[Axes]:
    """Return each set of columns that is a position, such as anchor_x and anchor_y."""
    groups: dict[tuple[str, ...], dict[str, Column]] = {}
    for column in columns:
        *before, last = column.words or [""]
        if axis := _AXES.get(last) or value_name([last]):
            groups.setdefault(tuple(before), {}).setdefault(axis, column)
    found = []
    for axes in groups.values():
        for names in (("x", "y", "z"), ("latitude", "longitude", "z")):
            if axes.keys() >= set(names[:2]):
                found.append(Axes(tuple(axes[n] for n in names if n in axes), names[0] != "x"))
    return found


def is_table_of_positions(path: Path, hints: Hints) -> bool:
    """Tell whether a file beside the logs lists places, and not a path: it has no time."""
    try:
        table = Table(path)
    except InputError:
        return False
    if not axes_among(table.columns) or any(column.hints_at_time for column in table.columns):
        return False
    try:
        return "time" not in dict(hints.mapped(table)) or is_named_for_positions(path)
    except InputError:  # The flags are for other files.
        return True


def is_named_for_positions(path: Path) -> bool:
    return any(word in path.stem.casefold() for word in _FILE_WORDS)


def read_positions(path: Path, survey: Survey) -> None:
    """Place the survey's sensors by a table with a row for each."""
    table, known = Table(path), {loosely(sensor["id"]) for sensor in survey.sensors}
    rows, options = list(table.rows()), axes_among(table.columns)
    if not table.header_line and len(table.columns) in (3, 4):
        options = [Axes(tuple(table.columns[1:]), False)]
    if not options:
        raise table.unknown_layout(
            "names no position",
            "head the columns id, x, y, z, or id, latitude, longitude, altitude",
        )
    axes = options[0]
    others = [column for column in table.columns if column not in axes.columns]
    others.sort(key=lambda column: column.key not in SENSOR_NAMES)
    matches = {c: len(known & {loosely(row[c.place]) for _, row in rows}) for c in others}
    who = max(matches, key=matches.__getitem__, default=None)
    if who is None:
        raise table.error("does not say whose each position is; add a column id")
    found: dict[str, list[float]] = {}
    for line, row in rows:
        if row[0].startswith("#") or not all(
            is_plain_number(row[c.place]) for c in axes.columns[:2]
        ):
            continue
        point, name = axes.read(table, line, row), row[who.place]
        if found.setdefault(loosely(name), point) != point:
            raise table.error(f"line {line}: {name!r} has a second position; keep one")
    table.finish(len(found))
    if not found.keys() & known:
        names = listing((sensor["id"] for sensor in survey.sensors), 8)
        raise table.error(f"names no sensor of the recording ({names}), but {listing(found, 8)}")
    if unheard := [name for name in found if name not in known]:
        survey.checks.append(f"{path.name} also lists {listing(unheard, 8)}, which never reported.")
    place(survey, table, found, axes)


def place(survey: Survey, table: Table, points: Mapping[str, list[float]], axes: Axes) -> None:
    """Give the sensors their positions, which are listed by `loosely` of their ids."""
    if axes.in_degrees:
        points = _in_metres(survey, table, points)
    for sensor in survey.sensors:
        if (point := points.get(loosely(sensor["id"]))) is not None:
            sensor["position"] = [round(value, 4) + 0.0 for value in point]
    is_flat = not any(point[2] for point in points.values()) and not axes.in_degrees
    check = f"The sensors' positions are from {axes}" + ", all at a height of 0" * is_flat + "."
    survey.check(check)


def _in_metres(
    survey: Survey, table: Table, points: Mapping[str, list[float]]
) -> dict[str, list[float]]:
    """Return metres east, north and up of the scenario's origin, which the first point may set."""
    from pymap3d import geodetic2enu

    for name, (latitude, longitude, _) in points.items():
        if abs(latitude) > 90 or abs(longitude) > 180:
            raise table.error(f"{name} is at {latitude:g}, {longitude:g}; give decimal degrees")
    first = dict(
        zip(("latitude", "longitude", "altitude"), next(iter(points.values())), strict=True)
    )
    is_above_ground = max(abs(point[2]) for point in points.values()) < _MAST
    first["altitude"] *= not is_above_ground
    origin = survey.top.setdefault("origin", first)
    return {
        name: [float(value) for value in geodetic2enu(*point, *origin.values())]
        for name, point in points.items()
    }
