"""What a sensor type must provide."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.entry import Entry
from sensorsel_ros.model.motion import Motion

NEAREST = 1e-6
"""Distances are floored at this many metres, where directions stop being defined."""


@dataclass(frozen=True)
class View:
    """The target as k sensors of one type see it."""

    motion: Motion
    states: Array  # (k, n), the target's state for each sensor
    offsets: Array  # (k, 3), target minus sensor
    distances: Array  # (k,), at least NEAREST
    yaws: Array  # (k,)
    parameters: Array  # (k, ...), what `SensorKind.read` returned for each


@dataclass(frozen=True)
class SensorKind:
    """A sensor type."""

    read: Callable[[Entry, Motion], tuple[int, Array]]  # its size m and its parameters
    measure: Callable[[View], tuple[Array, Array]]  # values (k, m) and Jacobians (k, m, n)
    keys: tuple[str, ...] = ()  # its own keys in the scenario file
    linear: bool = False  # a linear type needs no `position`
    angles: tuple[int, ...] = ()  # the values that wrap at pi
    message: str = "geometry_msgs/msg/Vector3Stamped"  # what the simulator publishes


NO_PARAMETERS = np.zeros(0)
