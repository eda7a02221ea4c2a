"""A recording as a sensor field: it answers each command with what those sensors measured."""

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
from sensorsel_ros.recording.odometry import among, read_odometry
from sensorsel_ros.recording.steps import Content, in_steps
from sensorsel_ros.recording.tables.readings import TableReadings
from sensorsel_ros.recording.tables.times import Times
from sensorsel_ros.recording.truth import Path3, Truth, TruthWanted, points_at, shown_span
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.tracking.emissions import Emissions
from sensorsel_ros.tracking.unlabelled.stamps import ScanStamps

_LOG = logging.getLogger(__name__)
_Read = Callable[[Callable[[int], object]], Iterator[Event]]  # Its argument is told of progress.
_NEAR = 1e4  # metres; a longer range would lose over half a millimetre in 32 bits


class Recorded:
    """Streams a bag or a table step by step.

    `total` counts its messages. `descriptions` say how the files were read, and `truth_warnings`
    what is amiss with the truth.
    """

    def __init__(
        self,
        scenario: Scenario,
        excerpt: Excerpt,
        *,
        progress: bool = False,
        needs_odometry: bool = True,
    ) -> None:
        """Unless it `needs_odometry`, any that was given beside the recording is left unread."""
        given, excerpt = excerpt, excerpt.read_as(scenario.log)
        self._scenario, self._excerpt, self.path = scenario, excerpt, excerpt.path
        self.drops = Drops()
        self.commands, self.estimates = Commands(), dict[str, Path3]()  # of a live run
        self.delivered: Counter[int] = Counter()  # readings, by sensor
        self.descriptions: list[str] = []
        self.is_live_run = False
        self._is_table = bool(excerpt.array_readings) or not is_bag(excerpt.path)
        self._is_single = scenario.targets is None
        self._stack = ExitStack()
        try:
            self.total, read = self._open()
            self.paths = self._truth.paths_of(scenario.targets) if self._truth else {}
            odometry = self._given_odometry() if needs_odometry else []
            bar = self._stack.enter_context(Progress(self.total, "message", shown=progress))
        except BaseException as error:
            self.close()
            if isinstance(error, InputError) and replace(excerpt, skip=given.skip) != given:
                error.args = (f"{error}. It was read as `log` in {scenario.source} says",)
            raise
        self.has_truth, self.truth_warnings = self._truth is not None, []
        if self._truth:
            self.descriptions.append(f"{self._truth.source}: {self._truth.description}.")
            self.truth_warnings = self._truth.truth_warnings(scenario.network.frame)
        events = read(bar.update)
        if odometry:
            events = among((e for e in events if not isinstance(e, OdometryReading)), odometry)
        events = _by_emission(scenario, events) if scenario.catalogue.speed else events
        if scenario.targets and scenario.targets.is_unlabelled:
            events = _by_scan(scenario, events)
        steps = in_steps(scenario, events, self.drops, self.commands)
        self._steps, self.step, self._now = self._in_excerpt(steps), 0, Content()

    def close(self) -> None:
        self._stack.close()

    def next_step(self) -> int | None:
        following = next(self._steps, None)
        if following is None:
            return None
        self.step, self._now = following
        self.commands.keep(self.step, 2**62)
        self.delivered.update({sensor: len(own) for sensor, own in self._now.readings.items()})
        return self.step

    @property
    def heard(self) -> tuple[int, ...]:
        """The sensors that have readings in this step."""
        return tuple(self._now.readings)

    @property
    def reports(self) -> list[Report]:
        """Those of this step."""
        return self._now.reports

    def readings_of(self, sensor: int) -> list[Reading]:
        """Return a sensor's readings in this step."""
        readings = self._now.readings.get(sensor, [])
        is_rounded = self._is_table and self._is_single
        if is_rounded and readings and self._scenario.catalogue.is_float32[sensor]:
            return _as_sent(readings)
        return readings

    def frame(self, active: tuple[int, ...]) -> Frame:
        return Frame([one for sensor in active for one in self.readings_of(sensor)], self.reports)

    def truth_at(self, stamps: Array) -> Points | None:
        """Return the true positions, or None if the recording has no truth."""
        if self._truth is None:
            return None
        points = points_at(self.paths, stamps, self._scenario.motion.dims)
        if self._is_single:  # It never leaves, so a gap in its path is no sign of an empty site.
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

    def _given_odometry(self) -> list[OdometryReading]:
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
            is_of_several=not self._is_single,
            origin=scenario.origin,
            sensor_frames=frozenset(Frames(scenario, self.drops).named if bag else ()),
        )
        self._truth = read_truth(self._excerpt, wanted, bag, namespace)

    def _open(self) -> tuple[int, _Read]:
        """Read the truth, and return the number of messages and how to stream them."""
        if arrays := self._excerpt.array_readings:
            readings = arrays.read(self._scenario, self.drops)
            self._read_truth(None)
            return len(readings), lambda _: iter(readings)
        return self._open_tables() if self._is_table else self._open_bag()

    def _open_bag(self) -> tuple[int, _Read]:
        excerpt = self._excerpt
        if excerpt.hints:
            raise InputError(
                f"{excerpt.path}: is a bag, and --columns, --where and --line are for tables; "
                "name a type's fields under messages in the scenario"
            )
        bag = self._stack.enter_context(closing(Bag(excerpt.path)))
        events = BagEvents(bag, self._scenario, excerpt.namespace)
        self.estimates, self.is_live_run = events.estimates, events.is_live_run
        self._read_truth(bag, events.namespace)
        _warn_of_order(self._truth.times if self._truth else None, excerpt.truth)
        return events.total, partial(events.read, self.drops)

    def _open_tables(self) -> tuple[int, _Read]:
        table = TableReadings(self._excerpt.tables, self._scenario, self._excerpt.hints)
        self.descriptions += table.descriptions
        self._read_truth(None)
        times, frames = table.timelines[0].times, Frames(self._scenario, self.drops)
        if not (self._truth and table.total and self._lined_up(table, self._truth)):
            _warn_of_order(times, self._excerpt.path)

        def read(advance: Callable[[int], object]) -> Iterator[Event]:
            for reading in table.read(advance):
                yield from frames.place(reading) if reading.frame else [reading]

        return table.total, read

    def _lined_up(self, table: TableReadings, truth: Truth) -> bool:
        """Settle a missing date, or the order of day and month, by the other file's times.

        Returns whether the two then overlap.
        """
        (first, last), span = np.quantile(table.stamps, [0, 1]), truth.span or (0, -1)
        apart = int(span[0] - np.median(table.stamps)) + (span[1] - span[0]) // 2
        own = table.timelines[0].times.open_shift(apart)
        theirs = truth.times.open_shift(-apart) if truth.times else 0
        for mine, other in ((0, 0), (own, 0), (0, theirs)):
            if first + mine <= span[1] + other and span[0] + other <= last + mine:
                table.stamps += mine
                truth.shift(other)
                if mine or other:
                    self.descriptions.append("An open date was settled so that the files overlap.")
                return True
        return False

    def _in_excerpt(self, steps: Iterator[tuple[int, Content]]) -> Iterator[tuple[int, Content]]:
        excerpt, first, is_empty = self._excerpt, None, True
        reports: list[Report] = []
        lacks_odometry = bool(self._scenario.robots)
        for step, content in steps:
            first = step if first is None else first
            seconds = round((step - first) * self._scenario.motion.dt, 9)
            if seconds < excerpt.start:
                reports += [r for r in content.reports if not isinstance(r, OdometryReading)]
            elif seconds < excerpt.end:
                content.reports, reports = reports + content.reports, []
                is_empty = is_empty and not content.readings
                if lacks_odometry:
                    lacks_odometry = not any(
                        isinstance(r, OdometryReading) for r in content.reports
                    )
                yield step, content
            else:
                break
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
                *(excerpt.path, self._scenario.source),
            )
        for warning in self.drops.warnings.values():
            _LOG.warning("%s: %s", excerpt.path, warning)
        if lost := sum(self.drops.counts.values()):
            _LOG.warning(
                "%s: %d messages were dropped; the first: %s", excerpt.path, lost, self.drops.first
            )


