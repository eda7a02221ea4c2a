"""Recordings as calibration needs them: one reading a sensor and step, beside any truth."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from sensorsel_ros.calibration.unknowns import Unknowns
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, RejectedError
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
from sensorsel_ros.tracking.readings import by_target, check_reading, usable

MIN_READINGS = 20
"""With fewer, a variance is uncertain by a third, and the scenario's values are kept."""

_BY_STEP = ("truth", "path", "covariances", "awake")
_BY_READING = ("rows", "sensors", "stamps", "values")
_SHARPEST = 1e-6  # m^2. The solver draws its lines over a Gaussian, which must have some width.
_STILL = 1e-3  # metres and radians


@dataclass(frozen=True, eq=False)
class Walk:
    """T steps of one target without a pause, and their k readings in order of time."""

    target: str
    first_step: int  # the number of its first step
    truth: Array  # (T, dims), the position that a fit is held to; NaN where there is none
    path: Array  # (T, n), the best states so far: the truth's, a guess or a fit; NaN if none yet
    covariances: Array  # (T, n, n), of those; 0 for the truth's
    awake: Array  # (T, L), the sensors that were awake
    rows: Array  # (k,), each reading's step, counted from `first`
    sensors: Array  # (k,)
    stamps: Array  # (k,)
    values: Array  # (k, m), with arrivals in metres
    recorded_truth: Path3  # the truth as it was recorded, which may be empty

    def __len__(self) -> int:
        return len(self.truth)

    def part(self, start: int, end: int) -> Walk:
        """Return the steps from `start` up to `end`."""
        own = self.only(slice(*np.searchsorted(self.rows, [start, end])))
        steps = {name: getattr(self, name)[start:end] for name in _BY_STEP}
        return replace(own, first_step=self.first_step + start, rows=own.rows - start, **steps)

    def only(self, readings: Array | slice) -> Walk:
        """Return it with some of its readings."""
        return replace(self, **{name: getattr(self, name)[readings] for name in _BY_READING})

    def parts(self, rows: Array, longest_gap: int = 1) -> list[Walk]:
        """Return the runs of steps that some rows make up."""
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > longest_gap) + 1)
        return [self.part(int(own[0]), int(own[-1]) + 1) for own in runs if len(own)]

    @property
    def has_truth(self) -> Array:
        """Which steps have a true position, (T,)."""
        return np.asarray(np.isfinite(self.truth).all(axis=1))

    def step_stamps(self, motion: Motion) -> Array:
        return (self.first_step + np.arange(len(self))) * motion.period

    def ages(self, motion: Motion) -> Array:
        """Return the seconds by which each reading came before its step, (k,)."""
        return ((self.first_step + self.rows) * motion.period - self.stamps) / NANOSECONDS

    def states(self, motion: Motion) -> Array:
        """Return the path's state at each reading's stamp, (k, n)."""
        if motion.intensity is None:
            return self.path[self.rows]
        matrices, _ = between_steps(motion, motion.dt * (self.rows > 0), self.ages(motion))
        both = np.hstack([self.path[np.maximum(self.rows - 1, 0)], self.path[self.rows]])
        return np.einsum("kij,kj->ki", matrices, both)

    def on_truth(self, motion: Motion) -> Walk:
        """Return it with the truth as its path, drawn straight across any gaps."""
        rows = np.arange(len(self))
        known = self.has_truth
        positions = np.column_stack([np.interp(rows, rows[known], x) for x in self.truth[known].T])
        path = motion.at_rest(positions)
        if motion.velocity and len(self) > 1:
            path[:, motion.velocity] = np.gradient(positions, motion.dt, axis=0)
        return replace(self, path=path, covariances=np.zeros(self.covariances.shape))

    def without_target_corrections(self, network: Network, own: Corrections) -> Walk:
        """Return it with the values that a target without corrections of its own would give."""
        if not own:
            return self
        states = self.states(network.motion)
        plain = network.expect(states, self.sensors)[0]
        its = corrected(network, own).expect(states, self.sensors)[0]
        return replace(self, values=self.values - its + plain)

    def segment(self, network: Network) -> Segment:
        """Return it for the solver. It must have readings and a path."""
        motion = network.motion
        batch = Batch.of_arrays(network, self.sensors, self.values, self.ages(motion), None)
        return Segment(
            target=self.target,
            stamps=self.step_stamps(motion),
            readings=[Readings(network, self.rows, batch)],
            guess=self.path,
            guess_covariances=self.covariances + _SHARPEST * np.eye(motion.size),
            truth=self.truth,
        )

    def frame(self, scenario: Scenario, row: int, awake: Container[int]) -> Frame:
        """Return what some sensors gave in one step."""
        catalogue, sizes = scenario.catalogue, scenario.catalogue.sizes
        units = np.where(catalogue.is_timed, catalogue.speed, 1.0)
        readings = [
            Reading(
                sensor,
                int(self.stamps[k]),
                tuple((self.values[k, : sizes[sensor]] / units[sensor]).tolist()),
            )
            for k in range(*np.searchsorted(self.rows, [row, row + 1]))
            if (sensor := int(self.sensors[k])) in awake
        ]
        return Frame(readings)


