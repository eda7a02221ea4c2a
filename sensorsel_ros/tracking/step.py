"""One step of tracking for a whole bank: predict, gate, update, manage the mixtures, test.

A step is closed when its readings are in, or the wait for them is over. Stamps are nanoseconds.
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
from sensorsel_ros.fitting.learner import Update
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import Drive, Odometer
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.activations import Owed
from sensorsel_ros.tracking.fault_tests import NO_FAULTS, FaultState, screened, tested
from sensorsel_ros.tracking.in_view import Sensors, in_view, in_view_and_in_sight, in_view_of_each


class TargetStep(NamedTuple):
    """What a closed step leaves of one target, beside its row of the bank."""

    given: Network  # its sensors as the scenario gives them, with any poses and noise they sent
    network: Network  # the same, with the biases and scales that had been learnt
    last_seen: Array  # the position when a reading was last fused, (dims,)
    gating: Gating = Gating()
    faults: FaultState = NO_FAULTS
    quiet: int = 0  # steps since a reading was fused
    unanswered: int = 0  # those of them in which it was looked for
    in_view: Sensors = ()  # the sensors that were commanded, and should have seen it
    owed: Owed = ()  # activations whose reading may still come
    alone: Sequence[Reading] = ()  # times of arrival that had no other to be compared with
    odometer: Odometer = Odometer()  # a robot's
    detection_model: DetectionModel = (
        DetectionModel()
    )  # how often it is heard, where that falls with distance
    stay: resting.Stay | None = None  # if it may be standing still
    update: Update | None = None  # what the learner made of the step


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
        """Return it with another's targets added, or in the place of the same ones."""
        if self.targets.keys() <= other.targets.keys():
            return other
        rows = {key: row for row, key in enumerate([*self.targets, *other.targets])}
        bank = Bank.joined([self.bank, other.bank]).take(np.array(list(rows.values())))
        return Step(bank, self.targets | other.targets)


class TargetInput(NamedTuple):
    """What one target brings to a step."""

    scenario: Scenario  # as if it were alone
    given: Network  # as in `TargetStep`, and so are the rest
    network: Network
    readings: Sequence[Reading] = ()
    alone: Sequence[Reading] = ()
    owed: Owed = ()
    odometer: Odometer | None = None  # None if no odometry covers the step
    asked: Sensors | None = None  # those that the plan pairs with it, if the plan has links


