"""A robot's pose as a localiser gives and takes it: with a heading, and as map -> odom."""

from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array, covariance_fault
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.messages.basics import header, make, quaternion_of, xyz
from sensorsel_ros.messages.odometry import PLANAR_AXES, odometry_from_message, padded
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import Pose

POSE_TYPE = "geometry_msgs/msg/PoseWithCovarianceStamped"

_USUAL_VARIANCES = np.array([0.25, 0.25, 0.0685])  # what RViz sends: half a metre, and 15 degrees


def centre_of(motion: Motion, track: Track) -> tuple[Pose, Array] | None:
    """Return the pose of a robot's centre and its covariance (3, 3), if it is localised."""
    heading = track.heading(motion)
    if not (heading and motion.odometry) or track.is_ambiguous:
        return None
    yaw, yaw_slopes = heading
    plane = list(motion.position[:2])
    x, y = track.mean[plane].tolist()
    centre = Pose(x, y, yaw).then(motion.odometry.mount_pose.inverse())

    slopes = np.vstack([np.eye(len(track.mean))[plane], yaw_slopes])
    slopes[:2] += np.outer([y - centre.y, centre.x - x], yaw_slopes)  # It swings about the tag.
    return centre, slopes @ track.covariance @ slopes.T


def pose_to_message(stamp: int, frame: str, pose: Pose, covariance: Array) -> Any:
    message = make(POSE_TYPE, header=header(stamp, frame))
    message.pose.pose.position = xyz("Point", pose[:2])
    message.pose.pose.orientation = quaternion_of(pose.yaw)
    message.pose.covariance = padded(covariance, PLANAR_AXES)
    return message


def pose_from_message(network: Network, message: Any) -> tuple[Pose, Array]:
    """Read `initialpose`. Variances of 0 stand for RViz's usual ones. Raises RejectedError."""
    network.check_frame(message.header.frame_id, "the initial pose")
    _, x, y, yaw, *_ = odometry_from_message(message)[0]
    if not (np.abs([x, y, yaw]) < 1e9).all():
        raise RejectedError("bad_value", "the initial pose has no valid position and heading")
    covariance = np.reshape(message.pose.covariance, (6, 6))[np.ix_(PLANAR_AXES, PLANAR_AXES)]
    covariance = covariance + np.diag(_USUAL_VARIANCES * (np.diag(covariance) == 0))
    if fault := covariance_fault(covariance, definite=True):
        raise RejectedError("bad_covariance", f"the initial pose's covariance {fault}")
    return Pose(x, y, yaw), covariance


def transform_to_message(stamp: int, parent: str, child: str, pose: Pose) -> Any:
    transform = make(
        "geometry_msgs/msg/TransformStamped", header=header(stamp, parent), child_frame_id=child
    )
    transform.transform.translation = xyz("Vector3", pose[:2])
    transform.transform.rotation = quaternion_of(pose.yaw)
    return transform
