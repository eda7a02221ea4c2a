"""One step of tracking for all targets of a bank: predict, gate, update, and test for faults.

A step is closed when its readings are in, or the wait for them is over. Stamps are nanoseconds.

A sensor is *commanded* if the plan wakes it, and *asked* for a target if the plan's links pair it
with that target. A `Network` is the sensor model, with the sensors' present poses and parameters.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, identity
from sensorsel_ros.filtering import region, resting
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.detection_model import DetectionModel
from sensorsel_ros.filtering.gaussian_update import Gating
from sensorsel_ros.filtering.unanswered import after_unanswered
from sensorsel_ros.filtering.update import fuse
from sensorsel_ros.fitting.learner import LearnerFeedback
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import Drive, Odometer
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.activations import OpenActivations
from sensorsel_ros.tracking.fault_tests import (
    NO_FAULTS,
    FaultState,
    run_fault_tests,
    screen_readings,
)
from sensorsel_ros.tracking.in_view import (
    Sensors,
    beliefs_and_means_in_view,
    beliefs_in_view_of_asked,
    in_view,
)


class TargetStep(NamedTuple):
    """One target's state after a closed step, other than its belief, which is a row of the bank."""

    given: Network  # its sensors as the scenario gives them, with any poses and noise they sent
    network: Network  # the same, with the biases and scales that had been learnt
    last_seen: Array  # the position when a reading was last fused, (dims,)
    gating: Gating = Gating()
    faults: FaultState = NO_FAULTS
    quiet: int = 0  # steps since a reading was fused, or since the track restarted
    unanswered: int = 0  # those of them in which a sensor looked for it
    in_view: Sensors = ()  # the sensors that were commanded, and should have seen it
    owed: OpenActivations = ()  # activations whose reading may still come
    unpaired_arrivals: Sequence[Reading] = ()  # times of arrival with no other for a TDOA
    odometer: Odometer = Odometer()  # a robot's
    detection_model: DetectionModel = DetectionModel()  # for sensors with a falloff
    stay: resting.Stay | None = None  # the hypothesis that it stands still, if there is one
    feedback: LearnerFeedback | None = None  # from a fit of the learner in this step


class Step(NamedTuple):
    """A closed step, with all that is needed to do the next one. It never changes."""

    bank: Bank
    targets: dict[Hashable, TargetStep]  # in the order of the bank's rows

    def only(self, keys: Sequence[Hashable]) -> Step:
        """Return the step of some of its targets, in their order."""
        if list(self.targets) == keys:
            return self
        rows = {key: row for row, key in enumerate(self.targets)}
        bank = self.bank.take(np.array([rows[key] for key in keys], dtype=int))
        return Step(bank, {key: self.targets[key] for key in keys})

    def merged(self, other: Step) -> Step:
        """Return the step with another's targets added. They replace any that it has already."""
        if self.targets.keys() <= other.targets.keys():
            return other
        # In the joined bank, a target that both have takes its later row, which is the other's.
        rows = {key: row for row, key in enumerate([*self.targets, *other.targets])}
        bank = Bank.joined([self.bank, other.bank]).take(np.array(list(rows.values())))
        return Step(bank, self.targets | other.targets)


class TargetInput(NamedTuple):
    """One target's input to a step. Fields that `TargetStep` has too mean the same."""

    scenario: Scenario  # as if it were alone
    given: Network
    network: Network
    readings: Sequence[Reading] = ()
    unpaired_arrivals: Sequence[Reading] = ()
    owed: OpenActivations = ()
    odometer: Odometer | None = None  # None if no odometry covers the step
    asked: Sensors | None = None  # the sensors that the plan pairs with it, if the plan has links


