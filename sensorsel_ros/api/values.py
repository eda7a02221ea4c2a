"""The values that pass between a caller, a `Selector` and a `Tracker`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.tracking.estimate import Estimate as FusedStep


@dataclass(frozen=True)
class Command:
    """Which sensors to wake. Make one yourself to give `Tracker` another selector's choice."""

    time: float
    """Seconds; the time that it was planned for."""
    sensors: tuple[str, ...]
    """The ids of the sensors that measure in that step."""
    warming: tuple[str, ...] = ()
    """Those to switch on now, so that they are ready for a later step."""
    schedule: tuple[tuple[str, ...], ...] = ()
    """The sensors of every step of the horizon, beginning with `sensors`."""
    expected_error: float | None = None
    """Metres, after this step's readings. It is given under `max_error` only."""
    links: tuple[tuple[str, str], ...] = ()
    """Under `selection.links`: the (sensor, target) pairs to measure, in their order.

    An emission stands as a pair for each sensor that listens. Among named targets, an empty name
    is an open slot, in which a new one may answer.
    """
    emissions: tuple[str, ...] = ()
    """The targets that are to broadcast in that step, in their order."""
    link_schedule: tuple[tuple[tuple[str, str], ...], ...] = ()
    """The pairs of every step of the horizon, beginning with `links`."""


@dataclass(frozen=True, eq=False)
class Track:
    """Where one target is. Make one yourself to give `Selector` another tracker's result."""

    position: Array
    """Metres in the scenario's frame, (dims,)."""
    covariance: Array
    """Of the position, (dims, dims)."""
    velocity: Array | None = None
    """Metres a second, (dims,). None if the motion model has no velocity."""
    velocity_covariance: Array | None = None
    """Of the velocity, (dims, dims)."""
    lost: bool = False
    """Whether sensors have looked for it for `fusion.lost_after` steps, and none was fused."""
    yaw: float | None = None
    """A robot's heading in radians. None without odometry, and until it has driven far enough."""
    yaw_variance: float | None = None
    """Of that heading, in square radians."""


class TrackerState(NamedTuple):
    """All that a `Tracker` knew after a step, as the fusion node sends it to the selector node."""

    fused: FusedStep
    sensor_ids: tuple[str, ...]  # in the order by which `fused` numbers them
    state_size: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """All targets after a step."""

    time: float
    """Seconds; the time at which the tracks hold."""
    tracks: Mapping[str, Track]
    """By the target's name. That is "" without `targets`, and a number for unlabelled ones."""
    faults: Mapping[str, str] = field(default_factory=dict)
    """The sensors that are found faulty, by id: "stuck", "zero" or "biased"."""
    _state: TrackerState | None = field(default=None, init=False, repr=False)
    """Set by `Tracker`. `dataclasses.replace` does not copy it, so it never outlives its tracks."""
