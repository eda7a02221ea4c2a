"""Play a recording as a `Source`: each step returns what the active sensors measured in it."""

import logging
from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.loop import Frame
from sensorsel_ros.messages.frames import Frames
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.model.events import Commands, OdometryReading, Reading, Report
from sensorsel_ros.recording.bags.events import BagEvents, Event
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.excerpt import Excerpt, read_truth
from sensorsel_ros.recording.formats import is_bag
from sensorsel_ros.recording.odometry import merge_odometry, read_odometry
from sensorsel_ros.recording.steps import Content, in_steps
from sensorsel_ros.recording.tables.readings import TableReadings
from sensorsel_ros.recording.tables.times import Times
from sensorsel_ros.recording.truth import Path3, Truth, TruthWanted, points_at, shown_span
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.tracking.emissions import Emissions
from sensorsel_ros.tracking.unlabelled.stamps import ScanStamps

_LOG = logging.getLogger(__name__)
_EventReader = Callable[[Callable[[int], object]], Iterator[Event]]  # takes a progress callback
_MAX_FLOAT32_RANGE = 1e4  # metres; a longer range would lose over half a millimetre in 32 bits


class Recorded:
    """Streams a bag, tables or arrays step by step. Call `next_step`, and then read that step.

    `total` is the number of messages. `descriptions` say how the files were read, `paths` holds
    each target's true path, and `truth_warnings` say why that may be unreliable.
    """

    def __init__(
        self,
        scenario: Scenario,
        excerpt: Excerpt,
        *,
        progress: bool = False,
        needs_odometry: bool = True,
    ) -> None:
        """Open a recording. Without `needs_odometry`, a separate file of odometry is not read."""
        requested = excerpt
        excerpt = excerpt.read_as(scenario.log)
        self._scenario = scenario
        self._excerpt = excerpt
        self.path = excerpt.path
        self.drops = Drops()
        self.commands = Commands()  # of a recorded live run
        self.estimates: dict[str, Path3] = {}  # of a recorded live run, by target
        self.delivered: Counter[int] = Counter()  # readings, by sensor
        self.descriptions: list[str] = []
        self.is_live_run = False
        self._is_table = bool(excerpt.array_readings) or not is_bag(excerpt.path)
        self._is_single = scenario.targets is None
        self._stack = ExitStack()
        try:
            self.total, read = self._open()
            self.paths = self._truth.paths_of(scenario.targets) if self._truth else {}
            odometry = self._read_separate_odometry() if needs_odometry else []
            bar = self._stack.enter_context(Progress(self.total, "message", shown=progress))
        except BaseException as error:
            self.close()
            is_input_error = isinstance(error, InputError)
            if is_input_error and replace(excerpt, skip=requested.skip) != requested:
                error.args = (f"{error}. It was read as `log` in {scenario.source} says",)
            raise
        self.has_truth = self._truth is not None
        self.truth_warnings: list[str] = []
        if self._truth:
            self.descriptions.append(f"{self._truth.source}: {self._truth.description}.")
            self.truth_warnings = self._truth.truth_warnings(scenario.network.frame)
        events = read(bar.update)
        if odometry:
            # The separate odometry replaces any in the recording.
            events = (event for event in events if not isinstance(event, OdometryReading))
            events = merge_odometry(events, odometry)
        if scenario.catalogue.speed:  # of the signal, so some sensors measure times of arrival
            events = _grouped_by_emission(scenario, events)
        if scenario.targets and scenario.targets.is_unlabelled:
            events = _grouped_by_scan(scenario, events)
        steps = in_steps(scenario, events, self.drops, self.commands)
        self._steps = self._in_excerpt(steps)
        self.step = 0
        self._content = Content()

    def close(self) -> None:
        self._stack.close()

    def next_step(self) -> int | None:
        """Advance to the next step and return its number, or None at the end."""
        following = next(self._steps, None)
        if following is None:
            return None
        self.step, self._content = following
        self.commands.keep(self.step, 2**62)  # Forget only the past.
        for sensor, readings in self._content.readings.items():
            self.delivered[sensor] += len(readings)
        return self.step

    @property
    def heard(self) -> tuple[int, ...]:
        """The sensors that have readings in this step."""
        return tuple(self._content.readings)

    @property
    def reports(self) -> list[Report]:
        """The reports in this step."""
        return self._content.reports

    def readings_of(self, sensor: int) -> list[Reading]:
        """Return a sensor's readings in this step."""
        readings = self._content.readings.get(sensor, [])
        is_rounded = self._is_table and self._is_single
        if is_rounded and readings and self._scenario.catalogue.is_float32[sensor]:
            return _rounded_to_float32(readings)
        return readings

    def frame(self, active: tuple[int, ...]) -> Frame:
        """Return this step's readings of the active sensors, and all its reports."""
        readings = [reading for sensor in active for reading in self.readings_of(sensor)]
        return Frame(readings, self.reports)

    def truth_at(self, stamps: Array) -> Points | None:
        """Return the true positions at stamps (T,) in nanoseconds, or None if there is no truth."""
        if self._truth is None:
            return None
        points = points_at(self.paths, stamps, self._scenario.motion.dims)
        if self._is_single:  # A single target never leaves, so a gap in its path means unknown.
            points = replace(points, known=np.isin(np.arange(len(stamps)), points.steps))
        if not len(points.steps):
            span = self._truth.span
            raise InputError(
                f"{self._truth.source}: the truth gives no position during the readings; check "
                f"that both use one clock, and that 3-D truth has z. The readings cover "
                f"{shown_span(stamps.min(), stamps.max())}, and the truth "
                f"{shown_span(*span) if span else 'nothing'}"
            )
        return points

    def _read_separate_odometry(self) -> list[OdometryReading]:
        if not self._excerpt.has_odometry:
            return []
        odometry, source = read_odometry(self._scenario, self._excerpt)
        span = shown_span(odometry[0].stamp, odometry[-1].stamp)
        self.descriptions.append(f"{source}: {len(odometry)} poses of odometry, over {span}.")
        return odometry

    def _read_truth(self, bag: Bag | None, namespace: str = "") -> None:
        scenario = self._scenario
        wanted = TruthWanted(
            topic=scenario.truth_topic,
            body=scenario.truth_frame,
            frame=scenario.network.frame,
            dt=scenario.motion.dt,
            has_several_targets=not self._is_single,
            origin=scenario.origin,
            sensor_frames=frozenset(Frames(scenario, self.drops).named if bag else ()),
        )
        self._truth = read_truth(self._excerpt, wanted, bag, namespace)

    def _open(self) -> tuple[int, _EventReader]:
        """Read the truth, and return the number of messages and how to stream them."""
        if arrays := self._excerpt.array_readings:
            readings = arrays.read(self._scenario, self.drops)
            self._read_truth(None)
            return len(readings), lambda _: iter(readings)
        return self._open_tables() if self._is_table else self._open_bag()

    def _open_bag(self) -> tuple[int, _EventReader]:
        excerpt = self._excerpt
        if excerpt.hints:
            raise InputError(
                f"{excerpt.path}: is a bag, and --columns, --where and --line are for tables; "
                "name a type's fields under messages in the scenario"
            )
        bag = self._stack.enter_context(closing(Bag(excerpt.path)))
        events = BagEvents(bag, self._scenario, excerpt.namespace)
        self.estimates = events.estimates
        self.is_live_run = events.is_live_run
        self._read_truth(bag, events.namespace)
        _warn_of_date_order(self._truth.times if self._truth else None, excerpt.truth)
        return events.total, partial(events.read, self.drops)

    def _open_tables(self) -> tuple[int, _EventReader]:
        table = TableReadings(self._excerpt.tables, self._scenario, self._excerpt.hints)
        self.descriptions += table.descriptions
        self._read_truth(None)
        times = table.timelines[0].times
        frames = Frames(self._scenario, self.drops)
        overlaps_truth = self._truth and table.total and self._align_dates(table, self._truth)
        if not overlaps_truth:
            _warn_of_date_order(times, self._excerpt.path)

        def read(advance: Callable[[int], object]) -> Iterator[Event]:
            for reading in table.read(advance):
                if reading.frame:
                    yield from frames.place(reading)
                else:
                    yield reading

        return table.total, read

    def _align_dates(self, table: TableReadings, truth: Truth) -> bool:
        """Shift the readings or the truth so that they overlap, if an ambiguous date allows it.

        A date is ambiguous if it is missing, or if day and month could be swapped. Returns whether
        the two overlap afterwards.
        """
        first, last = np.quantile(table.stamps, [0, 1])
        truth_first, truth_last = truth.span or (0, -1)
        # From the middle of the readings to the middle of the truth, in nanoseconds.
        offset = int(truth_first - np.median(table.stamps)) + (truth_last - truth_first) // 2
        best_for_table = table.timelines[0].times.nearest_allowed_shift(offset)
        best_for_truth = truth.times.nearest_allowed_shift(-offset) if truth.times else 0
        for table_shift, truth_shift in ((0, 0), (best_for_table, 0), (0, best_for_truth)):
            starts_before_end = first + table_shift <= truth_last + truth_shift
            ends_after_start = truth_first + truth_shift <= last + table_shift
            if starts_before_end and ends_after_start:
                table.stamps += table_shift
                truth.shift(truth_shift)
                if table_shift or truth_shift:
                    self.descriptions.append(
                        "An ambiguous date was chosen so that the files overlap."
                    )
                return True
        return False

    def _in_excerpt(self, steps: Iterator[tuple[int, Content]]) -> Iterator[tuple[int, Content]]:
        """Yield the steps from the excerpt's start to its end, and then report any problems."""
        excerpt = self._excerpt
        first_step = None
        is_empty = True
        lacks_odometry = bool(self._scenario.robots)
        earlier_reports: list[Report] = []  # They still hold, so the first step gets them.
        for step, content in steps:
            if first_step is None:
                first_step = step
            seconds = round((step - first_step) * self._scenario.motion.dt, 9)
            if seconds < excerpt.start:
                earlier_reports += [
                    report for report in content.reports if not isinstance(report, OdometryReading)
                ]
            elif seconds < excerpt.end:
                content.reports = earlier_reports + content.reports
                earlier_reports = []
                is_empty = is_empty and not content.readings
                if lacks_odometry:
                    lacks_odometry = not any(
                        isinstance(report, OdometryReading) for report in content.reports
                    )
                yield step, content
            else:
                break
        self._report_problems(is_empty=is_empty, lacks_odometry=lacks_odometry)

    def _report_problems(self, *, is_empty: bool, lacks_odometry: bool) -> None:
        """Raise InputError if the recording was unusable, and warn of what was dropped."""
        excerpt = self._excerpt
        if is_empty:
            reason = self.drops.first or "check --start and --end, and that the cells hold numbers"
            raise InputError(f"{excerpt.path}: holds no usable readings; {reason}")
        if lacks_odometry and excerpt.has_odometry:
            raise InputError(
                f"{excerpt.path}: the odometry covers none of its readings; check that both use "
                "one clock"
            )
        if lacks_odometry:
            _LOG.warning(
                "%s: holds no odometry, so the motion model stands in; give --odometry, or check "
                "the topic in %s",
                excerpt.path,
                self._scenario.source,
            )
        for warning in self.drops.warnings.values():
            _LOG.warning("%s: %s", excerpt.path, warning)
        if lost := sum(self.drops.counts.values()):
            _LOG.warning(
                "%s: %d messages were dropped; the first: %s", excerpt.path, lost, self.drops.first
            )


