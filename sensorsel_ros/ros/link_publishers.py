"""Publishes a plan's links: the whole list for a gateway, and each target's own."""

from collections.abc import Collection

from diagnostic_msgs.msg import DiagnosticArray

from sensorsel_ros.messages import topics
from sensorsel_ros.messages.links import links_to_message, target_links_to_message
from sensorsel_ros.model.events import Command
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.ros.target_publishers import TargetPublishers


class LinkPublishers:
    """A target's own topic is there while links are planned for it."""

    def __init__(self, node: BaseNode) -> None:
        self._network = node.scenario.network
        self._whole = node.step_publisher(DiagnosticArray, topics.LINKS, qos.LATCHED)
        self._own = TargetPublishers(node, DiagnosticArray, topics.LINKS)
        self._had_links = False

    def publish(self, command: Command, names: Collection[str]) -> None:
        """Send a command's links. The first one without any takes back the last that had some."""
        if not (command.slots or self._had_links):
            return
        self._had_links = bool(command.slots)
        self._whole.publish(links_to_message(self._network, command))
        self._own.keep(names)
        for name, publisher in self._own.by_name.items():
            if publisher.get_subscription_count():
                publisher.publish(target_links_to_message(self._network, command, name))
