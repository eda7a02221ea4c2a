"""The base class of all trackers: commands, the clock of steps, and the step of each reading."""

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

    step: int  # the last closed step
    learner: Learner | None = None  # A restart keeps it, as the site has not changed.

    def __init__(self, scenario: Scenario, step: int = 0, drops: Drops | None = None) -> None:
        self._scenario = scenario
        self._period = scenario.motion.period  # nanoseconds
        self.network = scenario.network
        self.drops = drops or Drops()
        self.recoveries = 0  # times that a new track has replaced a wrong one
        self.received: Counter[int] = Counter()  # readings by sensor; -1 for unknown sensors
        self.tried: Counter[int] = Counter()  # those of them that were admitted to a step
        self.restart(step)

    @property
    def learnt(self) -> Corrections:
        """The corrections to the scenario's parameters that are in use."""
        return self.learner.corrections if self.learner else {}

    def report(self, report: Report) -> None:
        """Take in odometry, or a sensor's covariance or pose, which holds from the next step."""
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
        """Close the command's first step, given all that was sent in it."""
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
        """Fix the prior's time at the last closed step, unless a reading has fixed it already."""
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
            if command.at(step) is None:
                continue
            old = self._commands.at(step), self._commands.slots_at(step)
            new = command.at(step), command.slots_at(step)
            if new != old:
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

    def _count_arrivals(self, step: int, arrived: Set[int], admitted: list[int]) -> None:
        """Count the `admitted` sensors as tried, and the others that `arrived` as dropped."""
        for sensor in admitted:
            self.tried[sensor] += 1
        if len(admitted) == len(arrived):
            return
        unasked = arrived - set(admitted)
        asleep = self._commands.asleep(step, unasked)
        ids = self.network.catalogue.ids
        for sensor in asleep:
            self.drops.add("inactive", f"{ids[sensor]} reported while asleep", sensor)
        if self._commands.slots_at(step) is not None:
            for sensor in sorted(unasked - set(asleep)):
                self.drops.add("inactive", f"{ids[sensor]} measured a target out of turn", sensor)

    @abstractmethod
    def add(self, reading: Reading) -> None:
        """Store a reading for its step, or count it as dropped."""

    @abstractmethod
    def next_is_complete(self) -> bool:
        """Tell whether all readings that the next step waits for have arrived."""

    @abstractmethod
    def _close(self) -> Estimate:
        """Filter the next step, and return its estimate."""


def step_for(scenario: Scenario, reading: Reading, closed: int, *, oldest: int) -> int:
    """Return a reading's step, given the last `closed` step and the `oldest` that can be redone.

    Raises RejectedError if the step is older than that, or too far ahead.
    """
    motion = scenario.motion
    step = motion.step_of(reading.stamp)
    if oldest <= step <= closed + steps_ahead(scenario):
        return step
    name = scenario.sensor_ids[reading.sensor]
    seconds = abs(reading.stamp - closed * motion.period) / NANOSECONDS
    if reading.stamp == 0:
        raise RejectedError("zero_stamp", f"a reading of {name} has a zero stamp")
    if step <= closed:
        cause = "late"
        side = "behind"
    else:
        cause = "future_stamp"
        side = "ahead of"
    raise RejectedError(
        cause,
        f"a reading of {name} is {short(seconds)} s {side} the track; "
        "check the clocks, use_sim_time and fusion.lag",
    )


def steps_ahead(scenario: Scenario) -> int:
    """Return how many steps past the last closed one a valid reading can be stamped.

    A step stays open for `fusion.wait`. The rest, at least 3 steps, allows for clock offsets.
    """
    return max(scenario.fusion.lag, 3) + round(scenario.fusion.wait / scenario.motion.dt)
