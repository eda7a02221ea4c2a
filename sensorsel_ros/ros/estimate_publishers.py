"""Publishes fusion's estimates, of one target or of several."""

from importlib.util import find_spec
from secrets import randbits
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.filtering.bank import predicted
from sensorsel_ros.filtering.track import Track, reported
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.basics import message_class
from sensorsel_ros.messages.odometry import odometry_to_transform, track_to_odometry
from sensorsel_ros.messages.state import state_to_message
from sensorsel_ros.messages.tracks import tracks_to_list, tracks_to_message, tracks_to_points
from sensorsel_ros.model.network import Network
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.ros.target_publishers import TargetPublishers
from sensorsel_ros.tracking.estimate import SINGLE, Estimate
from sensorsel_ros.tracking.shares import WHOLE, Dealer, Share


class _Publishers:
    """What any scenario has: the whole state and, if asked for, the targets' frames."""

    def __init__(self, node: BaseNode, share: Share) -> None:
        self._node, self._scenario, self._share = node, node.scenario, share
        self._sender = randbits(53)  # A float64 holds it exactly.
        state = topics.outputs(node.scenario).state
        self._state = node.step_publisher(PointCloud2, state, qos.LATCHED)
        self._frame, self._tf = f"{_frame_prefix(node)}target", None
        if node.flag("publish_tf", "Broadcast on /tf the frame target, or each of several's."):
            if not find_spec("tf2_msgs"):
                raise InputError("parameter publish_tf: needs tf2_msgs; install it, or set false")
            self._tf = node.create_publisher(
                message_class(topics.TF_TYPES[0]), topics.TF, qos.STREAM
            )

    def publish(self, network: Network, estimate: Estimate) -> None:
        self._state.publish(state_to_message(self._scenario, estimate, self._share, self._sender))

    def _odometry(self, network: Network, track: Track, frame: str) -> Any:
        return track_to_odometry(network, reported(self._scenario, track), frame)


class SingleTargetPublishers(_Publishers):
    def __init__(self, node: BaseNode, share: Share) -> None:
        super().__init__(node, share)
        self._estimate = node.step_publisher(Odometry, topics.ESTIMATE, qos.STREAM)
        self._prediction = node.create_publisher(Odometry, topics.PREDICTION, qos.STREAM)

    def publish(self, network: Network, estimate: Estimate) -> None:
        super().publish(network, estimate)
        track = estimate.targets[SINGLE].track
        odometry = self._odometry(network, track, self._frame)
        self._estimate.publish(odometry)
        if self._tf:
            self._tf.publish(odometry_to_transform(odometry))
        ahead = predicted(network, track, estimate.stamp + network.motion.period)
        self._prediction.publish(self._odometry(network, ahead, self._frame))


class TrackLists:
    """The topics that list all of several targets."""

    def __init__(self, node: BaseNode) -> None:
        self._scenario = node.scenario
        self._tracks = node.step_publisher(PointCloud2, topics.TRACKS, qos.STREAM)
        self._points = node.create_publisher(PointCloud2, "targets/points", qos.STREAM)
        self._list = node.create_publisher(DiagnosticArray, "targets/list", qos.STREAM)

    def publish(self, estimate: Estimate) -> None:
        self._tracks.publish(tracks_to_message(self._scenario, estimate))
        if self._points.get_subscription_count():
            self._points.publish(tracks_to_points(self._scenario, estimate))
        if self._list.get_subscription_count():
            self._list.publish(tracks_to_list(self._scenario, estimate))


class SeveralTargetsPublishers(_Publishers):
    """A labelled target's topic comes and goes with it. Of shares, the selector lists all."""

    def __init__(self, node: BaseNode, share: Share) -> None:
        super().__init__(node, share)
        assert node.scenario.targets is not None
        self._listed = node.scenario.targets.listed
        self._lists = TrackLists(node) if share == WHOLE else None
        self._own = TargetPublishers(node, Odometry, "estimate")
        self._own.keep(Dealer(node.scenario.targets, share.total).named_in(share))

    def publish(self, network: Network, estimate: Estimate) -> None:
        super().publish(network, estimate)
        if self._lists:
            self._lists.publish(estimate)
        self._own.keep(estimate.targets if self._listed else ())
        for name, target in estimate.targets.items():
            own = self._own.by_name.get(name)
            if self._tf or (own and own.get_subscription_count()):
                odometry = self._odometry(network, target.track, name)
                if own:
                    own.publish(odometry)
                if self._tf:  # A frame of the target's own name may be its truth, or its robot's.
                    odometry.child_frame_id = f"{self._frame}_{name}"
                    self._tf.publish(odometry_to_transform(odometry))


def _frame_prefix(node: BaseNode) -> str:
    entry = node.setting("frame_prefix", "", "Put before the targets' frames, such as north/.")
    prefix = entry.text("")
    if prefix.startswith("/"):
        raise entry.error(f"tf2 allows no leading slash; give '{prefix.lstrip('/')}'")
    return prefix
