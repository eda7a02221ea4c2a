"""Recordings as calibration needs them: one reading a sensor and step, beside any truth."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from sensorsel_ros.calibration.unknowns import Unknowns
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, RejectedError
from sensorsel_ros.loop import Frame
from sensorsel_ros.model.corrections import Corrections, corrected
from sensorsel_ros.model.events import PoseReport, Reading
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.recording.truth import Path3
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.emissions import as_ranges
from sensorsel_ros.tracking.readings import by_target, check_reading, is_no_reply

_BY_STEP = ("truth", "course", "stops", "doubts", "asked")
_BY_READING = ("rows", "sensors", "stamps", "values", "states", "blur")
_STILL = 1e-3  # metres and radians


@dataclass(frozen=True, eq=False)
class Walk:
    """T steps without a pause, and their k readings in order of time."""

    target: str
    first: int  # the number of its first step
    truth: Array  # (T, n), the target's state; NaN where unknown
    course: Array  # (T, dims), its position, or for a fitted path one that has no seams
    stops: Array  # (T, dims), its position where a sparse truth gives that; else NaN
    doubts: Array  # (T, dims, dims), of `truth`, where that is only a fitted path
    asked: Array  # (T, L), the sensors that were awake
    rows: Array  # (k,), each reading's step, counted from `first`
    sensors: Array  # (k,)
    stamps: Array  # (k,)
    values: Array  # (k, m), with arrivals in metres
    states: Array  # (k, n), the truth at each stamp
    blur: Array  # (k, n), a draw of its error, where it is only a fitted path

    def __len__(self) -> int:
        return len(self.truth)

    def part(self, start: int, end: int) -> Walk:
        """Return the steps from `start` up to `end`."""
        own = self.only(slice(*np.searchsorted(self.rows, [start, end])))
        steps = {name: getattr(self, name)[start:end] for name in _BY_STEP}
        return replace(own, first=self.first + start, rows=own.rows - start, **steps)

    def only(self, readings: Array | slice) -> Walk:
        """Return it with some of its readings."""
        return replace(self, **{name: getattr(self, name)[readings] for name in _BY_READING})

    def parts(self, rows: Array, longest_gap: int = 1) -> list[Walk]:
        """Return the stretches that some steps make up."""
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > longest_gap) + 1)
        return [self.part(int(own[0]), int(own[-1]) + 1) for own in runs if len(own)]

    def without_own(self, network: Network, own: Corrections) -> Walk:
        """Return it with the values that a target without figures of its own would have given."""
        if not own:
            return self
        states = np.nan_to_num(self.states)
        plain, its = (
            one.expect(states, self.sensors)[0] for one in (network, corrected(network, own))
        )
        return replace(self, values=self.values - its + plain)

    def placed(self, motion: Motion) -> Walk:
        """Return it with the readings whose position is known, and 0 for states that are not."""
        known = self.only(np.asarray(np.isfinite(self.states[:, motion.position]).all(axis=1)))
        return replace(known, states=np.nan_to_num(known.states))

    @property
    def is_known(self) -> Array:
        """Which steps have a position, (T,)."""
        return np.asarray(np.isfinite(self.truth).any(axis=1))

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


def end_to_end(walks: Sequence[Walk], gap: int, *names: str) -> list[Array]:
    """Return all readings' rows, with a gap of steps between walks, and their named columns."""
    starts = np.cumsum([0, *(len(walk) + gap for walk in walks)])
    rows = np.concatenate([w.rows + start for w, start in zip(walks, starts, strict=False)])
    return [rows, *(np.concatenate([getattr(walk, name) for walk in walks]) for name in names)]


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
            scans = nearest_scans(scenario, step, [r for r in own if r.values])
            for one in as_ranges(scenario.network, [scan[0] for scan in scans])[0]:
                if not is_no_reply(scenario.network, one):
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
    truth = _states(scenario, path, times * motion.period, most_spacing)
    whole = Walk(
        target=name,
        first=0,
        truth=truth,
        course=truth[:, motion.position],
        stops=path.stops(times * motion.period, motion.period // 2)[:, : motion.dims],
        doubts=np.broadcast_to(0.0, (len(times), motion.dims, motion.dims)),
        asked=asked,
        rows=rows,
        sensors=sensors,
        stamps=stamps,
        values=np.array(values).reshape(-1, scenario.catalogue.width),
        states=_states(scenario, path, stamps, most_spacing),
        blur=np.broadcast_to(0.0, (len(stamps), motion.size)),
    )
    stays = [whole]
    if scenario.targets:
        there = np.union1d(rows, np.flatnonzero(whole.is_known))
        stays = whole.parts(there, scenario.fusion.forget_after)
    walks = []
    for stay in stays:
        own = times[stay.first : stay.first + len(stay)]
        for start, end in pairwise([0, *np.flatnonzero(np.diff(own) > 1) + 1, len(own)]):
            walks.append(replace(stay.part(start, end), first=int(own[start])))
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


def _states(scenario: Scenario, path: Path3, stamps: Array, most_spacing: float) -> Array:
    motion = scenario.motion
    states, reach = np.full((len(stamps), motion.size), np.nan), motion.period // 2
    at = partial(path.at, most_spacing=most_spacing)
    states[:, motion.position] = at(stamps)[:, : motion.dims]
    if motion.velocity:
        travel = at(stamps + reach) - at(stamps - reach)
        states[:, motion.velocity] = travel[:, : motion.dims] * NANOSECONDS / (2 * reach)
    states[np.isnan(states[:, motion.position]).any(axis=1)] = np.nan
    return states
