"""Publishes a command's links: all of them for a gateway, and each target's for that target."""

from collections.abc import Collection

from diagnostic_msgs.msg import DiagnosticArray

from sensorsel_ros.messages import topics
from sensorsel_ros.messages.links import links_to_message, target_links_to_message
from sensorsel_ros.model.events import Command
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.ros.target_publishers import TargetPublishers


class LinkPublishers:
    """The topic `links`, and `targets/<name>/links` while links are planned for that target."""

    def __init__(self, node: BaseNode) -> None:
        self._network = node.scenario.network
        self._all_links = node.step_publisher(DiagnosticArray, topics.LINKS, qos.LATCHED)
        self._per_target = TargetPublishers(node, DiagnosticArray, topics.LINKS)
        self._had_links = False

    def publish(self, command: Command, target_names: Collection[str]) -> None:
        """Send a command's links. The first one without any is sent too, to cancel the last."""
        if not (command.slots or self._had_links):
            return
        self._had_links = bool(command.slots)
        self._all_links.publish(links_to_message(self._network, command))
        self._per_target.set_targets(target_names)
        for name, publisher in self._per_target.by_name.items():
            if publisher.get_subscription_count():
                publisher.publish(target_links_to_message(self._network, command, name))
