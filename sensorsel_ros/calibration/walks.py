"""Read recordings into walks: one target's readings over consecutive steps, beside any truth."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from sensorsel_ros.calibration.unknowns import Unknowns
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.fitting.motion_prior import between_steps
from sensorsel_ros.fitting.segment import Readings, Segment
from sensorsel_ros.loop import Frame
from sensorsel_ros.model.corrections import Corrections, corrected
from sensorsel_ros.model.events import PoseReport, Reading
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.recording.truth import Path3
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.readings import by_target, usable

MIN_READINGS = 20
"""Readings that a sensor needs to be fitted. With fewer, a variance is uncertain by a third."""

_PER_STEP_FIELDS = ("truth", "path", "covariances", "awake")
_PER_READING_FIELDS = ("rows", "sensors", "stamps", "values")
# In m^2. The solver linearises statistically, over a Gaussian that must have some width.
_MIN_PATH_VARIANCE = 1e-6
_POSE_TOLERANCE = 1e-3  # metres and radians; a sensor whose reported pose varies less is at rest


@dataclass(frozen=True, eq=False)
class Walk:
    """T consecutive steps of one target, and their k readings in order of time.

    A sensor has at most one reading in a step.
    """

    target: str
    first_step: int  # the step number of row 0
    truth: Array  # (T, dims), the true positions that constrain a fit; NaN where there is none
    path: Array  # (T, n), the best states so far: the truth's, a guess or a fit; NaN if none yet
    covariances: Array  # (T, n, n), of `path`; 0 where it is the truth
    awake: Array  # (T, L), whether each sensor was awake
    rows: Array  # (k,), each reading's step, counted from `first_step`
    sensors: Array  # (k,), each reading's sensor index
    stamps: Array  # (k,), in nanoseconds
    values: Array  # (k, m), with times of arrival converted to metres
    recorded_truth: Path3  # before it was resampled to the steps; it may be empty

    def __len__(self) -> int:
        return len(self.truth)

    def part(self, start: int, end: int) -> Walk:
        """Return the rows from `start` up to, but not including, `end`."""
        trimmed = self.only(slice(*np.searchsorted(self.rows, [start, end])))
        per_step = {name: getattr(self, name)[start:end] for name in _PER_STEP_FIELDS}
        return replace(
            trimmed, first_step=self.first_step + start, rows=trimmed.rows - start, **per_step
        )

    def only(self, readings: Array | slice) -> Walk:
        """Return all the steps, with only the readings that a mask (k,) or a slice selects."""
        per_reading = {name: getattr(self, name)[readings] for name in _PER_READING_FIELDS}
        return replace(self, **per_reading)

    def parts(self, rows: Array, longest_gap: int = 1) -> list[Walk]:
        """Return the parts that cover sorted `rows`, cut at gaps of over `longest_gap` steps."""
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > longest_gap) + 1)
        return [self.part(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]

    @property
    def has_truth(self) -> Array:
        """Whether each step has a true position, (T,)."""
        return np.asarray(np.isfinite(self.truth).all(axis=1))

    @property
    def has_position(self) -> Array:
        """Whether each step has a true or an estimated position, (T,)."""
        return np.asarray(self.has_truth | self.covariances.any(axis=(1, 2)))

    def step_stamps(self, motion: Motion) -> Array:
        """Return the time of each step in nanoseconds, (T,)."""
        return (self.first_step + np.arange(len(self))) * motion.period

    def ages(self, motion: Motion) -> Array:
        """Return the seconds by which each reading came before its step, (k,)."""
        return ((self.first_step + self.rows) * motion.period - self.stamps) / NANOSECONDS

    def states(self, motion: Motion) -> Array:
        """Return the path's state at each reading's stamp, (k, n), interpolated between steps."""
        if motion.intensity is None:
            return self.path[self.rows]
        intervals = motion.dt * (self.rows > 0)  # The first step has none before it.
        interpolation, _ = between_steps(motion, intervals, self.ages(motion))
        previous_states = self.path[np.maximum(self.rows - 1, 0)]
        state_pairs = np.hstack([previous_states, self.path[self.rows]])
        return np.einsum("kij,kj->ki", interpolation, state_pairs)

    def on_truth(self, motion: Motion) -> Walk:
        """Return the walk with the truth as its path, interpolated linearly across any gaps."""
        rows = np.arange(len(self))
        has_truth = self.has_truth
        positions = np.column_stack(
            [np.interp(rows, rows[has_truth], axis) for axis in self.truth[has_truth].T]
        )
        path = motion.at_rest(positions)
        if motion.velocity and len(self) > 1:
            path[:, motion.velocity] = np.gradient(positions, motion.dt, axis=0)
        return replace(self, path=path, covariances=np.zeros(self.covariances.shape))

    def without_target_corrections(self, network: Network, corrections: Corrections) -> Walk:
        """Return the walk with its target's offset and height taken off the values."""
        if not corrections:
            return self
        states = self.states(network.motion)
        expected_without = network.expect(states, self.sensors)[0]
        expected_with = corrected(network, corrections).expect(states, self.sensors)[0]
        return replace(self, values=self.values - expected_with + expected_without)

    def segment(self, network: Network) -> Segment:
        """Return the walk as the solver's input. It must have readings and a path."""
        motion = network.motion
        batch = Batch.of_arrays(network, self.sensors, self.values, self.ages(motion), None)
        return Segment(
            target=self.target,
            stamps=self.step_stamps(motion),
            readings=[Readings(network, self.rows, batch)],
            guess=self.path,
            guess_covariances=self.covariances + _MIN_PATH_VARIANCE * np.eye(motion.size),
            truth=self.truth,
        )

    def frame(self, scenario: Scenario, row: int, awake: Container[int]) -> Frame:
        """Return the readings of the `awake` sensors in one step, with arrivals back in seconds."""
        catalogue = scenario.catalogue
        sizes = catalogue.sizes
        unit_factors = np.where(catalogue.is_timed, catalogue.speed, 1.0)
        readings = []
        for index in range(*np.searchsorted(self.rows, [row, row + 1])):
            sensor = int(self.sensors[index])
            if sensor in awake:
                values = self.values[index, : sizes[sensor]] / unit_factors[sensor]
                readings.append(Reading(sensor, int(self.stamps[index]), tuple(values.tolist())))
        return Frame(readings)


