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
from sensorsel_ros.recording.tables.layout import unit_worth
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline
from sensorsel_ros.recording.truth import Path3, Truth

_NO_PLACES = {  # words for an x and a y that are not where the target is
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
    given = dict(timeline.mapped)
    if unknown := given.keys() - {*"xyz", "target"}:
        raise table.error(f"{hints.prefix}columns: '{min(unknown)}' is not time, x, y, z or target")
    is_in_metres = bool(given.keys() & {"x", "y"} or _positions(timeline.free))
    degrees = [] if is_in_metres else _degrees(timeline.free)
    if degrees:
        columns = [(column, 1.0) for column in degrees[:2]]
        columns += [(column, unit_worth(table, column, "length")) for column in degrees[2:]]
    else:
        axes = given if given.keys() >= {"x", "y"} else {**_position(timeline, topic), **given}
        columns = [(axes[a], unit_worth(table, axes[a], "length")) for a in "xyz" if a in axes]
    body, frame = given.get("target") or _body(timeline), named(timeline.free, FRAME_NAMES)
    points, names, frames = array("d"), [], set()
    for line, row in timeline.rows([body]):
        point = [table.number(line, row[column.place]) * worth for column, worth in columns]
        points.extend([*point, nan][:3])
        names.append(row[body.place] if body else "")
        frames.add(row[frame.place] if frame else "")
    if degrees:
        points = array("d", _in_metres(table, np.reshape(points, (-1, 3)), origin).ravel())
    paths: dict[str, Path3] = {}
    for number, stamp in enumerate(timeline.stamps().tolist()):
        paths.setdefault(names[number], Path3()).add(stamp, points[3 * number : 3 * number + 3])
    shown = ", ".join(f"{c} in {c.unit}" if worth != 1 else str(c) for c, worth in columns)
    return Truth(
        source=str(table.path),
        paths={name: path for name, path in paths.items() if len(path)},
        description=f"{timeline.described()}; position from {shown}",
        frames=frames,
        how_to_choose=f"--truth-where {body and (body.text or body.place + 1)}={{}}",
        times=timeline.times,
        guessed_column=str(body) if body and "target" not in given else "",
    )


def positions_under(table: Table, topic: str) -> bool:
    """Tell whether an export of several topics has a position under one."""
    return any(holds_name(group, topic) for group in _positions(table.columns))


def holds_a_path(columns: list[Column]) -> bool:
    """Tell whether some columns include a position, in metres or in degrees."""
    return bool(_positions(columns) or _degrees(columns))


def _degrees(columns: list[Column]) -> list[Column]:
    """Return the columns of a latitude, a longitude and any altitude, or none."""
    found = [
        next((column for column in columns if names.intersection(column.words[-1:])), None)
        for names in (LATITUDE_NAMES, LONGITUDE_NAMES, {"alt", "altitude", "height"})
    ]
    return [column for column in found if column] if found[0] and found[1] else []


def _in_metres(table: Table, fixes: Array, origin: tuple[float, float, float] | None) -> Array:
    """Convert latitudes, longitudes and altitudes (T, 3). An altitude may be NaN."""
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


def _positions(columns: list[Column]) -> dict[tuple[str, ...], dict[str, Column]]:
    """Return each set of columns that end in x and y, by the words before those."""
    groups: dict[tuple[str, ...], dict[str, Column]] = {}
    for column in columns:
        *before, last = column.words or [""]
        if (axis := value_name([last])) in ("x", "y", "z") and not _NO_PLACES.intersection(before):
            groups.setdefault(tuple(before), {}).setdefault(axis, column)
    return {before: axes for before, axes in groups.items() if axes.keys() >= {"x", "y"}}


def _position(timeline: Timeline, topic: str) -> dict[str, Column]:
    table, groups, flag = timeline.table, _positions(timeline.free), timeline.hints.prefix
    chosen = [before for before in groups if holds_name(before, topic)]
    chosen = chosen or ([()] if () in groups else list(groups))
    if len(chosen) > 1:
        raise table.error(
            f"holds several positions ({listing(str(groups[one]['x']) for one in chosen)}); "
            f"choose, as in {flag}columns x=COLUMN,y=COLUMN"
        )
    if not chosen and _positions(table.columns):
        raise table.error("has no column of times; add one called time")
    if not chosen:
        raise table.unknown_layout(
            "names no x and y", f"say which columns they are, as in {flag}columns time=1,x=2,y=3"
        )
    return groups[chosen[0]]


def _body(timeline: Timeline) -> Column | None:
    """Return the column that says whose position a row is. An `id` may also count the rows."""
    other = named(timeline.free, ("id", "name", "label"))
    cells = timeline.table.cells_of(other) if other else []
    repeats = 2 * len(set(cells)) <= len(cells)
    return named(timeline.free, TARGET_NAMES) or (other if repeats else None)