def next_step(
    scenario: Scenario,
    last: Step,
    number: int,
    commanded: Sensors | None,
    inputs: Sequence[TargetInput],
    *,
    are_named: bool,
) -> Step:
    """Filter all targets from the `last` closed step to step `number`, which may be any later one.

    `inputs` are in the order of the bank's rows, and there is at least one. `commanded` are the
    awake sensors, or None if no command covers the step and all are awake. `are_named` is true for
    labelled targets. A step in which the awake sensors looked elsewhere then does not count towards
    a target being lost.
    """
    before = list(last.targets.values())
    networks = _with_detection_models(scenario, before, inputs)
    elapsed = (number - last.bank.stamps // scenario.motion.period).tolist()
    quiet_steps = [target.quiet + steps for target, steps in zip(before, elapsed, strict=True)]

    # Predict.
    odometers = [target.odometer for target in before]
    drives = None
    if scenario.motion.has_robot_states:
        odometers, drives = _odometry(odometers, inputs)
    predicted = _predicted(scenario, last, number, inputs, quiet_steps, drives)

    # Set aside the readings of faulty sensors, and gate and fuse the rest.
    faults = [
        screen_readings(target.faults, network, number, target_input.readings)
        for target, network, target_input in zip(before, networks, inputs, strict=True)
    ]
    usable = [state.screened.usable for state in faults]
    bank, gatings = fuse(predicted, networks, usable, scenario.fusion.gate)
    is_fused = np.array([bool(gating.accepted) for gating in gatings])

    # Apply the other information: usual paths, missed detections, the area, and standing still.
    bank = region.weighted_by_visits(scenario, bank, is_fused)
    detection_models = [target.detection_model for target in before]
    if scenario.catalogue.has_falloff:  # The probability of detection falls with distance.
        bank, detection_models = _with_missed_detections(
            bank, detection_models, networks, commanded, inputs, faults
        )
    elif scenario.catalogue.is_limited:  # Sensors have a `max_range` or a field of view.
        bank = after_unanswered(bank, _unanswered_polls(inputs))
    bank = region.confined(scenario, bank, is_fused)
    bank = region.confined_while_coasting(scenario, bank, ~is_fused)
    stays = [target.stay for target in before]
    bank, stays = resting.with_stops(bank, stays, np.flatnonzero(is_fused).tolist())

    scenarios = [target_input.scenario for target_input in inputs]
    bank, faults = run_fault_tests(
        scenarios, networks, number, predicted, bank, gatings, faults, odometers
    )

    views, is_sought = _sensors_in_view(bank, commanded, inputs, are_named=are_named)
    positions = bank.positions
    targets = {}
    for row, (key, target) in enumerate(last.targets.items()):
        has_fused = bool(gatings[row].accepted)
        quiet = 0 if has_fused or faults[row].has_restarted else quiet_steps[row]
        # Steps that were skipped do not count as looks.
        unanswered = min(target.unanswered + is_sought[row], quiet)
        targets[key] = TargetStep(
            given=inputs[row].given,
            network=networks[row],
            last_seen=positions[row] if has_fused else target.last_seen,
            gating=gatings[row],
            faults=faults[row],
            quiet=quiet,
            unanswered=unanswered,
            in_view=views[row],
            owed=inputs[row].owed,
            unpaired_arrivals=inputs[row].unpaired_arrivals,
            odometer=odometers[row],
            detection_model=detection_models[row],
            stay=stays[row],
        )
    return Step(bank, targets)


def _sensors_in_view(
    bank: Bank, commanded: Sensors | None, inputs: Sequence[TargetInput], *, are_named: bool
) -> tuple[list[Sensors], list[bool]]:
    """Return for each target the sensors that should have seen it, and whether any looked."""
    if inputs[0].asked is not None:
        asked = [target_input.asked or () for target_input in inputs]
        return beliefs_in_view_of_asked(bank, asked), [bool(sensors) for sensors in asked]
    awake = commanded or ()  # Without a command, no sensor counts as having missed.
    if are_named and awake:
        return beliefs_and_means_in_view(bank, awake)
    is_any_awake = commanded is None or bool(commanded)
    return in_view(bank, awake), [is_any_awake] * bank.rows


def _with_detection_models(
    scenario: Scenario, before: Sequence[TargetStep], inputs: Sequence[TargetInput]
) -> list[Network]:
    """Return each target's network, with the detection probabilities estimated so far."""
    if not scenario.catalogue.has_falloff:
        return [target_input.network for target_input in inputs]
    pairs = zip(before, inputs, strict=True)
    return [
        target.detection_model.for_target(target_input.network) for target, target_input in pairs
    ]


def _odometry(
    before: Sequence[Odometer], inputs: Sequence[TargetInput]
) -> tuple[list[Odometer], Array]:
    """Return each target's odometer at this step, and its `Drive` since the last, (targets, 8)."""
    pairs = zip(before, inputs, strict=True)
    odometers = [
        target_input.odometer or last._replace(is_live=False) for last, target_input in pairs
    ]
    return odometers, np.array(list(map(Drive.between, before, odometers)))


def _predicted(
    scenario: Scenario,
    last: Step,
    number: int,
    inputs: Sequence[TargetInput],
    quiet_steps: Sequence[int],
    drives: Array | None,
) -> Bank:
    """Predict the bank, with the hypothesis that each resting target starts to move.

    A track that has long had no reading, and has drifted off, is restarted. Missed detections fail
    no gate, so where they are fused, each belief also gets a hypothesis that it has relocated.
    """
    stamp = number * scenario.motion.period
    before = list(last.targets.values())
    scenarios = [target_input.scenario for target_input in inputs]
    bank = resting.with_starts(last.bank, [target.stay for target in before], stamp)
    bank = region.predicted_or_priors(scenarios, bank, stamp, drives)

    restarts = {}
    unheard = [row for row, quiet in enumerate(quiet_steps) if quiet > scenario.fusion.lost_after]
    for row in region.rows_to_check_for_restart(scenario, bank, unheard):
        track = bank.track(row)
        last_seen = before[row].last_seen
        restarted = region.restarted_if_too_uncertain(
            scenarios[row], inputs[row].network, track, last_seen
        )
        if restarted is not track:
            restarts[row] = restarted
    bank = region.with_tracks(bank, restarts)
    return region.with_relocation(scenarios, bank) if scenario.catalogue.has_falloff else bank


def _unanswered_polls(inputs: Sequence[TargetInput]) -> dict[int, list[int]]:
    """Return by row the sensors that had a link to the target, and sent nothing."""
    unanswered = {}
    for row, target_input in enumerate(inputs):
        if target_input.asked:
            heard = {
                reading.sensor
                for reading in (*target_input.readings, *target_input.unpaired_arrivals)
            }
            if silent := [sensor for sensor in target_input.asked if sensor not in heard]:
                unanswered[row] = silent
    return unanswered


def _with_missed_detections(
    bank: Bank,
    detection_models: Sequence[DetectionModel],
    networks: Sequence[Network],
    commanded: Sensors | None,
    inputs: Sequence[TargetInput],
    faults: Sequence[FaultState],
) -> tuple[Bank, list[DetectionModel]]:
    """Update each belief and detection model by which working sensors detected the target."""
    awake = set(range(len(bank.network.catalogue)) if commanded is None else commanded)
    updated_models = []
    beliefs = {}
    for row, (target_input, state) in enumerate(zip(inputs, faults, strict=True)):
        asked = awake if target_input.asked is None else set(target_input.asked)
        sent = (*target_input.readings, *target_input.unpaired_arrivals)
        heard = {reading.sensor for reading in sent if reading not in state.screened.zeros}
        faulty = {sensor for sensor, _ in state.detector.faults}
        detection_model, beliefs[row] = detection_models[row].after(
            networks[row], bank.belief(row), asked - faulty, heard - faulty
        )
        updated_models.append(detection_model)
    return bank.with_beliefs(beliefs), updated_models


def with_feedback(step: Step, key: Hashable, feedback: LearnerFeedback) -> Step:
    """Apply the learner's feedback to one target of a step.

    If the corrections changed significantly, or explain a biased sensor, earlier rejections are
    void. The belief is then widened by its distance from the end of the fitted path, so that the
    next readings can move it there.
    """
    target = step.targets[key]
    biased = target.faults.detector.biased
    if not (feedback.is_significant or biased & feedback.explained):
        return step
    detector = target.faults.detector.copy()
    detector.forget_rejections(kept=biased - feedback.explained)
    faults = target.faults._replace(detector=detector, contested=())

    motion = step.bank.network.motion
    variances = np.zeros(step.bank.means.shape[1])
    heading = list(range(motion.given_size, motion.size))[:2]  # a robot's cosine and sine
    for states in (list(motion.position), list(motion.velocity), heading):
        # Every axis gets the whole squared shift, as its direction is itself uncertain.
        variances[states] = feedback.shift[states] @ feedback.shift[states]
    row = list(step.targets).index(key)
    # A prediction with F = I adds those variances to every component.
    widened = step.bank.belief(row).predicted(identity(len(variances)), np.diag(variances))
    targets = step.targets | {key: target._replace(faults=faults, feedback=feedback)}
    return Step(step.bank.with_beliefs({row: widened}), targets)
