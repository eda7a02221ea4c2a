"""Subscribe to topics as their publishers appear, with the type and QoS that those offer.

A fixed subscription cannot do this job: a reliable one is deaf to best-effort drivers, a
best-effort one loses what could be resent and misses latched values, a topic may carry one of
several types, and a big field has thousands of possible topics, most of them unused.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy

from sensorsel_ros.messages.basics import message_class
from sensorsel_ros.model.drops import Drops
from sensorsel_ros.ros import qos

_RECHECKS = 20  # known topics looked at again in each poll
_SWEEP_AFTER = 5  # polls, by when the executor has long taken up a new subscription


def _policies(publisher: Any) -> tuple[bool, bool]:
    """Tell whether a publisher is reliable, and whether it is latched."""
    profile = publisher.qos_profile
    return (
        profile.reliability == ReliabilityPolicy.RELIABLE,
        profile.durability == DurabilityPolicy.TRANSIENT_LOCAL,
    )


@dataclass
class _Topic:
    name: str  # before remapping
    types: tuple[str, ...]
    callback: Callable[[Any], None]
    offer: tuple[str, bool, bool] | None = None  # type, reliable, latched
    subscription: Any = None

    def sweep(self) -> None:
        """Deliver what waits unannounced.

        Fast DDS counts the unread messages, and then starts to announce new ones to the events
        executor. One that comes in between waits for the next, which a latched one may never have.
        """
        for _ in range(qos.DEPTH if (subscription := self.subscription) else 0):
            with subscription.handle:
                taken = subscription.handle.take_message(subscription.msg_type, False)
            if taken is None:
                return
            self.callback(taken[0])


class Listener:
    """Holds a node's wanted topics. Call `poll` a few times a second."""

    def __init__(self, node: Node, drops: Drops) -> None:
        self._node, self._drops = node, drops
        self._wanted: dict[str, _Topic] = {}
        self._families: dict[str, Callable[[str, str], None]] = {}
        self._known: deque[str] = deque()
        self._recent: deque[list[_Topic]] = deque([[]])  # subscribed to in each of the last polls
        self.lossless_only = False  # A lockstep counts its messages, so it must hear no stranger.

    def want(self, name: str, types: tuple[str, ...], callback: Callable[[Any], None]) -> None:
        self._wanted[self._node.resolve_topic_name(name)] = _Topic(name, types, callback)

    def watch_under(self, parent: str, found: Callable[[str, str], None]) -> None:
        """Call back with the name and the last word of any unwanted topic right under another."""
        self._families[self._node.resolve_topic_name(parent)] = found

    def poll(self) -> None:
        self._recent.append([])
        for topic in self._recent.popleft() if len(self._recent) > _SWEEP_AFTER else ():
            topic.sweep()
        for _ in range(min(len(self._known), _RECHECKS)):
            self._known.rotate()
            self._match(self._known[0])
        for name, _ in self._node.get_topic_names_and_types():
            parent, _, word = name.rpartition("/")
            if parent in self._families and name not in self._wanted:
                self._families[parent](name, word)
            if name in self._wanted and self._wanted[name].offer is None and self._match(name):
                self._known.append(name)

    def _match(self, name: str) -> bool:
        topic = self._wanted[name]
        publishers = self._node.get_publishers_info_by_topic(topic.name)  # It remaps by itself.
        if self.lossless_only:
            publishers = [one for one in publishers if all(_policies(one))]
        if not publishers:
            return False
        suitable = [one for one in publishers if one.topic_type in topic.types or not topic.types]
        kind = min(one.topic_type for one in suitable or publishers)
        policies = [_policies(one) for one in publishers if one.topic_type == kind]
        reliable, latched = map(all, zip(*policies, strict=True))
        if topic.offer == (kind, reliable, latched):
            return True
        topic.offer = kind, reliable, latched
        if topic.subscription is not None:
            self._node.destroy_subscription(topic.subscription)
            topic.subscription = None
        if not suitable:
            self._drops.add("wrong_type", f"{name} carries {kind}; send {' or '.join(topic.types)}")
            return True
        try:
            topic.subscription = self._node.create_subscription(
                message_class(kind),
                topic.name,
                topic.callback,
                qos.matching(reliable, latched),
                event_callbacks=qos.without_events(),
            )
            self._recent[-1] += [topic] * latched
        except ModuleNotFoundError:
            self._drops.add(
                "wrong_type", f"{name} carries {kind}; source the workspace that has it"
            )
        except Exception as error:  # DDS may still hold the topic under its former type.
            topic.offer = ("", False, False)
            self._drops.add("wrong_type", f"cannot subscribe to {name} yet: {error}")
        return True