def next_step(
    scenario: Scenario,
    last: Step,
    number: int,
    commanded: Sensors | None,
    inputs: Sequence[TargetInput],
    *,
    are_named: bool,
) -> Step:
    """Take all targets on to a step, which may be any number of steps after the `last`.

    `inputs` are in the order of the bank's rows, and there is at least one.
    `commanded` are the sensors that are awake, or None if no command covers the step and all are.
    If there are several targets, they `are_named`. One is then not lost for a step in which the
    awake sensors looked at the others.
    """
    before = list(last.targets.values())
    networks = _with_detection_models(scenario, before, inputs)
    elapsed = (number - last.bank.stamps // scenario.motion.period).tolist()
    quiets = [target.quiet + steps for target, steps in zip(before, elapsed, strict=True)]

    odometers = [target.odometer for target in before]
    drives = None
    if scenario.motion.has_robot_states:
        odometers, drives = _driven(odometers, inputs)
    predicted = _predicted(scenario, last, number, inputs, quiets, drives)

    faults = [
        screened(target.faults, network, number, own.readings)
        for target, network, own in zip(before, networks, inputs, strict=True)
    ]
    usable = [state.screened.usable for state in faults]
    bank, gatings = fuse(predicted, networks, usable, scenario.fusion.gate)
    is_fused = np.array([bool(gating.accepted) for gating in gatings])

    # What else tells where a target is: where targets go, who did not hear it, and the walls.
    bank = region.drawn_to_paths(scenario, bank, is_fused)
    detection_models = [target.detection_model for target in before]
    if scenario.catalogue.has_falloff:
        bank, detection_models = _after_silences(
            bank, detection_models, networks, commanded, inputs, faults
        )
    elif scenario.catalogue.is_limited:
        bank = after_unanswered(bank, _unanswered_polls(inputs))
    bank = region.confined(scenario, bank, is_fused)
    bank = region.coasted(scenario, bank, ~is_fused)
    stays = [target.stay for target in before]
    bank, stays = resting.with_stops(bank, stays, np.flatnonzero(is_fused).tolist())

    scenarios = [own.scenario for own in inputs]
    bank, faults = tested(scenarios, networks, number, predicted, bank, gatings, faults, odometers)

    views, is_sought = _who_looked(bank, commanded, inputs, are_named=are_named)
    positions = bank.positions
    targets = {}
    for row, (key, target) in enumerate(last.targets.items()):
        is_heard = bool(gatings[row].accepted)
        quiet = 0 if is_heard or faults[row].has_restarted else quiets[row]
        targets[key] = TargetStep(
            given=inputs[row].given,
            network=networks[row],
            last_seen=positions[row] if is_heard else target.last_seen,
            gating=gatings[row],
            faults=faults[row],
            quiet=quiet,
            unanswered=min(target.unanswered + is_sought[row], quiet),
            in_view=views[row],
            owed=inputs[row].owed,
            alone=inputs[row].alone,
            odometer=odometers[row],
            detection_model=detection_models[row],
            stay=stays[row],
        )
    return Step(bank, targets)


def _who_looked(
    bank: Bank, commanded: Sensors | None, inputs: Sequence[TargetInput], *, are_named: bool
) -> tuple[list[Sensors], list[bool]]:
    """Return for each target the sensors that should have seen it, and whether any looked."""
    if inputs[0].asked is not None:
        asked = [own.asked or () for own in inputs]
        return in_view_of_each(bank, asked), [bool(sensors) for sensors in asked]
    awake = commanded or ()  # Without a command, no sensor is blamed for being silent.
    if are_named and awake:
        return in_view_and_in_sight(bank, awake)
    return in_view(bank, awake), [commanded != ()] * bank.rows


def _with_detection_models(
    scenario: Scenario, before: Sequence[TargetStep], inputs: Sequence[TargetInput]
) -> list[Network]:
    """Return each target's network, with the chances of a reading that it has shown so far."""
    if not scenario.catalogue.has_falloff:
        return [own.network for own in inputs]
    pairs = zip(before, inputs, strict=True)
    return [target.detection_model.for_target(own.network) for target, own in pairs]


def _driven(
    before: Sequence[Odometer], inputs: Sequence[TargetInput]
) -> tuple[list[Odometer], Array]:
    """Return what each target's odometry has counted by now, and each one's `Drive` as a row."""
    pairs = zip(before, inputs, strict=True)
    odometers = [own.odometer or last._replace(is_live=False) for last, own in pairs]
    return odometers, np.array(list(map(Drive.between, before, odometers)))


def _predicted(
    scenario: Scenario,
    last: Step,
    number: int,
    inputs: Sequence[TargetInput],
    quiets: Sequence[int],
    drives: Array | None,
) -> Bank:
    """Move the bank on, let resting targets start, and widen those that may be anywhere."""
    stamp = number * scenario.motion.period
    before = list(last.targets.values())
    scenarios = [own.scenario for own in inputs]
    bank = resting.with_starts(last.bank, [target.stay for target in before], stamp)
    bank = region.predicted_or_priors(scenarios, bank, stamp, drives)

    restarts = {}
    unheard = [row for row, quiet in enumerate(quiets) if quiet > scenario.fusion.lost_after]
    for row in region.may_be_adrift(scenario, bank, unheard):
        track = bank.track(row)
        place = before[row].last_seen
        fresh = region.restarted_if_adrift(scenarios[row], inputs[row].network, track, place)
        if fresh is not track:
            restarts[row] = fresh
    bank = region.with_tracks(bank, restarts)
    return region.with_relocation(scenarios, bank) if scenario.catalogue.has_falloff else bank


def _unanswered_polls(inputs: Sequence[TargetInput]) -> dict[int, list[int]]:
    """Return by row the sensors that had a link to the target, and sent nothing."""
    unanswered = {}
    for row, own in enumerate(inputs):
        if own.asked:
            heard = {reading.sensor for reading in (*own.readings, *own.alone)}
            if silent := [sensor for sensor in own.asked if sensor not in heard]:
                unanswered[row] = silent
    return unanswered


def _after_silences(
    bank: Bank,
    detection_models: Sequence[DetectionModel],
    networks: Sequence[Network],
    commanded: Sensors | None,
    inputs: Sequence[TargetInput],
    faults: Sequence[FaultState],
) -> tuple[Bank, list[DetectionModel]]:
    """Weigh each belief by which sound sensors heard its target, and which did not."""
    awake = set(range(len(bank.network.catalogue)) if commanded is None else commanded)
    after = []
    beliefs = {}
    for row, (own, state) in enumerate(zip(inputs, faults, strict=True)):
        asked = awake if own.asked is None else set(own.asked)
        sent = (*own.readings, *own.alone)
        heard = {reading.sensor for reading in sent if reading not in state.screened.zeros}
        faulty = {sensor for sensor, _ in state.detector.faults}
        detection_model, beliefs[row] = detection_models[row].after(
            networks[row], bank.belief(row), asked - faulty, heard - faulty
        )
        after.append(detection_model)
    return bank.with_beliefs(beliefs), after


def after_update(step: Step, key: Hashable, update: Update) -> Step:
    """Take in a fit by the learner: what it explains is no fault, and the track may be off.

    The target's belief is widened, so that it can reach the end of the fitted path.
    """
    target = step.targets[key]
    biased = target.faults.detector.biased
    if not (update.is_news or biased & update.explained):
        return step
    detector = target.faults.detector.copy()
    detector.forget_rejections(kept=biased - update.explained)
    faults = target.faults._replace(detector=detector, contested=())

    motion = step.bank.network.motion
    variances = np.zeros(step.bank.means.shape[1])
    heading = list(range(motion.given_size, motion.size))[:2]  # a robot's cosine and sine
    for states in (list(motion.position), list(motion.velocity), heading):
        variances[states] = update.shift[states] @ update.shift[states]
    row = list(step.targets).index(key)
    widened = step.bank.belief(row).predicted(identity(len(variances)), np.diag(variances))
    targets = step.targets | {key: target._replace(faults=faults, update=update)}
    return Step(step.bank.with_beliefs({row: widened}), targets)
