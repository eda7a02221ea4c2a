"""Publishes the fusion node's estimates, of one target or of several."""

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


class _EstimatePublishers:
    """What any scenario has: the full state and, with `publish_tf`, a publisher for tf."""

    def __init__(self, node: BaseNode, share: Share) -> None:
        self._scenario = node.scenario
        self._share = share
        self._sender = randbits(53)  # identifies this process; a float64 holds it exactly
        state_topic = topics.outputs(node.scenario).state
        self._state = node.step_publisher(PointCloud2, state_topic, qos.LATCHED)
        self._frame = f"{_frame_prefix(node)}target"
        self._tf = None
        description = "Broadcast each target's estimate on /tf, as the frame target or target_<id>."
        if node.flag_setting("publish_tf", description):
            if not find_spec("tf2_msgs"):
                raise InputError("parameter publish_tf: needs tf2_msgs; install it, or set false")
            self._tf = node.create_publisher(message_class(topics.TF_TYPE), topics.TF, qos.STREAM)

    def publish(self, network: Network, estimate: Estimate) -> None:
        self._state.publish(state_to_message(self._scenario, estimate, self._share, self._sender))

    def _odometry(self, network: Network, track: Track, frame: str) -> Any:
        return track_to_odometry(network, reported(self._scenario, track), frame)


class SingleTargetPublishers(_EstimatePublishers):
    """Adds `target/estimate`, and `target/prediction` for one step later."""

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
        prediction = predicted(network, track, estimate.stamp + network.motion.period)
        self._prediction.publish(self._odometry(network, prediction, self._frame))


class TrackLists:
    """The topics that list all tracks: `targets/tracks`, `targets/points` and `targets/list`."""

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


class SeveralTargetsPublishers(_EstimatePublishers):
    """Adds the lists of tracks, and `targets/<name>/estimate` while a labelled target is tracked.

    A node that fuses only a share of the targets leaves the lists to the selector.
    """

    def __init__(self, node: BaseNode, share: Share) -> None:
        super().__init__(node, share)
        targets = node.scenario.targets
        assert targets is not None
        self._is_labelled = not targets.is_unlabelled
        self._lists = TrackLists(node) if share == WHOLE else None
        self._per_target = TargetPublishers(node, Odometry, "estimate")
        self._per_target.set_targets(Dealer(targets, share.total).named_in(share))

    def publish(self, network: Network, estimate: Estimate) -> None:
        super().publish(network, estimate)
        if self._lists:
            self._lists.publish(estimate)
        self._per_target.set_targets(estimate.targets if self._is_labelled else ())
        for name, target in estimate.targets.items():
            publisher = self._per_target.by_name.get(name)
            if not (self._tf or (publisher and publisher.get_subscription_count())):
                continue
            odometry = self._odometry(network, target.track, name)
            if publisher:
                publisher.publish(odometry)
            if self._tf:  # A frame of the target's own name may be its truth, or its robot's.
                odometry.child_frame_id = f"{self._frame}_{name}"
                self._tf.publish(odometry_to_transform(odometry))


def _frame_prefix(node: BaseNode) -> str:
    entry = node.setting("frame_prefix", "", "Put before the targets' frames, such as north/.")
    prefix = entry.text("")
    if prefix.startswith("/"):
        raise entry.error(f"tf2 allows no leading slash; give '{prefix.lstrip('/')}'")
    return prefix
