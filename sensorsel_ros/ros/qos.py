"""Named QoS profiles."""

from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

try:
    from rclpy import event_handler as events
except ImportError:  # Humble
    from rclpy import qos_event as events

DEPTH = 256
"""Messages in a queue. One topic may carry many in a step, such as one for each target."""

STREAM = QoSProfile(depth=DEPTH)
"""Reliable and volatile: for subscribers that are there already."""

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
"""Reliable and transient local: a late subscriber gets the last message too."""

LOSSLESS = QoSProfile(depth=DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
"""For lockstep runs, where nothing may be lost to a subscriber that is still starting."""


def matching(reliable: bool, latched: bool) -> QoSProfile:
    """Return the strongest profile that is compatible with publishers of these policies."""
    return QoSProfile(
        depth=DEPTH,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )


def without_events(*, publisher: bool = False) -> Any:
    """Return `event_callbacks` for a publisher or subscription that may be destroyed at run time.

    A QoS event that is still queued by then crashes the process (rclpy issue 1644).
    """
    kind = events.PublisherEventCallbacks if publisher else events.SubscriptionEventCallbacks
    return kind(use_default_callbacks=False)
