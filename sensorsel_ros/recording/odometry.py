"""Read a robot's odometry from a separate file or from arrays, and merge it with the readings."""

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
from sensorsel_ros.recording.formats import is_bag, split_sheet, split_topic
from sensorsel_ros.recording.tables.odometry import POSE, SPEEDS, read_odometry_table
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario
from sensorsel_ros.tracking.from_python import as_array, robot_name, stamp_of

_Event = TypeVar("_Event")
_LOOKAHEAD = 3  # readings; their earliest stamp is the stream's time, as one may be an outlier


def with_odometry_of(scenario: Scenario, excerpts: Sequence[Excerpt]) -> Scenario:
    """Make a single target a robot with the default settings, if odometry was given for it."""
    has_odometry = any(excerpt.has_odometry for excerpt in excerpts)
    if scenario.robots or scenario.targets or not has_odometry:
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
        robot_columns = {key: column[rows] for key, column in columns.items()}
        poses = _poses(scenario, name, stamps[rows], robot_columns)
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
"""R rows: their stamps (R,), the columns (R,) of `POSE` or `SPEEDS`, and each row's robot."""


def _from_file(scenario: Scenario, excerpt: Excerpt) -> _Columns:
    """Read `excerpt.odometry`: a table, a bag, BAG:TOPIC, or a topic of the recording."""
    source = str(excerpt.odometry)
    path, sheet = split_sheet(Path(source))
    if path.exists() and not is_bag(path):
        return read_odometry_table(path, sheet, scenario.motion.dt)
    file, topic = (source, "") if path.exists() else split_topic(source)
    if Path(file).exists():
        return _from_bag(Path(file), topic)
    if excerpt.array_readings is None and is_bag(excerpt.path):
        return _from_bag(excerpt.path, source)
    raise InputError(f"{source}: there is no such file; check --odometry")


def _from_bag(path: Path, topic: str) -> _Columns:
    with closing(Bag(path)) as bag:
        present = [name for name, kind in +bag.counts if kind == ODOMETRY_TYPE]  # with messages
        chosen = [name for name in present if not topic or name.lstrip("/") == topic.lstrip("/")]
        if len(chosen) != 1:
            raise InputError(
                f"{path}: name one topic of the type {ODOMETRY_TYPE}, as in --odometry "
                f"{path}:TOPIC. Found {listing(present) or 'none'}"
            )
        decode = Decoder(bag, [])
        readings = [odometry_from_message(decode(raw))[0] for raw in bag.messages(chosen)]
    poses = np.array([reading[1:4] for reading in readings])  # x, y and yaw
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
        names = ("time", *POSE) if rows.shape[1] == 4 else ("time", *SPEEDS)
        columns = dict(zip(names, rows.T.tolist(), strict=True))
    wanted = POSE if columns.keys() >= set(POSE) else SPEEDS
    if not columns.keys() >= {"time", *wanted}:
        raise InputError(
            "the odometry needs the columns time, x, y and yaw, or time, speed and yaw_rate. "
            f"Found {listing(columns)}"
        )
    stamps = np.array([stamp_of(time) for time in columns["time"]], dtype=np.int64)
    values = {name: as_array(columns[name], f"the odometry's {name}") for name in wanted}
    labels = [str(label) for label in columns.get("target", [""] * len(stamps))]
    return stamps, values, labels


def _poses(scenario: Scenario, name: str, stamps: Array, columns: Mapping[str, Array]) -> Array:
    """Return one robot's x, y and yaw (R, 3), in metres and radians.

    Speeds are integrated by the trapezoid rule, and each interval is driven along its mean
    heading. After a gap in the speeds the poses restart from zero, as the motion there is unknown.
    """
    if "yaw" in columns:
        return np.column_stack([columns[key] for key in POSE])
    match = scenario.targets.find(name) if scenario.targets else None
    settings = scenario.robots[match[1].id if match else ""]
    speeds = np.column_stack([columns[key] for key in SPEEDS])
    poses = np.full((len(stamps), 3), np.nan)
    rows = np.flatnonzero(np.isfinite(speeds).all(axis=1))
    gaps = np.flatnonzero(np.diff(stamps[rows]) > settings.timeout * NANOSECONDS) + 1
    for segment in filter(len, np.split(rows, gaps)):
        seconds = np.diff(stamps[segment])[:, None] / NANOSECONDS
        distances, turns = (seconds * (speeds[segment[1:]] + speeds[segment[:-1]]) / 2).T
        yaws = turns.cumsum()
        positions = (distances * np.exp(1j * (yaws - turns / 2))).cumsum()  # x + iy
        poses[segment[0]] = 0.0
        poses[segment[1:]] = np.column_stack([positions.real, positions.imag, yaws])
    return poses


def merge_odometry(
    events: Iterator[_Event], odometry: Sequence[OdometryReading]
) -> Iterator[_Event | OdometryReading]:
    """Merge odometry into a stream of events, so that each reading follows the odometry up to it.

    A reading with an outlying stamp must not release all the odometry at once. So odometry is
    released only up to the earliest stamp of the next `_LOOKAHEAD` readings.
    """
    waiting = deque(odometry)
    held: deque[_Event] = deque()
    stamps: deque[int] = deque()  # of the readings in `held`

    def release_oldest() -> Iterator[_Event | OdometryReading]:
        if isinstance(held[0], Reading):
            while waiting and waiting[0].stamp <= min(stamps):
                yield waiting.popleft()
            stamps.popleft()
        yield held.popleft()

    for event in events:
        held.append(event)
        if isinstance(event, Reading):
            stamps.append(event.stamp)
        while len(stamps) >= _LOOKAHEAD:
            yield from release_oldest()
    while held:
        yield from release_oldest()
