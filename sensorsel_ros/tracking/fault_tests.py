"""Fault detection in one step: test the sensors against the track, and the track against them.

`screen_readings` runs before the filter's update, and `run_fault_tests` after it. From the first
gated reading on, steps are kept as contested. They are dropped when no rejection is pending, or
when they have been used in a test of the track (`hypothesis_test`).
"""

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

# Numbers of pending rejections, over all sensors:
_MIN_TO_CONTRADICT = 2  # One gated reading is just an outlier.
_MIN_TO_TEST = 3  # Fewer are isolated outliers, from sensors that have not reported since.

# Times `lost_after`: the contested steps after which fewer rejections are counted without a test.
_MAX_WAIT = 2


class FaultState(NamedTuple):
    """One target's fault detection state. That of a closed step never changes."""

    detector: FaultDetector
    contested: tuple[ContestedStep, ...] = ()  # the steps since the first pending rejection
    # The rest describe the last step alone.
    screened: Screened = Screened()
    distrusted: tuple[int, ...] = ()  # as in `TargetEstimate`
    has_restarted: bool = False  # A new track won the test, and took over.

    @property
    def is_contradicted(self) -> bool:
        """Whether readings contradict the track, and it is undecided which is wrong."""
        return bool(self.contested) and sum(self.detector.rejections.values()) >= _MIN_TO_CONTRADICT


NO_FAULTS = FaultState(FaultDetector())


def screen_readings(
    before: FaultState, network: Network, number: int, readings: Sequence[Reading]
) -> FaultState:
    """Begin a step: set aside the readings of sensors that are likely to be faulty."""
    if not readings:
        return FaultState(before.detector, before.contested)
    detector = before.detector.copy()
    return FaultState(detector, before.contested, detector.screen(network, number, readings))


def run_fault_tests(
    scenarios: Sequence[Scenario],
    networks: Sequence[Network],
    number: int,
    predicted: Bank,
    updated: Bank,
    gatings: Sequence[Gating],
    states: Sequence[FaultState],
    odometers: Sequence[Odometer],
) -> tuple[Bank, list[FaultState]]:
    """End a step: record the gate's results, and test the tracks with enough contested steps.

    The sequences have an entry for each row of the banks, which are those before and after the
    update. Returns the updated bank, in which new tracks may have replaced rows, and the states.
    """
    new_states = list(states)
    restarts = []
    for row, (state, gating) in enumerate(zip(states, gatings, strict=True)):
        readings = state.screened
        if not (readings.usable or readings.biased or readings.frozen):
            continue
        detector = state.detector
        contested = state.contested
        scenario = scenarios[row]
        network = networks[row]

        # Test the sensors against the track.
        if readings.biased or readings.frozen:
            rows = np.array([row])
            gating = _with_set_aside(
                gating, network, predicted.only(rows), updated.only(rows), readings, scenario
            )
        agreed = [sensor for sensor in gating.accepted if sensor not in gating.unusual]
        detector.note_gating(agreed, gating.gated)
        if detector.repeating:
            detector.test_repeats(network, number, updated.track(row), readings.usable)

        # Test the track against the sensors.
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
                alternative = last.predicted_to(alternative, updated.stamps[row], odometers[row])
                replacement = alternative._replace(drives=updated.drives[[row]])
                restarts.append((np.array([row]), replacement))
        distrusted = _distrusted(readings, gating.gated)
        has_restarted = alternative is not None
        new_states[row] = FaultState(detector, contested, readings, distrusted, has_restarted)
    return updated.assign(*restarts), new_states


def _with_set_aside(
    gating: Gating,
    network: Network,
    predicted: Bank,
    updated: Bank,
    readings: Screened,
    scenario: Scenario,
) -> Gating:
    """Extend one target's gating by a trial update with each reading that was set aside.

    That is how a faulty sensor can show that it has recovered. The trials do not change the track.
    """
    accepted = list(gating.accepted)
    gated = list(gating.gated)
    unusual = list(gating.unusual)
    gate = scenario.fusion.gate
    for reading in readings.set_aside:
        if network.catalogue.is_timed[reading.sensor]:  # An arrival time means nothing by itself.
            _, (trial,) = fuse(predicted, [network], [[*readings.usable, reading]], gate)
        else:
            _, (trial,) = fuse(updated, [network], [[reading]], gate)
        if reading.sensor in trial.gated:
            gated.append(reading.sensor)
        else:
            accepted.append(reading.sensor)
        if reading.sensor in trial.unusual:
            unusual.append(reading.sensor)
    return Gating(tuple(accepted), tuple(gated), tuple(unusual))


def _distrusted(readings: Screened, gated: Sequence[int]) -> tuple[int, ...]:
    """Return the sensors that need a cross-check, or that showed their fault in this step."""
    if not (readings.biased or readings.frozen):
        return tuple(readings.unverified)
    frozen = [reading.sensor for reading in readings.frozen]
    biased = [reading.sensor for reading in readings.biased if reading.sensor in gated]
    return (*readings.unverified, *frozen, *biased)


def _test_track(
    scenario: Scenario, detector: FaultDetector, contested: tuple[ContestedStep, ...]
) -> tuple[Bank | None, tuple[ContestedStep, ...]]:
    """Replace the track, or count the rejections against their sensors, or wait for more steps.

    Returns any new track, and the steps that are still contested.
    """
    if sum(detector.rejections.values()) < _MIN_TO_TEST:
        if len(contested) < _MAX_WAIT * scenario.fusion.lost_after:
            return None, contested
        detector.count_rejections()
        return None, ()

    decision = decide(scenario, contested)
    if decision.alternative:
        detector.forget_rejections()
        return decision.alternative, ()
    biased = detector.biased_if_track_is_right
    # Blame those sensors only if at least as many others support the track.
    if biased and len(decision.supporters - biased) >= len(biased):
        detector.count_rejections()
    return None, ()
