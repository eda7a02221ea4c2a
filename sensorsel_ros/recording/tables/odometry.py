"""Odometry from a table: poses, or speeds."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.recording.tables.headings import Column, named
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.layout import unit_factor
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline

POSE = ("x", "y", "yaw")
SPEEDS = ("speed", "yaw_rate")

_EXPORT_PREFIXES = ("fieldposepose", "posepose")  # in the headings of an exported Odometry topic
_NAMES = {
    "x": ("x", *(f"{prefix}positionx" for prefix in _EXPORT_PREFIXES)),
    "y": ("y", *(f"{prefix}positiony" for prefix in _EXPORT_PREFIXES)),
    "yaw": ("yaw", "theta", "heading"),
    "qz": ("qz", *(f"{prefix}orientationz" for prefix in _EXPORT_PREFIXES)),
    "qw": ("qw", *(f"{prefix}orientationw" for prefix in _EXPORT_PREFIXES)),
    "speed": ("speed", "v", "velocity", "linearvelocity"),
    "yaw_rate": ("yawrate", "omega", "turnrate", "angularvelocity"),
}
_LAYOUTS = (POSE, ("x", "y", "qz", "qw"), SPEEDS)
_ANGLES = ("yaw", "yaw_rate")
_PER_SECOND = ("/s", "/sec")


def odometry_columns(columns: list[Column]) -> dict[str, Column]:
    """Return the columns that make up odometry, by their roles, or none."""
    candidates = {role: named(columns, names) for role, names in _NAMES.items()}
    available = {role: column for role, column in candidates.items() if column}
    layout = next((roles for roles in _LAYOUTS if available.keys() >= set(roles)), ())
    return {role: available[role] for role in layout}


def read_odometry_table(
    path: Path, sheet: str, dt: float | None
) -> tuple[Array, dict[str, Array], list[str]]:
    """Return the rows' stamps (R,), the columns of `POSE` or `SPEEDS`, and each row's robot."""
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
    rows = []
    labels = []
    for line, row in timeline.rows([robot]):
        rows.append([table.number(line, row[column.place]) for column in columns.values()])
        labels.append(row[robot.place] if robot else "")

    numbers = np.reshape(rows, (-1, len(columns))).T
    values = {
        role: raw * _unit_factor(table, role, column)
        for (role, column), raw in zip(columns.items(), numbers, strict=True)
    }
    if "qw" in values:  # A rotation about z has the quaternion z = sin(yaw/2), w = cos(yaw/2).
        z, w = values.pop("qz"), values.pop("qw")
        values["yaw"] = np.where(np.hypot(z, w) > 0, 2 * np.arctan2(z, w), np.nan)
    return timeline.stamps(), values, labels


def _unit_factor(table: Table, role: str, column: Column) -> float:
    """Return the factor to metres and radians. A speed's unit is one of those, per second."""
    unit = column.unit
    if role in SPEEDS:
        for ending in _PER_SECOND:
            unit = unit.removesuffix(ending)
    if unit in ("", "s"):
        return 1.0
    quantity = "angle" if role in _ANGLES else "length"
    return unit_factor(table, replace(column, unit=unit), quantity)
