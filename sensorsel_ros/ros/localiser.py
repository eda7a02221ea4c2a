"""Makes the fusion node a robot's localiser, by the conventions of REP 105 and Nav2's AMCL."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.filtering.track import reported
from sensorsel_ros.messages import localisation, topics
from sensorsel_ros.messages.basics import make, message_class
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.odometry import Pose
from sensorsel_ros.model.sensor import topic_token
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.core_node import CoreNode
from sensorsel_ros.tracking.bank_tracker import BankTracker
from sensorsel_ros.tracking.base import BaseTracker
from sensorsel_ros.tracking.estimate import SINGLE, Estimate

_TRANSFORM_PERIOD = 0.05  # seconds; map -> odom is sent again between steps, so it never expires


class Localiser:
    """Sends each named robot's pose and its transform map -> odom, and takes `initialpose`."""

    def __init__(self, node: CoreNode, tracker: BankTracker, names: list[str]) -> None:
        self._node = node
        self._tracker = tracker
        seconds = node.setting(
            "transform_tolerance", 1.0, "Seconds by which map -> odom is dated ahead."
        ).number(least=0, most=3600)
        self._tolerance = round(seconds * NANOSECONDS)
        # By robot: the name of its odom frame, and that frame's pose in the map.
        self._odom_frames: dict[str, tuple[str, Pose]] = {}

        pose_type = message_class(localisation.POSE_TYPE)
        self._pose_publishers = {}
        for name in names:
            if name == SINGLE:
                pose_topic = "target/pose"
                initial_topic = "initialpose"
            else:
                pose_topic = f"{topics.target_prefix(name)}/pose"
                initial_topic = f"{topic_token(name)}/initialpose"
            self._pose_publishers[name] = node.create_publisher(pose_type, pose_topic, qos.LATCHED)
            on_initial_pose = partial(self._on_initial_pose, name)
            node.listen(initial_topic, (localisation.POSE_TYPE,), on_initial_pose)

        self._tf = None
        if find_spec("tf2_msgs"):
            self._tf = node.create_publisher(message_class(topics.TF_TYPE), topics.TF, qos.STREAM)
            node.call_every(_TRANSFORM_PERIOD, self._send_transforms)
        else:
            node.warn_throttled("no_tf", "tf2_msgs is not installed, so map -> odom cannot be sent")

    def _on_initial_pose(self, name: str, message: Any) -> None:
        pose, covariance = localisation.pose_from_message(self._tracker.network, message)
        self._tracker.place(name, pose, covariance)

    def publish(self, estimate: Estimate) -> None:
        """Send the poses of the robots that are localised. The others keep their last transform."""
        scenario = self._node.scenario
        frame = scenario.network.frame
        for name, publisher in self._pose_publishers.items():
            target = estimate.targets.get(name)
            odometry = self._tracker.odometry_pose(name)
            if not (target and odometry):
                continue
            track = reported(scenario, target.track)
            centre = localisation.centre_pose(self._tracker.motion_of(name), track)
            if not centre:
                continue
            in_map, covariance = centre
            publisher.publish(localisation.pose_to_message(track.stamp, frame, in_map, covariance))
            odom_frame, in_odom = odometry
            odom_in_map = in_map.then(in_odom.inverse())
            self._odom_frames[name] = odom_frame or "odom", odom_in_map
        self._send_transforms()

    def forget(self) -> None:
        """Send no transforms until the robots are localised again."""
        self._odom_frames.clear()

    def _send_transforms(self) -> None:
        node = self._node
        if not (self._tf and self._odom_frames and node.is_active):
            return
        parent = node.scenario.network.frame
        poses_by_frame = dict(self._odom_frames.values())
        if len(poses_by_frame) < len(self._odom_frames) or parent in poses_by_frame:
            node.warn_throttled("odom_frame", "each robot's odometry needs a frame_id of its own")
            return
        stamp = node.now() + self._tolerance
        transforms = [
            localisation.transform_to_message(stamp, parent, child, pose)
            for child, pose in poses_by_frame.items()
        ]
        self._tf.publish(make(topics.TF_TYPE, transforms=transforms))


def localiser_for(
    node: CoreNode, tracker: BaseTracker, is_wanted: Callable[[str], bool] | None
) -> Localiser | None:
    """Return a localiser of the robots whose names are wanted, if `localise` is set."""
    description = "Send each robot's pose and map -> odom, and take initialpose."
    if not node.flag_setting("localise", description):
        return None
    scenario = node.scenario
    robots = [name for name in (SINGLE, *topics.named_targets(scenario)) if name in scenario.robots]
    if not (robots and isinstance(tracker, BankTracker)):
        raise InputError(
            f"parameter localise: {scenario.source} names no robot; give a target odometry"
        )
    if is_wanted:
        robots = [name for name in robots if is_wanted(name)]
    return Localiser(node, tracker, robots)
