"""Subscribe to topics as their publishers appear, with the type and QoS that those offer.

A fixed subscription cannot do this job: a reliable one is deaf to best-effort drivers, a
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

_RECHECKS = 20  # known topics looked at again in each poll
_SWEEP_AFTER = 5  # polls, by when the executor has long taken up a new subscription
_LISTING_SHARE = 0.01  # of a core; it allows every poll to list about 200 topics
_LONGEST_REST = 1.0  # seconds between listings, which is about what discovery itself takes

Callback = Callable[[Any], None]
CallbackFor = Callable[[str], Callback | None]


class _Policy(NamedTuple):
    reliable: bool
    latched: bool

    @classmethod
    def of(cls, publisher: Any) -> "_Policy":
        profile = publisher.qos_profile
        return cls(
            profile.reliability == ReliabilityPolicy.RELIABLE,
            profile.durability == DurabilityPolicy.TRANSIENT_LOCAL,
        )


def _policies_for(publishers: list[Any]) -> list[_Policy]:
    """Return the subscriptions that hear all: one for the latched publishers, one for the rest."""
    offered = [_Policy.of(one) for one in publishers]
    return [
        _Policy(all(one.reliable for one in offered if one.latched == latched), latched)
        for latched in sorted({one.latched for one in offered})
    ]


class _Once:
    """Joins a latched and a volatile subscription, which both hear latched publishers' news."""

    def __init__(self, kind: Any, callback: Callback) -> None:
        self._kind, self._callback = kind, callback
        self._unpaired = {latched: deque[int](maxlen=qos.DEPTH) for latched in (False, True)}

    def take(self, latched: bool, data: bytes) -> None:
        if hash(data) in self._unpaired[not latched]:
            self._unpaired[not latched].remove(hash(data))
        else:
            self._unpaired[latched].append(hash(data))
            self._callback(deserialize_message(data, self._kind))


@dataclass
class _Topic:
    name: str  # before remapping
    types: tuple[str, ...]
    callback: Callback
    is_passing: bool = False  # it is forgotten once its publishers have gone
    offer: tuple[str, list[_Policy]] | None = None  # the type, and how it is subscribed to
    subscriptions: list[Any] = field(default_factory=list)

    def sweep(self) -> None:
        """Deliver what waits unannounced.

        Fast DDS counts the unread messages, and then starts to announce new ones to the events
        executor. One that comes in between waits for the next, which a latched one may never have.
        """
        for subscription in self.subscriptions:
            for _ in range(qos.DEPTH):
                with subscription.handle:
                    taken = subscription.handle.take_message(
                        subscription.msg_type, subscription.raw
                    )
                if taken is None:
                    break
                subscription.callback(taken[0])


class Listener:
    """Holds a node's wanted topics. Call `poll` a few times a second."""

    def __init__(self, node: Node, drops: Drops) -> None:
        self._node, self._drops = node, drops
        self._wanted: dict[str, _Topic] = {}
        self._families: dict[str, tuple[tuple[str, ...], CallbackFor]] = {}
        self._matched: deque[str] = deque()
        self._recent: deque[list[_Topic]] = deque([[]])  # subscribed to in each of the last polls
        self._next_listing = 0.0  # by the steady clock
        self.lossless_only = False  # A lockstep counts its messages, so it must hear no stranger.

    def want(self, name: str, types: tuple[str, ...], callback: Callback) -> None:
        self._wanted[self._node.resolve_topic_name(name)] = _Topic(name, types, callback)

    def want_under(self, parent: str, types: tuple[str, ...], callback_for: CallbackFor) -> None:
        """Hear each topic right under another while it has publishers, by its last word.

        A word for which there is no callback is not subscribed to.
        """
        self._families[self._node.resolve_topic_name(parent)] = types, callback_for

    def is_pending(self, name: str) -> bool:
        """Tell whether a wanted topic has a publisher that no poll has subscribed to yet."""
        resolved = self._node.resolve_topic_name(name)
        return self._wanted[resolved].offer is None and self._node.count_publishers(resolved) > 0

    def poll(self) -> None:
        self._recent.append([])
        for topic in self._recent.popleft() if len(self._recent) > _SWEEP_AFTER else ():
            topic.sweep()
        for _ in range(min(len(self._matched), _RECHECKS)):
            self._recheck(self._matched.popleft())
        for name, _ in self._listed():
            found = self._wanted.get(name) or self._passing(name)
            if found and found.offer is None and self._match(name, found):
                self._wanted[name] = found
                self._matched.append(name)

    def _listed(self) -> list[tuple[str, list[str]]]:
        """Return all topics, or none if they are so many that listing them is not due yet."""
        if time.monotonic() < self._next_listing:
            return []
        began, found = time.thread_time(), list(self._node.get_topic_names_and_types())
        rest = min((time.thread_time() - began) / _LISTING_SHARE, _LONGEST_REST)
        self._next_listing = time.monotonic() + rest
        return found

    def sweep(self) -> None:
        """Deliver all that has come, without waiting for the executor to get to it."""
        for name in list(self._matched):
            self._wanted[name].sweep()

    def _passing(self, name: str) -> _Topic | None:
        parent, _, word = name.rpartition("/")
        if parent not in self._families:
            return None
        types, callback_for = self._families[parent]
        callback = callback_for(word)
        return _Topic(name, types, callback, is_passing=True) if callback else None

    def _recheck(self, name: str) -> None:
        topic = self._wanted[name]
        if self._match(name, topic) or not topic.is_passing:
            self._matched.append(name)
        else:
            self._unsubscribe(self._wanted.pop(name))

    def _match(self, name: str, topic: _Topic) -> bool:
        """Subscribe as the topic's publishers need. Returns whether it has any."""
        publishers = self._node.get_publishers_info_by_topic(topic.name)  # It remaps by itself.
        if self.lossless_only:
            publishers = [one for one in publishers if all(_Policy.of(one))]
        if not publishers:
            return False
        suitable = [one for one in publishers if one.topic_type in topic.types or not topic.types]
        kind = min(one.topic_type for one in suitable or publishers)
        policies = _policies_for([one for one in publishers if one.topic_type == kind])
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
            topic.offer = "", []
            self._drops.add("wrong_type", f"cannot subscribe to {name} yet: {error}")
        return True

    def _subscribe(self, topic: _Topic, kind: Any, policies: list[_Policy]) -> None:
        once = _Once(kind, topic.callback) if len(policies) > 1 else None
        for policy in policies:
            subscription = self._node.create_subscription(
                kind,
                topic.name,
                partial(once.take, policy.latched) if once else topic.callback,
                qos.matching(*policy),
                event_callbacks=qos.without_events(),
                raw=bool(once),
            )
            topic.subscriptions.append(subscription)
            if policy.latched:
                self._recent[-1].append(topic)

    def _unsubscribe(self, topic: _Topic) -> None:
        topic.sweep()  # A publisher's last words may still wait.
        while topic.subscriptions:
            self._node.destroy_subscription(topic.subscriptions.pop())
        # rclpy keeps a weak reference to every subscription that there has ever been.
        entities = self._node.default_callback_group.entities
        entities -= {entity for entity in entities if entity() is None}
