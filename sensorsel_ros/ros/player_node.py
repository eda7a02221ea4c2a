"""The player node: a recording in the place of the sensors, passing on only what was commanded."""

import logging
from collections import Counter
from dataclasses import replace
from math import ceil, inf
from pathlib import Path
from typing import Any

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.loop import Frame
from sensorsel_ros.metrics.history import History
from sensorsel_ros.metrics.summary import Summary
from sensorsel_ros.model.events import OdometryReading
from sensorsel_ros.recording.excerpt import TABLE_FLAGS, Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.ros.base import run
from sensorsel_ros.ros.source_node import SourceNode
from sensorsel_ros.simulation.field import EPOCH

_EARLIEST_STEP = 3  # The clock starts before the first step, and ROS takes a time of 0 as unset.


class PlayerNode(SourceNode):
    """Plays a recording. It is its own `Source`, so that it can shift the recording's times."""

    def __init__(self) -> None:
        super().__init__("player")
        path = self.setting("recording", "", "A bag, a file of one, or a CSV file.").text()
        truth = self.text_setting("truth", "A CSV file, a bag or a topic with the ground truth.")
        odometry = self.text_setting(
            "odometry", "A CSV file, a bag or a topic with a robot's odometry."
        )
        namespace = self.text_setting(
            "recorded_namespace", "The namespace to read, if the bag has several."
        )
        self._path = Path(path).expanduser()
        self.check_outputs(outputs=[], inputs=[str(self._path), truth, odometry])
        table_flags: dict[str, Any] = {
            name: self.text_setting(name, f"As the flag of sensorsel replay: {purpose}.")
            for name, (_, purpose) in TABLE_FLAGS.items()
        }
        excerpt = Excerpt(self._path, truth or None, namespace or None, 0.0, inf, **table_flags)
        excerpt = replace(excerpt, odometry=odometry or None)
        self._recorded = Recorded(self.scenario, excerpt, progress=self.shows_progress)
        for description in self._recorded.descriptions:
            self.get_logger().info(description)
        for warning in self._recorded.truth_warnings:
            self.get_logger().warning(warning)
        self._shift_steps: int | None = None  # known from the first step on
        self.start(self, on_wall_clock=False)

    @property
    def _shift(self) -> int:
        """The nanoseconds that are added to the recording's times."""
        return (self._shift_steps or 0) * self.period

    def next_step(self) -> int | None:
        """Return the next step. A recording that starts near or before zero is moved to `EPOCH`."""
        step = self._recorded.next_step()
        if step is None:
            return None
        if self._shift_steps is None:
            epoch_step = ceil(EPOCH / self.scenario.motion.dt)
            self._shift_steps = epoch_step - step if step < _EARLIEST_STEP else 0
        return step + self._shift_steps

    def frame(self, active: tuple[int, ...]) -> Frame:
        """Return the current step's readings of the active sensors, and its reports."""
        frame = self._recorded.frame(active)
        shift = self._shift
        readings = [reading._replace(stamp=reading.stamp + shift) for reading in frame.readings]
        reports = []
        for report in frame.reports:
            if isinstance(report, OdometryReading):  # The others are stamped as they are sent.
                report = report._replace(stamp=report.stamp + shift)
            reports.append(report)
        return Frame(readings, reports)

    def finish(self, history: History) -> Summary:
        self._recorded.close()
        truth = self._recorded.truth_at(history.stamps - self._shift)
        summary = history.summary(Counter(), truth)
        if summary.nis is None and self.is_done:
            raise InputError(
                f"{self._path}: no reading could be fused; see the fusion node's warnings"
            )
        return summary


def main() -> int:
    logging.basicConfig(format="sensorsel: warning: %(message)s")
    return run(PlayerNode)
