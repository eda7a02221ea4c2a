"""The plain values that pass between sensors, selector and tracker, with or without ROS."""

from collections.abc import Set
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from sensorsel_ros.common.arrays import Array

MAX_HORIZON = 100
"""The most steps that a command covers."""

MAX_DETECTIONS = 500
"""The most detections in one scan. Further ones are dropped."""


class Reading(NamedTuple):
    """What one sensor measured. Nothing in it has been checked yet.

    A scan is its sensor's readings of one stamp. An empty scan is one reading without values.
    """

    sensor: int  # its index in the scenario's list
    stamp: int  # nanoseconds
    values: tuple[float, ...]
    covariance: Array | None = None  # replaces the sensor's own noise for this reading
    frame: str = ""
    pose: "PoseReport | None" = None  # where a moving sensor was just then
    target: str = ""  # the measured target's name, if targets are labelled
    score: float | None = None  # a detector's confidence in it
    driven: tuple[float, float] | None = None
    """Set by the tracker: how far a robot's tag went from this time to the step's, by its odometry,
    in the robot's frame at the step."""


class OdometryReading(NamedTuple):
    """A robot's pose in its odometry's own frame."""

    stamp: int
    x: float
    y: float
    yaw: float
    target: str = ""
    frame: str = ""


@dataclass(frozen=True, eq=False)
class NoiseReport:
    """A new `noise` for one sensor, or a new `joint_noise` if `sensor` is None."""

    sensor: int | None
    values: Array  # the matrix, row by row


@dataclass(frozen=True, eq=False)
class PoseReport:
    """A sensor, or an interference source, has moved."""

    index: int
    is_source: bool
    position: Array  # (3,)
    rotation: Array | None = None  # (3, 3); without one, it stays turned as it was
    frame: str = ""
    stamp: int = 0  # nanoseconds; 0 is now


SensorReport = NoiseReport | PoseReport
Report = SensorReport | OdometryReading
"""A message that may come whether or not any sensor is awake."""


EMISSION = -1
"""As a slot's sensor: the target sends, and every awake sensor that listens hears it."""

ANYONE = ""
"""As a slot's target: the slot is open, so that a new target can announce itself."""


class Slot(NamedTuple):
    """One turn on the radio channel: an exchange between a sensor and a target, or an emission."""

    sensor: int
    target: str


Slots = tuple[Slot, ...]
"""The slots of one step, in their order."""


@dataclass(frozen=True)
class Command:
    """The sensors to wake at each of the steps from `first` on."""

    first: int
    active: tuple[tuple[int, ...], ...]
    warming: tuple[tuple[int, ...], ...] = ()  # on, to be ready for a later step; empty if none is
    slots: tuple[Slots, ...] = ()  # each step's exchanges; empty if awake sensors measure everyone

    @property
    def powered(self) -> list[set[int]]:
        """The sensors that are switched on at each step, whether to measure or to warm up."""
        steps = zip_longest(self.active, self.warming, fillvalue=())
        return [{*active, *warming} for active, warming in steps]

    def at(self, step: int) -> tuple[int, ...] | None:
        """Return the sensors for a step, or None if the command does not cover it."""
        index = step - self.first
        return self.active[index] if 0 <= index < len(self.active) else None

    def slots_at(self, step: int) -> Slots | None:
        """Return a step's slots, or None if the command has no links for it."""
        index = step - self.first
        return self.slots[index] if 0 <= index < len(self.slots) else None

    def of_step(self, step: int) -> "Command":
        """Return the part for one step. If it does not cover that, all sensors sleep."""
        return one_step(step, self.at(step) or (), self.slots_at(step))


def one_step(step: int, active: tuple[int, ...], slots: Slots | None = None) -> Command:
    """Return a command that covers a single step."""
    return Command(step, (active,), slots=() if slots is None else (slots,))


class Commands:
    """The commands received so far. For any step, the latest one that covers it holds."""

    def __init__(self) -> None:
        self._active: dict[int, tuple[int, ...]] = {}
        self._warming: dict[int, tuple[int, ...]] = {}
        self._slots: dict[int, Slots | None] = {}

    def add(self, command: Command) -> None:
        self._active.update(enumerate(command.active, command.first))
        if command.warming or self._warming:
            warming = command.warming or [()] * len(command.active)
            self._warming.update(enumerate(warming, command.first))
        if command.slots or self._slots:
            steps = range(command.first, command.first + len(command.active))
            self._slots.update({step: command.slots_at(step) for step in steps})

    def at(self, step: int) -> tuple[int, ...] | None:
        return self._active.get(step)

    def slots_at(self, step: int) -> Slots | None:
        return self._slots.get(step)

    def asleep(self, step: int, sensors: Set[int]) -> list[int]:
        """Return those of some sensors that had no reason to be on at any time of a step.

        `active` changes with each plan, in between steps. So a driver that streams while it is
        true also reports in the step before its own, and in the one after.
        """
        if not sensors:
            return []
        powered_nearby = (
            by_step.get(step + offset, ())
            for by_step in (self._active, self._warming)
            for offset in (-1, 0, 1)
        )
        return sorted(set(sensors).difference(*powered_nearby))

    def keep(self, first: int, last: int) -> None:
        """Forget all but the steps from `first` to `last`, and the one before, for `asleep`."""
        span = range(first - 1, last + 1)
        self._active = {step: sensors for step, sensors in self._active.items() if step in span}
        self._warming = {step: sensors for step, sensors in self._warming.items() if step in span}
        self._slots = {step: slots for step, slots in self._slots.items() if step in span}
