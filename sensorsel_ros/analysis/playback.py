"""A recording's steps, to be played as often as an analysis needs: all, or sampled segments."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

from sensorsel_ros.analysis.polling import Link, detect_polling
from sensorsel_ros.model.events import Command, NoiseReport, PoseReport, Reading, Report, one_step
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario

_READ_AHEAD_STEPS = 100  # to see whether the log was polled; a shorter log is kept in memory

_SEGMENT_STEPS = 250  # long beside the lead-in, so that few steps go unscored
_LEAD_IN_STEPS = 15  # at a segment's start, played with all sensors on to find the tracks again
_MAX_SEGMENTS = 16  # With half as many, errors are still known to a few percent.
_MAX_READINGS = 400_000  # about 100 MB, above which fewer segments are kept
_MIN_SEGMENTS = 4  # however many readings they hold
_TARGET_FIELD = Reading._fields.index("target")


class Step(NamedTuple):
    """What a recording holds for one step."""

    number: int
    readings: Mapping[int, Sequence[tuple[Any, ...]]]  # by sensor; each is a `Reading`'s fields
    reports: list[Report]
    commanded: Command  # by the selector of a live run; empty in any other recording
    is_scored: bool = True  # False in a segment's lead-in

    @property
    def links(self) -> set[Link]:
        """The pairs of a sensor and a target that have a reading."""
        return {
            (sensor, reading[_TARGET_FIELD])
            for sensor, readings in self.readings.items()
            for reading in readings
        }


class Sample(NamedTuple):
    """How much of a long recording is played. The fields are keys of `analyze --json`."""

    stretches: int  # the number of segments
    steps: int  # that are scored
    total: int  # steps of the whole recording


class Playback:
    """Gives a recording's steps, any number of times.

    A short recording stays in memory, and with `may_sample` so does the sample of a long one.
    Otherwise the files are read again for each pass.
    """

    def __init__(
        self, scenario: Scenario, excerpt: Excerpt, source: Recorded, *, may_sample: bool
    ) -> None:
        """`source` has the excerpt open, and must stay open until the first pass is over."""
        self._scenario = scenario
        self._excerpt = excerpt
        self.has_truth = source.has_truth
        self.message_count = source.total
        self.sample: Sample | None = None

        steps = _read_steps(source)
        first_steps = list(islice(steps, _READ_AHEAD_STEPS))
        self.is_short = len(first_steps) < _READ_AHEAD_STEPS
        self.polling = None
        if not source.is_live_run:
            self.polling = detect_polling([step.links for step in first_steps])
        self._first_pass: Iterator[Step] | None = chain(first_steps, steps)
        self._in_memory: list[Step] | None = None
        if self.is_short:
            self._in_memory = first_steps
        elif may_sample:
            self._in_memory, self.sample = _sample_segments(chain(first_steps, steps))

    def steps(self) -> Iterator[Step]:
        first_pass = self._first_pass
        self._first_pass = None
        if self._in_memory is not None:
            yield from self._in_memory
        elif first_pass is not None:
            yield from first_pass
        else:
            with closing(Recorded(self._scenario, self._excerpt, progress=True)) as source:
                yield from _read_steps(source)


def _read_steps(source: Recorded) -> Iterator[Step]:
    while (step := source.next_step()) is not None:
        readings = {sensor: source.readings_of(sensor) for sensor in source.heard}
        command = one_step(step, source.commands.at(step) or (), source.commands.slots_at(step))
        yield Step(step, readings, source.reports, command)


class _Segment(NamedTuple):
    steps: list[Step]
    reading_count: int
    earlier_reports: list[Report]  # the last of each sensor's pose and noise before the segment


def _sample_segments(steps: Iterator[Step]) -> tuple[list[Step], Sample | None]:
    """Return evenly spread segments of the steps, or all of them and None if they are few.

    The length is not known beforehand. So whenever too many segments are held, every other one is
    dropped.
    """
    kept: dict[int, _Segment] = {}  # by their index among all segments
    latest_reports: dict[tuple[Any, ...], Report] = {}
    stride = 1
    total_steps = 0
    index = 0
    while batch := list(islice(steps, _SEGMENT_STEPS)):
        total_steps += len(batch)
        if index % stride == 0:
            count = sum(len(readings) for step in batch for readings in step.readings.values())
            kept[index] = _Segment(batch, count, list(latest_reports.values()))
        _update_latest_reports(latest_reports, batch)
        index += 1

        is_too_large = sum(segment.reading_count for segment in kept.values()) > _MAX_READINGS
        if len(kept) > _MAX_SEGMENTS or (is_too_large and len(kept) >= 2 * _MIN_SEGMENTS):
            stride *= 2
            kept = {number: segment for number, segment in kept.items() if number % stride == 0}

    if stride == 1:
        return [step for segment in kept.values() for step in segment.steps], None
    first, *later = (segment for segment in kept.values() if len(segment.steps) > _LEAD_IN_STEPS)
    played = list(first.steps)
    for segment in later:
        played += _with_lead_in(segment)
    scored_steps = sum(step.is_scored for step in played)
    return played, Sample(1 + len(later), scored_steps, total_steps)


def _update_latest_reports(latest: dict[tuple[Any, ...], Report], steps: list[Step]) -> None:
    """Keep the last pose of each sensor and jammer, and the last noise of each sensor."""
    for step in steps:
        for report in step.reports:
            if isinstance(report, PoseReport):
                # Stamped 0, it holds from a later segment's first step.
                latest[report.index, report.is_source] = replace(report, stamp=0)
            elif isinstance(report, NoiseReport):
                latest[(report.sensor,)] = report


def _with_lead_in(segment: _Segment) -> list[Step]:
    """Return a segment's steps, of which the first are unscored and bring the earlier reports."""
    lead_in = [step._replace(is_scored=False) for step in segment.steps[:_LEAD_IN_STEPS]]
    lead_in[0] = lead_in[0]._replace(reports=segment.earlier_reports + lead_in[0].reports)
    return lead_in + segment.steps[_LEAD_IN_STEPS:]
