"""Resting and moving, as interacting multiple models within the Gaussian sum.

A component whose velocity is exactly 0, with no variance, is at rest. It gets next to no process
noise, so its readings average out and its covariance hardly grows. In each step a little of it
starts to move, and the readings decide between the two.

To spare a moving target the second model, rest is proposed only once the track has stayed put for
longer than its motion model makes likely.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import dist
from typing import NamedTuple

import numpy as np

from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.mixture import MAX_COMPONENTS, Mixture, merged
from sensorsel_ros.model.motion import NANOSECONDS, Motion

_STAY_RADIUS_FACTOR = 8.0
"""The squared radius of a stay, over the trace of the position's covariance.

Two independent estimates of one position differ by twice that trace, in the mean square. So this
allows twice their root mean square distance.
"""

_MIN_TRAVEL_RATIO = 10.0
"""Rest is proposed once a moving target's mean squared travel is so many squared radii."""

_MIN_REST_PROBABILITY = 0.01  # Below this, a rest has ended.

_NEW_REST_SHARE = 0.05
"""The share of `motion.rest` that a new rest is expected to last.

The time rested so far is added to that, so a target that only pauses is still watched closely.
"""


class Stay(NamedTuple):
    """A position that a track has stayed near, and since when."""

    position: list[float]  # (dims,)
    since: int  # nanoseconds


def with_starts(bank: Bank, stays: Sequence[Stay | None], stamp: int) -> Bank:
    """Apply the transition from rest to motion, for the time from each track's stamp to `stamp`."""
    if not any(stays):
        return bank
    beliefs = {}
    for row in np.flatnonzero(bank.resting_shares).tolist():
        if stay := stays[row]:
            motion = bank.motions[row]
            now = bank.stamps.item(row)
            rested = (now - stay.since) / NANOSECONDS
            remaining = min(_NEW_REST_SHARE * motion.rest + rested, motion.rest)  # expected seconds
            # 1 - exp(-interval / remaining), but no gap is so long that it rules out rest.
            probability = -np.expm1((now - stamp) / NANOSECONDS / remaining)
            probability = min(probability, 1 - _MIN_REST_PROBABILITY)
            beliefs[row] = _with_moving_component(motion, bank.belief(row), probability)
    return bank.with_beliefs(beliefs)


def _with_moving_component(motion: Motion, belief: Mixture, probability: float) -> Mixture:
    """Move a share of the resting weight into a new component, whose velocity is uncertain."""
    is_resting = belief.at_rest(motion.velocity)
    mean, covariance = belief.part(is_resting).moments()
    covariance[motion.velocity, motion.velocity] = motion.usual_speed**2
    moved_weights = probability * belief.weights * is_resting
    extended = Mixture(
        np.append(belief.weights - moved_weights, moved_weights.sum()),
        np.vstack([belief.means, mean]),
        np.vstack([belief.covariances, covariance[None]]),
    )
    return merged(extended, motion.position, MAX_COMPONENTS)


def with_stops(
    bank: Bank, stays: Sequence[Stay | None], rows: Sequence[int]
) -> tuple[Bank, list[Stay | None]]:
    """Propose rest for the targets that have stayed put, among `rows` that have just had readings.

    Returns the bank, and every row's stay.
    """
    stays = list(stays)
    rows = [row for row in rows if bank.motions[row].rest]
    if not rows:
        return bank, stays
    positions = bank.positions.tolist()
    dims = bank.network.motion.dims
    squared_radii = (_STAY_RADIUS_FACTOR * dims * bank.position_variances).tolist()  # m^2
    rest_probabilities = bank.resting_shares.tolist()
    stamps = bank.stamps.tolist()

    beliefs = {}
    for row in rows:
        stay = stays[row]
        motion = bank.motions[row]
        if stay is not None:
            if rest_probabilities[row] > _MIN_REST_PROBABILITY:
                continue  # It may be at rest already.
            has_left = dist(positions[row], stay.position) ** 2 > squared_radii[row]
            if not has_left:
                travel = _mean_squared_travel(motion, stamps[row] - stay.since)
                has_stayed_long = travel >= _MIN_TRAVEL_RATIO * squared_radii[row]
                if not has_stayed_long:
                    continue
                beliefs[row] = _with_resting_component(motion, bank.belief(row))
        stays[row] = Stay(positions[row], stamps[row])
    return bank.with_beliefs(beliefs), stays


def _with_resting_component(motion: Motion, belief: Mixture) -> Mixture:
    """Give half of the weight to a component with the belief's moments, but a velocity of 0."""
    mean, covariance = belief.moments()
    is_kept = np.ones(len(mean))
    is_kept[list(motion.velocity)] = 0.0
    return belief.with_component(0.5, is_kept * mean, np.outer(is_kept, is_kept) * covariance)


@lru_cache(maxsize=1024)
def _mean_squared_travel(motion: Motion, nanoseconds: int) -> float:
    """Return the mean squared distance that a moving target goes in that time."""
    return motion.spread(motion.over(nanoseconds)[1])
