"""Readings as messages: one on a sensor's own topic, or many in a gateway's batch."""

from collections.abc import Callable, Sequence
from math import inf, isnan, nan
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.basics import header, make, nanoseconds, point_of, xyz
from sensorsel_ros.messages.cloud import cloud, cloud_fields, scalar_columns, text_column, texts_of
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.targets import Targets
from sensorsel_ros.tracking.readings import OUT_OF_RANGE

_NO_FIX = -1  # NavSatStatus.STATUS_NO_FIX
_COVARIANCE_UNKNOWN = 0  # NavSatFix.COVARIANCE_TYPE_UNKNOWN
_MAX_ALTITUDE = 1e9  # metres; a larger one is a placeholder, as NaN is

Origin = tuple[float, float, float]
"""The latitude and longitude in degrees, and the altitude in metres, of the scenario's frame."""


def reading_to_message(kind: str, reading: Reading) -> Any:
    """Return a reading as a `kind` of Range, PoseWithCovarianceStamped or Vector3Stamped."""
    message = make(kind, header=header(reading.stamp, reading.frame))
    if hasattr(message, "range"):
        with np.errstate(over="ignore"):  # The field is a float32, so a huge range is infinite.
            message.range = float(np.float32(reading.values[0]))
        message.max_range = inf
        if reading.covariance is not None and hasattr(message, "variance"):
            message.variance = float(reading.covariance[0, 0])
    elif hasattr(message, "pose"):
        message.pose.pose.position = xyz("Point", reading.values)
        if reading.covariance is not None:
            padded = np.pad(reading.covariance, (0, 6 - len(reading.values)))
            message.pose.covariance = padded.ravel()
    else:
        message.vector = xyz("Vector3", reading.values)
    return message


def readings_from_message(
    index: int, sensor: Sensor, origin: Origin | None, message: Any
) -> list[Reading]:
    """Return the one reading of a message on the topic of the sensor at `index`.

    A point keeps x, y and z until `Frames` has transformed it.
    """
    frame = message.header.frame_id
    covariance: Array | None = None
    values: tuple[float, ...]
    if hasattr(message, "range"):
        min_range, max_range = limits_of(message)
        # Range's definition says to discard a value outside its limits. REP 117 sends infinity.
        is_outside = message.range < min_range or message.range > max_range
        values = (inf,) if is_outside else (message.range,)
        if variance := getattr(message, "variance", 0.0):
            covariance = np.array([[variance]], dtype=float)
    elif hasattr(message, "latitude"):
        values = _east_north_up(sensor, origin, message)
        frame = ""  # The header names the antenna's frame, and the values are in the scenario's.
        if message.position_covariance_type != _COVARIANCE_UNKNOWN:
            covariance = np.reshape(message.position_covariance, (3, 3)).copy()
    else:
        values = point_of(message)
        flat_covariance = getattr(getattr(message, "pose", None), "covariance", None)
        if flat_covariance is not None:
            covariance = np.reshape(flat_covariance, (6, 6))[:3, :3].copy()
            if flat_covariance[0] == -1:  # By convention, that marks all axes as unknown.
                np.fill_diagonal(covariance, -1)
    return [Reading(index, nanoseconds(message.header.stamp), values, covariance, frame)]


def limits_of(message: Any) -> tuple[float, float]:
    """Return the least and the greatest valid range of a Range. A limit of zero is not set."""
    min_range = message.min_range if message.min_range > 0 else -inf
    max_range = message.max_range if message.max_range > 0 else inf
    return min_range, max_range


def _east_north_up(sensor: Sensor, origin: Origin | None, fix: Any) -> tuple[float, ...]:
    """Return a NavSatFix in metres east, north and up of the origin. Raises RejectedError."""
    import pymap3d

    if origin is None or not sensor.kind_definition.is_point:
        raise RejectedError(
            "no_origin", f"{sensor.id} sends NavSatFix; that needs type: position, and an origin"
        )
    if fix.status.status == _NO_FIX:
        raise RejectedError(OUT_OF_RANGE, f"{sensor.id} has no fix")
    if fix.status.status < 0:
        raise RejectedError("bad_value", f"{sensor.id} sent a fix with no status; set it")
    if fix.latitude == fix.longitude == 0:  # Before Jazzy, the default status is that of a fix.
        raise RejectedError("bad_value", f"{sensor.id} sent a fix whose position is not set")
    if not (abs(fix.latitude) <= 90 and abs(fix.longitude) <= 360):
        raise RejectedError("bad_value", f"{sensor.id} sent a fix that is not on the Earth")
    has_altitude = abs(fix.altitude) < _MAX_ALTITUDE
    altitude = fix.altitude if has_altitude else origin[2]
    east, north, up = pymap3d.geodetic2enu(fix.latitude, fix.longitude, altitude, *origin)
    return float(east), float(north), float(up) if has_altitude else nan


def value_fields(count: int) -> list[str]:
    """Return the names of a point cloud's fields for so many values: `value0`, `value1`..."""
    return [f"value{column}" for column in range(count)]


