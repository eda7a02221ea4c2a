"""Test whether the track is wrong, or the sensors that contradict it.

The alternative hypothesis is a new track. It starts from a diffuse prior, and filters the readings
since the first that failed the gate. The test is a vote. Each sensor has one, however often it was
awake, so a sensor that the planner favours cannot outvote the rest. The alternative replaces the
track only if more sensors agree with it.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.region import anywhere, confined, weighted_by_visits
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.filtering.update import fuse
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import Drive, Odometer
from sensorsel_ros.scenario.scenario import Scenario

_MIN_VALUES_PER_STATE = 3  # With fewer measured values, a new track could explain anything.
_MAX_WAIT = 4  # times `lost_after`: the steps after which the test is made with fewer values
_MIN_PASS_SHARE = 0.75  # of its readings must pass for a sensor to agree; the rest may be outliers
_MAX_LEAVE_ONE_OUT = 4  # alternatives that each omit one sensor; each costs a run of the filter


@dataclass(frozen=True, eq=False)
class ContestedStep:
    """One of the steps since a reading failed the gate, with all that is needed to filter it."""

    network: Network
    before: Track  # the track as predicted
    readings: Sequence[Reading]
    gated: Collection[int]  # the sensors whose readings failed the track's gate
    odometer: Odometer  # a robot's

    def predicted_to(self, bank: Bank, stamp: int, odometer: Odometer) -> Bank:
        """Predict a bank from this step to a later `stamp`, at which the odometry is `odometer`."""
        if not bank.drives.size:
            return bank.predicted(stamp)
        return bank.predicted(stamp, np.array([Drive.between(self.odometer, odometer)]))


@dataclass(frozen=True, eq=False)
class Decision:
    """The outcome of a test."""

    alternative: Bank | None  # the new track as one row, or None if the old one wins
    supporters: set[int]  # the sensors that agree with the winner


def has_enough_evidence(scenario: Scenario, steps: Sequence[ContestedStep]) -> bool:
    """Tell whether the contested steps are enough for a test."""
    min_steps = scenario.fusion.lost_after
    values = sum(len(reading.values) for step in steps for reading in step.readings)
    if values < _MIN_VALUES_PER_STATE * scenario.motion.given_size:
        min_steps *= _MAX_WAIT
    return len(steps) >= min_steps


def decide(scenario: Scenario, steps: Sequence[ContestedStep]) -> Decision:
    """Test a target's track against new ones.

    A faulty sensor may have misled the track, and would mislead a new one too. So unless the track
    has a clear majority, alternatives are also tried without each of its supporters, or without all
    of them if they are many.
    """
    reading_counts = Counter(reading.sensor for step in steps for reading in step.readings)
    gated_counts = Counter(sensor for step in steps for sensor in step.gated)
    supporters = _agreeing(reading_counts, gated_counts)
    trials: list[Collection[int]] = [()]  # the sensors that each leaves out
    has_clear_majority = 2 * len(supporters) > len(reading_counts) + 1
    if not has_clear_majority:
        if len(supporters) <= _MAX_LEAVE_ONE_OUT:
            trials += [[sensor] for sensor in supporters]
        else:
            trials.append(supporters)

    best = Decision(None, set(supporters))
    start = Bank.of(scenario.network, [_diffuse_prior(scenario, steps[0])])
    for left_out in trials:
        if len(best.supporters) >= len(reading_counts) - len(left_out):  # It could not win.
            continue
        alternative, gated = _filter_alternative(scenario, start, steps, left_out)
        votes = set(_agreeing(reading_counts, gated)) - set(left_out)
        if len(votes) > len(best.supporters):
            best = Decision(alternative, votes)
    return best


def _agreeing(reading_counts: Counter[int], gated: Counter[int]) -> list[int]:
    """Return the sensors that agree with a track, given their counts of all and gated readings."""
    return [
        sensor
        for sensor in sorted(reading_counts)
        if reading_counts[sensor] - gated[sensor] >= _MIN_PASS_SHARE * reading_counts[sensor]
    ]


def _diffuse_prior(scenario: Scenario, first: ContestedStep) -> Track:
    """Return a prior that covers the site, the old track, and the states that readings imply."""
    network = first.network
    before = first.before
    size = scenario.motion.size
    position = list(scenario.motion.position)
    state = before.mean[:size]
    site_prior = anywhere(scenario, network, before.stamp, [state[position]])

    # The change of state that each reading asks for by itself is H^+ (z - h(x)). Cover the largest,
    # but let an area bound the position.
    batch = Batch.of(network, before.stamp, first.readings)
    expected = network.observe(state, batch.sensors)
    innovations = network.catalogue.wrap(batch.measured - expected.values, batch.sensors)
    innovations = network.catalogue.without_emission_time(innovations, batch.sensors)
    implied_moves = np.linalg.pinv(expected.jacobians) @ innovations[..., None]  # (k, n, 1)
    moves = np.abs(implied_moves).max(axis=(0, 2))  # (n,)
    moves[position] = moves[position].max()
    if scenario.area is not None:
        moves[position[: len(scenario.area)]] = 0.0

    # In the other states, such as the velocity, cover the old track too.
    of_old_track = np.diag(before.covariance)[:size] + (state - site_prior.mean) ** 2
    of_old_track[position] = 0.0
    of_old_track[scenario.motion.given_size :] = 0.0  # A robot's heading is diffuse already.
    return replace(site_prior, covariance=site_prior.covariance + np.diag(moves**2 + of_old_track))


def _filter_alternative(
    scenario: Scenario, bank: Bank, steps: Sequence[ContestedStep], left_out: Collection[int]
) -> tuple[Bank, Counter[int]]:
    """Filter the steps from a new prior. Returns the last belief, and gated readings by sensor."""
    gated: Counter[int] = Counter()
    for previous, step in pairwise([steps[0], *steps]):
        readings = [reading for reading in step.readings if reading.sensor not in left_out]
        bank = previous.predicted_to(bank, step.before.stamp, step.odometer)
        bank, (gating,) = fuse(bank, [step.network], [readings], scenario.fusion.gate)
        bank = confined(scenario, weighted_by_visits(scenario, bank))
        gated.update(gating.gated)
    return bank, gated
