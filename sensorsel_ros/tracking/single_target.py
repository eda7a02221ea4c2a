"""The tracker: checks readings, sorts them into steps, and does a step again if one comes late.

Such out-of-sequence measurements are fused exactly, by running the last steps' filter again.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.track import Track, prior_track
from sensorsel_ros.fitting.learner import learner_for
from sensorsel_ros.fitting.window import Window
from sensorsel_ros.model.corrections import TargetView
from sensorsel_ros.model.events import Commands, Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.activations import Owed, claimed
from sensorsel_ros.tracking.base import BaseTracker, step_for
from sensorsel_ros.tracking.emissions import Emissions, as_ranges
from sensorsel_ros.tracking.estimate import SINGLE, Estimate, TargetEstimate
from sensorsel_ros.tracking.in_view import Sensors, in_view
from sensorsel_ros.tracking.readings import OUT_OF_RANGE, check_reading
from sensorsel_ros.tracking.refusals import REFUSALS, refusals
from sensorsel_ros.tracking.step import (
    Step,
    StepInput,
    after_update,
    first_step,
    next_steps,
    where_measured,
)


class OpenStep(NamedTuple):
    """A step whose readings are chosen, and which waits for the filter."""

    inputs: StepInput
    given: Network  # without what has been learnt
    commanded: Sensors | None  # None if no command covers the step, so that all are awake
    answered: list[int]  # the sensors whose readings count
    slow: list[int]  # those of them that answer an earlier step's command
    owed: Owed
    old: Step | None  # its earlier version, if it is done again for a late reading


class Tracker(BaseTracker):
    """Turns readings that arrive in any order into one estimate per step.

    The prior is the estimate one step before the first reading; until that comes, it coasts.
    With `run`, whose caller knows the steps, it is the estimate before the first step.
    One of several targets has a `name`, and shares the sensors: those that look elsewhere do not
    make it lost.
    """

    def __init__(
        self, scenario: Scenario, step: int = 0, drops: Drops | None = None, *, name: str = SINGLE
    ) -> None:
        scenario = scenario.as_tracked()
        self._target = name
        self._view = TargetView(name, scenario.corrections, scenario.motion)
        self.learner = None if name else learner_for(scenario)
        super().__init__(scenario, step, drops)

    def restart(self, step: int) -> None:
        super().restart(step)
        self._records = deque([self._prior(step)], maxlen=self._scenario.fusion.lag + 1)
        self._readings: dict[int, dict[int, Reading]] = {}
        self._redo_from: int | None = None
        self._to_repeat: list[Step] = []  # closed steps that are being done again, the latest first
        self._late: set[int] = set()
        self._alive: set[int] = set()  # sensors that have said that they see no target
        self._window = Window(self._target)
        self._hidden, self._emissions = 0.0, Emissions()

    @property
    def track(self) -> Track:
        """The track at the last closed step."""
        return self._records[-1].fused.track

    @property
    def last_steps(self) -> dict[str, Step]:
        """The last closed step, under the target's name."""
        return {SINGLE: self._records[-1]}

    @property
    def _oldest(self) -> int:
        """The first step that can still be done again."""
        return self.step - len(self._records) + 2

    def obey(self, commands: Commands) -> None:
        """Follow the commands that the tracker of all targets keeps."""
        self._commands = commands

    def redo(self, step: int) -> None:
        if self._oldest <= step <= self.step:
            self._redo_from = step if self._redo_from is None else min(step, self._redo_from)

    def add(self, reading: Reading) -> None:
        """Keep a reading for its step if it is sound and the nearest in time from its sensor."""
        is_timed = self.network.catalogue.speed
        for one in self._emissions.stamped(self.network, reading) if is_timed else [reading]:
            self._add(one)

    def _add(self, reading: Reading) -> None:
        sensor = self._receive(reading)
        try:
            check_reading(self.network, reading)
            step = step_for(self._scenario, reading, self.step, oldest=self._oldest)
            is_kept = self._keep(step, reading)
        except RejectedError as error:
            self.drops.add(error.cause, str(error), sensor)
            if error.cause == OUT_OF_RANGE:
                self._alive.add(reading.sensor)
            return
        if is_kept and step <= self.step and self._was_awaited(step, reading.sensor):
            self.redo(step)

    def _keep(self, step: int, reading: Reading) -> bool:
        """File a reading under a step, unless its sensor has a nearer one there."""
        readings, time = self._readings.setdefault(step, {}), step * self._period
        if other := readings.get(reading.sensor):
            if other.stamp == reading.stamp:
                name = self._name(reading.sensor)
                raise RejectedError("duplicate", f"{name} sent a reading twice")
            if (abs(other.stamp - time), other.stamp) < (abs(reading.stamp - time), reading.stamp):
                return False
        readings[reading.sensor] = reading
        return True

    def _was_awaited(self, step: int, sensor: int) -> bool:
        active, before = self._commands.at(step), self._records[step - self.step - 2]
        return active is None or sensor in active or any(sensor in one for _, one in before.owed)

    def next_is_complete(self) -> bool:
        """Tell whether every awake sensor has given its best reading for the next step."""
        step = self.step + 1
        readings, awake = self._readings.get(step, {}), self._awaited()
        if not 0 < len(awake) <= len(readings):
            return False
        return all(s in readings and readings[s].stamp >= step * self._period for s in awake)

    def anchor(self) -> None:
        if not self._is_anchored:
            self._is_anchored, self._records[-1] = True, self._prior(self.step)

    def skip_to(self, step: int) -> None:
        if step <= self.step:
            return
        network = self._view.given(self.network)
        (record,) = next_steps([StepInput(self._scenario, self._records[-1], step, network)])
        self._records.clear()
        self._records.append(record._replace(unanswered=record.quiet))
        self.step, self._redo_from = step, None

    def _name(self, sensor: int) -> str:
        return self.network.catalogue.ids[sensor]

    def _prior(self, step: int) -> Step:
        return first_step(self.network, prior_track(self._scenario, step * self._period))

    def _close(self) -> Estimate:
        ((estimate,),) = close_steps([self], self.step + 1)
        self._forget_old_commands()
        return Estimate.of_single(estimate, self.learnt)

    def open_step(self) -> OpenStep:
        """Begin the next step, or first any closed one that has had a new reading or command."""
        if self._redo_from is not None:
            self._to_repeat = [self._records.pop() for _ in range(self._redo_from, self.step + 1)]
            self._redo_from = None
        if self._to_repeat:
            old = self._to_repeat.pop()
            return self._opened(self.step - len(self._to_repeat), old.given, old)
        self.step += 1
        return self._opened(self.step, self._view.given(self.network), None)

    def _opened(self, step: int, network: Network, old: Step | None) -> OpenStep:
        arrived = self._readings.get(step, {})
        commanded = self._commands.at(step)
        patience = max(self._scenario.fusion.lag, 1)
        answered, slow, owed = claimed(self._records[-1].owed, step, commanded, arrived, patience)
        if arrived and old is None:
            self._count_arrivals(arrived.keys(), answered)
        if answered and not self._is_anchored:
            self._is_anchored = True
            self._records[-1] = self._prior(step - 1)

        readings = [arrived[sensor] for sensor in answered]
        given = where_measured(network, readings)
        readings, alone = as_ranges(network, readings)
        inputs = StepInput(
            scenario=self._scenario,
            last=self._records[-1],
            number=step,
            network=self._view.learnt(given, self.learnt),
            readings=readings,
            asked=range(len(network.catalogue)) if commanded is None else commanded,
            alone=alone,
        )
        return OpenStep(inputs, given, commanded, answered, slow, owed, old)

    def keep_step(
        self, opened: OpenStep, record: Step, at_mean: Sensors, all_over: Sensors
    ) -> None:
        """Store a filtered step, given the commanded sensors that see its mean and all of it."""
        if self.learner and opened.inputs.readings:
            self._window.add(opened.inputs.number, record.for_learner(opened.given))
        is_among_others = bool(self._target and opened.commanded)
        was_looked_for = bool(at_mean) if is_among_others else opened.commanded != ()
        self._records.append(
            record._replace(
                given=opened.given,
                owed=opened.owed,
                unanswered=min(opened.inputs.last.unanswered + was_looked_for, record.quiet),
                in_view=all_over if self._target else at_mean,
            )
        )
        if opened.answered or record.restarted:
            self._count_news(record, opened.old, opened.slow, len(opened.answered))

    def publish(self) -> TargetEstimate:
        """Learn from a step that was done for the first time, and return its estimate."""
        self._learn()
        self._forget_old_readings()
        estimate = self._estimate(self._records[-1])
        self._late = set()
        self._alive = set()
        return estimate

    def _learn(self) -> None:
        """Give the learner its turn, which comes at once before a sensor is called biased."""
        if self.learner:
            record = self._records[-1]
            if update := self.learner.study(self._window, self.step, record.biased):
                self._records[-1] = after_update(record, update)
                self._hidden = update.hidden

    def _forget_old_readings(self) -> None:
        oldest = self._oldest
        for step in [step for step in self._readings if step < oldest]:
            del self._readings[step]

    def _count_news(self, record: Step, old: Step | None, slow: list[int], arrivals: int) -> None:
        """Count what a step fused late or refused, unless its `old` version had done so too."""
        fresh = set(record.fused.accepted) - set(old.fused.accepted if old else ())
        self._late.update(fresh if old else fresh.intersection(slow))
        if len(record.fused.accepted) < arrivals:
            for cause, sensor in sorted(refusals(record) - refusals(old)):
                self.drops.add(cause, REFUSALS[cause].format(self._name(sensor)), sensor)
        self.recoveries += record.restarted and not (old and old.restarted)

    def _estimate(self, record: Step) -> TargetEstimate:
        fused = record.fused
        refused = {
            *fused.gated,
            *(one.sensor for one in (*record.screened.set_aside, *record.alone)),
        }
        track = fused.track.for_others(self.network)
        return TargetEstimate(
            track=replace(track, hidden=self._hidden) if self._hidden else track,
            heard=tuple(sorted({*self._late, *fused.accepted})),
            missed=tuple(sorted(set(record.in_view).difference(fused.accepted, refused))),
            lost=record.unanswered >= self._scenario.fusion.lost_after,
            nis=fused.nis,
            degrees=fused.degrees,
            late=tuple(sorted(self._late)),
            refused=tuple(sorted((refused | self._alive).difference(fused.accepted))),
            distrusted=record.distrusted,
            disputed=record.is_disputed,
            faults=record.detector.faults,
            asleep=record.hearing.asleep,
        )


def close_steps(trackers: Sequence[Tracker], step: int) -> list[list[TargetEstimate]]:
    """Close every tracker's steps up to this one, side by side. Returns their new estimates."""
    estimates: dict[Tracker, list[TargetEstimate]] = {tracker: [] for tracker in trackers}
    while behind := [tracker for tracker in trackers if tracker.step < step]:
        opened = [tracker.open_step() for tracker in behind]
        records = next_steps([one.inputs for one in opened])
        records = list(map(_with_earlier_update, records, opened))
        views = in_view(
            [tracker.network for tracker in behind],
            [record.fused.track for record in records],
            [one.commanded or () for one in opened],
        )
        for tracker, one, record, view in zip(behind, opened, records, views, strict=True):
            tracker.keep_step(one, record, *view)
            if one.old is None:
                estimates[tracker].append(tracker.publish())
    return list(estimates.values())


def _with_earlier_update(record: Step, opened: OpenStep) -> Step:
    """A step that is done again keeps what the learner made of it the first time."""
    old = opened.old
    return after_update(record, old.update) if old and old.update else record
