"""The parts that messages share: stamps, headers, points, quaternions and covariances.

Readers take rclpy's and rosbags' message objects alike. Writers import a message package when
they first need it, so bags can be read without ROS. A `stamp` is in nanoseconds throughout.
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

MAX_COORDINATE = 1e12
"""Metres, or metres a second. A larger value in a message is taken to be corrupt."""

MIN_QUATERNION = 1e-6
"""A quaternion no larger than this was left at all zeros, and cannot be normalised."""

_MAX_QUATERNION = 1e6  # A quaternion should have length 1, so such a component is corrupt.
_MAX_STAMP = (2**31 - 1) * NANOSECONDS  # The seconds of a Time are an int32.


@cache
def message_class(kind: str) -> Any:
    """Return the class of a type such as `sensor_msgs/msg/Range`."""
    package, _, name = kind.split("/")
    return getattr(import_module(f"{package}.msg"), name)


def make(kind: str, /, **fields: Any) -> Any:
    """Return a new message of a type such as `sensor_msgs/msg/Range`."""
    return message_class(kind)(**fields)


def time_of(stamp: int) -> Any:
    """Return a stamp as a Time, clipped to what that can hold."""
    seconds, nanosec = divmod(min(max(stamp, 0), _MAX_STAMP), NANOSECONDS)
    return make("builtin_interfaces/msg/Time", sec=seconds, nanosec=nanosec)


def nanoseconds(time: Any) -> int:
    """Return a Time or a Duration in nanoseconds."""
    return int(time.sec * NANOSECONDS + time.nanosec)


def header(stamp: int, frame: str) -> Any:
    return make("std_msgs/msg/Header", stamp=time_of(stamp), frame_id=frame)


def xyz(kind: str, values: Sequence[float] | Array) -> Any:
    """Return a message of `kind` "Point" or "Vector3", with zeros for missing values."""
    coordinates = dict(zip("xyz", map(float, values), strict=False))
    return make(f"geometry_msgs/msg/{kind}", **coordinates)


def xyz_of(point: Any) -> tuple[float, float, float]:
    return point.x, point.y, point.z


def pose_of(message: Any) -> Any:
    """Return the Pose of a message whose `pose` is a Pose or a PoseWithCovariance."""
    return getattr(message.pose, "pose", message.pose)


def point_of(message: Any) -> tuple[float, float, float]:
    """Return x, y and z of any stamped pose, point, vector or transform."""
    if hasattr(message, "pose"):
        return xyz_of(pose_of(message).position)
    if hasattr(message, "transform"):
        return xyz_of(message.transform.translation)
    return xyz_of(message.point if hasattr(message, "point") else message.vector)


def yaw_of(quaternion: Any) -> float:
    """Return the yaw in radians of a quaternion, which need not be normalised."""
    w, x, y, z = quaternion.w, quaternion.x, quaternion.y, quaternion.z
    return atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def quaternion_of(yaw: float) -> Any:
    return make("geometry_msgs/msg/Quaternion", z=sin(yaw / 2), w=cos(yaw / 2))


def rotation_of(quaternion: Any) -> Array:
    """Return the rotation matrix (3, 3) of a quaternion, which need not be normalised.

    A quaternion of zeros gives the identity, and a corrupt one a matrix of NaN.
    """
    components = np.array([quaternion.x, quaternion.y, quaternion.z, quaternion.w])
    if not (np.abs(components) < _MAX_QUATERNION).all():
        return np.full((3, 3), np.nan)
    if np.abs(components).max() <= MIN_QUATERNION:
        return np.eye(3)
    return Rotation.from_quat(components).as_matrix()


def is_unknown(covariance: Array) -> bool:
    """Tell whether a covariance is marked as unknown: by -1, by NaN, or by a variance of zero."""
    if any(variance in (0, -1) for variance in covariance.diagonal().tolist()):
        return True
    return bool(np.isnan(covariance).any())