def batch_to_message(readings: Sequence[Reading], stamp: int) -> Any:
    """Return readings of one frame as a gateway's batch: a point cloud with a point for each."""
    width = max(1, *(len(reading.values) for reading in readings))
    rows = []
    for reading in readings:
        seconds, nanosec = divmod(reading.stamp, NANOSECONDS)
        filler = 0.0 if reading.values else nan  # A row of NaN is an empty scan.
        padding = (filler,) * (width - len(reading.values))
        rows.append((reading.sensor, seconds, nanosec, *reading.values, *padding))
    columns = scalar_columns(["sensor", "sec", "nanosec", *value_fields(width)], np.array(rows))
    return cloud(stamp, readings[0].frame, columns | label_columns(readings))


def label_columns(readings: Sequence[Reading]) -> dict[str, Array]:
    """Return the fields `score` and `target`, if any reading has one."""
    columns = {}
    if any(reading.score is not None for reading in readings):
        columns["score"] = np.array([[reading.score] for reading in readings], dtype=float)
    if any(reading.target for reading in readings):
        columns["target"] = text_column([reading.target for reading in readings])
    return columns


def with_labels(
    targets: Targets, fields: dict[str, Array], readings: list[Reading]
) -> list[Reading]:
    """Return the readings of a cloud's points, each with its point's `target` and `score`."""
    labels = _labels(targets, fields, len(readings))
    scores = _scores(fields, len(readings))
    return [
        reading._replace(target=label, score=score)
        for reading, label, score in zip(readings, labels, scores, strict=True)
    ]


def _labels(targets: Targets, fields: dict[str, Array], count: int) -> list[str]:
    """Return the label of each of a cloud's `count` points, or empty ones without a `target`.

    A number is a target's id, or if no target has that id, its index in the scenario's list.
    """
    if "target" not in fields:
        return [""] * count
    labels = texts_of(fields["target"])
    is_text = fields["target"].shape[1] != 1
    if is_text:
        return labels
    ids = {
        str(index): target.id
        for index, target in enumerate(targets.listed)
        if not target.is_pattern
    }
    return [label if targets.find(label) else ids.get(label, label) for label in labels]


def _scores(fields: dict[str, Array], count: int) -> list[float | None]:
    if "score" not in fields:
        return [None] * count
    return [None if isnan(score) else score for score in fields["score"][:, 0].tolist()]


def batch_from_message(
    network: Network,
    targets: Targets | None,
    cloud: Any,
    is_wanted: Callable[[str], bool] | None = None,
) -> list[Reading]:
    """Read a gateway's batch: `sensor`, `value0`, `value1`..., and optionally `sec`, `nanosec`.

    Points whose label is not wanted are left out first, so that they cost nothing more. A `sensor`
    that is not a whole number becomes -1, which the tracker refuses.
    """
    fields = cloud_fields(cloud)
    if "sensor" not in fields or "value0" not in fields:
        raise RejectedError("bad_message", "a batch needs the fields sensor and value0")
    count = len(fields["sensor"])
    labels = _labels(targets, fields, count) if targets else [""] * count
    if is_wanted:
        kept = [row for row, label in enumerate(labels) if is_wanted(label)]
        fields = {name: values[kept] for name, values in fields.items()}
        labels = [labels[row] for row in kept]
        count = len(kept)

    columns = {name: values[:, 0] for name, values in fields.items()}
    absent = np.full(count, np.nan)
    names = value_fields(network.catalogue.width)
    table = np.column_stack([columns.get(name, absent) for name in names])
    points = zip(
        columns["sensor"].tolist(),
        _stamps(columns, nanoseconds(cloud.header.stamp)),
        table.tolist(),
        labels,
        _scores(fields if targets else {}, count),
        strict=True,
    )

    sensors = network.catalogue.sensors
    frame = cloud.header.frame_id
    is_unlabelled = targets and targets.is_unlabelled
    readings = []
    for number, stamp, row, label, score in points:
        index = int(number) if number.is_integer() and abs(number) < 2**31 else -1
        if not 0 <= index < len(sensors):
            values = tuple(row)
        elif is_unlabelled and all(map(isnan, row)):
            values = ()  # an empty scan
        else:
            values = tuple(row[: sensors[index].size])
        readings.append(Reading(index, stamp, values, frame=frame, target=label, score=score))
    return readings


def _stamps(columns: dict[str, Array], header_stamp: int) -> list[int]:
    """Return each point's stamp in nanoseconds, or 0 where `sec` or `nanosec` exceeds a uint32."""
    count = len(columns["sensor"])
    if "sec" not in columns:
        return [header_stamp] * count
    nanosecs = columns.get("nanosec", np.zeros(count)).tolist()
    stamps = []
    for sec, nanosec in zip(columns["sec"].tolist(), nanosecs, strict=True):
        if 0 <= sec < 2**32 and 0 <= nanosec < 2**32:
            # The whole seconds are converted apart, as a float cannot hold the sum exactly.
            stamps.append(int(sec) * NANOSECONDS + round(sec % 1 * NANOSECONDS + nanosec))
        else:
            stamps.append(0)
    return stamps
