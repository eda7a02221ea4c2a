"""Ground truth from a table: plain columns, TUM and EuRoC trajectories, and exports of topics."""

from array import array
from math import nan

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.recording.tables.headings import (
    FRAME_NAMES,
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    TARGET_NAMES,
    Column,
    holds_name,
    named,
    value_name,
)
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.layout import shown_with_units, unit_factor
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline
from sensorsel_ros.recording.truth import Path3, Truth

_NOT_POSITION_WORDS = {  # words for an x and a y that are not where the target is
    *("orientation", "rotation", "rot", "quaternion", "quat", "q", "twist", "linear", "angular"),
    *("velocity", "vel", "v", "w", "b", "a", "acc", "accel", "anchor", "sensor"),
}


def read_truth_table(
    table: Table,
    hints: Hints,
    topic: str,
    dt: float | None,
    origin: tuple[float, float, float] | None = None,
) -> Truth:
    """Read x, y and, if it is there, z. Of several positions, the one under `topic` is taken.

    Latitude and longitude become metres east and north of the `origin`.
    """
    timeline = Timeline(table, hints, dt)
    mapped = dict(timeline.mapped)
    if unknown := mapped.keys() - {*"xyz", "target"}:
        raise table.error(f"{hints.prefix}columns: '{min(unknown)}' is not time, x, y, z or target")
    is_in_metres = bool(mapped.keys() & {"x", "y"} or _position_groups(timeline.free))
    geodetic = [] if is_in_metres else _geodetic_columns(timeline.free)
    if geodetic:
        angles = geodetic[:2]
        lengths = geodetic[2:]
    else:
        axes = mapped
        if not mapped.keys() >= {"x", "y"}:
            axes = {**_chosen_position(timeline, topic), **mapped}
        angles = []
        lengths = [axes[axis] for axis in "xyz" if axis in axes]
    columns = [(column, 1.0) for column in angles]
    columns += [(column, unit_factor(table, column, "length")) for column in lengths]
    body = mapped.get("target") or _body_column(timeline)
    frame = named(timeline.free, FRAME_NAMES)

    points = array("d")  # three numbers a row
    names = []
    frames = set()
    for line, row in timeline.rows([body]):
        point = [table.number(line, row[column.place]) * factor for column, factor in columns]
        points.extend([*point, nan][:3])  # z is NaN if it has no column.
        names.append(row[body.place] if body else "")
        frames.add(row[frame.place] if frame else "")
    if geodetic:
        points = array("d", _geodetic_to_enu(table, np.reshape(points, (-1, 3)), origin).ravel())

    paths: dict[str, Path3] = {}
    for index, stamp in enumerate(timeline.stamps().tolist()):
        paths.setdefault(names[index], Path3()).add(stamp, points[3 * index : 3 * index + 3])
    shown = ", ".join(shown_with_units(columns))
    return Truth(
        source=str(table.path),
        paths={name: path for name, path in paths.items() if len(path)},
        description=f"{timeline.described()}; position from {shown}",
        frames=frames,
        how_to_choose=f"--truth-where {body and (body.text or body.place + 1)}={{}}",
        times=timeline.times,
        guessed_column=str(body) if body and "target" not in mapped else "",
    )


def has_position_under(table: Table, topic: str) -> bool:
    """Tell whether an export of several topics has a position under one."""
    return any(holds_name(group, topic) for group in _position_groups(table.columns))


def holds_a_path(columns: list[Column]) -> bool:
    """Tell whether some columns include a position, in metres or in degrees."""
    return bool(_position_groups(columns) or _geodetic_columns(columns))


def _geodetic_columns(columns: list[Column]) -> list[Column]:
    """Return the columns of latitude, longitude and any altitude. Empty without the first two."""

    def ending_in(names: set[str]) -> Column | None:
        return next((column for column in columns if names.intersection(column.words[-1:])), None)

    latitude = ending_in(LATITUDE_NAMES)
    longitude = ending_in(LONGITUDE_NAMES)
    altitude = ending_in({"alt", "altitude", "height"})
    if not (latitude and longitude):
        return []
    return [latitude, longitude, altitude] if altitude else [latitude, longitude]


def _geodetic_to_enu(
    table: Table, fixes: Array, origin: tuple[float, float, float] | None
) -> Array:
    """Convert latitudes, longitudes and altitudes (T, 3) to metres east, north and up (T, 3).

    The angles are in degrees. An altitude may be NaN, and gives NaN for up.
    """
    from pymap3d import geodetic2enu

    if origin is None:
        raise table.error(
            "is in degrees, and the scenario has no origin; give it one, or give init the "
            "sensors' --positions in degrees"
        )
    if (np.abs(fixes[:, :2]) > [90, 180]).any():
        raise table.error("has a latitude over 90 or a longitude over 180; give decimal degrees")
    has_altitude = np.isfinite(fixes[:, 2])
    altitudes = np.where(has_altitude, fixes[:, 2], origin[2])
    east, north, up = geodetic2enu(fixes[:, 0], fixes[:, 1], altitudes, *origin)
    east[~fixes[:, :2].any(axis=1)] = nan  # A receiver without a fix writes zeros.
    return np.column_stack([east, north, np.where(has_altitude, up, nan)])


def _position_groups(columns: list[Column]) -> dict[tuple[str, ...], dict[str, Column]]:
    """Return each set of columns that end in x and y, by the words before those."""
    groups: dict[tuple[str, ...], dict[str, Column]] = {}
    for column in columns:
        *before, last = column.words or [""]
        axis = value_name([last])
        if axis in ("x", "y", "z") and not _NOT_POSITION_WORDS.intersection(before):
            groups.setdefault(tuple(before), {}).setdefault(axis, column)
    return {before: axes for before, axes in groups.items() if axes.keys() >= {"x", "y"}}


def _chosen_position(timeline: Timeline, topic: str) -> dict[str, Column]:
    """Return the columns of one position, by axis. Raises InputError unless that is clear.

    It is the position under `topic`, or else the bare x and y, or else the only one.
    """
    table = timeline.table
    flag = timeline.hints.prefix
    groups = _position_groups(timeline.free)
    chosen = [before for before in groups if holds_name(before, topic)]
    if not chosen:
        chosen = [()] if () in groups else list(groups)
    if len(chosen) > 1:
        raise table.error(
            f"holds several positions ({listing(str(groups[before]['x']) for before in chosen)}); "
            f"choose, as in {flag}columns x=COLUMN,y=COLUMN"
        )
    if not chosen and _position_groups(table.columns):  # An axis was taken for the time.
        raise table.error("has no column of times; add one called time")
    if not chosen:
        raise table.unknown_layout(
            "names no x and y", f"say which columns they are, as in {flag}columns time=1,x=2,y=3"
        )
    return groups[chosen[0]]


def _body_column(timeline: Timeline) -> Column | None:
    """Return the column that names each row's body. An `id` must repeat, or it counts the rows."""
    id_column = named(timeline.free, ("id", "name", "label"))
    cells = timeline.table.cells_of(id_column) if id_column else []
    repeats = 2 * len(set(cells)) <= len(cells)
    return named(timeline.free, TARGET_NAMES) or (id_column if repeats else None)
