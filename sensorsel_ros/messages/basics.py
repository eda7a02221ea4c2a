"""The parts that messages share: stamps, headers and points.

Readers take rclpy's and rosbags' message objects alike. Writers import a message package when
they first need it, so bags can be read without ROS.
"""

from collections.abc import Sequence
from functools import cache
from importlib import import_module
from math import atan2, cos, sin
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.motion import NANOSECONDS


@cache
def message_class(kind: str) -> Any:
    """Return the class of a type such as `sensor_msgs/msg/Range`."""
    package, _, name = kind.split("/")
    return getattr(import_module(f"{package}.msg"), name)


def make(kind: str, /, **fields: Any) -> Any:
    """Return a new message of a type."""
    return message_class(kind)(**fields)


def time_of(stamp: int) -> Any:
    seconds, rest = divmod(min(max(stamp, 0), (2**31 - 1) * NANOSECONDS), NANOSECONDS)
    return make("builtin_interfaces/msg/Time", sec=seconds, nanosec=rest)


def nanoseconds(time: Any) -> int:
    """Read a Time or a Duration."""
    return int(time.sec * NANOSECONDS + time.nanosec)


def header(stamp: int, frame: str) -> Any:
    return make("std_msgs/msg/Header", stamp=time_of(stamp), frame_id=frame)


def xyz(name: str, values: Sequence[float] | Array) -> Any:
    """Return a `Point` or a `Vector3`, with zeros for missing values."""
    return make(f"geometry_msgs/msg/{name}", **dict(zip("xyz", map(float, values), strict=False)))


def xyz_of(point: Any) -> tuple[float, float, float]:
    return point.x, point.y, point.z


def point_of(message: Any) -> tuple[float, float, float]:
    """Return x, y and z of any stamped pose, point, vector or transform."""
    if hasattr(message, "pose"):
        return xyz_of(getattr(message.pose, "pose", message.pose).position)
    if hasattr(message, "transform"):
        return xyz_of(message.transform.translation)
    return xyz_of(message.point if hasattr(message, "point") else message.vector)


def yaw_of(turn: Any) -> float:
    """Return the heading of a quaternion of any length."""
    w, x, y, z = turn.w, turn.x, turn.y, turn.z
    return atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def quaternion_of(yaw: float) -> Any:
    return make("geometry_msgs/msg/Quaternion", z=sin(yaw / 2), w=cos(yaw / 2))


def rotation_of(turn: Any) -> Array:
    """Return a quaternion of any length as a matrix. All zeros is no turn; one not finite, NaN."""
    parts = np.array([turn.x, turn.y, turn.z, turn.w])
    if not (np.abs(parts) < 1e6).all():
        return np.full((3, 3), np.nan)
    return Rotation.from_quat(parts).as_matrix() if np.abs(parts).max() > 1e-6 else np.eye(3)


def is_unknown(covariance: Array) -> bool:
    """Tell whether a covariance is marked as unknown: by -1, by NaN, or by a variance of zero."""
    return any(v in (0, -1) for v in covariance.diagonal().tolist()) or bool(
        np.isnan(covariance).any()
    )
