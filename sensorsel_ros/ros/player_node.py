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


class PlayerNode(SourceNode):
    def __init__(self) -> None:
        super().__init__("player")
        path = self.setting("recording", "", "A bag, a file of one, or a CSV file.").text()
        truth = self.text("truth", "A CSV file, a bag or a topic with the ground truth.")
        odometry = self.text("odometry", "A CSV file, a bag or a topic with a robot's odometry.")
        space = self.text("recorded_namespace", "The namespace to read, if the bag has several.")
        self._path = Path(path).expanduser()
        self.check_outputs([], [str(self._path), truth, odometry])
        flags: dict[str, Any] = {
            name: self.text(name, f"As the flag of sensorsel replay: {purpose}.")
            for name, (_, purpose) in TABLE_FLAGS.items()
        }
        excerpt = Excerpt(self._path, truth or None, space or None, 0.0, inf, **flags)
        excerpt = replace(excerpt, odometry=odometry or None)
        self._recorded = Recorded(self.scenario, excerpt, progress=self.shows_progress)
        for description in self._recorded.descriptions:
            self.get_logger().info(description)
        for doubt in self._recorded.truth_warnings:
            self.get_logger().warning(doubt)
        self._shift: int | None = None  # in steps
        self.start(self, on_wall_clock=False)

    def next_step(self) -> int | None:
        """A recording is moved later if it starts at or before zero, which ROS time cannot say."""
        step = self._recorded.next_step()
        if step is None:
            return None
        if self._shift is None:
            self._shift = ceil(EPOCH / self.scenario.motion.dt) - step if step < 3 else 0
        return step + self._shift

    def frame(self, active: tuple[int, ...]) -> Frame:
        frame, shift = self._recorded.frame(active), (self._shift or 0) * self.period
        reports = [
            one._replace(stamp=one.stamp + shift) if isinstance(one, OdometryReading) else one
            for one in frame.reports
        ]
        return Frame([r._replace(stamp=r.stamp + shift) for r in frame.readings], reports)

    def finish(self, history: History) -> Summary:
        self._recorded.close()
        truth = self._recorded.truth_at(history.stamps - (self._shift or 0) * self.period)
        summary = history.summary(Counter(), truth)
        if summary.nis is None and self.is_done:
            raise InputError(
                f"{self._path}: no reading could be fused; see the fusion node's warnings"
            )
        return summary


def main() -> int:
    logging.basicConfig(format="sensorsel: warning: %(message)s")
    return run(PlayerNode)
