"""A recording as a sensor field: it answers each command with what those sensors measured."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from math import inf
from pathlib import Path

import numpy as np

from sensorsel_ros.loop.progress import progress_bar
from sensorsel_ros.loop.source import Frame
from sensorsel_ros.messages import topics
from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.drops import Drops
from sensorsel_ros.model.errors import InputError
from sensorsel_ros.model.events import Command, Commands, Reading, Report
from sensorsel_ros.recording.bags.events import (
    BagEvents,
    Event,
    Tick,
    describe,
    find_topic,
    read_path,
)
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.formats import is_bag
from sensorsel_ros.recording.tables.readings import TableReadings
from sensorsel_ros.recording.tables.table import read_truth_table
from sensorsel_ros.recording.truth import Path3
from sensorsel_ros.scenario.scenario import Scenario

_LOG = logging.getLogger(__name__)
_REORDER = 5.0  # seconds by which a reading may be recorded late
_PAUSE = 60.0  # seconds without readings, and at least 100 steps, that are skipped in one go
_NEAR = 1e4  # metres; a longer range would lose over half a millimetre in 32 bits
_VOTERS = 15  # readings whose median stamp tells how far the stream has come


@dataclass(frozen=True)
class Excerpt:
    """Which recording to read, and which part of it."""

    path: Path
    truth: str | None = None  # a CSV file, a bag, or a topic of the recording
    namespace: str | None = None
    start: float = 0.0  # seconds from the first reading
    end: float = inf


@dataclass
class _Step:
    readings: dict[int, list[Reading]] = field(default_factory=dict)
    reports: list[Report] = field(default_factory=list)


class Recorded:
    """Streams a bag or a CSV file step by step. `truth` is whole once the steps have run out."""

    def __init__(self, scenario: Scenario, excerpt: Excerpt, *, progress: bool = False) -> None:
        self._scenario, self._excerpt = scenario, excerpt
        self.drops = Drops()
        self.commands = Commands()  # of a live run
        self.truth, self.estimates = Path3(), Path3()
        self.has_truth = self.is_live_run = self._is_table = False
        self._stack = ExitStack()
        try:
            self._steps = self._in_excerpt(self._in_order(self._open(progress)))
        except BaseException:
            self.close()
            raise
        self.step, self._now = 0, _Step()

    def close(self) -> None:
        self._stack.close()

    def next_step(self) -> int | None:
        following = next(self._steps, None)
        if following is None:
            return None
        self.step, self._now = following
        self.commands.keep(self.step, 2**62)
        return self.step

    def frame(self, active: tuple[int, ...]) -> Frame:
        readings = (one for sensor in active for one in self._now.readings.get(sensor, ()))
        return Frame([self._as_sent(one) for one in readings], self._now.reports)

    def _as_sent(self, reading: Reading) -> Reading:
        """Round a table's range as `sensor_msgs/Range` does, so that `replay` equals `analyze`.

        A plan can turn on the last digit, and the runs would then part.
        """
        if not (self._is_table and self._scenario.catalogue.is_float32[reading.sensor]):
            return reading
        (value,) = reading.values
        return (
            reading._replace(values=(float(np.float32(value)),)) if abs(value) < _NEAR else reading
        )

    def truth_at(self, stamps: Array) -> Array | None:
        """Return the true positions (T, dims), or None if the recording has no truth."""
        if not self.has_truth:
            return None
        points = self.truth.at(stamps)[:, : self._scenario.motion.dims]
        if np.isnan(points).any(axis=1).all():
            raise InputError(
                f"{self._excerpt.truth or self._excerpt.path}: the truth gives no position during "
                "the readings; check that both use one clock, and that 3-D truth has z"
            )
        return points

    def _open(self, progress: bool) -> Iterator[Event]:
        excerpt, scenario = self._excerpt, self._scenario
        is_file = excerpt.truth is not None and Path(excerpt.truth).exists()
        topic = None if is_file else excerpt.truth or scenario.truth_topic
        found = "no topics, as it is a table"
        if is_bag(excerpt.path):
            bag = self._stack.enter_context(closing(Bag(excerpt.path)))
            events = BagEvents(bag, scenario, excerpt.namespace, topic)
            self.truth, self.estimates, found = events.truth, events.estimates, describe(bag)
            self.has_truth, self.is_live_run = bool(events.truth_topic), events.is_live_run
            total, stream = events.total, events.read(self.drops, lambda n: bar.update(n))
        else:
            table, self._is_table = TableReadings(excerpt.path, scenario), True
            total, stream = table.total, table.read(lambda n: bar.update(n))
        if is_file:
            self.truth, self.has_truth = _read_truth(Path(str(excerpt.truth)), scenario), True
        elif excerpt.truth and not self.has_truth:
            raise InputError(
                f"{excerpt.truth}: neither a file nor a topic of poses in {excerpt.path}; "
                f"check --truth. The recording has {found}"
            )
        bar = self._stack.enter_context(progress_bar(total, "message", shown=progress))
        return stream

    def _in_order(self, events: Iterator[Event]) -> Iterator[tuple[int, _Step]]:
        """Sort events into steps, holding back only a few seconds of them.

        One wild stamp must not decide where the stream is, so the median of several does.
        """
        motion, total = self._scenario.motion, len(self._scenario.catalogue)
        slack = max(round(_REORDER / motion.dt), self._scenario.fusion.lag, 2)
        pause = max(round(_PAUSE / motion.dt), 100)
        waiting: dict[int, _Step] = {}
        reports: list[Report] = []
        votes: list[int] = []
        done, middle = None, None

        def release(until: int) -> Iterator[tuple[int, _Step]]:
            nonlocal done
            for step in sorted(step for step in waiting if step <= until):
                content = waiting.pop(step)
                is_apart = done is None or step - done > pause
                if is_apart and middle is not None and not _near(step, [*waiting, middle], pause):
                    self._drop(content, "stray_stamp", "a reading is stamped far from all others")
                    continue
                for empty in range(step if done is None or is_apart else done + 1, step):
                    yield empty, _Step()
                done = step
                yield step, content

        for event in events:
            if isinstance(event, Command):
                self.commands.add(event)
            elif not isinstance(event, (Reading, Tick)):
                reports.append(event)
            elif isinstance(event, Reading) and not 0 <= event.sensor < total:
                self.drops.add("unknown_id", f"there is no sensor number {event.sensor}")
            else:
                step = motion.step_of(event.stamp)
                if done is not None and step <= done:
                    if isinstance(event, Reading):
                        self.drops.add("late", "a reading is stamped long before its neighbours")
                    continue
                content = waiting.get(step) or waiting.setdefault(step, _Step())
                if isinstance(event, Reading):
                    content.readings.setdefault(event.sensor, []).append(event)
                if reports:
                    content.reports, reports = content.reports + reports, []
                votes.append(step)
                if len(votes) == _VOTERS:
                    middle, votes = sorted(votes)[_VOTERS // 2], []
                    if min(waiting) <= middle - slack:
                        yield from release(middle - slack)
        if votes and middle is None:
            middle = sorted(votes)[len(votes) // 2]
        yield from release(max(waiting, default=0))

    def _drop(self, content: _Step, cause: str, detail: str) -> None:
        for _ in range(sum(map(len, content.readings.values()))):
            self.drops.add(cause, detail)

    def _in_excerpt(self, steps: Iterator[tuple[int, _Step]]) -> Iterator[tuple[int, _Step]]:
        excerpt, first, is_empty = self._excerpt, None, True
        reports: list[Report] = []
        for step, content in steps:
            first = step if first is None else first
            seconds = round((step - first) * self._scenario.motion.dt, 9)
            if seconds < excerpt.start:
                reports += content.reports
            elif seconds < excerpt.end:
                content.reports, reports = reports + content.reports, []
                is_empty = is_empty and not content.readings
                yield step, content
            elif seconds > excerpt.end + _REORDER:  # By now the truth has caught up.
                break
        if is_empty:
            reason = self.drops.first or "check --start and --end, and that the cells hold numbers"
            raise InputError(f"{excerpt.path}: holds no usable readings; {reason}")
        if lost := sum(self.drops.counts.values()):
            _LOG.warning(
                "%s: %d messages were dropped; the first: %s", excerpt.path, lost, self.drops.first
            )


def _near(step: int, others: list[int], reach: int) -> bool:
    return any(abs(other - step) <= reach for other in others)


def _read_truth(path: Path, scenario: Scenario) -> Path3:
    if not is_bag(path):
        return read_truth_table(path)
    with closing(Bag(path)) as bag:
        topic = find_topic(bag, scenario.truth_topic, topics.TRUTH_TYPES)
        if topic is None:
            raise InputError(
                f"{path}: has no poses on {scenario.truth_topic}; set truth_topic in "
                f"{scenario.source}. Found {describe(bag)}"
            )
        return read_path(bag, topic)
