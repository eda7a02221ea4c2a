"""Fusion as a robot's localiser, by the conventions of REP 105 and Nav2's AMCL."""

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

_RESEND = 0.05  # seconds between transforms


class Localiser:
    """Sends each named robot's pose and its transform map -> odom, and takes `initialpose`."""

    def __init__(self, node: CoreNode, tracker: BankTracker, names: list[str]) -> None:
        self._node = node
        self._tracker = tracker
        seconds = node.setting(
            "transform_tolerance", 1.0, "Seconds by which map -> odom is dated ahead."
        ).number(least=0, most=3600)
        self._tolerance = round(seconds * NANOSECONDS)
        self._transforms: dict[str, tuple[str, Pose]] = {}  # by robot: its odom frame, and where

        pose_class = message_class(localisation.POSE_TYPE)
        self._poses = {}
        for name in names:
            token = topic_token(name) if name else ""
            own = f"targets/{token}/pose" if name else "target/pose"
            self._poses[name] = node.create_publisher(pose_class, own, qos.LATCHED)
            initial = f"{token}/initialpose" if name else "initialpose"
            node.listen(initial, (localisation.POSE_TYPE,), partial(self._on_initial_pose, name))

        self._tf = None
        if find_spec("tf2_msgs"):
            tf_class = message_class(topics.TF_TYPES[0])
            self._tf = node.create_publisher(tf_class, topics.TF, qos.STREAM)
            node.every(_RESEND, self._send_transforms)
        else:
            node.complain("no_tf", "tf2_msgs is not installed, so map -> odom cannot be sent")

    def _on_initial_pose(self, name: str, message: Any) -> None:
        self._tracker.place(name, *localisation.pose_from_message(self._tracker.network, message))

    def publish(self, estimate: Estimate) -> None:
        """Send the poses of the robots that are localised. The others keep their last transform."""
        scenario = self._node.scenario
        for name, publisher in self._poses.items():
            target = estimate.targets.get(name)
            counted = self._tracker.odometry_pose(name)
            if not (target and counted):
                continue
            track = reported(scenario, target.track)
            found = localisation.centre_pose(self._tracker.motion_of(name), track)
            if not found:
                continue
            centre, covariance = found
            frame = scenario.network.frame
            publisher.publish(localisation.pose_to_message(track.stamp, frame, centre, covariance))
            odom_frame, in_odom = counted
            self._transforms[name] = odom_frame or "odom", centre.then(in_odom.inverse())
        self._send_transforms()

    def forget(self) -> None:
        """Send no transforms until the robots are localised again."""
        self._transforms.clear()

    def _send_transforms(self) -> None:
        node = self._node
        if not (self._tf and self._transforms and node.is_active):
            return
        frames = dict(self._transforms.values())
        if len(frames) < len(self._transforms) or node.scenario.network.frame in frames:
            node.complain("odom_frame", "each robot's odometry needs a frame_id of its own")
            return
        stamp = node.now() + self._tolerance
        parent = node.scenario.network.frame
        transforms = [
            localisation.transform_to_message(stamp, parent, child, pose)
            for child, pose in frames.items()
        ]
        self._tf.publish(make(topics.TF_TYPES[0], transforms=transforms))


def localiser_for(
    node: CoreNode, tracker: BaseTracker, is_own: Callable[[str], bool] | None
) -> Localiser | None:
    """Return the localiser of a node's own robots, if its parameter asks for one."""
    if not node.flag("localise", "Send each robot's pose and map -> odom, and take initialpose."):
        return None
    scenario = node.scenario
    listed = scenario.targets.listed if scenario.targets else ()
    named = [SINGLE, *(target.id for target in listed if not target.is_pattern)]
    names = [name for name in named if name in scenario.robots]
    if not (names and isinstance(tracker, BankTracker)):
        raise InputError(
            f"parameter localise: {scenario.source} names no robot; give a target odometry"
        )
    return Localiser(node, tracker, list(filter(is_own, names)) if is_own else names)
