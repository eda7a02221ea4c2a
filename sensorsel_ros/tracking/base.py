"""What every tracker shares: which step a reading belongs to, and going from step to step."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence, Set

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.common.numbers import short
from sensorsel_ros.fitting.learner import Learner
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.events import (
    MAX_HORIZON,
    Command,
    Commands,
    OdometryReading,
    Reading,
    Report,
)
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.channel import asked_sensors
from sensorsel_ros.tracking.estimate import Estimate

_MAX_CATCH_UP = 200
"""A longer gap, in steps, is crossed in one prediction with no estimates on the way."""


class BaseTracker(ABC):
    """Takes commands, reports and readings in any order, and gives an estimate for each step."""

    step: int  # the last one closed
    learner: Learner | None = None  # It outlives a restart, as the site does.

    def __init__(self, scenario: Scenario, step: int = 0, drops: Drops | None = None) -> None:
        self._scenario, self._period = scenario, scenario.motion.period
        self.network, self.drops = scenario.network, drops or Drops()
        self.recoveries = 0
        self.received: Counter[int] = Counter()  # readings, by sensor
        self.tried: Counter[int] = Counter()  # those of them that stood for a step
        self.restart(step)

    @property
    def learnt(self) -> Corrections:
        return self.learner.corrections if self.learner else {}

    def report(self, report: Report) -> None:
        """Take in odometry, or a sensor's covariance or pose for the next step on."""
        with self.drops.counting():
            if isinstance(report, OdometryReading):
                self._add_odometry(report)
            else:
                self.network = self.network.updated(report)

    def _add_odometry(self, reading: OdometryReading) -> None:  # noqa: B027
        """Keep a robot's pose, or raise RejectedError. Unlabelled targets have none."""

    def _receive(self, reading: Reading) -> int | None:
        """Count a reading, and return its sensor if the scenario has it."""
        sensor = reading.sensor if 0 <= reading.sensor < len(self.network.catalogue) else None
        self.received[-1 if sensor is None else sensor] += 1
        return sensor

    def advance(self, step: int) -> Iterator[Estimate]:
        """Close every step up to this one, and yield the result of each."""
        if step - self.step > _MAX_CATCH_UP:
            self.skip_to(step - 1)
        while self.step < step:
            yield self._close()

    def run(
        self, command: Command, reports: Iterable[Report], readings: Iterable[Reading]
    ) -> Estimate:
        """Do the command's first step, given all that was sent in it."""
        if not self._is_anchored or command.first <= self.step:
            self.restart(command.first - 1)
            self.anchor()
        self.skip_to(command.first - 1)
        self.command(command)
        for report in reports:
            self.report(report)
        for reading in readings:
            self.add(reading)
        return self._close()

    def anchor(self) -> None:
        """Take the prior to hold at the last closed step, unless a reading has fixed its time."""
        self._is_anchored = True

    def skip_to(self, step: int) -> None:
        """Cross any gap up to a step in one prediction."""
        self.step = max(step, self.step)

    def restart(self, step: int) -> None:
        """Forget all tracks and go back to the prior."""
        self.step = step
        self._commands = Commands()
        self._is_anchored = False  # whether the prior's time is fixed

    def command(self, command: Command) -> None:
        """Note which sensors are awake. Where no command covers a step, all are."""
        if command.first > self.step + steps_ahead(self._scenario) + MAX_HORIZON:
            self.drops.add("future_stamp", "an activation is stamped far ahead of the clock")
            return
        for step in range(max(command.first, self.step - self._scenario.fusion.lag), self.step + 1):
            before = self._commands.at(step), self._commands.slots_at(step)
            if (
                command.at(step) is not None
                and (command.at(step), command.slots_at(step)) != before
            ):
                self.redo(step)
        self._commands.add(command)

    def redo(self, step: int) -> None:  # noqa: B027
        """Do a closed step again before the next, if that can still be done."""

    def _forget_old_commands(self) -> None:
        ahead = steps_ahead(self._scenario) + 2 * MAX_HORIZON
        self._commands.keep(self.step - self._scenario.fusion.lag, self.step + ahead)

    def _awaited(self) -> Sequence[int]:
        """Return the sensors that are awake in the next step."""
        active = self._commands.at(self.step + 1)
        return range(len(self.network.catalogue)) if active is None else active

    def _asked_at(self, step: int) -> dict[str, tuple[int, ...]] | None:
        """Return the sensors that have a link to each target, if a step's command has links."""
        slots = self._commands.slots_at(step)
        if slots is None:
            return None
        return asked_sensors(self.network.catalogue, self._commands.at(step) or (), slots)

    def _count_arrivals(self, step: int, arrived: Set[int], awake: list[int]) -> None:
        """Count who reported in a step, of whom those `awake` count."""
        for sensor in awake:
            self.tried[sensor] += 1
        if len(awake) == len(arrived):
            return
        unasked = arrived - set(awake)
        asleep = self._commands.asleep(step, unasked)
        ids = self.network.catalogue.ids
        for sensor in asleep:
            self.drops.add("inactive", f"{ids[sensor]} reported while asleep", sensor)
        if self._commands.slots_at(step) is not None:
            for sensor in sorted(unasked - set(asleep)):
                self.drops.add("inactive", f"{ids[sensor]} measured a target out of turn", sensor)

    @abstractmethod
    def add(self, reading: Reading) -> None:
        """Keep a reading for its step, or count why not."""

    @abstractmethod
    def next_is_complete(self) -> bool:
        """Tell whether the next step has all that it waits for."""

    @abstractmethod
    def _close(self) -> Estimate:
        """Do the next step."""


def step_for(scenario: Scenario, reading: Reading, closed: int, *, oldest: int) -> int:
    """Return a reading's step. Raises RejectedError if it is too far from the last one closed."""
    motion = scenario.motion
    step = motion.step_of(reading.stamp)
    if oldest <= step <= closed + steps_ahead(scenario):
        return step
    name = scenario.sensor_ids[reading.sensor]
    seconds = abs(reading.stamp - closed * motion.period) / NANOSECONDS
    if reading.stamp == 0:
        raise RejectedError("zero_stamp", f"a reading of {name} has a zero stamp")
    cause, side = ("late", "behind") if step <= closed else ("future_stamp", "ahead of")
    raise RejectedError(
        cause,
        f"a reading of {name} is {short(seconds)} s {side} the track; "
        "check the clocks, use_sim_time and fusion.lag",
    )


def steps_ahead(scenario: Scenario) -> int:
    """Return how far past the last closed step a sound reading can be stamped."""
    return max(scenario.fusion.lag, 3) + round(scenario.fusion.wait / scenario.motion.dt)
