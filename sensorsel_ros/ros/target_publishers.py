"""A topic for each labelled target, which comes and goes with it."""

from collections.abc import Collection
from typing import Any

from sensorsel_ros.messages import topics
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.base import BaseNode


class TargetPublishers:
    """The publishers of `targets/<name>/<leaf>`."""

    def __init__(self, node: BaseNode, kind: Any, leaf: str) -> None:
        self._node = node
        self._kind = kind
        self._leaf = leaf
        self.by_name: dict[str, Any] = {}
        self._prefixes: dict[str, str] = {}

    def keep(self, names: Collection[str]) -> None:
        """Have a publisher for just these targets."""
        if self._prefixes.keys() == set(names):
            return
        before = self._prefixes
        self._prefixes = topics.target_prefixes(names, before)
        for name, _ in before.items() - self._prefixes.items():
            self._node.destroy_publisher(self.by_name.pop(name))
        for name, prefix in self._prefixes.items() - before.items():
            topic = f"{prefix}/{self._leaf}"
            if prefix != topics.target_prefix(name):
                self._node.complain("topic_clash", f"'{name}' is spelt like another; see {topic}")
            self.by_name[name] = self._node.create_publisher(
                self._kind, topic, qos.STREAM, event_callbacks=qos.without_events(publisher=True)
            )
