"""Odometry from a table: poses, or speeds."""

from pathlib import Path

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.recording.tables.headings import Column, named
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.layout import unit_worth
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline

POSE = ("x", "y", "yaw")
SPEEDS = ("speed", "yaw_rate")

_EXPORT = ("fieldposepose", "posepose")  # what the exports of an Odometry topic put before a name
_NAMES = {
    "x": ("x", *(f"{start}positionx" for start in _EXPORT)),
    "y": ("y", *(f"{start}positiony" for start in _EXPORT)),
    "yaw": ("yaw", "theta", "heading"),
    "qz": ("qz", *(f"{start}orientationz" for start in _EXPORT)),
    "qw": ("qw", *(f"{start}orientationw" for start in _EXPORT)),
    "speed": ("speed", "v", "velocity", "linearvelocity"),
    "yaw_rate": ("yawrate", "omega", "turnrate", "angularvelocity"),
}
_LAYOUTS = (POSE, ("x", "y", "qz", "qw"), SPEEDS)
_ANGLES = ("yaw", "yaw_rate")
_PER_SECOND = ("/s", "/sec")


def odometry_columns(columns: list[Column]) -> dict[str, Column]:
    """Return the columns that make up odometry, by their roles, or none."""
    found = {role: column for role, names in _NAMES.items() if (column := named(columns, names))}
    layout = next((roles for roles in _LAYOUTS if found.keys() >= set(roles)), ())
    return {role: found[role] for role in layout}


def read_odometry_table(
    path: Path, sheet: str, dt: float | None
) -> tuple[Array, dict[str, Array], list[str]]:
    """Return the rows' stamps, the columns of `POSE` or of `SPEEDS`, and whose each row is."""
    hints = Hints(sheet=sheet)
    table = Table(path, hints)
    columns = odometry_columns(table.columns)
    if not columns:
        raise InputError(
            f"{path}: odometry needs the columns time, x, y and yaw, or time, speed and yaw_rate. "
            f"Found {listing(map(str, table.columns), 8)}"
        )
    timeline = Timeline(table, hints, dt)
    robot = named(timeline.free, ("target", "robot", "tag"))
    rows, labels = [], []
    for line, row in timeline.rows([robot]):
        rows.append([table.number(line, row[column.place]) for column in columns.values()])
        labels.append(row[robot.place] if robot else "")

    numbers = np.reshape(rows, (-1, len(columns))).T
    values = {
        role: own * _worth(table, role, column)
        for (role, column), own in zip(columns.items(), numbers, strict=True)
    }
    if "qw" in values:
        z, w = values.pop("qz"), values.pop("qw")
        values["yaw"] = np.where(np.hypot(z, w) > 0, 2 * np.arctan2(z, w), np.nan)
    return timeline.stamps(), values, labels


def _worth(table: Table, role: str, column: Column) -> float:
    """Return the factor to metres and radians. A speed's unit is one of those, per second."""
    unit = column.unit
    for ending in _PER_SECOND if role in SPEEDS else ():
        unit = unit.removesuffix(ending)
    plain = Column(column.place, column.text, column.name, unit)
    if unit in ("", "s"):
        return 1.0
    return unit_worth(table, plain, "angle" if role in _ANGLES else "length")
