"""Readings, on a sensor's own topic or in a gateway's batch."""

from collections.abc import Callable, Sequence
from math import inf, isnan, nan
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.basics import header, make, nanoseconds, point_of, xyz
from sensorsel_ros.messages.cloud import cloud, cloud_fields, text_column, texts_of
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.targets import Targets
from sensorsel_ros.tracking.readings import OUT_OF_RANGE

_NO_FIX, _COVARIANCE_UNKNOWN = -1, 0  # of NavSatFix


def reading_to_message(kind: str, reading: Reading) -> Any:
    """Return a reading as a Range, a PoseWithCovarianceStamped or a Vector3Stamped."""
    message = make(kind, header=header(reading.stamp, reading.frame))
    if hasattr(message, "range"):
        with np.errstate(over="ignore"):
            message.range, message.max_range = float(np.float32(reading.values[0])), inf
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
    place: int, sensor: Sensor, origin: tuple[float, float, float] | None, message: Any
) -> list[Reading]:
    """Read a sensor's own topic. A point keeps x, y and z, until `Frames` has placed it."""
    stamp, frame = nanoseconds(message.header.stamp), message.header.frame_id
    covariance: Array | None = None
    if hasattr(message, "range"):
        values: tuple[float, ...] = (message.range,)
        least, most = limits_of(message)
        if values[0] < least or values[0] > most:
            values = (inf,)  # To be discarded, says the message; REP 117 would send infinity.
        if variance := getattr(message, "variance", 0.0):
            covariance = np.array([[variance]], dtype=float)
    elif hasattr(message, "latitude"):
        values, frame = _east_north_up(sensor, origin, message), ""  # The frame is the antenna's.
        if message.position_covariance_type != _COVARIANCE_UNKNOWN:
            covariance = np.reshape(message.position_covariance, (3, 3)).copy()
    else:
        values = point_of(message)
        if (given := getattr(getattr(message, "pose", None), "covariance", None)) is not None:
            covariance = np.reshape(given, (6, 6))[:3, :3].copy()
            covariance[range(3), range(3)] = -1 if given[0] == -1 else np.diag(covariance)
    return [Reading(place, stamp, values, covariance, frame)]


def limits_of(message: Any) -> tuple[float, float]:
    """Return the least and the greatest range that a Range vouches for. Zero is no limit."""
    least, most = message.min_range, message.max_range
    return least if least > 0 else -inf, most if most > 0 else inf


def _east_north_up(
    sensor: Sensor, origin: tuple[float, float, float] | None, fix: Any
) -> tuple[float, ...]:
    import pymap3d

    if origin is None or not sensor.traits.is_point:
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
    has_altitude = abs(fix.altitude) < 1e9  # NaN means that it has none.
    altitude = fix.altitude if has_altitude else origin[2]
    east, north, up = pymap3d.geodetic2enu(fix.latitude, fix.longitude, altitude, *origin)
    return float(east), float(north), float(up) if has_altitude else nan


def batch_to_message(readings: Sequence[Reading], stamp: int) -> Any:
    """Return readings of one frame as a gateway's batch."""
    width = max(1, *(len(reading.values) for reading in readings))
    names = ["sensor", "sec", "nanosec", *(f"value{column}" for column in range(width))]
    rows = [
        (r.sensor, *divmod(r.stamp, NANOSECONDS), *r.values)
        + (0.0 if r.values else nan,) * (width - len(r.values))
        for r in readings
    ]
    columns = dict(zip(names, np.array(rows).T[..., None], strict=True))
    return cloud(stamp, readings[0].frame, {**columns, **label_columns(readings)})


def label_columns(readings: Sequence[Reading]) -> dict[str, Array]:
    """Return the fields `score` and `target`, if any reading has one."""
    columns = {}
    if any(reading.score is not None for reading in readings):
        columns["score"] = np.array([[reading.score] for reading in readings], dtype=float)
    if any(reading.target for reading in readings):
        columns["target"] = text_column([reading.target for reading in readings])
    return columns


def labelled(targets: Targets, fields: dict[str, Array], readings: list[Reading]) -> list[Reading]:
    """Give each reading its point's `target` and `score`."""
    count = len(readings)
    labels = zip(readings, _names(targets, fields, count), _scores(fields, count), strict=True)
    return [reading._replace(target=name, score=score) for reading, name, score in labels]


def _names(targets: Targets, fields: dict[str, Array], count: int) -> list[str]:
    """A number is a target's id, or if no target has that id, its place in the scenario."""
    names = texts_of(fields["target"]) if "target" in fields else [""] * count
    if "target" in fields and fields["target"].shape[1] == 1:
        places = {str(n): one.id for n, one in enumerate(targets.listed) if not one.is_pattern}
        names = [name if targets.find(name) else places.get(name, name) for name in names]
    return names


def _scores(fields: dict[str, Array], count: int) -> list[float | None]:
    scores = fields["score"][:, 0].tolist() if "score" in fields else [nan] * count
    return [None if isnan(score) else score for score in scores]


def batch_from_message(
    network: Network,
    targets: Targets | None,
    cloud: Any,
    is_wanted: Callable[[str], bool] | None = None,
) -> list[Reading]:
    """Read a gateway's batch: `sensor`, `value0`, `value1`..., and optionally `sec`, `nanosec`.

    Points whose label is not wanted are passed over before they cost anything more.
    """
    fields = cloud_fields(cloud)
    if "sensor" not in fields or "value0" not in fields:
        raise RejectedError("bad_message", "a batch needs the fields sensor and value0")
    count = len(fields["sensor"])
    labels = _names(targets, fields, count) if targets else [""] * count
    if is_wanted:
        kept = [row for row, label in enumerate(labels) if is_wanted(label)]
        fields = {name: values[kept] for name, values in fields.items()}
        labels, count = [labels[row] for row in kept], len(kept)
    columns = {name: values[:, 0] for name, values in fields.items()}
    names = [f"value{column}" for column in range(network.catalogue.width)]
    values = np.column_stack([columns.get(name, np.full(count, np.nan)) for name in names])
    rows = zip(
        columns["sensor"].tolist(),
        _stamps(columns, nanoseconds(cloud.header.stamp)),
        values.tolist(),
        labels,
        _scores(fields if targets else {}, count),
        strict=True,
    )
    sensors, frame, readings = network.catalogue.sensors, cloud.header.frame_id, []
    is_unlabelled = targets and targets.is_unlabelled
    for number, stamp, row, label, score in rows:
        place = int(number) if number.is_integer() and abs(number) < 2**31 else -1
        size = sensors[place].size if 0 <= place < len(sensors) else len(row)
        if is_unlabelled and 0 <= place < len(sensors) and all(map(isnan, row)):
            size = 0  # an empty scan
        readings.append(Reading(place, stamp, tuple(row[:size]), None, frame, None, label, score))
    return readings


def _stamps(columns: dict[str, Array], usual: int) -> list[int]:
    count = len(columns["sensor"])
    if "sec" not in columns:
        return [usual] * count
    rests = columns.get("nanosec", np.zeros(count)).tolist()
    return [
        int(sec) * NANOSECONDS + round(sec % 1 * NANOSECONDS + rest)
        if 0 <= sec < 2**32 and 0 <= rest < 2**32
        else 0
        for sec, rest in zip(columns["sec"].tolist(), rests, strict=True)
    ]
