"""`nav_msgs/Odometry`: as a track, from this tracker or another, and as a robot's odometry."""

from collections.abc import Sequence
from math import cos, hypot, nan, sin
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array, covariance_fault, symmetric
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.messages.basics import (
    MAX_COORDINATE,
    MIN_QUATERNION,
    header,
    is_unknown,
    make,
    nanoseconds,
    point_of,
    quaternion_of,
    rotation_of,
    xyz,
    xyz_of,
    yaw_of,
)
from sensorsel_ros.model.events import OdometryReading
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

UNKNOWN_VARIANCE = 1e6
"""Published for the axes of an Odometry that the state does not have."""

_YAW = 5  # its index among a pose's six axes: x, y, z, roll, pitch, yaw
PLANAR_AXES = (0, 1, _YAW)

_MAX_VARIANCE = 1e9  # Another tracker's larger variances say no more, and would cost precision.


def track_to_odometry(network: Network, track: Track, child_frame: str) -> Any:
    """Return a track as an Odometry.

    The twist is in the child frame, which faces a robot's heading, or else the scenario's x.
    """
    motion = network.motion
    message = point_to_odometry(track.stamp, network.frame, child_frame, motion.point(track.mean))
    identity = np.eye(len(track.mean))
    pose_jacobian = identity[list(motion.position)]  # (pose axes, states)
    twist_jacobian = identity[list(motion.velocity)]  # (twist axes, states)
    pose_axes = list(range(len(pose_jacobian)))
    if heading := track.heading(motion):
        yaw, yaw_gradient = heading
        message.pose.pose.orientation = quaternion_of(yaw)
        pose_jacobian = np.vstack([pose_jacobian, yaw_gradient])
        pose_axes.append(_YAW)
        to_body = np.array([[cos(yaw), sin(yaw)], [-sin(yaw), cos(yaw)]])
        twist_jacobian[:2] = to_body @ twist_jacobian[:2]
        message.twist.twist.angular.z = track.drive.turn / motion.dt
    message.twist.twist.linear = xyz("Vector3", twist_jacobian @ track.mean)

    pose_covariance = pose_jacobian @ track.covariance @ pose_jacobian.T
    twist_covariance = twist_jacobian @ track.covariance @ twist_jacobian.T
    message.pose.covariance = ros_covariance(pose_covariance, pose_axes)
    message.twist.covariance = ros_covariance(twist_covariance, range(len(twist_jacobian)))
    return message


def ros_covariance(covariance: Array, axes: Sequence[int]) -> Array:
    """Return the 36 numbers of a message's covariance, given that of some of its six axes."""
    full = UNKNOWN_VARIANCE * np.eye(6)
    full[np.ix_(axes, axes)] = covariance
    return full.ravel()


def odometry_from_message(message: Any, label: str = "") -> list[OdometryReading]:
    """Return the planar pose of the robot called `label`, as a list of one reading.

    Drivers send a quaternion of zeros when they are lost. That gives a yaw of NaN.
    """
    pose = message.pose.pose
    quaternion = pose.orientation
    length = hypot(quaternion.x, quaternion.y, quaternion.z, quaternion.w)
    yaw = yaw_of(quaternion) if length > MIN_QUATERNION else nan
    stamp = nanoseconds(message.header.stamp)
    frame = message.header.frame_id.lstrip("/")
    return [OdometryReading(stamp, pose.position.x, pose.position.y, yaw, label, frame)]


def odometry_to_message(reading: OdometryReading) -> Any:
    """Return a robot's pose as a driver would send it, with REP 105's frames."""
    prefix = f"{reading.target}/" if reading.target else ""
    point = np.array([reading.x, reading.y, 0.0])
    message = point_to_odometry(reading.stamp, f"{prefix}odom", f"{prefix}base_link", point)
    message.pose.pose.orientation = quaternion_of(reading.yaw)
    return message


def track_from_odometry(scenario: Scenario, message: Any) -> tuple[Track, bool]:
    """Return any tracker's Odometry as a track, and whether a covariance was marked as unknown.

    What the message does not give comes from the scenario's prior. Raises RejectedError.
    """
    motion = scenario.motion
    dims = motion.dims
    scenario.network.check_frame(message.header.frame_id, "the prediction")
    mean = scenario.prior_mean.copy()
    covariance = np.diag(np.diag(scenario.prior_covariance))
    lacks_covariance = False

    velocity = xyz_of(message.twist.twist.linear)
    for states, values, flat_covariance, rotation in (
        (motion.position, point_of(message), message.pose.covariance, np.eye(dims)),
        (motion.velocity, velocity, message.twist.covariance, _child_rotation(message, dims)),
    ):
        if not states:
            continue
        if not (np.abs(values[:dims]) <= MAX_COORDINATE).all() or not np.isfinite(rotation).all():
            raise RejectedError("bad_value", "the prediction is not finite, or is absurd")
        mean[list(states)] = rotation @ values[:dims]
        block = np.reshape(flat_covariance, (6, 6))[:dims, :dims]
        if is_unknown(block):
            lacks_covariance = True
            continue
        block = _with_capped_variances(block)
        if fault := covariance_fault(block, definite=False):
            raise RejectedError("bad_covariance", f"the prediction's covariance {fault}")
        covariance[np.ix_(states, states)] = symmetric(rotation @ block @ rotation.T)
    return Track(nanoseconds(message.header.stamp), mean, covariance), lacks_covariance


def _with_capped_variances(covariance: Array) -> Array:
    """Scale down each axis whose variance is above `_MAX_VARIANCE`, keeping the correlations."""
    with np.errstate(all="ignore"):
        scales = np.sqrt(np.minimum(_MAX_VARIANCE / np.abs(np.diag(covariance)), 1.0))
        return covariance * scales * scales[:, None]


def _child_rotation(odometry: Any, dims: int) -> Array:
    """Return the rotation (dims, dims) from an Odometry's child frame to its header's frame.

    In a plane only the yaw counts, since the slightest tilt would leak the huge variance of an
    unused axis into the others.
    """
    quaternion = odometry.pose.pose.orientation
    rotation = rotation_of(quaternion)
    if dims != 3 and np.isfinite(rotation).all():
        yaw = yaw_of(quaternion)
        rotation = np.array([[cos(yaw), -sin(yaw), 0], [sin(yaw), cos(yaw), 0], [0, 0, 1]])
    return rotation[:dims, :dims]


def odometry_to_transform(odometry: Any) -> Any:
    """Return an Odometry's pose as a message for `/tf`."""
    transform = make(
        "geometry_msgs/msg/TransformStamped",
        header=odometry.header,
        child_frame_id=odometry.child_frame_id,
    )
    transform.transform.translation = xyz("Vector3", point_of(odometry))
    transform.transform.rotation = odometry.pose.pose.orientation
    return make("tf2_msgs/msg/TFMessage", transforms=[transform])


def point_to_odometry(stamp: int, frame: str, child_frame: str, point: Array) -> Any:
    """Return an Odometry with a position alone. The child frame names the target."""
    message = make("nav_msgs/msg/Odometry", header=header(stamp, frame), child_frame_id=child_frame)
    message.pose.pose.position = xyz("Point", point)
    return message
