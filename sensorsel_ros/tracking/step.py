"""One step of tracking: screen the readings, fuse them, and settle any dispute."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.together import Job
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


def next_step(
    scenario: Scenario,
    last: Step,
    number: int,
    network: Network,
    readings: Sequence[Reading] = (),
    asked: Collection[int] = (),
    alone: Sequence[Reading] = (),
) -> Job[Step]:
    """Do a step, which may be any number of steps after the last. `asked` are those awake."""
    quiet = last.quiet + number - last.fused.track.stamp // scenario.motion.period
    network = last.hearing.for_target(network) if network.catalogue.has_falloff else network
    predicted = _predicted(scenario, last, number, network, quiet)
    if not (readings or last.dispute or network.catalogue.has_falloff):  # Nothing is to be weighed.
        fused = Fused(coasted(scenario, predicted.using(network, ())))
        kept = network, network, fused, last.last_seen, last.detector
        return Step(*kept, quiet=quiet, alone=alone, stay=last.stay)

    detector = last.detector.copy()
    screened = detector.screen(network, number, readings)
    fused = yield fuse_beliefs, (network, predicted, screened.usable, scenario.fusion.gate)
    track = drawn_to_paths(scenario, fused.track) if fused.accepted else fused.track
    hearing = last.hearing
    if network.catalogue.has_falloff:
        heard = {reading.sensor for reading in (*readings, *alone) if reading not in screened.zeros}
        faulty = {sensor for sensor, _ in detector.faults}
        hearing, track = hearing.after(network, track, set(asked) - faulty, heard - faulty)
    if fused.accepted:
        track, stay = with_stops(network, confined(scenario, track), last.stay)
    else:
        track, stay = coasted(scenario, track), last.stay
    fused = fused if track is fused.track else fused._replace(track=track)

    agreed, gated = _tested(network, predicted, fused, screened, scenario.fusion.gate)
    detector.note_gating(agreed, gated)
    detector.test_repeats(network, number, fused.track, screened.usable)
    dispute = last.dispute if detector.rejections else ()
    if detector.rejections and (tested := screened.usable + screened.biased):
        dispute = (*dispute, DisputedStep(network, predicted, tested, gated))

    step = Step(
        network=network,
        given=network,
        fused=fused,
        last_seen=_position(network, fused.track) if fused.accepted else last.last_seen,
        detector=detector,
        screened=screened,
        distrusted=_distrusted(screened, gated),
        dispute=dispute,
        quiet=0 if fused.accepted else quiet,
        alone=alone,
        hearing=hearing,
        stay=stay,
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


def _predicted(scenario: Scenario, last: Step, number: int, network: Network, quiet: int) -> Track:
    stamp = number * scenario.motion.period
    track = with_starts(network, last.fused.track, last.stay, stamp)
    track = predicted_or_prior(scenario, track, stamp)
    if quiet > scenario.fusion.lost_after:
        track = restarted_if_adrift(scenario, network, track, last.last_seen)
    return with_a_leap(scenario, network, track) if network.catalogue.has_falloff else track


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
