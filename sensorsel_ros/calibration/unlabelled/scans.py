"""Read a recording of unlabelled targets into each sensor's scan of each step, beside the truth."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.calibration.walks import recorded_steps
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.model.events import PoseReport, Reading
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.recording.truth import points_at
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.readings import check_reading


@dataclass(frozen=True, eq=False)
class Scan:
    """All the readings that one sensor gave with one stamp."""

    readings: list[Reading]  # An empty scan has a single reading without values.
    truth: Array  # (K, dims), the true positions of the K targets at its stamp

    @property
    def sensor(self) -> int:
        return self.readings[0].sensor

    @property
    def detections(self) -> list[Reading]:
        return [reading for reading in self.readings if reading.values]


@dataclass(frozen=True, eq=False)
class TruthStep:
    """One step that has ground truth, and its scans."""

    step: int
    truth: dict[str, Array]  # each target's true position (dims,), by name
    scans: list[Scan]


def read_truth_steps(
    scenario: Scenario, source: Recorded, poses: dict[int, PoseReport]
) -> list[TruthStep]:
    """Return the steps that have ground truth. Reported sensor poses are added to `poses`."""
    motion = scenario.motion
    steps = [
        (step, _nearest_scans(scenario, step, readings))
        for step, readings in recorded_steps(scenario, source, poses)
    ]
    step_stamps = np.array([step * motion.period for step, _ in steps])
    source.truth_at(step_stamps)  # Raises if the truth does not overlap the readings in time.
    scan_stamps = np.array([scan[0].stamp for _, scans in steps for scan in scans], dtype=np.int64)
    step_truth = points_at(source.paths, step_stamps, motion.dims)
    scan_truth = points_at(source.paths, scan_stamps, motion.dims)

    moments = []
    first_scan = 0  # the index into `scan_stamps` of this step's first scan
    for row, (step, scans) in enumerate(steps):
        scans_with_truth = [
            Scan(readings, scan_truth.positions[scan_truth.at(index)])
            for index, readings in enumerate(scans, first_scan)
            if scan_truth.known[index]
        ]
        first_scan += len(scans)
        if step_truth.known[row]:
            points = step_truth.at(row)
            names = [step_truth.names[target] for target in step_truth.name_indices[points]]
            truth = dict(zip(names, step_truth.positions[points], strict=True))
            moments.append(TruthStep(step, truth, scans_with_truth))
    return moments


def _nearest_scans(scenario: Scenario, step: int, readings: list[Reading]) -> list[list[Reading]]:
    """Return each sensor's valid readings of the stamp nearest to a step, as the filter uses."""
    step_stamp = step * scenario.motion.period
    scans: dict[int, list[Reading]] = {}
    for reading in sorted(readings, key=lambda reading: abs(reading.stamp - step_stamp)):
        with suppress(RejectedError):
            if reading.values:
                check_reading(scenario.network, reading)
            scan = scans.setdefault(reading.sensor, [])
            if not scan or scan[0].stamp == reading.stamp:
                scan.append(reading)
    return list(scans.values())
