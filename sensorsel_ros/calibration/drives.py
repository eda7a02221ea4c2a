"""Read a robot's recorded drive for an anchor survey: its odometry, and its range readings.

A path's states are x, vx, y, vy (and z, vz), and then a robot's four of `model/odometry.py`.
"""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.fitting.segment import Readings, Segment
from sensorsel_ros.model.events import OdometryReading, Reading
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import PRIOR_VARIANCES, Drive, Odometer, linearised_odometry_model
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.dead_reckoning import DeadReckoning
from sensorsel_ros.tracking.readings import by_target, usable

# Indices into a robot's state.
XY = [0, 2]
XY_VELOCITY = [1, 3]
HEADING = slice(-4, -2)  # a vector, whose length is the wheels' scale
TURN_ERRORS = slice(-2, None)  # the turn rate's bias, and the turns' scale error

_MAX_STEPS = 20_000  # A survey of so many takes a minute, and more would add little.
_START_VARIANCE = 1e-4  # of the states that define the frame; the solver needs some width


@dataclass(frozen=True, eq=False)
class RecordedDrive:
    """T steps that have odometry and ranges, and their k readings in order of time."""

    target: str
    stamps: Array  # (T,), in nanoseconds
    odometers: list[Odometer]  # (T,)
    rows: Array  # (k,), each reading's step
    readings: list[Reading]

    @property
    def sensors(self) -> Array:
        return np.array([reading.sensor for reading in self.readings], dtype=int)

    @property
    def ranges(self) -> Array:
        return np.array([reading.values[0] for reading in self.readings])

    def only(self, is_kept: Array) -> RecordedDrive:
        """Return all the steps, with only the readings that a mask (k,) selects."""
        readings = [self.readings[index] for index in np.flatnonzero(is_kept).tolist()]
        return replace(self, rows=self.rows[is_kept], readings=readings)

    def first(self, steps: int) -> RecordedDrive:
        part = self.only(self.rows < steps)
        return replace(part, stamps=self.stamps[:steps], odometers=self.odometers[:steps])

    def dead_reckoned(self, motion: Motion, path: Array, covariances: Array) -> tuple[Array, Array]:
        """Extend the path of the first steps to all T, by the odometry alone.

        Returns states (T, n) and covariances (T, n, n). The new steps repeat the last covariance,
        which only sets the region over which the solver first linearises.
        """
        states = list(path)
        for step in range(len(path), len(self.stamps)):
            seconds = np.diff(self.stamps[step - 1 : step + 1]) / NANOSECONDS
            drive = np.array([Drive.between(self.odometers[step - 1], self.odometers[step])])
            transition, offset, _ = linearised_odometry_model(
                motion.size,
                drive,
                seconds,
                motion.through(seconds),
                states[-1][None],
                covariances[-1:],
            )
            states.append(transition[0] @ states[-1] + offset[0])
        new_covariances = np.repeat(covariances[-1:], len(states) - len(path), axis=0)
        return np.array(states), np.concatenate([covariances, new_covariances])

    def segment(self, network: Network, path: Array, covariances: Array) -> Segment:
        """Return the drive as the solver's input, with an initial path."""
        batch = Batch.of(network, self.stamps[self.rows], self.readings)
        readings = [Readings(network, self.rows, batch)]
        return Segment(
            self.target, self.stamps, readings, path, covariances, odometers=self.odometers
        )


def start_at_origin(motion: Motion) -> tuple[Array, Array]:
    """Return a one-step path (1, n) of a robot at the origin facing x, and its covariances."""
    assert motion.odometry is not None
    state = np.zeros(motion.size)
    state[XY] = motion.odometry.mount  # The state holds the tag's position, not the robot's.
    state[HEADING] = 1.0, 0.0
    variances = np.full(motion.size, _START_VARIANCE)
    variances[TURN_ERRORS] = PRIOR_VARIANCES[TURN_ERRORS]
    return state[None], np.diag(variances)[None]


def range_sensors(scenario: Scenario) -> Array:
    """Tell which sensors (L,) give a range and nothing else. A survey uses only those."""
    catalogue = scenario.catalogue
    return np.asarray((catalogue.quantities[:, 0] == "range") & (catalogue.sizes == 1))


class _Step(NamedTuple):
    stamp: int
    readings: list[Reading]


def read_drives(scenario: Scenario, source: Recorded) -> list[RecordedDrive]:
    """Return each robot's drives. A drive ends where the odometry loses the heading."""
    is_range = range_sensors(scenario)
    reckonings: dict[str, DeadReckoning] = {}
    steps = defaultdict[str, list[_Step]](list)
    while (step := source.next_step()) is not None:
        frame = source.frame(tuple(sensor for sensor in source.heard if is_range[sensor]))
        for report in frame.reports:
            if isinstance(report, OdometryReading):
                _add_odometry(scenario, reckonings, report)
        stamp = step * scenario.motion.period
        for target, target_readings in by_target(scenario.targets, frame.readings).items():
            if readings := usable(scenario.network, stamp, target_readings):
                steps[target].append(_Step(stamp, readings))
    drives = []
    for target, reckoning in reckonings.items():
        drives += _split_into_drives(target, reckoning, steps[target])
    return drives


def _add_odometry(
    scenario: Scenario, reckonings: dict[str, DeadReckoning], reading: OdometryReading
) -> None:
    """Add a reading to its robot's dead reckoning. Invalid readings are skipped."""
    name = entry_id = ""  # of a single target
    if scenario.targets and (match := scenario.targets.find(reading.target)):
        name, entry = match
        entry_id = entry.id
    if settings := scenario.robots.get(entry_id):
        if name not in reckonings:
            reckonings[name] = DeadReckoning(settings)
        with suppress(RejectedError):
            reckonings[name].add(reading)


def _split_into_drives(
    target: str, reckoning: DeadReckoning, steps: list[_Step]
) -> list[RecordedDrive]:
    # The steps of one drive have lost the heading equally often.
    runs = defaultdict[int, list[tuple[_Step, Odometer]]](list)
    for step in steps:
        odometer = reckoning.at(step.stamp)
        if odometer and len(runs[odometer.losses]) < _MAX_STEPS:
            readings = [reckoning.with_drive(reading, odometer) for reading in step.readings]
            runs[odometer.losses].append((_Step(step.stamp, readings), odometer))
    return [
        RecordedDrive(
            target=target,
            stamps=np.array([step.stamp for step, _ in run]),
            odometers=[odometer for _, odometer in run],
            rows=np.repeat(np.arange(len(run)), [len(step.readings) for step, _ in run]),
            readings=[reading for step, _ in run for reading in step.readings],
        )
        for run in runs.values()
    ]
