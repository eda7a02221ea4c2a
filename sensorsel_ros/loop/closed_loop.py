"""Selector and tracker joined in one process, doing what the nodes do over topics."""

from collections.abc import Callable
from typing import Any

from sensorsel_ros.estimation.trackers import tracker_for
from sensorsel_ros.loop.joint_history import history_for
from sensorsel_ros.loop.metrics import Summary
from sensorsel_ros.loop.selector import Selector
from sensorsel_ros.loop.source import Frame, Source
from sensorsel_ros.model.drops import Drops
from sensorsel_ros.model.events import Command
from sensorsel_ros.scenario.scenario import Scenario


class Loop:
    """Plans a step, asks the sensors, fuses, and keeps the history."""

    def __init__(self, scenario: Scenario) -> None:
        self.history = history_for(scenario)
        self.drops = Drops()
        self.selector = Selector(scenario)
        self.tracker = tracker_for(scenario, self.drops)
        self.planning_seconds = 0.0
        self.unreached = 0  # steps whose plan could not hold `max_error`

    def run(self, source: Source) -> Summary:
        while (step := source.next_step()) is not None:
            self.step(step, source.frame)
        return self.history.summary(self.drops.counts)

    def step(
        self, step: int, sense: Callable[[tuple[int, ...]], Frame], command: Command | None = None
    ) -> Any:
        """Return a step's estimate, under the selector's command unless another is given."""
        if command is None:
            command = self.selector.plan(step)
            self.planning_seconds += self.selector.seconds
            self.unreached += self.selector.is_over_max_error
        frame = sense(command.active[0])
        estimate = self.tracker.run(command, frame.reports, frame.readings)
        for report in frame.reports:
            self.selector.report(report)
        self.selector.observe(estimate)
        self.history.add(estimate, command.active[0], frame.truth)
        return estimate
