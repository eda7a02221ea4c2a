"""A robot's odometry from a file of its own or from arrays, and its place among the readings."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.messages.odometry import odometry_from_message
from sensorsel_ros.messages.topics import ODOMETRY_TYPE
from sensorsel_ros.model.events import OdometryReading, Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.recording.arrays import named_columns
from sensorsel_ros.recording.bags.decoder import Decoder
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.formats import is_bag, split_sheet
from sensorsel_ros.recording.tables.odometry import POSE, SPEEDS, read_odometry_table
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario
from sensorsel_ros.tracking.from_python import as_array, robot_name, stamp_of

_Event = TypeVar("_Event")
_VOTERS = 3  # readings, whose earliest stamp says how far the stream has come; one may be wild


def with_odometry_of(scenario: Scenario, excerpts: Sequence[Excerpt]) -> Scenario:
    """Make a single target a robot with the default settings, if odometry was given for it."""
    if scenario.robots or scenario.targets or not any(one.has_odometry for one in excerpts):
        return scenario
    return parse_scenario({**scenario.document.value, "odometry": {}}, scenario.source)


def read_odometry(scenario: Scenario, excerpt: Excerpt) -> tuple[list[OdometryReading], str]:
    """Return the odometry that was given beside a recording, in order of time, and its source."""
    if excerpt.array_odometry is not None:
        source = "the odometry"
        stamps, columns, labels = _from_arrays(excerpt.array_odometry)
    else:
        source = str(excerpt.odometry)
        stamps, columns, labels = _from_file(scenario, excerpt)

    readings = []
    for label in dict.fromkeys(labels):
        name = robot_name(scenario, label if scenario.targets else "")
        rows = np.flatnonzero(np.array(labels, dtype=object) == label)
        rows = rows[np.argsort(stamps[rows], kind="stable")]
        own = {key: column[rows] for key, column in columns.items()}
        poses = _poses(scenario, name, stamps[rows], own)
        for stamp, (x, y, yaw) in zip(stamps[rows].tolist(), poses.tolist(), strict=True):
            readings.append(OdometryReading(stamp, x, y, yaw, name))
    if len(set(labels)) > 1 and not scenario.targets:
        raise InputError(
            f"{source}: holds several robots ({listing(dict.fromkeys(labels), 5)}), and the "
            "scenario one target; list them under targets"
        )
    if not readings:
        raise InputError(f"{source}: holds no odometry")
    return sorted(readings, key=lambda reading: reading.stamp), source


_Columns = tuple[Array, dict[str, Array], list[str]]
"""R rows: their stamps, the columns of `POSE` or of `SPEEDS`, and whose each is."""


def _from_file(scenario: Scenario, excerpt: Excerpt) -> _Columns:
    given = str(excerpt.odometry)
    path, sheet = split_sheet(Path(given))
    if path.exists() and not is_bag(path):
        return read_odometry_table(path, sheet, scenario.motion.dt)
    file, _, topic = (given, "", "") if path.exists() else given.partition(":")
    if Path(file).exists():
        return _from_bag(Path(file), topic)
    if excerpt.array_readings is None and is_bag(excerpt.path):
        return _from_bag(excerpt.path, given)
    raise InputError(f"{given}: there is no such file; check --odometry")


def _from_bag(path: Path, topic: str) -> _Columns:
    with closing(Bag(path)) as bag:
        present = [name for name, kind in +bag.counts if kind == ODOMETRY_TYPE]
        chosen = [name for name in present if not topic or name.lstrip("/") == topic.lstrip("/")]
        if len(chosen) != 1:
            raise InputError(
                f"{path}: name one topic of the type {ODOMETRY_TYPE}, as in --odometry "
                f"{path}:TOPIC. Found {listing(present) or 'none'}"
            )
        decode = Decoder(bag, [])
        readings = [odometry_from_message(decode(raw))[0] for raw in bag.messages(chosen)]
    poses = np.array([reading[1:4] for reading in readings])
    stamps = np.array([reading.stamp for reading in readings])
    return stamps, dict(zip(POSE, poses.T, strict=True)), [""] * len(readings)


def _from_arrays(table: Any) -> _Columns:
    columns = named_columns(table, "the odometry")
    if columns is None:
        rows = as_array(table, "the odometry")
        if rows.ndim != 2 or rows.shape[1] not in (3, 4):
            raise InputError(
                f"the odometry has the shape {rows.shape}; give rows of time, x, y and yaw, "
                "or of time, speed and yaw_rate"
            )
        names = ("time", *(POSE if rows.shape[1] == 4 else SPEEDS))
        columns = dict(zip(names, rows.T.tolist(), strict=True))
    wanted = POSE if columns.keys() >= set(POSE) else SPEEDS
    if not columns.keys() >= {"time", *wanted}:
        raise InputError(
            "the odometry needs the columns time, x, y and yaw, or time, speed and yaw_rate. "
            f"Found {listing(columns)}"
        )
    stamps = np.array([stamp_of(time) for time in columns["time"]], dtype=np.int64)
    values = {name: as_array(columns[name], f"the odometry's {name}") for name in wanted}
    return stamps, values, [str(label) for label in columns.get("target", [""] * len(stamps))]


def _poses(scenario: Scenario, name: str, stamps: Array, columns: Mapping[str, Array]) -> Array:
    """Return one robot's x, y and yaw, (R, 3). Speeds are integrated by the trapezoid rule.

    After a gap in speeds the poses start again from zero, as nothing is known of the way between.
    """
    if "yaw" in columns:
        return np.column_stack([columns[key] for key in POSE])
    found = scenario.targets.find(name) if scenario.targets else None
    settings = scenario.robots[found[1].id if found else ""]
    speeds = np.column_stack([columns[key] for key in SPEEDS])
    poses = np.full((len(stamps), 3), np.nan)
    rows = np.flatnonzero(np.isfinite(speeds).all(axis=1))
    gaps = np.flatnonzero(np.diff(stamps[rows]) > settings.timeout * NANOSECONDS) + 1
    for run in filter(len, np.split(rows, gaps)):
        seconds = np.diff(stamps[run])[:, None] / NANOSECONDS
        metres, turns = (seconds * (speeds[run[1:]] + speeds[run[:-1]]) / 2).T
        yaws = turns.cumsum()
        places = (metres * np.exp(1j * (yaws - turns / 2))).cumsum()
        poses[run[0]] = 0.0
        poses[run[1:]] = np.column_stack([places.real, places.imag, yaws])
    return poses


def among(
    events: Iterator[_Event], odometry: Sequence[OdometryReading]
) -> Iterator[_Event | OdometryReading]:
    """Yield a recording's events, each reading after the odometry up to its time.

    One wild stamp must not release all odometry, so the next few readings have a say.
    """
    waiting = deque(odometry)
    held: deque[_Event] = deque()
    stamps: deque[int] = deque()  # of the readings among those

    def released() -> Iterator[_Event | OdometryReading]:
        if isinstance(held[0], Reading):
            while waiting and waiting[0].stamp <= min(stamps):
                yield waiting.popleft()
            stamps.popleft()
        yield held.popleft()

    for event in events:
        held.append(event)
        if isinstance(event, Reading):
            stamps.append(event.stamp)
        while len(stamps) >= _VOTERS:
            yield from released()
    while held:
        yield from released()
