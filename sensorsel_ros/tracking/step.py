"""One step of tracking, for any number of targets: predict, screen, update, and test for faults."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.gaussian_update import Fused
from sensorsel_ros.filtering.hearing import Hearing
from sensorsel_ros.filtering.mixture_update import fuse_belief, fuse_beliefs
from sensorsel_ros.filtering.region import (
    coasted,
    confined,
    drawn_to_paths,
    restarted_if_adrift,
    with_a_leap,
)
from sensorsel_ros.filtering.resting import Stay, with_starts, with_stops
from sensorsel_ros.filtering.track import Track, predicted_or_prior
from sensorsel_ros.fitting.learner import Update
from sensorsel_ros.fitting.segment import FilteredStep
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.activations import Owed
from sensorsel_ros.tracking.fault_detection import IN_A_ROW, FaultDetector, Screened
from sensorsel_ros.tracking.hypothesis_test import DisputedStep, decide, has_enough_evidence

_DISPUTE = 2  # rejections, over all sensors. One gated reading is just an outlier.


class Step(NamedTuple):
    """A closed step, with all that is needed to do the next one. It never changes."""

    network: Network  # with what had been learnt
    given: Network  # without
    fused: Fused
    last_seen: Array  # the position when a reading was last fused, (dims,)
    detector: FaultDetector = FaultDetector()
    screened: Screened = Screened([], [], [], [], [])
    distrusted: tuple[int, ...] = ()  # as in `TargetEstimate`
    dispute: tuple[DisputedStep, ...] = ()  # the steps since the first rejection that still stands
    quiet: int = 0  # steps since a reading was fused
    unanswered: int = 0  # those of them in which a sensor was awake
    in_view: tuple[int, ...] = ()  # the sensors that were commanded, and should have seen it
    restarted: bool = False  # a new track took over
    owed: Owed = ()
    alone: Sequence[Reading] = ()  # times of arrival that had no other to be compared with
    update: Update | None = None
    hearing: Hearing = Hearing()
    stay: Stay | None = None

    @property
    def biased(self) -> set[int]:
        return {sensor for sensor, fault in self.detector.faults if fault == "biased"}

    def for_learner(self, network: Network) -> FilteredStep:
        """Return it for the learner, with the readings that were gated or set aside as biased."""
        heard = self.screened.usable + self.screened.biased
        readings = [reading for reading in heard if self.detector.is_fresh(reading.sensor)]
        return FilteredStep.of(self.fused.track, network, readings)

    @property
    def is_disputed(self) -> bool:
        return bool(self.dispute) and sum(self.detector.rejections.values()) >= _DISPUTE


def first_step(network: Network, track: Track) -> Step:
    return Step(network, network, Fused(track), _position(network, track))


class StepInput(NamedTuple):
    """What one target's step is made from. It may be any number of steps after the last."""

    scenario: Scenario
    last: Step
    number: int
    network: Network  # with what has been learnt
    readings: Sequence[Reading] = ()
    asked: Collection[int] = ()  # the sensors that are awake
    alone: Sequence[Reading] = ()  # as in `Step`

    @property
    def quiet(self) -> int:
        """The steps since a reading was fused, if none is in this one."""
        last_number = self.last.fused.track.stamp // self.scenario.motion.period
        return self.last.quiet + self.number - last_number

    @property
    def has_evidence(self) -> bool:
        """Whether anything is to be weighed. With a falloff, even silence is."""
        return bool(self.readings or self.last.dispute or self.network.catalogue.has_falloff)


class _Prepared(NamedTuple):
    """A target's step just before its update."""

    inputs: StepInput
    predicted: Track
    detector: FaultDetector  # this step's own copy
    screened: Screened


def next_steps(targets: Sequence[StepInput]) -> list[Step]:
    """Do a step for each target. Their updates share the calls, and nothing else."""
    targets = [_with_detection_model(inputs) for inputs in targets]
    predictions = [_predicted(inputs) for inputs in targets]

    steps: dict[int, Step] = {}
    prepared: dict[int, _Prepared] = {}
    for index, (inputs, predicted) in enumerate(zip(targets, predictions, strict=True)):
        if inputs.has_evidence:
            prepared[index] = _screened(inputs, predicted)
        else:
            steps[index] = _coasting_step(inputs, predicted)

    updates = fuse_beliefs(
        [target.inputs.network for target in prepared.values()],
        [target.predicted for target in prepared.values()],
        [target.screened.usable for target in prepared.values()],
        [target.inputs.scenario.fusion.gate for target in prepared.values()],
    )

    for (index, target), fused in zip(prepared.items(), updates, strict=True):
        track, hearing, stay = _managed_mixture(target, fused)
        step = _tested_for_faults(target, fused._replace(track=track))
        steps[index] = step._replace(hearing=hearing, stay=stay)
    return [steps[index] for index in range(len(targets))]


def _with_detection_model(inputs: StepInput) -> StepInput:
    """Give the network the chances of a reading that this target has shown so far."""
    if not inputs.network.catalogue.has_falloff:
        return inputs
    return inputs._replace(network=inputs.last.hearing.for_target(inputs.network))


def _predicted(inputs: StepInput) -> Track:
    scenario = inputs.scenario
    network = inputs.network
    last = inputs.last
    stamp = inputs.number * scenario.motion.period
    track = with_starts(network, last.fused.track, last.stay, stamp)
    track = predicted_or_prior(scenario, track, stamp)
    if inputs.quiet > scenario.fusion.lost_after:
        track = restarted_if_adrift(scenario, network, track, last.last_seen)
    return with_a_leap(scenario, network, track) if network.catalogue.has_falloff else track


