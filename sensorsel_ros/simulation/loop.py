"""Selector and tracker joined in one process, doing what the nodes do over topics."""

from collections.abc import Callable

from sensorsel_ros.estimation.track import Estimate
from sensorsel_ros.estimation.tracker import Tracker
from sensorsel_ros.model.drops import Drops
from sensorsel_ros.model.entry import Entry
from sensorsel_ros.model.events import Command
from sensorsel_ros.model.scenario import Scenario
from sensorsel_ros.selection.selector import Selector, check_plannable
from sensorsel_ros.simulation.field import SimulatedField
from sensorsel_ros.simulation.metrics import History, Summary
from sensorsel_ros.simulation.source import Frame, Source


class Loop:
    """Plans a step, asks the sensors, fuses, and keeps the history."""

    def __init__(self, scenario: Scenario) -> None:
        self.history = History(scenario)
        self.drops = Drops()
        self.selector = Selector(scenario)
        self.tracker = Tracker(scenario, drops=self.drops)
        self.planning_seconds = 0.0

    def run(self, source: Source) -> Summary:
        while (step := source.next_step()) is not None:
            self.step(step, source.frame)
        return self.history.summary(self.drops.counts)

    def step(
        self, step: int, sense: Callable[[tuple[int, ...]], Frame], command: Command | None = None
    ) -> Estimate:
        """Run one step, under the selector's command unless another is given."""
        if command is None:
            command = self.selector.plan(step)
            self.planning_seconds += self.selector.seconds
        frame = sense(command.active[0])
        estimate = self.tracker.run(command, frame.reports, frame.readings)
        for report in frame.reports:
            self.selector.report(report)
        self.selector.observe(estimate)
        self.history.add(estimate, command.active[0], frame.truth)
        return estimate


def simulate(scenario: Scenario, steps: int = 200, seed: int = 0) -> Summary:
    """Run the closed loop on a simulated field, without ROS. It equals `sensorsel sim`."""
    given = Entry({"steps": steps, "seed": seed}, "")
    check_plannable(scenario)
    field = SimulatedField(scenario, given["seed"].integer(), given["steps"].integer(least=1))
    return Loop(scenario).run(field)
