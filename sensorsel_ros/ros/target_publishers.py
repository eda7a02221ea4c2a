"""A topic for each labelled target, which comes and goes with it."""

from collections.abc import Collection
from typing import Any

from sensorsel_ros.messages import topics
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.base import BaseNode


class TargetPublishers:
    """The publishers of `targets/<name>/<leaf>`."""

    def __init__(self, node: BaseNode, message_type: Any, leaf: str) -> None:
        self._node = node
        self._message_type = message_type
        self._leaf = leaf
        self.by_name: dict[str, Any] = {}
        self._prefixes: dict[str, str] = {}  # by name

    def set_targets(self, names: Collection[str]) -> None:
        """Create and destroy publishers, so that exactly these targets have one."""
        if self._prefixes.keys() == set(names):
            return
        previous = self._prefixes
        self._prefixes = topics.target_prefixes(names, previous)
        for name, _ in previous.items() - self._prefixes.items():
            self._node.destroy_publisher(self.by_name.pop(name))
        for name, prefix in self._prefixes.items() - previous.items():
            topic = f"{prefix}/{self._leaf}"
            if prefix != topics.target_prefix(name):
                self._node.warn_throttled(
                    "topic_clash", f"'{name}' is spelt like another; see {topic}"
                )
            events = qos.without_events(publisher=True)
            self.by_name[name] = self._node.create_publisher(
                self._message_type, topic, qos.STREAM, event_callbacks=events
            )
