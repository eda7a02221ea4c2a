"""Selector and tracker joined in one process, doing what the nodes do over topics."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.memory import tuned_for_steps
from sensorsel_ros.metrics.history import History
from sensorsel_ros.metrics.summary import Summary
from sensorsel_ros.model.events import Command, Reading, Report
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.selector import Selector
from sensorsel_ros.tracking.channel import Channel
from sensorsel_ros.tracking.estimate import Estimate
from sensorsel_ros.tracking.trackers import tracker_for


@dataclass(frozen=True, eq=False)
class Frame:
    """What the sensors sent during one step."""

    readings: list[Reading]
    reports: list[Report] = field(default_factory=list)
    truth: dict[str, Array] | None = None  # each target's x, y and z at the step, if known by now


class Source(Protocol):
    """Sensors that answer commands, one step at a time."""

    def next_step(self) -> int | None:
        """Move on and return the step's number, or None at the end. Numbers may jump."""

    def frame(self, active: tuple[int, ...]) -> Frame:
        """Return what these sensors gave in that step."""


class Loop:
    """Plans each step, reads the awake sensors, fuses their readings, and keeps the history."""

    def __init__(self, scenario: Scenario) -> None:
        self.history = History(scenario)
        self.drops = Drops()
        self.selector = Selector(scenario)
        self.tracker = tracker_for(scenario, self.drops)
        self._channel = Channel(scenario)
        self.planning_seconds = 0.0
        self.unreached = 0  # steps whose plan could not hold `max_error`
        self.awake: tuple[int, ...] = ()  # in the last step

    @tuned_for_steps()
    def run(self, source: Source) -> Summary:
        """Do every step of a source, and return the run's summary."""
        while (step := source.next_step()) is not None:
            self.step(step, source.frame)
        return self.history.summary(self.drops.counts)

    def step(
        self, step: int, sense: Callable[[tuple[int, ...]], Frame], command: Command | None = None
    ) -> Estimate:
        """Do a step and return its estimate. The selector plans it, unless a `command` is given.

        `sense` takes the indices of the awake sensors, and returns what they sent.
        """
        if command is None:
            command = self.selector.plan(step)
            self.planning_seconds += self.selector.seconds
            self.unreached += self.selector.is_over_max_error
        self.awake = command.active[0]
        estimate, frame = self._sense_and_fuse(command, sense)
        self.history.add(estimate, self.awake, frame.truth, command.slots_at(step))
        return estimate

    def lead_in(self, command: Command, sense: Callable[[tuple[int, ...]], Frame]) -> None:
        """Do a step that only initialises the tracks, and is left out of the history."""
        self._sense_and_fuse(command, sense)

    def _sense_and_fuse(
        self, command: Command, sense: Callable[[tuple[int, ...]], Frame]
    ) -> tuple[Estimate, Frame]:
        frame = sense(command.active[0])
        slots = command.slots_at(command.first)
        readings = frame.readings
        if slots is not None:  # On a shared channel, only the scheduled exchanges take place.
            readings = self._channel.passed(readings, slots)
        estimate = self.tracker.run(command, frame.reports, readings)
        for report in frame.reports:
            self.selector.report(report)
        self.selector.observe(estimate)
        return estimate, frame