def _rounded_to_float32(readings: list[Reading]) -> list[Reading]:
    """Round a table's ranges as `sensor_msgs/Range` does, so that `replay` equals `analyze`.

    A plan can depend on the last digit, and the two runs would then diverge.
    """
    rounded = array("f", [reading.values[0] for reading in readings])
    result = []
    for reading, value in zip(readings, rounded, strict=True):
        if abs(reading.values[0]) < _MAX_FLOAT32_RANGE:
            reading = Reading(reading.sensor, reading.stamp, (value,), *reading[3:])
        result.append(reading)
    return result


def _grouped_by_emission(scenario: Scenario, events: Iterator[Event]) -> Iterator[Event]:
    """Restamp times of arrival, so that all those of one emission fall into the same step."""
    emissions_of = lru_cache(MAX_TARGETS)(lambda _: Emissions())
    for event in events:
        if isinstance(event, Reading):
            yield from emissions_of(event.target).stamped(scenario.network, event)
        else:
            yield event


def _grouped_by_scan(scenario: Scenario, events: Iterator[Event]) -> Iterator[Event]:
    """Restamp detections, so that all those of one scan fall into the same step."""
    stamps = ScanStamps()
    for event in events:
        yield stamps.stamped(scenario.network, event) if isinstance(event, Reading) else event


def _warn_of_date_order(times: Times | None, source: object) -> None:
    if times and times.ambiguous_date:
        _LOG.warning(
            "%s: %r was read month first; to be sure, give the order as the unit: time=1[dmy]",
            source,
            times.ambiguous_date,
        )