def split_walks(walks: Sequence[Walk], length: int) -> list[Walk]:
    """Cut walks into parts of at most `length` steps, and return those that have readings."""
    parts = [
        walk.part(start, start + length) for walk in walks for start in range(0, len(walk), length)
    ]
    return [part for part in parts if len(part.rows)]


def short_parts(walks: Sequence[Walk], length: int, total: int) -> list[Walk]:
    """Return evenly spread parts of `length` steps with readings, about `total` steps in all."""
    parts = split_walks(walks, length)
    count = min(max(total // length, 1), len(parts))
    indices = np.linspace(0, len(parts) - 1, count).round().astype(int)
    return [parts[index] for index in indices]


def recorded_steps(
    scenario: Scenario, source: Recorded, poses: dict[int, PoseReport]
) -> Iterator[tuple[int, list[Reading]]]:
    """Yield each step's number and all its readings.

    Each sensor's first reported pose is added to `poses`. Raises InputError if a sensor moves.
    """
    while (step := source.next_step()) is not None:
        frame = source.frame(tuple(range(len(scenario.catalogue))))
        for report in frame.reports:
            if isinstance(report, PoseReport) and not _record_static_pose(scenario, report, poses):
                raise InputError(f"{source.path}: sensors move in it; calibrate with them at rest")
        yield step, frame.readings


def _record_static_pose(
    scenario: Scenario, report: PoseReport, poses: dict[int, PoseReport]
) -> bool:
    """Store a sensor's first pose in `poses`, and tell whether this report agrees with it."""
    if report.is_source or report.frame.lstrip("/") not in ("", scenario.network.frame):
        return False
    first = poses.setdefault(report.index, report)
    rotation_change = 0.0
    if report.rotation is not None and first.rotation is not None:
        rotation_change = np.abs(report.rotation - first.rotation).max()
    changes = [*(report.position - first.position), rotation_change]
    return bool(np.abs(changes).max() < _POSE_TOLERANCE)


@dataclass
class _ReadingBuffer:
    """One target's readings as flat arrays, which take far less memory than objects."""

    indices: array[int] = field(default_factory=lambda: array("q"))  # row, sensor and stamp of each
    values: array[float] = field(default_factory=lambda: array("d"))  # each padded to m values


def read_walks(
    scenario: Scenario,
    source: Recorded,
    poses: dict[int, PoseReport],
    unknowns: Unknowns | None = None,
) -> list[Walk]:
    """Read a recording into one walk for each labelled target and segment between pauses.

    A sparse truth is interpolated only if too many positions are among the `unknowns` for a path
    to be fitted to the readings. Reported sensor poses are added to `poses`.
    """
    catalogue = scenario.catalogue
    period = scenario.motion.period
    all_sensors = tuple(range(len(catalogue)))
    step_buffer = array("q")
    awake_buffer = bytearray()
    buffers = defaultdict[str, _ReadingBuffer](_ReadingBuffer)
    for step, readings in recorded_steps(scenario, source, poses):
        for target, target_readings in by_target(scenario.targets, readings).items():
            buffer = buffers[target]
            for reading in usable(scenario.network, step * period, target_readings):
                padding = (0.0,) * (catalogue.width - len(reading.values))
                buffer.indices.extend([len(step_buffer), reading.sensor, reading.stamp])
                buffer.values.extend(reading.values + padding)
        awake_sensors = (source.commands.at(step) or ()) if source.is_live_run else all_sensors
        awake_buffer += np.isin(all_sensors, awake_sensors).tobytes()
        step_buffer.append(step)

    steps = np.array(step_buffer)
    source.truth_at(steps * period)  # Raises if the truth does not overlap the readings in time.
    awake = np.frombuffer(awake_buffer, dtype=bool).reshape(len(steps), -1)
    needs_truth = unknowns and unknowns.without(poses).need_truth(scenario)
    max_truth_spacing = np.inf if needs_truth else max(period, NANOSECONDS)
    walks = []
    for target in dict.fromkeys([*source.paths, *buffers]):
        truth = source.paths.get(target, Path3())
        walks += _target_walks(
            scenario, target, truth, max_truth_spacing, steps, awake, buffers[target]
        )
    return walks


def _target_walks(
    scenario: Scenario,
    target: str,
    truth: Path3,
    max_truth_spacing: float,
    steps: Array,
    awake: Array,
    buffer: _ReadingBuffer,
) -> list[Walk]:
    """Cut one target's readings into walks, wherever the step numbers `steps` (T,) jump.

    One of several targets counts only while it has readings or truth. The truth is interpolated
    between points that are at most `max_truth_spacing` nanoseconds apart.
    """
    motion = scenario.motion
    rows, sensors, stamps = np.array(buffer.indices).reshape(-1, 3).T
    whole = Walk(
        target=target,
        first_step=0,
        truth=truth.at(steps * motion.period, max_truth_spacing)[:, : motion.dims],
        path=np.broadcast_to(np.nan, (len(steps), motion.size)),
        covariances=np.broadcast_to(0.0, (len(steps), motion.size, motion.size)),
        awake=awake,
        rows=rows,
        sensors=sensors,
        stamps=stamps,
        values=np.array(buffer.values).reshape(-1, scenario.catalogue.width),
        recorded_truth=truth,
    )
    visits = [whole]
    if scenario.targets:
        present_rows = np.union1d(rows, np.flatnonzero(whole.has_truth))
        visits = whole.parts(present_rows, scenario.fusion.forget_after)
    walks = []
    for visit in visits:
        visit_steps = steps[visit.first_step : visit.first_step + len(visit)]
        pauses = np.flatnonzero(np.diff(visit_steps) > 1) + 1
        for start, end in pairwise([0, *pauses, len(visit_steps)]):
            walks.append(replace(visit.part(start, end), first_step=int(visit_steps[start])))
    return walks
