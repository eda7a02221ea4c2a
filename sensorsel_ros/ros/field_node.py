"""The sensor field node: simulated targets, and sensors that obey `activation`."""

from pathlib import Path

from sensorsel_ros.common.progress import Progress
from sensorsel_ros.metrics.history import History
from sensorsel_ros.metrics.summary import Summary
from sensorsel_ros.ros.base import run
from sensorsel_ros.ros.source_node import SourceNode
from sensorsel_ros.simulation.field import keeps_wall_time
from sensorsel_ros.simulation.multi_target import field_for


class FieldNode(SourceNode):
    """Plays a simulation, and can write an HTML report of it at the end."""

    def __init__(self) -> None:
        super().__init__("sensor_field")
        steps = self.setting("steps", 0, "Steps to run. 0 runs until stopped.").integer()
        seed = self.setting("seed", 0, "Seed of the target's path and of the noise.").integer()
        self._report_path = self.text_setting(
            "report", "A file to write the HTML report to, replacing it."
        )
        self.check_outputs(outputs=[self._report_path], inputs=[])
        self._field = field_for(self.scenario, seed, steps or None)
        self._progress = Progress(steps or None, "step", shown=self.shows_progress)
        self.start(
            self._field,
            on_wall_clock=keeps_wall_time(self.scenario, self.rate),
            # An endless run keeps none unless it is needed, as it would grow without bound.
            keep_history=bool(steps or self._report_path or self.summary_path),
        )

    def announce(self) -> None:
        self.sensors.announce_noise()

    def align(self, step: int) -> None:
        self._field.step = step

    def on_step(self) -> None:
        self._progress.update()

    def finish(self, history: History) -> Summary:
        self._progress.close()
        summary = super().finish(history)
        if self._report_path:
            from sensorsel_ros.analysis.report import write_report
            from sensorsel_ros.analysis.runs import SIMULATED, Comparison, Policy, Run

            runs = [Run(Policy(SIMULATED), history, summary)]
            comparison = Comparison("Simulation", runs, history.truth, True)
            write_report(comparison, Path(self._report_path))
        return summary


def main() -> int:
    return run(FieldNode)
