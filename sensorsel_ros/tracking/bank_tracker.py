"""The tracker of single and labelled targets, whose beliefs are the rows of one bank.

It checks readings, sorts them into steps, and keeps the last `fusion.lag` closed steps. If a
reading or command for one of those arrives late, the filter is run again from that step. So
out-of-sequence measurements are fused exactly.
"""

from collections import deque
from collections.abc import Hashable, Sequence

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
from sensorsel_ros.model.sensor import topic_token
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.activations import match_activations
from sensorsel_ros.tracking.base import BaseTracker, step_for, steps_ahead
from sensorsel_ros.tracking.emissions import as_ranges
from sensorsel_ros.tracking.estimate import TargetEstimate
from sensorsel_ros.tracking.fault_tests import NO_FAULTS
from sensorsel_ros.tracking.readings import OUT_OF_RANGE, check_reading
from sensorsel_ros.tracking.refusals import REFUSALS, refusals
from sensorsel_ros.tracking.step import Step, TargetInput, TargetStep, next_step, with_feedback
from sensorsel_ros.tracking.target import TrackedTarget, with_sensor_poses


class BankTracker(BaseTracker):
    """Turns readings that arrive in any order into an estimate of each target in each step.

    A target's prior is anchored, which fixes its time, one step before its first reading. Until
    then, the target coasts. With `run`, whose caller knows the steps, it is anchored before the
    first step.

    Targets share only the schedule and the learnt parameters. Each has its own drift states and
    fault detector, and treats shared noise as independent of the other targets'. That loses a
    little information, and keeps each estimate consistent. Subclasses say which targets there are,
    and to which of them a reading belongs.
    """

    def __init__(self, scenario: Scenario, step: int = 0, drops: Drops | None = None) -> None:
        scenario = scenario.as_tracked()
        self.learner = learner_for(scenario)
        super().__init__(scenario, step, drops)

    def restart(self, step: int) -> None:
        super().restart(step)
        self._targets = self._first_targets()
        first = self._priors(list(self._targets.values()), step)
        self._steps = deque([first], maxlen=self._scenario.fusion.lag + 1)  # the last closed steps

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
        """Return the last closed step, with a row for each present target."""
        return self._rows_of(self._steps[-1], self.step, list(self._targets.values()))

    @property
    def _oldest(self) -> int:
        """The first step that can still be done again."""
        return self.step - len(self._steps) + 2

    def _index_of(self, number: int) -> int:
        """Return a closed step's index in `_steps`. It is negative, and -1 for the last."""
        return number - self.step - 1

    # Readings and commands

    def _add_to(self, target: TrackedTarget, reading: Reading) -> None:
        """Store a reading for its step, or count it as dropped."""
        if self.network.catalogue.speed:
            for stamped in target.emissions.stamped(self.network, reading):
                self._store(target, stamped)
        else:
            self._store(target, reading)

    def _store(self, target: TrackedTarget, reading: Reading) -> None:
        """Check and store a reading. If its step is closed, mark that step to be done again."""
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
        """Tell whether a closed step would have admitted a reading of this sensor."""
        active = self._commands.at(step)
        before = self._steps[self._index_of(step - 1)].targets.get(target)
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
            closed = self._steps[self._index_of(number)].targets.get(target)
            if closed is None or closed.odometer.is_live:
                break
            if target.odometer_at(number):
                target.redo(number)

    def _warn_of_stopped_odometry(self, target: TrackedTarget, step: TargetStep) -> None:
        """Warn once in each outage that a robot has readings but no odometry."""
        settings = target.scenario.motion.odometry
        if not settings or step.odometer.is_live:
            target.heard_without_odometry = None
        elif target.heard_without_odometry is None:
            target.heard_without_odometry = self.step if step.gating.accepted else None
        elif self.step - target.heard_without_odometry == self._scenario.fusion.lost_after:
            topic = settings.topic
            match = self._scenario.targets and self._scenario.targets.find(target.name)
            if match and match[1].is_pattern:
                topic = f"{topic}/{topic_token(target.name)}"
            self.drops.warn(
                "no_odometry",
                f"{_odometry_of(target)} is missing, so the motion model stands in; check the "
                f"topic {topic}, its stamps and odometry.timeout",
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
        """Reset a robot's belief at the last closed step to a pose of its centre."""
        target = self._targets[name]
        motion = target.scenario.motion
        assert motion.odometry is not None
        bank, steps = self._latest().only([target])
        mount = motion.odometry.mount_pose
        mean, full_covariance = placed(
            motion.size, bank.means[0], bank.covariances[0], mount, centre, covariance
        )
        bank = bank.with_gaussians(mean[None], full_covariance[None])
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
        """Fix some targets' priors at the last closed step, unless they are anchored already."""
        if unanchored := [target for target in targets if not target.is_anchored]:
            self._steps[-1] = self._steps[-1].merged(self._priors(unanchored, self.step))
        for target in unanchored:
            target.is_anchored = True

    def skip_to(self, step: int) -> None:
        if step <= self.step:
            return
        latest = self._latest()
        if latest.targets:
            inputs = []
            for target in self._targets.values():
                network = target.view.given(self.network)
                odometer = target.odometer_at(step)
                inputs.append(TargetInput(target.scenario, network, network, odometer=odometer))
            latest = next_step(self._scenario, latest, step, (), inputs, are_named=False)
        # The whole gap counts towards each target being lost.
        unheard = {
            key: target_step._replace(unanswered=target_step.quiet)
            for key, target_step in latest.targets.items()
        }
        self._steps.clear()
        self._steps.append(Step(latest.bank, unheard))
        self.step = step
        for target in self._targets.values():
            target.redo_from = None

    def _priors(self, targets: Sequence[TrackedTarget], step: int) -> Step:
        """Return a closed step in which some targets are at their priors."""
        tracks = [prior_track(target.scenario, step * self._period) for target in targets]
        bank = Bank.of(self.network, tracks, [target.scenario.motion for target in targets])
        target_steps: dict[Hashable, TargetStep] = {
            target: TargetStep(given=self.network, network=self.network, last_seen=position)
            for target, position in zip(targets, bank.positions, strict=True)
        }
        return Step(bank, target_steps)

    def _rows_of(self, step: Step, number: int, targets: list[TrackedTarget]) -> Step:
        """Return a closed step for just these targets. Any that it lacks are at their priors."""
        if new := [target for target in targets if target not in step.targets]:
            step = step.merged(self._priors(new, number))
        return step.only(targets)

    # Closing a step

    def _close_targets(self) -> dict[str, TargetEstimate]:
        """Close the next step, after redoing any closed ones that have a new reading or command."""
        targets = list(self._targets.values())
        if late := [target for target in targets if target.redo_from is not None]:
            self._redo_steps(late)
        self.step += 1
        self._forget_old_commands()
        if not targets:
            self._steps.append(self._priors([], self.step))
            return {}
        self._steps.append(self._filter_step(self.step, targets, previous=-1, old=None))
        self._learn()

        bank, steps = self._steps[-1]
        bank = bank._replace(
            hidden=np.array([self._missing_variance(target) for target in targets])
        )
        estimates = map(self._estimate, targets, bank.published(), steps.values())
        return dict(zip(self._targets, estimates, strict=True))

    def _missing_variance(self, target: TrackedTarget) -> float:
        """Return the error variance (m^2 on each axis) that a track's covariance lacks.

        Under `max_error`, a robot is measured so seldom that a wrong range scale would long go
        unnoticed. So the scale counts as uncertain until the learner's first fit.
        """
        if target.reckoning and self.learner and target.window.is_unfitted:
            return untested_variance(self.network)
        return target.hidden

    def _redo_steps(self, targets: Sequence[TrackedTarget]) -> None:
        """Run the filter again for some targets, each from its `redo_from` to the last step."""
        first_steps = {target: target.redo_from or 0 for target in targets}
        for number in range(min(first_steps.values()), self.step + 1):
            index = self._index_of(number)
            old = self._steps[index]
            due = [target for target in targets if first_steps[target] <= number]
            new = self._filter_step(number, due, previous=index - 1, old=old)
            for target in due:  # The learner is not run again, so its feedback is applied again.
                old_step = old.targets.get(target)
                if old_step and old_step.feedback:
                    new = with_feedback(new, target, old_step.feedback)
            self._steps[index] = old.merged(new)
        for target in targets:
            target.redo_from = None

    def _filter_step(
        self, number: int, targets: list[TrackedTarget], *, previous: int, old: Step | None
    ) -> Step:
        """Run the filter's step `number` for some targets, starting from `_steps[previous]`.

        `old` is the step's earlier version, if it is being done again.
        """
        commanded = self._commands.at(number)
        links = self._asked_at(number)
        patience = max(self._scenario.fusion.lag, 1)
        before = self._steps[previous].targets
        old_steps = [old and old.targets.get(target) for target in targets]

        # Gather each target's input.
        inputs = []
        admissions = []  # for each target: the admitted sensors, and the delayed ones among them
        anchored = []
        for target, old_step in zip(targets, old_steps, strict=True):
            arrived = target.readings_at(number)
            owed = before[target].owed if target in before else ()
            if links is None:
                asked = None
                active = commanded
            else:
                asked = links.get(target.name, ())
                active = links.get(ANYONE, ()) + asked
            admitted, delayed, owed = match_activations(owed, number, active, arrived, patience)
            if arrived and not old_step:
                self._count_arrivals(number, arrived.keys(), admitted)
            if admitted and not target.is_anchored:
                target.is_anchored = True
                anchored.append(target)

            given = old_step.given if old_step else target.view.given(self.network)
            readings = [arrived[sensor] for sensor in admitted]
            given = with_sensor_poses(given, readings)
            readings, unpaired = as_ranges(given, readings)
            network = target.view.learnt(given, self.learnt)
            odometer = target.odometer_at(number)
            if odometer and target.reckoning:
                readings = [target.reckoning.with_drive(reading, odometer) for reading in readings]
            inputs.append(
                TargetInput(
                    target.scenario, given, network, readings, unpaired, owed, odometer, asked
                )
            )
            admissions.append((admitted, delayed))

        # Filter all targets together.
        if anchored:
            self._steps[previous] = self._steps[previous].merged(self._priors(anchored, number - 1))
        last = self._rows_of(self._steps[previous], number - 1, targets)
        if last.bank.network is not self.network:
            last = last._replace(bank=last.bank._replace(network=self.network))
        are_named = bool(targets[0].name)
        step = next_step(self._scenario, last, number, commanded, inputs, are_named=are_named)

        # Count the outcomes, and pass the readings on to the learner.
        for row, (target, (admitted, delayed)) in enumerate(zip(targets, admissions, strict=True)):
            if admitted:
                target_step = step.targets[target]
                late = admitted if old else delayed
                self._count_outcomes(target, target_step, old_steps[row], late)
                if self.learner and inputs[row].readings:
                    target.window.add(number, _for_learner(step.bank, row, target_step))
        return step

    def _count_outcomes(
        self, target: TrackedTarget, new: TargetStep, old: TargetStep | None, late: Sequence[int]
    ) -> None:
        """Count a step's `late` fusions, refusals and restarts, unless its `old` version did."""
        if late:
            newly_fused = set(new.gating.accepted).difference(old.gating.accepted if old else ())
            target.fused_late |= newly_fused.intersection(late)
        refused = refusals(new)
        if refused:
            if old:
                refused -= refusals(old)
            for cause, sensor in sorted(refused):
                name = self.network.catalogue.ids[sensor]
                self.drops.add(cause, REFUSALS[cause].format(name), sensor)
        if new.faults.has_restarted and not (old and old.faults.has_restarted):
            self.recoveries += 1

    def _learn(self) -> None:
        """Offer each window to the learner, which may clear a bias before it is reported."""
        if not self.learner:
            return
        steps = self._steps[-1].targets.values()
        for target, step in zip(self._targets.values(), steps, strict=True):
            feedback = self.learner.fit_if_due(
                target.window, self.step, step.faults.detector.biased
            )
            if feedback:
                self._steps[-1] = with_feedback(self._steps[-1], target, feedback)
                target.hidden = feedback.hidden

    def _estimate(self, target: TrackedTarget, track: Track, step: TargetStep) -> TargetEstimate:
        """Return a target's estimate, and clear what it has gathered since the last one."""
        gating = step.gating
        faults = step.faults
        unfused = (*faults.screened.biased, *faults.screened.frozen, *step.unpaired_arrivals)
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
    """Return a row's step for the learner, including gated and biased readings.

    The learner weights readings for itself, and needs those to find a bias.
    """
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
