"""The sensors' positions: from a table of them, or from a log that repeats it in every row."""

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
from sensorsel_ros.recording.tables.layout import unit_factor
from sensorsel_ros.recording.tables.table import Table, is_plain_number

_AXIS_OF_WORD = {
    **dict.fromkeys(("east", "easting"), "x"),
    **dict.fromkeys(("north", "northing"), "y"),
    **dict.fromkeys(("height", "alt", "altitude", "up", "elevation", "elev"), "z"),
    **dict.fromkeys(LATITUDE_NAMES, "latitude"),
    **dict.fromkeys(LONGITUDE_NAMES, "longitude"),
}
_MAX_MAST_HEIGHT = 30.0  # metres; lower heights are taken to be above the ground, and not the sea
_POSITION_FILE_WORDS = (
    "anchor",
    "sensor",
    "receiver",
    "position",
    "station",
    "node",
    "gateway",
    "beacon",
)


@dataclass(frozen=True)
class Axes:
    """The columns of a position: x and y, or latitude and longitude, and perhaps a height."""

    columns: tuple[Column, ...]
    in_degrees: bool

    def __str__(self) -> str:
        return listing(map(str, self.columns))

    def read(self, table: Table, line: int, row: Sequence[str]) -> list[float]:
        """Return x, y and z in metres, or degrees, degrees and metres. A missing height is 0."""
        numbers = [table.number(line, row[column.place]) for column in self.columns]
        first_length = 2 if self.in_degrees else 0
        for axis in range(first_length, len(numbers)):
            numbers[axis] *= unit_factor(table, self.columns[axis], "length")
        height = float(np.nan_to_num(sum(numbers[2:])))
        return [*numbers[:2], height]

    def are_filled(self, row: Sequence[str]) -> bool:
        """Tell whether a row has numbers for the two horizontal axes."""
        return all(is_plain_number(row[column.place]) for column in self.columns[:2])


def axes_among(columns: Sequence[Column]) -> list[Axes]:
    """Return each set of columns that is a position, such as anchor_x and anchor_y."""
    axes_by_prefix: dict[tuple[str, ...], dict[str, Column]] = {}
    for column in columns:
        *prefix, last_word = column.words or [""]
        if axis := _AXIS_OF_WORD.get(last_word) or value_name([last_word]):
            axes_by_prefix.setdefault(tuple(prefix), {}).setdefault(axis, column)
    positions = []
    for column_of in axes_by_prefix.values():
        height = [column_of["z"]] if "z" in column_of else []
        if "x" in column_of and "y" in column_of:
            positions.append(Axes((column_of["x"], column_of["y"], *height), in_degrees=False))
        if "latitude" in column_of and "longitude" in column_of:
            geodetic = (column_of["latitude"], column_of["longitude"], *height)
            positions.append(Axes(geodetic, in_degrees=True))
    return positions


def is_table_of_positions(path: Path, hints: Hints) -> bool:
    """Tell whether a file beside the logs lists positions, and not a path: it has no time."""
    try:
        table = Table(path)
    except InputError:
        return False
    if not axes_among(table.columns) or any(column.mentions_time for column in table.columns):
        return False
    try:
        return "time" not in dict(hints.mapped(table)) or is_named_for_positions(path)
    except InputError:  # The flags are for other files.
        return True


def is_named_for_positions(path: Path) -> bool:
    return any(word in path.stem.casefold() for word in _POSITION_FILE_WORDS)


def read_positions(path: Path, survey: Survey) -> None:
    """Give the survey's sensors their positions, from a table with a row for each."""
    table = Table(path)
    rows = list(table.rows())
    axes = _position_axes(table)
    sensor_names = {loosely(sensor["id"]) for sensor in survey.sensors}
    id_column = _id_column(table, [row for _, row in rows], axes, sensor_names)

    points: dict[str, list[float]] = {}
    for line, row in rows:
        if row[0].startswith("#") or not axes.are_filled(row):
            continue
        point = axes.read(table, line, row)
        name = row[id_column.place]
        if points.setdefault(loosely(name), point) != point:
            raise table.error(f"line {line}: {name!r} has a second position; keep one")
    table.finish(len(points))

    if not points.keys() & sensor_names:
        ids = listing((sensor["id"] for sensor in survey.sensors), 8)
        raise table.error(f"names no sensor of the recording ({ids}), but {listing(points, 8)}")
    if unheard := [name for name in points if name not in sensor_names]:
        survey.checks.append(f"{path.name} also lists {listing(unheard, 8)}, which never reported.")
    place_sensors(survey, table, points, axes)


def _position_axes(table: Table) -> Axes:
    if not table.header_line and len(table.columns) in (3, 4):  # id, x, y, and perhaps z
        return Axes(tuple(table.columns[1:]), in_degrees=False)
    candidates = axes_among(table.columns)
    if not candidates:
        raise table.unknown_layout(
            "names no position",
            "head the columns id, x, y, z, or id, latitude, longitude, altitude",
        )
    return candidates[0]


def _id_column(table: Table, rows: list[list[str]], axes: Axes, sensor_names: set[str]) -> Column:
    """Return the column that holds most of the sensors' names. A fitting heading settles a tie."""
    candidates = [column for column in table.columns if column not in axes.columns]
    if not candidates:
        raise table.error("does not say whose each position is; add a column id")

    def merit(column: Column) -> tuple[int, bool]:
        names = {loosely(row[column.place]) for row in rows}
        return len(names & sensor_names), column.key in SENSOR_NAMES

    return max(candidates, key=merit)


def place_sensors(
    survey: Survey, table: Table, points: Mapping[str, list[float]], axes: Axes
) -> None:
    """Give the sensors their positions. `points` are listed by `loosely` of their ids."""
    if axes.in_degrees:
        points = _geodetic_to_local(survey, table, points)
    for sensor in survey.sensors:
        point = points.get(loosely(sensor["id"]))
        if point is not None:
            sensor["position"] = [round(value, 4) + 0.0 for value in point]  # + 0.0 mends -0.0.
    sentence = f"The sensors' positions are from {axes}"
    if not axes.in_degrees and not any(height for _, _, height in points.values()):
        sentence += ", all at a height of 0"
    survey.add_check_once(f"{sentence}.")


def _geodetic_to_local(
    survey: Survey, table: Table, points: Mapping[str, list[float]]
) -> dict[str, list[float]]:
    """Return metres east, north and up of the scenario's origin, which the first point may set."""
    from pymap3d import geodetic2enu

    for name, (latitude, longitude, _) in points.items():
        if abs(latitude) > 90 or abs(longitude) > 180:
            raise table.error(f"{name} is at {latitude:g}, {longitude:g}; give decimal degrees")
    latitude, longitude, altitude = next(iter(points.values()))
    if max(abs(height) for _, _, height in points.values()) < _MAX_MAST_HEIGHT:
        altitude *= 0.0  # The origin is on the ground.
    first_point = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
    origin = survey.top_level.setdefault("origin", first_point)
    return {
        name: [float(value) for value in geodetic2enu(*point, *origin.values())]
        for name, point in points.items()
    }
