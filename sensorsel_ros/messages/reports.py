"""Covariances and poses of sensors and interference sources."""

from math import cos, sin
from typing import Any

import numpy as np

from sensorsel_ros.messages.basics import (
    header,
    make,
    nanoseconds,
    point_of,
    rotation_of,
    xyz,
    yaw_of,
)
from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.events import NoiseReport, PoseReport, Report


def report_to_message(report: NoiseReport | PoseReport, stamp: int) -> Any:
    if isinstance(report, PoseReport):
        return pose_to_message(stamp, report.frame, report.position, report.yaw)
    message = make("std_msgs/msg/Float64MultiArray", data=report.values.tolist())
    size = round(len(report.values) ** 0.5)
    message.layout.dim = [
        make("std_msgs/msg/MultiArrayDimension", label="row", size=size, stride=size * size),
        make("std_msgs/msg/MultiArrayDimension", label="column", size=size, stride=size),
    ]
    return message


def noise_from_message(place: int | None, message: Any) -> list[Report]:
    """Read a covariance topic."""
    return [NoiseReport(place, np.array(message.data[message.layout.data_offset :], dtype=float))]


def pose_to_message(stamp: int, frame: str, position: Array, yaw: float = 0.0) -> Any:
    message = make("geometry_msgs/msg/PoseStamped", header=header(stamp, frame))
    message.pose.position = xyz("Point", position)
    message.pose.orientation.z, message.pose.orientation.w = sin(yaw / 2), cos(yaw / 2)
    return message


def pose_from_message(place: int, is_source: bool, yaw: float, message: Any) -> list[Report]:
    """Read a pose topic. A message without an orientation leaves the scenario's yaw."""
    position, stamp, rotation = np.array(point_of(message)), nanoseconds(message.header.stamp), None
    if hasattr(message, "pose"):
        turn = getattr(message.pose, "pose", message.pose).orientation
        yaw, rotation = yaw_of(turn), rotation_of(turn)
    return [PoseReport(place, is_source, position, yaw, message.header.frame_id, stamp, rotation)]
