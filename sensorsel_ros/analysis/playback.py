"""A recording's steps, to be played as often as an analysis needs: all of them, or stretches."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

from sensorsel_ros.analysis.polling import Link, polling_of
from sensorsel_ros.model.events import Command, NoiseReport, PoseReport, Reading, Report, one_step
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario

FIRST_STEPS = 100  # that are read ahead, to see how the log was polled

_STRETCH = 250  # steps
_LEAD_IN = 15  # of a stretch's steps, which playing.py runs with all on to find the tracks again
_MOST_STRETCHES = 16  # With half as many, errors are still known to a few percent.
_MOST_READINGS = 400_000  # or about 100 MB, above which fewer stretches are kept
_FEWEST_STRETCHES = 4  # however many readings they hold
_TARGET = Reading._fields.index("target")


class Step(NamedTuple):
    """What a recording holds for one step."""

    number: int
    readings: Mapping[int, Sequence[tuple[Any, ...]]]  # by sensor; each is a `Reading`'s fields
    reports: list[Report]
    commanded: Command  # by the selector of a live run; without one, nothing
    is_scored: bool = True  # False in a stretch's lead-in

    @property
    def links(self) -> set[Link]:
        return {(sensor, one[_TARGET]) for sensor, own in self.readings.items() for one in own}


class Sample(NamedTuple):
    """The part of a long recording that stands for it."""

    stretches: int
    steps: int  # that are scored
    total: int  # steps of the whole


class Playback:
    """A long recording is read again for each playing, unless stretches may stand for it."""

    def __init__(
        self, scenario: Scenario, excerpt: Excerpt, source: Recorded, *, may_sample: bool
    ) -> None:
        """`source` has the excerpt open, and must stay so until the first playing is over."""
        self._scenario = scenario
        self._excerpt = excerpt
        self.has_truth = source.has_truth
        self.messages = source.total  # their number
        self.sample: Sample | None = None

        steps = _steps_of(source)
        first = list(islice(steps, FIRST_STEPS))
        self.is_short = len(first) < FIRST_STEPS
        self.polling = None if source.is_live_run else polling_of([step.links for step in first])
        self._unread: Iterator[Step] | None = chain(first, steps)
        self._kept = first if self.is_short else None
        if may_sample and not self.is_short:
            self._kept, self.sample = _sampled(chain(first, steps))

    def steps(self) -> Iterator[Step]:
        unread, self._unread = self._unread, None
        if self._kept is not None:
            yield from self._kept
        elif unread is not None:
            yield from unread
        else:
            with closing(Recorded(self._scenario, self._excerpt, progress=True)) as source:
                yield from _steps_of(source)


def _steps_of(source: Recorded) -> Iterator[Step]:
    while (step := source.next_step()) is not None:
        readings = {sensor: source.readings_of(sensor) for sensor in source.heard}
        command = one_step(step, source.commands.at(step) or (), source.commands.slots_at(step))
        yield Step(step, readings, source.reports, command)


class _Stretch(NamedTuple):
    steps: list[Step]
    readings: int
    earlier_reports: list[Report]  # the last of each sensor's pose and noise before it


def _sampled(steps: Iterator[Step]) -> tuple[list[Step], Sample | None]:
    """Return all steps if they are few, and else stretches that are spread evenly over them.

    The length is not known beforehand. So whenever there are too many, every other one is dropped.
    """
    kept: dict[int, _Stretch] = {}  # by their place among all
    latest: dict[tuple[Any, ...], Report] = {}
    stride = 1
    total = 0
    for place, part in enumerate(iter(lambda: list(islice(steps, _STRETCH)), [])):
        total += len(part)
        if place % stride == 0:
            readings = sum(len(own) for step in part for own in step.readings.values())
            kept[place] = _Stretch(part, readings, list(latest.values()))
        for report in (report for step in part for report in step.reports):
            if isinstance(report, PoseReport):
                # Of a sensor or a jammer. Stamped 0, it holds from a later stretch's first step.
                latest[report.index, report.is_source] = replace(report, stamp=0)
            elif isinstance(report, NoiseReport):
                latest[(report.sensor,)] = report
        is_heavy = sum(one.readings for one in kept.values()) > _MOST_READINGS
        if len(kept) > _MOST_STRETCHES or (is_heavy and len(kept) >= 2 * _FEWEST_STRETCHES):
            stride *= 2
            kept = {number: one for number, one in kept.items() if number % stride == 0}

    if stride == 1:
        return [step for stretch in kept.values() for step in stretch.steps], None
    first, *later = (stretch for stretch in kept.values() if len(stretch.steps) > _LEAD_IN)
    played = [*first.steps, *(step for stretch in later for step in _led_in(stretch))]
    return played, Sample(1 + len(later), sum(step.is_scored for step in played), total)


def _led_in(stretch: _Stretch) -> list[Step]:
    lead_in = [step._replace(is_scored=False) for step in stretch.steps[:_LEAD_IN]]
    lead_in[0] = lead_in[0]._replace(reports=stretch.earlier_reports + lead_in[0].reports)
    return lead_in + stretch.steps[_LEAD_IN:]
