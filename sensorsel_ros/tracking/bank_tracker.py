"""The tracker of targets whose readings say whose they are: one bank, and its last few steps.

It checks readings, sorts them into steps, and does a step again if one comes late. Such
out-of-sequence measurements are so fused exactly.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.track import Track, prior_track
from sensorsel_ros.fitting.learner import learner_for
from sensorsel_ros.fitting.parameters import untested_variance
from sensorsel_ros.fitting.segment import FilteredStep
from sensorsel_ros.model.events import ANYONE, OdometryReading, Reading
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.odometry import Pose, placed
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.activations import claimed
from sensorsel_ros.tracking.base import BaseTracker, step_for, steps_ahead
from sensorsel_ros.tracking.emissions import as_ranges
from sensorsel_ros.tracking.estimate import TargetEstimate
from sensorsel_ros.tracking.fault_tests import NO_FAULTS
from sensorsel_ros.tracking.readings import OUT_OF_RANGE, check_reading
from sensorsel_ros.tracking.refusals import REFUSALS, refusals
from sensorsel_ros.tracking.step import Step, TargetInput, TargetStep, after_update, next_step
from sensorsel_ros.tracking.target import TrackedTarget, where_measured


class BankTracker(BaseTracker):
    """Turns readings that arrive in any order into an estimate of each target in each step.

    A target's prior is its estimate one step before its first reading; until that comes, it coasts.
    With `run`, whose caller knows the steps, it is the estimate before the first step.

    Targets share nothing but the schedule and what is learnt: each has its own drift states and
    record of the sensors, and takes a jammer's signal for its own. That loses a little, and keeps
    each estimate honest. Subclasses say which targets there are, and whose each reading is.
    """

    def __init__(self, scenario: Scenario, step: int = 0, drops: Drops | None = None) -> None:
        scenario = scenario.as_tracked()
        self.learner = learner_for(scenario)
        super().__init__(scenario, step, drops)

    def restart(self, step: int) -> None:
        super().restart(step)
        self._targets = self._first_targets()
        first = self._priors(list(self._targets.values()), step)
        self._steps = deque([first], maxlen=self._scenario.fusion.lag + 1)  # the last closed ones

    def _first_targets(self) -> dict[str, TrackedTarget]:
        """Return the targets that are there from the start, by their names in estimates."""
        raise NotImplementedError

    @property
    def last_steps(self) -> dict[str, tuple[Track, TargetStep]]:
        """Each target's track at the last closed step, and the rest of that step."""
        bank, targets = self._latest()
        steps = zip(self._targets, targets.values(), strict=True)
        return {name: (bank.track(row), step) for row, (name, step) in enumerate(steps)}

    def _latest(self) -> Step:
        return self._rows_of(self._steps[-1], self.step, list(self._targets.values()))

    @property
    def _oldest(self) -> int:
        """The first step that can still be done again."""
        return self.step - len(self._steps) + 2

    # Readings and commands

    def _add_to(self, target: TrackedTarget, reading: Reading) -> None:
        """Keep a reading for its step, or count why not."""
        if self.network.catalogue.speed:
            for stamped in target.emissions.stamped(self.network, reading):
                self._file(target, stamped)
        else:
            self._file(target, reading)

    def _file(self, target: TrackedTarget, reading: Reading) -> None:
        sensor = self._receive(reading)
        try:
            check_reading(self.network, reading)
            oldest = max(self._oldest, target.first)
            step = step_for(self._scenario, reading, self.step, oldest=oldest)
            is_kept = target.keep(step, reading)
        except RejectedError as error:
            self.drops.add(error.cause, str(error), sensor)
            if error.cause == OUT_OF_RANGE:
                target.out_of_range.add(reading.sensor)
            return
        if is_kept and step <= self.step and self._was_awaited(target, step, reading.sensor):
            target.redo(step)

    def _was_awaited(self, target: TrackedTarget, step: int, sensor: int) -> bool:
        active = self._commands.at(step)
        before = self._steps[step - self.step - 2].targets.get(target)
        if active is None or before is None or sensor in active:
            return True
        return any(sensor in sensors for _, sensors in before.owed)

    def _robot_named(self, label: str) -> TrackedTarget | None:
        """Return the target that a label stands for, if it is being tracked."""
        raise NotImplementedError

    def _add_odometry(self, reading: OdometryReading) -> None:
        target = self._robot_named(reading.target)
        if not (target and target.reckoning):
            return
        if reading.stamp > (self.step + steps_ahead(self._scenario)) * self._period:
            raise RejectedError("future_stamp", "odometry is stamped far ahead; check the clocks")
        if target.reckoning.add(reading):
            self.drops.warn("odometry_jump", f"{_odometry_of(target)} jumped, which is left out")

        # Steps that closed without odometry may have it now.
        for number in range(self.step, max(self._oldest, target.first) - 1, -1):
            closed = self._steps[number - self.step - 1].targets.get(target)
            if closed is None or closed.odometer.is_live:
                break
            if target.odometer_at(number):
                target.redo(number)

    def _warn_of_stopped_odometry(self, target: TrackedTarget, step: TargetStep) -> None:
        """Say once in each outage that a robot which sensors hear has no odometry."""
        settings = target.scenario.motion.odometry
        if not settings or step.odometer.is_live:
            target.heard_without_odometry = None
        elif target.heard_without_odometry is None:
            target.heard_without_odometry = self.step if step.gating.accepted else None
        elif self.step - target.heard_without_odometry == self._scenario.fusion.lost_after:
            self.drops.warn(
                "no_odometry",
                f"{_odometry_of(target)} is missing, so the motion model stands in; check the "
                f"topic {settings.topic}, its stamps and odometry.timeout",
            )

    def motion_of(self, name: str) -> Motion:
        return self._targets[name].scenario.motion

    def odometry_pose(self, name: str) -> tuple[str, Pose] | None:
        """Return a robot's odometry frame, and its pose there at the last closed step, if known."""
        target = self._targets[name]
        step = self._steps[-1].targets.get(target)
        if not (target.reckoning and step and step.odometer.is_live):
            return None
        return target.reckoning.frame, target.reckoning.as_sent(step.odometer)

    def place(self, name: str, centre: Pose, covariance: Array) -> None:
        """Put a robot's centre at a pose as of the last closed step, whatever came before."""
        target = self._targets[name]
        motion = target.scenario.motion
        assert motion.odometry is not None
        bank, steps = self._latest().only([target])
        mount = motion.odometry.mount_pose
        belief = placed(motion.size, bank.means[0], bank.covariances[0], mount, centre, covariance)
        bank = bank.with_gaussians(belief[0][None], belief[1][None])
        step = steps[target]._replace(faults=NO_FAULTS, last_seen=bank.positions[0], quiet=0)
        self._steps[-1] = self._steps[-1].merged(Step(bank, {target: step}))
        target.start_over(self.step + 1)

    def redo(self, step: int) -> None:
        if self._oldest <= step <= self.step:
            for target in self._targets.values():
                if target.first <= self.step:
                    target.redo(step)

    # Time

    def _anchor(self, targets: Sequence[TrackedTarget]) -> None:
        """Take some targets' priors to hold at the last closed step, unless they have a time."""
        if loose := [target for target in targets if not target.is_anchored]:
            self._steps[-1] = self._steps[-1].merged(self._priors(loose, self.step))
        for target in loose:
            target.is_anchored = True

    def skip_to(self, step: int) -> None:
        if step <= self.step:
            return
        bank, targets = last = self._latest()
        if targets:
            views = [(own, own.view.given(self.network)) for own in self._targets.values()]
            inputs = [
                TargetInput(own.scenario, given, given, odometer=own.odometer_at(step))
                for own, given in views
            ]
            bank, targets = next_step(self._scenario, last, step, (), inputs, are_named=False)
        unheard = {key: own._replace(unanswered=own.quiet) for key, own in targets.items()}
        self._steps.clear()
        self._steps.append(Step(bank, unheard))
        self.step = step
        for target in self._targets.values():
            target.redo_from = None

    def _priors(self, targets: Sequence[TrackedTarget], step: int) -> Step:
        tracks = [prior_track(target.scenario, step * self._period) for target in targets]
        bank = Bank.of(self.network, tracks, [target.scenario.motion for target in targets])
        places = zip(targets, bank.positions, strict=True)
        return Step(bank, {key: TargetStep(self.network, self.network, at) for key, at in places})

    def _rows_of(self, step: Step, number: int, targets: list[TrackedTarget]) -> Step:
        """Return a closed step for just these targets. One that it lacks is at its prior."""
        if new := [target for target in targets if target not in step.targets]:
            step = step.merged(self._priors(new, number))
        return step.only(targets)

    # Closing a step

    def _close_targets(self) -> dict[str, TargetEstimate]:
        """Do the next step, and first any closed ones that have had a new reading or command."""
        targets = list(self._targets.values())
        if late := [target for target in targets if target.redo_from is not None]:
            self._repeat(late)
        self.step += 1
        self._forget_old_commands()
        if not targets:
            self._steps.append(self._priors([], self.step))
            return {}
        self._steps.append(self._filtered(self.step, -1, targets, None))
        self._learn()

        bank, steps = self._steps[-1]
        bank = bank._replace(hidden=np.array([self._hidden(target) for target in targets]))
        estimates = map(self._estimate, targets, bank.published(), steps.values())
        return dict(zip(self._targets, estimates, strict=True))

    def _hidden(self, target: TrackedTarget) -> float:
        """Return the variance on each axis that a track's covariance lacks.

        Under `max_error` a robot is read so seldom that a wrong scale would go unnoticed for long.
        So it counts as uncertain until the learner has had its first readings.
        """
        if target.reckoning and self.learner and target.window.is_unfitted:
            return untested_variance(self.network)
        return target.hidden

    def _repeat(self, targets: Sequence[TrackedTarget]) -> None:
        firsts = {target: target.redo_from or 0 for target in targets}
        for number in range(min(firsts.values()), self.step + 1):
            place = number - self.step - 1  # among the closed steps, from their end
            old = self._steps[place]
            due = [target for target in targets if firsts[target] <= number]
            new = self._filtered(number, place - 1, due, old)
            for target in due:  # A step keeps what the learner made of it the first time.
                if (version := old.targets.get(target)) and version.update:
                    new = after_update(new, target, version.update)
            self._steps[place] = old.merged(new)
        for target in targets:
            target.redo_from = None

    def _filtered(
        self, number: int, previous: int, targets: list[TrackedTarget], old: Step | None
    ) -> Step:
        """Run the filter for some targets, from the closed step at the place `previous`.

        `old` is the step's earlier version, if it is being done again.
        """
        commanded = self._commands.at(number)
        links = self._asked_at(number)
        patience = max(self._scenario.fusion.lag, 1)
        before = self._steps[previous].targets
        versions = [old and old.targets.get(target) for target in targets]

        inputs = []
        answers = []  # of each target: the sensors whose readings count, and the slow among those
        anchored = []
        for target, version in zip(targets, versions, strict=True):
            arrived = target.readings_at(number)
            owed = before[target].owed if target in before else ()
            asked = None if links is None else links.get(target.name, ())
            counted = commanded if links is None else links.get(ANYONE, ()) + (asked or ())
            answered, slow, owed = claimed(owed, number, counted, arrived, patience)
            if arrived and not version:
                self._count_arrivals(number, arrived.keys(), answered)
            if answered and not target.is_anchored:
                target.is_anchored = True
                anchored.append(target)

            given = version.given if version else target.view.given(self.network)
            readings = [arrived[sensor] for sensor in answered]
            given = where_measured(given, readings)
            readings, alone = as_ranges(given, readings)
            network = target.view.learnt(given, self.learnt)
            odometer = target.odometer_at(number)
            if odometer and target.reckoning:
                readings = [target.reckoning.with_drive(reading, odometer) for reading in readings]
            inputs.append(
                TargetInput(target.scenario, given, network, readings, alone, owed, odometer, asked)
            )
            answers.append((answered, slow))

        if anchored:
            self._steps[previous] = self._steps[previous].merged(self._priors(anchored, number - 1))
        last = self._rows_of(self._steps[previous], number - 1, targets)
        if last.bank.network is not self.network:
            last = last._replace(bank=last.bank._replace(network=self.network))
        are_named = bool(targets[0].name)
        step = next_step(self._scenario, last, number, commanded, inputs, are_named=are_named)

        for row, (target, (answered, slow)) in enumerate(zip(targets, answers, strict=True)):
            if answered:
                now = step.targets[target]
                self._count_news(target, now, versions[row], answered if old else slow)
                if self.learner and inputs[row].readings:
                    target.window.add(number, _for_learner(step.bank, row, now))
        return step

    def _count_news(
        self, target: TrackedTarget, now: TargetStep, old: TargetStep | None, late: Sequence[int]
    ) -> None:
        """Count what a step fused `late` or refused, unless its `old` version had done so too."""
        if late:
            fresh = set(now.gating.accepted).difference(old.gating.accepted if old else ())
            target.fused_late |= fresh.intersection(late)
        if refused := refusals(now):
            for cause, sensor in sorted(refused - refusals(old) if old else refused):
                name = self.network.catalogue.ids[sensor]
                self.drops.add(cause, REFUSALS[cause].format(name), sensor)
        self.recoveries += now.faults.has_restarted and not (old and old.faults.has_restarted)

    def _learn(self) -> None:
        """Give the learner its turn, which comes at once before a sensor is called biased."""
        if not self.learner:
            return
        for target, step in zip(
            self._targets.values(), self._steps[-1].targets.values(), strict=True
        ):
            if update := self.learner.study(target.window, self.step, step.faults.detector.biased):
                self._steps[-1] = after_update(self._steps[-1], target, update)
                target.hidden = update.hidden

    def _estimate(self, target: TrackedTarget, track: Track, step: TargetStep) -> TargetEstimate:
        """Return a target's estimate, and begin to gather what its next one tells."""
        gating = step.gating
        faults = step.faults
        unfused = (*faults.screened.biased, *faults.screened.stale, *step.alone)
        refused = {*gating.gated, *(reading.sensor for reading in unfused)}
        estimate = TargetEstimate(
            track=track,
            heard=tuple(sorted(target.fused_late.union(gating.accepted))),
            missed=tuple(sorted(set(step.in_view).difference(gating.accepted, refused))),
            lost=step.unanswered >= self._scenario.fusion.lost_after,
            nis=gating.nis,
            degrees=gating.degrees,
            late=tuple(sorted(target.fused_late)),
            refused=tuple(sorted((refused | target.out_of_range).difference(gating.accepted))),
            distrusted=faults.distrusted,
            disputed=faults.is_contradicted,
            faults=faults.detector.faults,
            asleep=step.detection_model.asleep,
            lacks_odometry=bool(target.reckoning) and not step.odometer.is_live,
        )
        if target.reckoning:
            self._warn_of_stopped_odometry(target, step)
        target.fused_late.clear()
        target.out_of_range.clear()
        target.forget_before(self._oldest)
        return estimate


def _odometry_of(target: TrackedTarget) -> str:
    return f"the odometry of '{target.name[:80]}'" if target.name else "the odometry"


def _for_learner(bank: Bank, row: int, step: TargetStep) -> FilteredStep:
    """Return a row's step, with the readings that were gated or set aside as biased too."""
    faults = step.faults
    heard = (*faults.screened.usable, *faults.screened.biased)
    readings = [reading for reading in heard if faults.detector.is_fresh(reading.sensor)]
    size = bank.network.motion.size
    # Copies, as a view would keep the whole bank's arrays alive for as long as the window lasts.
    mean = bank.means[row, :size].copy()
    covariance = bank.covariances[row, :size, :size].copy()
    return FilteredStep(
        bank.stamps.item(row), step.given, readings, mean, covariance, step.odometer
    )
