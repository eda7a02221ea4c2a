"""Ground truth from a table: plain columns, TUM and EuRoC trajectories, and exports of topics."""

from array import array
from math import nan

from sensorsel_ros.common.errors import listing
from sensorsel_ros.recording.tables.headings import (
    FRAME_NAMES,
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


def read_truth_table(table: Table, hints: Hints, topic: str, dt: float | None) -> Truth:
    """Read x, y and, if it is there, z. Of several positions, the one under `topic` is taken."""
    timeline = Timeline(table, hints, dt)
    given = dict(timeline.mapped)
    if unknown := given.keys() - {*"xyz", "target"}:
        raise table.error(f"{hints.prefix}columns: '{min(unknown)}' is not time, x, y, z or target")
    axes = given if given.keys() >= {"x", "y"} else {**_position(timeline, topic), **given}
    columns = [(axes[a], unit_worth(table, axes[a], "length")) for a in "xyz" if a in axes]
    body, frame = given.get("target") or _body(timeline), named(timeline.free, FRAME_NAMES)
    points, names, frames = array("d"), [], set()
    for line, row in timeline.rows():
        point = [table.number(line, row[column.place]) * worth for column, worth in columns]
        points.extend([*point, nan][:3])
        names.append(row[body.place] if body else "")
        frames.add(row[frame.place] if frame else "")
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
