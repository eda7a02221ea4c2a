"""A track as `Odometry`, ours or another tracker's; and a robot's own odometry."""

from collections.abc import Sequence
from math import cos, hypot, nan, sin
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array, covariance_fault, symmetric
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.messages.basics import (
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

_YAW = 5  # its place among a pose's six axes
PLANAR_AXES = (0, 1, _YAW)

_WIDEST = 1e9  # A tracker's larger variances say no more, and would cost precision.


def track_to_odometry(network: Network, track: Track, name: str) -> Any:
    """The twist is in the child frame, which faces a robot's heading, or else the scenario's x."""
    motion = network.motion
    message = point_to_odometry(track.stamp, network.frame, name, motion.point(track.mean))
    picks = np.eye(len(track.mean))
    of_pose = picks[list(motion.position)]
    of_twist = picks[list(motion.velocity)]
    axes = list(range(len(of_pose)))
    if heading := track.heading(motion):
        yaw, slopes = heading
        message.pose.pose.orientation = quaternion_of(yaw)
        of_pose = np.vstack([of_pose, slopes])
        axes.append(_YAW)
        of_twist[:2] = np.array([[cos(yaw), sin(yaw)], [-sin(yaw), cos(yaw)]]) @ of_twist[:2]
        message.twist.twist.angular.z = track.drive.turn / motion.dt
    message.twist.twist.linear = xyz("Vector3", of_twist @ track.mean)
    message.pose.covariance = padded(of_pose @ track.covariance @ of_pose.T, axes)
    message.twist.covariance = padded(
        of_twist @ track.covariance @ of_twist.T, range(len(of_twist))
    )
    return message


def padded(covariance: Array, axes: Sequence[int]) -> Array:
    """Return the 36 numbers of a message's covariance, given that of some of its six axes."""
    full = UNKNOWN_VARIANCE * np.eye(6)
    full[np.ix_(axes, axes)] = covariance
    return full.ravel()


def odometry_from_message(message: Any, label: str = "") -> list[OdometryReading]:
    """Read a robot's pose. Drivers send a quaternion of zeros when they are lost."""
    pose = message.pose.pose
    turn = pose.orientation
    yaw = yaw_of(turn) if hypot(turn.x, turn.y, turn.z, turn.w) > 1e-6 else nan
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
    """Read any tracker's Odometry, on the axes that the state has.

    What it does not give comes from the prior. The flag tells if that includes a covariance
    that is marked as unknown.
    """
    motion, dims = scenario.motion, scenario.motion.dims
    scenario.network.check_frame(message.header.frame_id, "the prediction")
    mean, covariance = scenario.prior_mean.copy(), np.diag(np.diag(scenario.prior_covariance))
    twist, lacks_covariance = message.twist, False
    for places, values, given, turn in (
        (motion.position, point_of(message), message.pose.covariance, np.eye(dims)),
        (motion.velocity, xyz_of(twist.twist.linear), twist.covariance, _turn(message, dims)),
    ):
        if not places:
            continue
        if not (np.abs(values[:dims]) <= 1e12).all() or not np.isfinite(turn).all():
            raise RejectedError("bad_value", "the prediction is not finite, or is absurd")
        mean[list(places)] = turn @ values[:dims]
        block = np.reshape(given, (6, 6))[:dims, :dims]
        if is_unknown(block):
            lacks_covariance = True
            continue
        with np.errstate(all="ignore"):
            shrink = np.sqrt(np.minimum(_WIDEST / np.abs(np.diag(block)), 1.0))
            block = block * shrink * shrink[:, None]
        if fault := covariance_fault(block, definite=False):
            raise RejectedError("bad_covariance", f"the prediction's covariance {fault}")
        covariance[np.ix_(places, places)] = symmetric(turn @ block @ turn.T)
    return Track(nanoseconds(message.header.stamp), mean, covariance), lacks_covariance


def _turn(message: Any, dims: int) -> Array:
    """Return the rotation from the child frame. In a plane only the heading counts, since the
    slightest tilt would leak the huge variance of an unused axis into the others."""
    turn = message.pose.pose.orientation
    if dims == 3 or not np.isfinite(rotation_of(turn)).all():
        return rotation_of(turn)[:dims, :dims]
    yaw = yaw_of(turn)
    return np.array([[cos(yaw), -sin(yaw), 0], [sin(yaw), cos(yaw), 0], [0, 0, 1]])[:dims, :dims]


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


def point_to_odometry(stamp: int, frame: str, name: str, point: Array) -> Any:
    """Return where a target is. Its name is the child frame."""
    message = make("nav_msgs/msg/Odometry", header=header(stamp, frame), child_frame_id=name)
    message.pose.pose.position = xyz("Point", point)
    return message
