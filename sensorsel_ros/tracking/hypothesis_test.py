"""Is the track wrong, or the sensors that contradict it? A test between those two hypotheses.

The alternative is a new track, which starts from knowing nothing and takes the readings since the
first that failed the gate. Each sensor has one vote, however often it was awake, so a favourite
cannot outvote the rest. The alternative takes over only if more sensors agree with it than with the
old track.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.region import anywhere, confined, drawn_to_paths
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.filtering.update import fuse
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import Drive, Odometer
from sensorsel_ros.scenario.scenario import Scenario

_VALUES_A_STATE = 3  # With fewer measured values, a free track could explain anything.
_LONGEST = 4  # times `lost_after`: the steps after which the test is made with what there is
_AGREEING = 0.75  # of its readings must pass for a sensor to agree; the rest may be outliers
_MOST_LEFT_OUT = 4  # alternatives that each do without one sensor; each costs a filter run


@dataclass(frozen=True, eq=False)
class ContestedStep:
    """One of the steps since a reading failed the gate."""

    network: Network
    before: Track  # the track as predicted
    readings: Sequence[Reading]
    gated: Collection[int]  # by the track
    odometer: Odometer  # a robot's

    def carried_on(self, bank: Bank, stamp: int, odometer: Odometer) -> Bank:
        """Predict a track from this step to a later one, at which the odometry has some counts."""
        if not bank.drives.size:
            return bank.predicted(stamp)
        return bank.predicted(stamp, np.array([Drive.between(self.odometer, odometer)]))


@dataclass(frozen=True, eq=False)
class Decision:
    """The outcome of a test."""

    alternative: Bank | None  # of one row: the track to go on with, if it is another
    supporters: set[int]  # the sensors that agree with the winner


def has_enough_evidence(scenario: Scenario, steps: Sequence[ContestedStep]) -> bool:
    """Tell whether enough has been heard to decide."""
    least = scenario.fusion.lost_after
    values = sum(len(reading.values) for step in steps for reading in step.readings)
    has_enough = values >= _VALUES_A_STATE * scenario.motion.given_size
    return len(steps) >= (least if has_enough else _LONGEST * least)


def decide(scenario: Scenario, steps: Sequence[ContestedStep]) -> Decision:
    """Test a target's track against new ones.

    A faulty sensor may have led the track astray, and would mislead a new one too. So unless
    the track has a clear majority, alternatives are also tried without each of its supporters.
    """
    heard = Counter(reading.sensor for step in steps for reading in step.readings)
    refused = Counter(sensor for step in steps for sensor in step.gated)
    supporters = _agreeing(heard, refused)
    trials: list[Collection[int]] = [()]  # the sensors that each leaves out
    if 2 * len(supporters) <= len(heard) + 1:
        is_few = len(supporters) <= _MOST_LEFT_OUT
        trials += [[sensor] for sensor in supporters] if is_few else [supporters]

    best = Decision(None, set(supporters))
    start = Bank.of(scenario.network, [_start(scenario, steps[0])])
    for left_out in trials:
        if len(best.supporters) >= len(heard) - len(left_out):  # It could not win.
            continue
        alternative, gated = _tracked_anew(scenario, start, steps, left_out)
        votes = set(_agreeing(heard, gated)) - set(left_out)
        if len(votes) > len(best.supporters):
            best = Decision(alternative, votes)
    return best


def _agreeing(heard: Counter[int], gated: Counter[int]) -> list[int]:
    return [s for s in sorted(heard) if heard[s] - gated[s] >= _AGREEING * heard[s]]


def _start(scenario: Scenario, first: ContestedStep) -> Track:
    """Return a belief that covers the site, the old track, and wherever the readings point."""
    network = first.network
    before = first.before
    size = scenario.motion.size
    position = list(scenario.motion.position)
    state = before.mean[:size]
    wide = anywhere(scenario, network, before.stamp, [state[position]])

    batch = Batch.of(network, before.stamp, first.readings)
    seen = network.observe(state, batch.sensors)
    errors = network.catalogue.wrap(batch.measured - seen.values, batch.sensors)
    errors = network.catalogue.levelled(errors, batch.sensors)
    moves = np.abs(np.linalg.pinv(seen.jacobians) @ errors[..., None]).max(axis=(0, 2))  # (n,)
    moves[position] = moves[position].max()
    if scenario.area is not None:
        moves[position[: len(scenario.area)]] = 0.0

    of_old_track = np.diag(before.covariance)[:size] + (state - wide.mean) ** 2
    of_old_track[position] = 0.0
    of_old_track[scenario.motion.given_size :] = 0.0  # A robot's heading is unknown as it is.
    return replace(wide, covariance=wide.covariance + np.diag(moves**2 + of_old_track))


def _tracked_anew(
    scenario: Scenario, bank: Bank, steps: Sequence[ContestedStep], left_out: Collection[int]
) -> tuple[Bank, Counter[int]]:
    """Run a new track through the steps. Returns where it ends, and whose readings it gated."""
    gated: Counter[int] = Counter()
    for last, step in pairwise([steps[0], *steps]):
        readings = [reading for reading in step.readings if reading.sensor not in left_out]
        bank = last.carried_on(bank, step.before.stamp, step.odometer)
        bank, (gating,) = fuse(bank, [step.network], [readings], scenario.fusion.gate)
        bank = confined(scenario, drawn_to_paths(scenario, bank))
        gated.update(gating.gated)
    return bank, gated
