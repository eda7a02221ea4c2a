"""The messages of a robot's localiser: its pose with a heading, `initialpose`, and map -> odom."""

from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array, covariance_fault
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.messages.basics import header, make, quaternion_of, xyz
from sensorsel_ros.messages.odometry import PLANAR_AXES, odometry_from_message, ros_covariance
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import Pose

POSE_TYPE = "geometry_msgs/msg/PoseWithCovarianceStamped"

_RVIZ_VARIANCES = np.array([0.25, 0.25, 0.0685])  # m^2, m^2, rad^2: half a metre, and 15 degrees
_MAX_INITIAL_COORDINATE = 1e9  # metres; a pose beyond any map is corrupt


def centre_pose(motion: Motion, track: Track) -> tuple[Pose, Array] | None:
    """Return the pose of a robot's centre, and the covariance (3, 3) of its x, y and yaw.

    The track is of the tag, which is mounted off the centre. Its covariance P is propagated to
    first order, as J P J'. Returns None while the heading is unknown or the position ambiguous.
    """
    heading = track.heading(motion)
    if not (heading and motion.odometry) or track.is_ambiguous:
        return None
    yaw, yaw_gradient = heading
    xy_states = list(motion.position[:2])
    x, y = track.mean[xy_states].tolist()
    centre = Pose(x, y, yaw).then(motion.odometry.mount_pose.inverse())

    jacobian = np.vstack([np.eye(len(track.mean))[xy_states], yaw_gradient])  # (3, states)
    centre_per_radian = [y - centre.y, centre.x - x]  # A change of yaw swings it about the tag.
    jacobian[:2] += np.outer(centre_per_radian, yaw_gradient)
    return centre, jacobian @ track.covariance @ jacobian.T


def pose_to_message(stamp: int, frame: str, pose: Pose, covariance: Array) -> Any:
    """Return a planar pose and its covariance (3, 3) as a PoseWithCovarianceStamped."""
    message = make(POSE_TYPE, header=header(stamp, frame))
    message.pose.pose.position = xyz("Point", pose[:2])
    message.pose.pose.orientation = quaternion_of(pose.yaw)
    message.pose.covariance = ros_covariance(covariance, PLANAR_AXES)
    return message


def pose_from_message(network: Network, message: Any) -> tuple[Pose, Array]:
    """Return the pose of an `initialpose` and its covariance (3, 3). Raises RejectedError.

    A variance of 0 is replaced by what RViz sends by default.
    """
    network.check_frame(message.header.frame_id, "the initial pose")
    (reading,) = odometry_from_message(message)
    pose = Pose(reading.x, reading.y, reading.yaw)
    if not (np.abs(pose) < _MAX_INITIAL_COORDINATE).all():
        raise RejectedError("bad_value", "the initial pose has no valid position and heading")
    covariance = np.reshape(message.pose.covariance, (6, 6))[np.ix_(PLANAR_AXES, PLANAR_AXES)]
    is_unset = np.diag(covariance) == 0
    covariance = covariance + np.diag(np.where(is_unset, _RVIZ_VARIANCES, 0.0))
    if fault := covariance_fault(covariance, definite=True):
        raise RejectedError("bad_covariance", f"the initial pose's covariance {fault}")
    return pose, covariance


def transform_to_message(stamp: int, parent: str, child: str, pose: Pose) -> Any:
    transform = make(
        "geometry_msgs/msg/TransformStamped", header=header(stamp, parent), child_frame_id=child
    )
    transform.transform.translation = xyz("Vector3", pose[:2])
    transform.transform.rotation = quaternion_of(pose.yaw)
    return transform
