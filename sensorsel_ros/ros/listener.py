"""Subscribes to topics as their publishers appear, with the type and QoS that those offer.

A fixed subscription cannot do this job: a reliable one gets nothing from best-effort drivers, a
best-effort one loses what could be resent and misses latched values, a topic may carry one of
several types, and a big field has thousands of possible topics, most of them unused.
"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.messages.basics import message_class
from sensorsel_ros.ros import qos

_RECHECKS_PER_POLL = 20  # subscribed topics, in turn, so that a poll's cost is bounded
_DRAIN_AFTER_POLLS = 5  # by when the executor has long taken up a new subscription
_LISTING_CPU = 0.01  # of a core; it allows every poll to list about 200 topics
_MAX_LISTING_PAUSE = 1.0  # seconds, which is about what discovery itself takes

Callback = Callable[[Any], None]
CallbackFor = Callable[[str], Callback | None]


class _Policy(NamedTuple):
    """The two QoS policies on which a publisher and a subscription must agree."""

    reliable: bool
    latched: bool  # transient local

    @classmethod
    def of(cls, publisher: Any) -> "_Policy":
        profile = publisher.qos_profile
        return cls(
            profile.reliability == ReliabilityPolicy.RELIABLE,
            profile.durability == DurabilityPolicy.TRANSIENT_LOCAL,
        )

    @property
    def is_lossless(self) -> bool:
        return self.reliable and self.latched


def _policies_for(publishers: list[Any]) -> list[_Policy]:
    """Return the subscriptions needed: one for any volatile publishers, one for any latched."""
    offered = [_Policy.of(publisher) for publisher in publishers]
    policies = []
    for latched in (False, True):
        group = [policy for policy in offered if policy.latched == latched]
        if group:
            policies.append(_Policy(all(policy.reliable for policy in group), latched))
    return policies


class _Deduplicator:
    """Delivers a message once, though both a latched and a volatile subscription receive it."""

    def __init__(self, message_type: Any, callback: Callback) -> None:
        self._message_type = message_type
        self._callback = callback
        # The hashes of the messages that only one of the two has received so far.
        self._latched_only: deque[int] = deque(maxlen=qos.DEPTH)
        self._volatile_only: deque[int] = deque(maxlen=qos.DEPTH)

    def on_data(self, is_latched: bool, data: bytes) -> None:
        seen_here = self._latched_only if is_latched else self._volatile_only
        seen_there = self._volatile_only if is_latched else self._latched_only
        if hash(data) in seen_there:
            seen_there.remove(hash(data))
        else:
            seen_here.append(hash(data))
            self._callback(deserialize_message(data, self._message_type))


@dataclass
class _Topic:
    name: str  # before remapping
    types: tuple[str, ...]  # those accepted; empty for any
    callback: Callback
    is_temporary: bool = False  # It is forgotten once its publishers have gone.
    offer: tuple[str, list[_Policy]] | None = None  # its publishers' type and QoS, once it has any
    subscriptions: list[Any] = field(default_factory=list)

    def drain(self) -> None:
        """Deliver the queued messages, whether or not the executor has been told of them.

        For a new subscription, Fast DDS counts the unread messages, and then starts to announce new
        ones to the events executor. One that comes in between stays queued until the next, which
        on a latched topic may never come.
        """
        for subscription in self.subscriptions:
            for _ in range(qos.DEPTH):
                with subscription.handle:
                    taken = subscription.handle.take_message(
                        subscription.msg_type, subscription.raw
                    )
                if taken is None:
                    break
                message, _info = taken
                subscription.callback(message)


class Listener:
    """Holds a node's wanted topics. Call `poll` a few times a second."""

    def __init__(self, node: Node, drops: Drops) -> None:
        self._node = node
        self._drops = drops
        # Topics are known by their resolved names.
        self._wanted: dict[str, _Topic] = {}
        self._wanted_parents: dict[str, tuple[tuple[str, ...], CallbackFor]] = {}
        self._matched: deque[str] = deque()  # have had publishers; the next to recheck is first
        self._newly_latched: deque[list[_Topic]] = deque([[]])  # a list for each of the last polls
        self._listing_due = 0.0  # seconds of the steady clock
        # A lockstep counts its messages, so it ignores all but its own lossless publishers.
        self.lossless_only = False

    def want(self, name: str, types: tuple[str, ...], callback: Callback) -> None:
        """Subscribe to a topic once it has a publisher of one of the types, or of any if none."""
        self._wanted[self._node.resolve_topic_name(name)] = _Topic(name, types, callback)

    def want_under(self, parent: str, types: tuple[str, ...], callback_for: CallbackFor) -> None:
        """Subscribe to each topic `<parent>/<leaf>` while it has publishers.

        `callback_for(leaf)` gives its callback, or None to leave that topic alone.
        """
        self._wanted_parents[self._node.resolve_topic_name(parent)] = types, callback_for

    def is_pending(self, name: str) -> bool:
        """Tell whether a wanted topic has a publisher that no poll has subscribed to yet."""
        resolved = self._node.resolve_topic_name(name)
        return self._wanted[resolved].offer is None and self._node.count_publishers(resolved) > 0

    def poll(self) -> None:
        """Subscribe to the wanted topics that have appeared, and follow changes of publishers."""
        self._newly_latched.append([])
        if len(self._newly_latched) > _DRAIN_AFTER_POLLS:
            for topic in self._newly_latched.popleft():
                topic.drain()
        for _ in range(min(len(self._matched), _RECHECKS_PER_POLL)):
            self._recheck(self._matched.popleft())
        for name, _ in self._list_topics_if_due():
            wanted = self._wanted.get(name) or self._child_topic(name)
            if wanted and wanted.offer is None and self._match(name, wanted):
                self._wanted[name] = wanted
                self._matched.append(name)

    def drain(self) -> None:
        """Deliver all queued messages, without waiting for the executor to get to them."""
        for name in list(self._matched):
            self._wanted[name].drain()

    def _list_topics_if_due(self) -> list[tuple[str, list[str]]]:
        """Return all topics with their types, or none while listing them pauses to save CPU."""
        if time.monotonic() < self._listing_due:
            return []
        began = time.thread_time()
        names_and_types = list(self._node.get_topic_names_and_types())
        cpu_seconds = time.thread_time() - began
        self._listing_due = time.monotonic() + min(cpu_seconds / _LISTING_CPU, _MAX_LISTING_PAUSE)
        return names_and_types

    def _child_topic(self, name: str) -> _Topic | None:
        """Return a new temporary topic, if `want_under` has asked for this name."""
        parent, _, leaf = name.rpartition("/")
        if parent not in self._wanted_parents:
            return None
        types, callback_for = self._wanted_parents[parent]
        callback = callback_for(leaf)
        return _Topic(name, types, callback, is_temporary=True) if callback else None

    def _recheck(self, name: str) -> None:
        topic = self._wanted[name]
        if self._match(name, topic) or not topic.is_temporary:
            self._matched.append(name)
        else:
            self._unsubscribe(self._wanted.pop(name))

    def _match(self, name: str, topic: _Topic) -> bool:
        """Subscribe as the topic's publishers need, if not done yet. Returns whether it has any."""
        publishers = self._node.get_publishers_info_by_topic(topic.name)  # It remaps by itself.
        if self.lossless_only:
            publishers = [info for info in publishers if _Policy.of(info).is_lossless]
        if not publishers:
            return False
        suitable = [
            info for info in publishers if not topic.types or info.topic_type in topic.types
        ]
        kind = min(info.topic_type for info in suitable or publishers)  # the same in every poll
        policies = _policies_for([info for info in publishers if info.topic_type == kind])
        if topic.offer == (kind, policies):
            return True

        self._unsubscribe(topic)
        topic.offer = kind, policies
        if not suitable:
            self._drops.add("wrong_type", f"{name} carries {kind}; send {' or '.join(topic.types)}")
            return True
        try:
            self._subscribe(topic, message_class(kind), policies)
        except ModuleNotFoundError:
            self._drops.add(
                "wrong_type", f"{name} carries {kind}; source the workspace that has it"
            )
        except Exception as error:  # DDS may still hold the topic under its former type.
            topic.offer = "", []  # No publisher offers that, so the next recheck tries again.
            self._drops.add("wrong_type", f"cannot subscribe to {name} yet: {error}")
        return True

    def _subscribe(self, topic: _Topic, message_type: Any, policies: list[_Policy]) -> None:
        deduplicator = _Deduplicator(message_type, topic.callback) if len(policies) > 1 else None
        for policy in policies:
            subscription = self._node.create_subscription(
                message_type,
                topic.name,
                partial(deduplicator.on_data, policy.latched) if deduplicator else topic.callback,
                qos.matching(policy.reliable, policy.latched),
                event_callbacks=qos.without_events(),
                raw=bool(deduplicator),
            )
            topic.subscriptions.append(subscription)
            if policy.latched:
                self._newly_latched[-1].append(topic)

    def _unsubscribe(self, topic: _Topic) -> None:
        topic.drain()  # A publisher's last messages may still be queued.
        while topic.subscriptions:
            self._node.destroy_subscription(topic.subscriptions.pop())
        # rclpy keeps a weak reference to every subscription that there has ever been.
        references = self._node.default_callback_group.entities
        references -= {reference for reference in references if reference() is None}