def short_parts(walks: Sequence[Walk], length: int, total: int) -> list[Walk]:
    """Return parts of so many steps that have readings, spread evenly, and about `total` in all."""
    parts = [w.part(start, start + length) for w in walks for start in range(0, len(w), length)]
    parts = [part for part in parts if len(part.rows)]
    places = np.linspace(0, len(parts) - 1, min(max(total // length, 1), len(parts)))
    return [parts[place] for place in places.round().astype(int)]


def recorded_steps(
    scenario: Scenario, source: Recorded, poses: dict[int, PoseReport]
) -> Iterator[tuple[int, list[Reading]]]:
    """Yield each step and all its readings.

    Where the recording says that a sensor stands is added to `poses`, and must agree with what is
    there.
    """
    while (step := source.next_step()) is not None:
        frame = source.frame(tuple(range(len(scenario.catalogue))))
        for report in frame.reports:
            if isinstance(report, PoseReport) and not _is_at_rest(scenario, report, poses):
                raise InputError(f"{source.path}: sensors move in it; calibrate with them at rest")
        yield step, frame.readings


def read_walks(
    scenario: Scenario,
    source: Recorded,
    poses: dict[int, PoseReport],
    unknowns: Unknowns | None = None,
) -> list[Walk]:
    """Read a recording, as one walk for each labelled target and stretch between pauses.

    A sparse truth is interpolated only if the `unknowns` leave no better way to fill its gaps.
    """
    catalogue, everyone = scenario.catalogue, tuple(range(len(scenario.catalogue)))
    steps, asked = array("q"), bytearray()
    columns = defaultdict[str, tuple[Any, Any]](lambda: (array("q"), array("d")))
    for step, readings in recorded_steps(scenario, source, poses):
        for name, own in by_target(scenario.targets, readings).items():
            numbers, values = columns[name]
            for one in usable(scenario.network, step * scenario.motion.period, own):
                numbers.extend([len(steps), one.sensor, one.stamp])
                values.extend(one.values + (0.0,) * (catalogue.width - len(one.values)))
        awake = source.commands.at(step) or () if source.is_live_run else everyone
        asked += np.isin(everyone, awake).tobytes()
        steps.append(step)
    times = np.array(steps)
    source.truth_at(times * scenario.motion.period)  # Raises if the truth lies elsewhere in time.
    is_asked = np.frombuffer(asked, dtype=bool).reshape(len(times), -1)
    is_only_path = unknowns and unknowns.without(poses).need_truth(scenario)
    spacing = np.inf if is_only_path else max(scenario.motion.period, NANOSECONDS)
    return [
        walk
        for name in dict.fromkeys([*source.paths, *columns])
        for walk in _walks(scenario, name, source, spacing, times, is_asked, *columns[name])
    ]


def _walks(
    scenario: Scenario,
    name: str,
    source: Recorded,
    most_spacing: float,
    times: Array,
    asked: Array,
    numbers: Any,
    values: Any,
) -> list[Walk]:
    """Cut one target's readings at the pauses. One of several counts only while it is there."""
    motion, path = scenario.motion, source.paths.get(name, Path3())
    rows, sensors, stamps = np.array(numbers).reshape(-1, 3).T
    whole = Walk(
        target=name,
        first_step=0,
        truth=path.at(times * motion.period, most_spacing)[:, : motion.dims],
        path=np.broadcast_to(np.nan, (len(times), motion.size)),
        covariances=np.broadcast_to(0.0, (len(times), motion.size, motion.size)),
        awake=asked,
        rows=rows,
        sensors=sensors,
        stamps=stamps,
        values=np.array(values).reshape(-1, scenario.catalogue.width),
        recorded_truth=path,
    )
    stays = [whole]
    if scenario.targets:
        there = np.union1d(rows, np.flatnonzero(whole.has_truth))
        stays = whole.parts(there, scenario.fusion.forget_after)
    walks = []
    for stay in stays:
        own = times[stay.first_step : stay.first_step + len(stay)]
        for start, end in pairwise([0, *np.flatnonzero(np.diff(own) > 1) + 1, len(own)]):
            walks.append(replace(stay.part(start, end), first_step=int(own[start])))
    return walks


def _is_at_rest(scenario: Scenario, report: PoseReport, poses: dict[int, PoseReport]) -> bool:
    if report.is_source or report.frame.lstrip("/") not in ("", scenario.network.frame):
        return False
    first = poses.setdefault(report.index, report)
    turn = 0.0
    if report.rotation is not None and first.rotation is not None:
        turn = np.abs(report.rotation - first.rotation).max()
    return bool(np.abs([*(report.position - first.position), turn]).max() < _STILL)


def nearest_scans(scenario: Scenario, step: int, readings: list[Reading]) -> list[list[Reading]]:
    """Return each sensor's sound readings of the stamp nearest to a step, as the filter takes."""
    scans: dict[int, list[Reading]] = {}
    for reading in sorted(readings, key=lambda r: abs(r.stamp - step * scenario.motion.period)):
        with suppress(RejectedError):
            if reading.values:
                check_reading(scenario.network, reading)
            own = scans.setdefault(reading.sensor, [])
            if not own or own[0].stamp == reading.stamp:
                own.append(reading)
    return list(scans.values())
