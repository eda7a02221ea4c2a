"""Standard messages to plain values. It reads rclpy's and rosbags' message objects alike."""

from math import atan2, isfinite
from typing import Any

import numpy as np

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.errors import RejectedError
from sensorsel_ros.model.events import Command, NoiseReport, PoseReport, Reading, Report
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.selection_settings import MAX_HORIZON
from sensorsel_ros.model.sensor import Sensor

_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), 1))


def nanoseconds(time: Any) -> int:
    """Read a Time or a Duration."""
    return int(time.sec * NANOSECONDS + time.nanosec)


def point_of(message: Any) -> tuple[float, float, float]:
    """Return x, y and z of any stamped pose, point, vector or transform."""
    if hasattr(message, "pose"):
        point = getattr(message.pose, "pose", message.pose).position
    elif hasattr(message, "transform"):
        point = message.transform.translation
    else:
        point = message.point if hasattr(message, "point") else message.vector
    return point.x, point.y, point.z


def yaw_of(turn: Any) -> float:
    """Return the heading of a quaternion of any length."""
    w, x, y, z = turn.w, turn.x, turn.y, turn.z
    return atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def readings_from(place: int, sensor: Sensor, message: Any) -> list[Reading]:
    """Read a sensor's own topic. A covariance or variance of zero means unknown."""
    header, covariance = message.header, None
    if hasattr(message, "range"):
        values: tuple[float, ...] = (message.range,)
        is_outside = 0 < message.max_range < values[0] or values[0] < message.min_range > 0
        if is_outside and isfinite(values[0]):
            raise RejectedError("out_of_range", f"{sensor.id} sent a range outside its own limits")
        if variance := getattr(message, "variance", 0.0):
            covariance = np.array([[variance]], dtype=float)
    else:
        values = point_of(message)[: sensor.size]
        given = getattr(getattr(message, "pose", None), "covariance", None)
        if given is not None:
            block = np.reshape(given, (6, 6))[: len(values), : len(values)]
            covariance = block.copy() if block.any() else None
    return [Reading(place, nanoseconds(header.stamp), values, covariance, header.frame_id)]


def cloud_fields(cloud: Any) -> dict[str, Array]:
    """Return a point cloud's fields as float64 arrays, each (points, count)."""
    order, data = ">" if cloud.is_bigendian else "<", bytes(cloud.data)
    if not cloud.height * cloud.width:
        return {field.name: np.zeros((0, 1)) for field in cloud.fields}
    try:
        if cloud.height * cloud.width > len(data):
            raise ValueError("more points than bytes")
        fields: dict[str, Array] = {}
        for field in cloud.fields:
            kind = np.dtype(order + _FIELD_TYPES[field.datatype])
            shape = (cloud.height, cloud.width, max(field.count, 1))
            strides = (cloud.row_step, cloud.point_step, kind.itemsize)
            view: Array = np.ndarray(shape, kind, data, field.offset, strides)
            fields[field.name] = view.reshape(-1, shape[2]).astype(float)
    except (KeyError, TypeError, ValueError):
        raise RejectedError("bad_message", "a point cloud's layout does not fit its data") from None
    return fields


def batch_from(network: Network, cloud: Any) -> list[Reading]:
    """Read a gateway's batch: `sensor`, `value0`, `value1`..., and optionally `sec`, `nanosec`."""
    columns = {name: values[:, 0] for name, values in cloud_fields(cloud).items()}
    if "sensor" not in columns or "value0" not in columns:
        raise RejectedError("bad_message", "a batch needs the fields sensor and value0")
    sensors, count = network.catalogue.sensors, len(columns["sensor"])
    names = [f"value{column}" for column in range(network.catalogue.width)]
    values = np.column_stack([columns.get(name, np.full(count, np.nan)) for name in names])
    stamps = [nanoseconds(cloud.header.stamp)] * count
    if "sec" in columns:
        times = zip(columns["sec"].tolist(), columns.get("nanosec", np.zeros(count)), strict=True)
        stamps = [
            int(sec) * NANOSECONDS + round(sec % 1 * NANOSECONDS + rest)
            if 0 <= sec < 2**32 and 0 <= rest < 2**32
            else 0
            for sec, rest in times
        ]
    readings = []
    for number, stamp, row in zip(columns["sensor"].tolist(), stamps, values.tolist(), strict=True):
        place = int(number) if number.is_integer() and abs(number) < 2**31 else -1
        size = sensors[place].size if 0 <= place < len(sensors) else len(row)
        readings.append(Reading(place, stamp, tuple(row[:size]), None, cloud.header.frame_id))
    return readings


def noise_from(place: int | None, message: Any) -> list[Report]:
    """Read a covariance topic."""
    return [NoiseReport(place, np.array(message.data, dtype=float))]


def pose_from(place: int, is_source: bool, yaw: float, message: Any) -> list[Report]:
    """Read a pose topic. A message without an orientation leaves the scenario's yaw."""
    if hasattr(message, "pose"):
        yaw = yaw_of(getattr(message.pose, "pose", message.pose).orientation)
    return [PoseReport(place, is_source, np.array(point_of(message)), yaw, message.header.frame_id)]


def command_from(network: Network, message: Any, now: int = 0) -> Command:
    """Read an activation. As in any trajectory, a zero stamp means now."""
    index, start = network.catalogue.index, nanoseconds(message.header.stamp) or now
    for name in message.joint_names:
        if name not in index:
            raise RejectedError("unknown_id", f"an activation names '{name[:80]}', who is unknown")
    sensors = [index[name] for name in message.joint_names]
    points: dict[int, tuple[int, ...]] = {}
    for point in message.points:
        if len(point.positions) != len(sensors) or not np.isfinite(point.positions).all():
            raise RejectedError("bad_message", "an activation needs a 0 or 1 for each name")
        awake = {sensor for sensor, on in zip(sensors, point.positions, strict=True) if on > 0.5}
        step = network.motion.step_of(start + nanoseconds(point.time_from_start))
        points[step] = tuple(sorted(awake))
    if not points:
        raise RejectedError("bad_message", "an activation has no points")
    first, active = min(points), [points[min(points)]]
    for step in range(first + 1, min(max(points) + 1, first + MAX_HORIZON)):
        active.append(points.get(step, active[-1]))
    return Command(first, tuple(active))
