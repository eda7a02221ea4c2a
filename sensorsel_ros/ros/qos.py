"""Named QoS profiles."""

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

DEPTH = 256

STREAM = QoSProfile(depth=DEPTH)
"""Reliable, for those who are listening now."""

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
"""The last message, for late joiners too."""

LOSSLESS = QoSProfile(depth=DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
"""For lockstep runs, where nothing may be lost to a subscriber that is still starting."""


def matching(reliable: bool, latched: bool) -> QoSProfile:
    """Return the strongest profile that hears publishers with these policies."""
    return QoSProfile(
        depth=DEPTH,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )
