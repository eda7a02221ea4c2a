"""The sensor field node: a simulated target, and sensors that obey `activation`."""

from pathlib import Path

from sensorsel_ros.common.progress import Progress
from sensorsel_ros.metrics.history import History
from sensorsel_ros.metrics.summary import Summary
from sensorsel_ros.ros.base import run
from sensorsel_ros.ros.source_node import SourceNode
from sensorsel_ros.simulation.field import keeps_wall_time
from sensorsel_ros.simulation.multi_target import field_for


class FieldNode(SourceNode):
    def __init__(self) -> None:
        super().__init__("sensor_field")
        steps = self.setting("steps", 0, "Steps to run. 0 runs until stopped.").integer()
        seed = self.setting("seed", 0, "Seed of the target's path and of the noise.").integer()
        self._report = self.text("report", "A file to write the HTML report to, replacing it.")
        self.check_outputs([self._report], [])
        self._field = field_for(self.scenario, seed, steps or None)
        self._bar = Progress(steps or None, "step", shown=self.shows_progress)
        self.start(
            self._field,
            on_wall_clock=keeps_wall_time(self.scenario, self.rate),
            keep_history=bool(steps or self._report or self.summary_path),
        )

    def announce(self) -> None:
        self.sensors.announce_noise()

    def align(self, step: int) -> None:
        self._field.step = step

    def on_step(self) -> None:
        self._bar.update()

    def finish(self, history: History) -> Summary:
        self._bar.close()
        summary = super().finish(history)
        if self._report:
            from sensorsel_ros.analysis.report import write_report
            from sensorsel_ros.analysis.runs import SIMULATED, Comparison, Policy, Run

            runs = [Run(Policy(SIMULATED), history, summary)]
            write_report(Comparison("Simulation", runs, history.truth, True), Path(self._report))
        return summary


def main() -> int:
    return run(FieldNode)