def _coasting_step(inputs: StepInput, predicted: Track) -> Step:
    track = coasted(inputs.scenario, predicted.using(inputs.network, ()))
    return Step(
        network=inputs.network,
        given=inputs.network,
        fused=Fused(track),
        last_seen=inputs.last.last_seen,
        detector=inputs.last.detector,
        quiet=inputs.quiet,
        alone=inputs.alone,
        stay=inputs.last.stay,
    )


def _screened(inputs: StepInput, predicted: Track) -> _Prepared:
    """Set aside the readings of sensors that are known to be faulty."""
    detector = inputs.last.detector.copy()
    screened = detector.screen(inputs.network, inputs.number, inputs.readings)
    return _Prepared(inputs, predicted, detector, screened)


def _managed_mixture(target: _Prepared, fused: Fused) -> tuple[Track, Hearing, Stay | None]:
    """Weigh the updated belief by the usual paths, the silences and the area, and propose rest."""
    inputs = target.inputs
    scenario = inputs.scenario
    network = inputs.network
    track = drawn_to_paths(scenario, fused.track) if fused.accepted else fused.track

    hearing = inputs.last.hearing
    if network.catalogue.has_falloff:
        sent = (*inputs.readings, *inputs.alone)
        heard = {reading.sensor for reading in sent if reading not in target.screened.zeros}
        faulty = {sensor for sensor, _ in target.detector.faults}
        hearing, track = hearing.after(network, track, set(inputs.asked) - faulty, heard - faulty)

    if not fused.accepted:
        return coasted(scenario, track), hearing, inputs.last.stay
    track, stay = with_stops(network, confined(scenario, track), inputs.last.stay)
    return track, hearing, stay


def _tested_for_faults(target: _Prepared, fused: Fused) -> Step:
    """Note who failed the gate, and settle a dispute once there is enough evidence."""
    inputs, predicted, detector, screened = target
    scenario = inputs.scenario
    network = inputs.network
    agreed, gated = _tested(network, predicted, fused, screened, scenario.fusion.gate)
    detector.note_gating(agreed, gated)
    detector.test_repeats(network, inputs.number, fused.track, screened.usable)

    dispute = inputs.last.dispute if detector.rejections else ()
    if detector.rejections and (tested := screened.usable + screened.biased):
        dispute = (*dispute, DisputedStep(network, predicted, tested, gated))

    step = Step(
        network=network,
        given=network,
        fused=fused,
        last_seen=_position(network, fused.track) if fused.accepted else inputs.last.last_seen,
        detector=detector,
        screened=screened,
        distrusted=_distrusted(screened, gated),
        dispute=dispute,
        quiet=0 if fused.accepted else inputs.quiet,
        alone=inputs.alone,
    )
    return _settled(scenario, step) if dispute and has_enough_evidence(scenario, dispute) else step


def after_update(step: Step, update: Update) -> Step:
    """Clear the sensors whose readings a fit explains, and let the track reach that fit's end."""
    refuted = step.biased & update.explained
    if not (refuted or update.is_news):
        return step
    detector = step.detector.copy()
    detector.clear(kept=step.biased - refuted)
    fused = step.fused._replace(track=step.fused.track.widened(step.network, update.shift))
    return step._replace(fused=fused, detector=detector, dispute=(), update=update)


def _position(network: Network, track: Track) -> Array:
    return track.mean.take(network.motion.position)


def where_measured(network: Network, readings: Sequence[Reading]) -> Network:
    """Return the network with moving sensors where they were at their readings' times."""
    for reading in readings:
        network = network.updated(reading.pose) if reading.pose else network
    return network


def _tested(
    network: Network, predicted: Track, fused: Fused, screened: Screened, gate: float | None
) -> tuple[list[int], list[int]]:
    """Return who plainly agrees with the new track, and who fails its gate, fused or set aside."""
    if not (screened.set_aside or fused.doubtful):
        return list(fused.accepted), list(fused.gated)
    tests = [(fused, {*fused.accepted, *fused.gated})]
    for one in screened.set_aside:
        is_timed = network.catalogue.is_timed[one.sensor]  # It means nothing without the others.
        track, others = (predicted, screened.usable) if is_timed else (fused.track, [])
        tests.append((fuse_belief(network, track, [*others, one], gate), {one.sensor}))
    agreed = [
        s for test, own in tests for s in test.accepted if s in own and s not in test.doubtful
    ]
    return agreed, [sensor for test, own in tests for sensor in test.gated if sensor in own]


def _distrusted(screened: Screened, gated: list[int]) -> tuple[int, ...]:
    if not screened.set_aside:
        return tuple(screened.unverified)
    faulty = screened.stale + [reading for reading in screened.biased if reading.sensor in gated]
    return (*screened.unverified, *(reading.sensor for reading in faulty))


def _settled(scenario: Scenario, step: Step) -> Step:
    """Replace the track, or call the sensors that keep contradicting it biased, or wait."""
    rejections = step.detector.rejections
    if sum(rejections.values()) < IN_A_ROW:  # Single outliers, from sensors not heard since.
        if len(step.dispute) < 2 * scenario.fusion.lost_after:
            return step
        step.detector.isolate(())
        return step._replace(dispute=())
    decision = decide(scenario, step.dispute)
    if decision.alternative is not None:
        step.detector.clear()
        track = decision.alternative.predicted(step.network, step.fused.track.stamp)
        fused = step.fused._replace(track=track)
        return step._replace(fused=fused, dispute=(), quiet=0, restarted=True)
    biased = step.detector.contradicting
    if biased and len(decision.supporters - biased) >= len(biased):
        step.detector.isolate(biased)
    return step._replace(dispute=())
