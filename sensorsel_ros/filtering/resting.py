"""Resting and moving, as interacting multiple models within the Gaussian sum.

A component whose velocity is exactly 0, with no variance, is at rest. It gets next to no process
noise, so its readings average out and its covariance hardly grows. In each step a little of it
starts to move, and the readings decide between the two.

To spare a moving target the second model, rest is proposed only once the track has stayed put for
longer than its motion makes likely.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import dist
from typing import NamedTuple

import numpy as np

from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.mixture import MOST_KEPT, Mixture, merged
from sensorsel_ros.model.motion import NANOSECONDS, Motion

_PUT = 8.0  # times the position's variance: two estimates of one place are within this, squared
_UNLIKELY = 10.0  # times that again, which a moving target would have gone
_OVER = 0.01  # chance of rest, under which a stay has ended
_BRIEFEST = 0.05
"""Of `motion.rest`, that a new stay is expected to last. It is then expected to last as long again
as it has, so someone who only pauses is still watched closely."""


class Stay(NamedTuple):
    """Where a track has been since when."""

    place: list[float]  # (dims,)
    since: int  # nanoseconds


def with_starts(bank: Bank, stays: Sequence[Stay | None], stamp: int) -> Bank:
    """Let the share of each resting target that will have started by a time start now."""
    if not any(stays):
        return bank
    beliefs = {}
    for row in np.flatnonzero(bank.resting_shares).tolist():
        if stay := stays[row]:
            motion = bank.motions[row]
            now = bank.stamps.item(row)
            rested = (now - stay.since) / NANOSECONDS
            duration = min(_BRIEFEST * motion.rest + rested, motion.rest)  # that is still expected
            chance = min(-np.expm1((now - stamp) / NANOSECONDS / duration), 1 - _OVER)
            beliefs[row] = _started(motion, bank.belief(row), chance)
    return bank.with_beliefs(beliefs)


def _started(motion: Motion, belief: Mixture, chance: float) -> Mixture:
    """Move a share of the components at rest into one that has a velocity again."""
    is_resting = belief.at_rest(motion.velocity)
    mean, covariance = belief.part(is_resting).moments()
    covariance[motion.velocity, motion.velocity] = motion.usual_speed**2
    moved = chance * belief.weights * is_resting
    both = Mixture(
        np.append(belief.weights - moved, moved.sum()),
        np.vstack([belief.means, mean]),
        np.vstack([belief.covariances, covariance[None]]),
    )
    return merged(both, motion.position, MOST_KEPT)


def with_stops(
    bank: Bank, stays: Sequence[Stay | None], rows: Sequence[int]
) -> tuple[Bank, list[Stay | None]]:
    """Propose rest for those of some rows, which have just had readings, that have stayed put."""
    stays = list(stays)
    rows = [row for row in rows if bank.motions[row].rest]
    if not rows:
        return bank, stays
    places = bank.positions.tolist()
    reaches = (_PUT * bank.network.motion.dims * bank.position_variances).tolist()  # m^2
    shares = bank.resting_shares.tolist()
    stamps = bank.stamps.tolist()

    beliefs = {}
    for row in rows:
        stay = stays[row]
        motion = bank.motions[row]
        if stay is None:
            stays[row] = Stay(places[row], stamps[row])
        elif shares[row] > _OVER:
            continue
        elif dist(places[row], stay.place) ** 2 > reaches[row]:
            stays[row] = Stay(places[row], stamps[row])
        elif _wandering(motion, stamps[row] - stay.since) >= _UNLIKELY * reaches[row]:
            beliefs[row] = _half_stopped(motion, bank.belief(row))
            stays[row] = Stay(places[row], stamps[row])
    return bank.with_beliefs(beliefs), stays


def _half_stopped(motion: Motion, belief: Mixture) -> Mixture:
    """Give half of the weight to a component with the same moments, and no velocity."""
    mean, covariance = belief.moments()
    is_kept = np.ones(len(mean))
    is_kept[list(motion.velocity)] = 0.0
    return belief.with_component(0.5, is_kept * mean, np.outer(is_kept, is_kept) * covariance)


@lru_cache(maxsize=1024)
def _wandering(motion: Motion, nanoseconds: int) -> float:
    """Return the mean squared distance that a moving target goes in that time."""
    return motion.spread(motion.over(nanoseconds)[1])
