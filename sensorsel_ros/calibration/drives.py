"""A robot's recorded drive, as a survey needs it: its odometry, and the ranges along the way."""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.fitting.segment import Readings, Segment
from sensorsel_ros.model.events import OdometryReading, Reading
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import PRIOR_VARIANCES, Drive, Odometer, driven_dynamics
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.dead_reckoning import DeadReckoning
from sensorsel_ros.tracking.readings import by_target, usable

_MOST_STEPS = 20_000  # A survey of so many takes a minute, and more would add little.
_START_VARIANCE = 1e-4  # of the states that the frame fixes; the solver needs some width


@dataclass(frozen=True, eq=False)
class RecordedDrive:
    """T steps that have odometry and ranges, and their k readings in order."""

    target: str
    stamps: Array  # (T,)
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
        """Return it with some of its readings, (k,)."""
        readings = [self.readings[place] for place in np.flatnonzero(is_kept).tolist()]
        return replace(self, rows=self.rows[is_kept], readings=readings)

    def first(self, steps: int) -> RecordedDrive:
        part = self.only(self.rows < steps)
        return replace(part, stamps=self.stamps[:steps], odometers=self.odometers[:steps])

    def start(self, motion: Motion) -> tuple[Array, Array]:
        """Return a path of the first step alone, with the robot at the origin and facing x."""
        assert motion.odometry is not None
        state = np.zeros(motion.size)
        state[[0, 2]] = motion.odometry.mount
        state[motion.given_size] = 1.0
        variances = np.full(motion.size, _START_VARIANCE)
        variances[-2:] = PRIOR_VARIANCES[2:]
        return state[None], np.diag(variances)[None]

    def dead_reckoned(self, motion: Motion, path: Array, covariances: Array) -> tuple[Array, Array]:
        """Carry the path of the first steps, (T', n), on to all of them by the odometry alone.

        The covariances stay those of its last step. They say only over how much of the site the
        solver draws its first lines.
        """
        states = list(path)
        for step in range(len(path), len(self.stamps)):
            seconds = np.diff(self.stamps[step - 1 : step + 1]) / NANOSECONDS
            drive = np.array([Drive.between(*self.odometers[step - 1 : step + 1])])
            transition, offset, _ = driven_dynamics(
                motion.size,
                drive,
                seconds,
                motion.through(seconds),
                states[-1][None],
                covariances[-1:],
            )
            states.append(transition[0] @ states[-1] + offset[0])
        added = np.repeat(covariances[-1:], len(states) - len(path), axis=0)
        return np.array(states), np.concatenate([covariances, added])

    def segment(self, network: Network, path: Array, covariances: Array) -> Segment:
        batch = Batch.of(network, self.stamps[self.rows], self.readings)
        readings = [Readings(network, self.rows, batch)]
        return Segment(
            self.target, self.stamps, readings, path, covariances, odometers=self.odometers
        )


def range_sensors(scenario: Scenario) -> Array:
    """Tell which sensors (L,) give a range and nothing else. A survey uses only those."""
    catalogue = scenario.catalogue
    return np.asarray((catalogue.quantities[:, 0] == "range") & (catalogue.sizes == 1))


def read_drives(scenario: Scenario, source: Recorded) -> list[RecordedDrive]:
    """Return each robot's drives. One ends where the odometry loses the heading."""
    is_range = range_sensors(scenario)
    reckonings: dict[str, DeadReckoning] = {}
    steps = defaultdict[str, list[tuple[int, list[Reading]]]](list)
    while (step := source.next_step()) is not None:
        frame = source.frame(tuple(sensor for sensor in source.heard if is_range[sensor]))
        for report in frame.reports:
            if isinstance(report, OdometryReading):
                _add_odometry(scenario, reckonings, report)
        stamp = step * scenario.motion.period
        for name, own in by_target(scenario.targets, frame.readings).items():
            if readings := usable(scenario.network, stamp, own):
                steps[name].append((stamp, readings))
    return [drive for name, own in reckonings.items() for drive in _drives(name, own, steps[name])]


def _add_odometry(
    scenario: Scenario, reckonings: dict[str, DeadReckoning], reading: OdometryReading
) -> None:
    found = scenario.targets.find(reading.target) if scenario.targets else None
    name, entry = (found[0], found[1].id) if found else ("", "")
    if settings := scenario.robots.get(entry):
        if name not in reckonings:
            reckonings[name] = DeadReckoning(settings)
        with suppress(RejectedError):
            reckonings[name].add(reading)


def _drives(
    name: str, reckoning: DeadReckoning, steps: list[tuple[int, list[Reading]]]
) -> list[RecordedDrive]:
    runs = defaultdict[int, list[tuple[int, Odometer, list[Reading]]]](list)
    for stamp, readings in steps:
        if (odometer := reckoning.at(stamp)) and len(runs[odometer.losses]) < _MOST_STEPS:
            driven = [reckoning.with_drive(reading, odometer) for reading in readings]
            runs[odometer.losses].append((stamp, odometer, driven))
    return [
        RecordedDrive(
            target=name,
            stamps=np.array([stamp for stamp, _, _ in run]),
            odometers=[odometer for _, odometer, _ in run],
            rows=np.repeat(np.arange(len(run)), [len(readings) for _, _, readings in run]),
            readings=[reading for _, _, readings in run for reading in readings],
        )
        for run in runs.values()
    ]
