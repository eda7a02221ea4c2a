"""The `covariance` and `pose` topics of sensors and interference sources."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.messages.basics import (
    header,
    make,
    nanoseconds,
    point_of,
    pose_of,
    rotation_of,
    xyz,
)
from sensorsel_ros.model.events import NoiseReport, PoseReport, Report


def report_to_message(report: NoiseReport | PoseReport, stamp: int) -> Any:
    """Return a pose as a PoseStamped, or a covariance as a square Float64MultiArray."""
    if isinstance(report, PoseReport):
        return pose_to_message(stamp, report.frame, report.position, report.rotation)
    message = make("std_msgs/msg/Float64MultiArray", data=report.values.tolist())
    size = round(len(report.values) ** 0.5)
    message.layout.dim = [
        make("std_msgs/msg/MultiArrayDimension", label="row", size=size, stride=size * size),
        make("std_msgs/msg/MultiArrayDimension", label="column", size=size, stride=size),
    ]
    return message


def noise_from_message(sensor: int | None, message: Any) -> list[Report]:
    """Read a sensor's covariance topic or, if `sensor` is None, the joint covariance."""
    values = np.array(message.data[message.layout.data_offset :], dtype=float)
    return [NoiseReport(sensor, values)]


def pose_to_message(stamp: int, frame: str, position: Array, rotation: Array | None = None) -> Any:
    """Return a position (3,) and any rotation matrix (3, 3) as a PoseStamped."""
    message = make("geometry_msgs/msg/PoseStamped", header=header(stamp, frame))
    message.pose.position = xyz("Point", position)
    if rotation is None:
        return message
    if np.isfinite(rotation).all():
        components = Rotation.from_matrix(np.array(rotation)).as_quat()
    else:
        components = [np.nan] * 4  # The subscriber will refuse it.
    quaternion = message.pose.orientation
    quaternion.x, quaternion.y, quaternion.z, quaternion.w = map(float, components)
    return message


def pose_from_message(index: int, is_source: bool, message: Any) -> list[Report]:
    """Read the pose topic of the sensor, or the interference source, at `index`."""
    position = np.array(point_of(message))
    rotation = rotation_of(pose_of(message).orientation) if hasattr(message, "pose") else None
    stamp = nanoseconds(message.header.stamp)
    return [PoseReport(index, is_source, position, rotation, message.header.frame_id, stamp)]
