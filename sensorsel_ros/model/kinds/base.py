"""The interface of a sensor type. Shapes use k sensors, m values a reading and n states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.pose import Pose

NEAREST = 1e-6
"""Distances are floored at this many metres, where directions stop being defined."""


class View(NamedTuple):
    """The target as k sensors of one type see it. Leading axes hold other targets or samples."""

    motion: Motion
    states: Array  # (..., k or 1, n), the target's state for each sensor
    offsets: Array  # (..., k, 3), target minus sensor
    distances: Array  # (..., k), at least NEAREST
    rotations: Array  # (k, 3, 3), from each sensor's axes to the scenario's
    parameters: Array  # (k, ...), what `SensorKind.read` returned for each


@dataclass(frozen=True)
class SensorKind:
    """A sensor type. Unless it is `linear`, its values depend on the target's position alone."""

    read: Callable[[Entry, Motion], tuple[int, Array]]  # from the scenario: m and the parameters
    measure: Callable[[View], Array]  # ideal values (..., k, m)
    slopes: Callable[[View], Array] | None = None  # Jacobians (..., k, m, n); None is numerical
    locate: Callable[[Array, Pose, Motion], Array] | None = None  # positions from ideal values
    values: tuple[str, ...] = ()  # their names, as in `units.QUANTITIES`, if they have any
    keys: tuple[str, ...] = ()  # its own keys in the scenario file
    linear: bool = False  # The values are linear in the state, and the sensor needs no `position`.
    angles: tuple[int, ...] = ()  # the indices of the values that wrap at pi
    listens: bool = False  # It is passive: it receives what a target broadcasts.
    zero_is_no_reply: bool = False  # Drivers send a first value of exactly 0 for no reading.
    slow_share: float = 0.0  # the share of its noise that is tracked as drift, if none is given
    message: str = "geometry_msgs/msg/Vector3Stamped"  # what the simulator publishes

    @property
    def is_point(self) -> bool:
        """Whether a reading is a point in a frame. Others are relative to the sensor."""
        return self.values == ("x", "y", "z")

    @property
    def has_range(self) -> bool:
        """Whether its first value is a distance."""
        return self.values[:1] == ("range",)

    @property
    def is_timed(self) -> bool:
        """Whether it sends a time of arrival, which the tracker turns into metres."""
        return self.values == ("arrival",)

    @property
    def has_scale(self) -> bool:
        """Whether its first value grows with the distance, metre for metre."""
        return self.has_range or self.is_timed

    @property
    def is_distance(self) -> bool:
        """Whether its only value is a distance."""
        return self.values == ("range",)


NO_PARAMETERS = np.zeros(0)