def _as_sent(readings: list[Reading]) -> list[Reading]:
    """Round a table's ranges as `sensor_msgs/Range` does, so that `replay` equals `analyze`.

    A plan can turn on the last digit, and the runs would then part.
    """
    rounded = array("f", [one.values[0] for one in readings])
    return [
        Reading(one.sensor, one.stamp, (value,), *one[3:]) if abs(one.values[0]) < _NEAR else one
        for one, value in zip(readings, rounded, strict=True)
    ]


def _by_emission(scenario: Scenario, events: Iterator[Event]) -> Iterator[Event]:
    """Keep each emission's readings together, before they are sorted into steps."""
    of_target = lru_cache(MAX_TARGETS)(lambda _: Emissions())
    for event in events:
        if isinstance(event, Reading):
            yield from of_target(event.target).stamped(scenario.network, event)
        else:
            yield event


def _by_scan(scenario: Scenario, events: Iterator[Event]) -> Iterator[Event]:
    """Keep each scan's detections together likewise."""
    stamps = ScanStamps()
    for event in events:
        yield stamps.stamped(scenario.network, event) if isinstance(event, Reading) else event


def _warn_of_order(times: Times | None, source: object) -> None:
    if times and times.doubt:
        _LOG.warning(
            "%s: %r was read month first; to be sure, give the order as the unit: time=1[dmy]",
            *(source, times.doubt),
        )
