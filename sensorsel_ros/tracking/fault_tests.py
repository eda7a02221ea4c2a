"""A step's tests for faults: of sensors against the track, and of the track against the sensors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.gaussian_update import Gating
from sensorsel_ros.filtering.update import fuse
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import Odometer
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.fault_detection import FaultDetector, Screened
from sensorsel_ros.tracking.hypothesis_test import ContestedStep, decide, has_enough_evidence

_CONTRADICTED = 2  # rejections, over all sensors. One gated reading is just an outlier.
_WORTH_A_TEST = 3  # Fewer are single outliers, from sensors that have not been heard since.
_LONGEST_WAIT = 2  # times `lost_after`: steps with readings, after which those are forgotten


class FaultState(NamedTuple):
    """What one target's steps have shown of faults. A closed step's never changes."""

    detector: FaultDetector
    contested: tuple[
        ContestedStep, ...
    ] = ()  # the steps since the first rejection that still stands
    screened: Screened = Screened()  # This and the rest are of the last step alone.
    distrusted: tuple[int, ...] = ()  # as in `TargetEstimate`
    has_restarted: bool = False  # A new track won the test, and took over.

    @property
    def is_contradicted(self) -> bool:
        """Whether readings contradict the track, and it is still open which is wrong."""
        return bool(self.contested) and sum(self.detector.rejections.values()) >= _CONTRADICTED


NO_FAULTS = FaultState(FaultDetector())


def screened(
    before: FaultState, network: Network, number: int, readings: Sequence[Reading]
) -> FaultState:
    """Begin a step: set aside the readings of sensors that are likely to be faulty."""
    if not readings:
        return FaultState(before.detector, before.contested)
    detector = before.detector.copy()
    return FaultState(detector, before.contested, detector.screen(network, number, readings))


def tested(
    scenarios: Sequence[Scenario],
    networks: Sequence[Network],
    number: int,
    predicted: Bank,
    updated: Bank,
    gatings: Sequence[Gating],
    states: Sequence[FaultState],
    odometers: Sequence[Odometer],
) -> tuple[Bank, list[FaultState]]:
    """End a step: note who failed the gate, and test the tracks that have failed it often enough.

    Returns the bank, in which a new track may have taken over a row.
    """
    after = list(states)
    restarts = []
    for row, (state, gating) in enumerate(zip(states, gatings, strict=True)):
        detector, contested, readings = state[:3]
        if not (readings.usable or readings.biased or readings.stale):
            continue
        scenario = scenarios[row]
        network = networks[row]
        if readings.biased or readings.stale:
            banks = [bank.only(np.array([row])) for bank in (predicted, updated)]
            gating = _with_set_aside(gating, network, banks[0], banks[1], readings, scenario)
        agreed = [sensor for sensor in gating.accepted if sensor not in gating.unusual]
        detector.note_gating(agreed, gating.gated)
        if detector.repeating:
            detector.test_repeats(network, number, updated.track(row), readings.usable)

        if not detector.rejections:
            contested = ()
        elif evidence := [*readings.usable, *readings.biased]:
            step = ContestedStep(
                network, predicted.track(row), evidence, gating.gated, odometers[row]
            )
            contested = (*contested, step)
        alternative = None
        if contested and has_enough_evidence(scenario, contested):
            last = contested[-1]
            alternative, contested = _test_track(scenario, detector, contested)
            if alternative:
                alternative = last.carried_on(alternative, updated.stamps[row], odometers[row])
                restarts.append(
                    (np.array([row]), alternative._replace(drives=updated.drives[[row]]))
                )
        distrusted = _distrusted(readings, gating.gated)
        after[row] = FaultState(detector, contested, readings, distrusted, alternative is not None)
    return updated.assign(*restarts), after


def _with_set_aside(
    gating: Gating,
    network: Network,
    predicted: Bank,
    updated: Bank,
    step: Screened,
    scenario: Scenario,
) -> Gating:
    """Add how one target's readings that were set aside would have fared, each by itself."""
    accepted, gated, unusual = list(gating.accepted), list(gating.gated), list(gating.unusual)
    for reading in step.set_aside:
        is_timed = network.catalogue.is_timed[reading.sensor]  # It means nothing without others.
        bank, readings = (predicted, [*step.usable, reading]) if is_timed else (updated, [reading])
        _, (trial,) = fuse(bank, [network], [readings], scenario.fusion.gate)
        (gated if reading.sensor in trial.gated else accepted).append(reading.sensor)
        if reading.sensor in trial.unusual:
            unusual.append(reading.sensor)
    return Gating(tuple(accepted), tuple(gated), tuple(unusual))


def _distrusted(step: Screened, gated: Sequence[int]) -> tuple[int, ...]:
    if not (step.biased or step.stale):
        return tuple(step.unverified)
    faulty = [*step.stale, *(reading for reading in step.biased if reading.sensor in gated)]
    return (*step.unverified, *(reading.sensor for reading in faulty))


def _test_track(
    scenario: Scenario, detector: FaultDetector, contested: tuple[ContestedStep, ...]
) -> tuple[Bank | None, tuple[ContestedStep, ...]]:
    """Replace the track, or count the rejections against their sensors, or wait.

    Returns any new track, and the steps that are still disputed.
    """
    if sum(detector.rejections.values()) < _WORTH_A_TEST:
        if len(contested) < _LONGEST_WAIT * scenario.fusion.lost_after:
            return None, contested
        detector.count_rejections()
        return None, ()

    decision = decide(scenario, contested)
    if decision.alternative:
        detector.forget_rejections()
        return decision.alternative, ()
    biased = detector.biased_if_track_is_right
    if biased and len(decision.supporters - biased) >= len(biased):  # It takes a majority.
        detector.count_rejections()
    return None, ()
