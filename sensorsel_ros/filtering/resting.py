"""Resting and moving, as interacting multiple models within the Gaussian sum.

A component whose velocity is exactly 0, with no variance, is at rest. It gets next to no process
noise, so its readings average out and its doubt hardly grows. In each step a little of it starts
to move, and the readings decide between the two.

To spare a moving target the second model, rest is proposed only once the track has stayed put for
longer than its motion makes likely.
"""

from functools import lru_cache
from math import dist
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.mixture import Mixture, merged
from sensorsel_ros.filtering.mixture_update import MOST_KEPT
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network

_PUT = 8.0  # times the position's variance: two estimates of one place are within this, squared
_UNLIKELY = 10.0  # times that again, which a moving target would have gone
_OVER = 0.01  # chance of rest, under which a stay has ended
_BRIEFEST = 0.05
"""Of `motion.rest`, that a new stay is expected to last. It is then expected to last as long again
as it has, so someone who only pauses is still watched closely."""


class Stay(NamedTuple):
    """Where the track has been since when."""

    place: Array  # (dims,)
    since: int  # nanoseconds


def with_starts(network: Network, track: Track, stay: Stay | None, stamp: int) -> Track:
    """Let the share of a resting target that will have started by a time start now."""
    motion = network.motion
    if not (stay and (share := track.resting_share(motion))):
        return track
    lasts = min(_BRIEFEST * motion.rest + (track.stamp - stay.since) / NANOSECONDS, motion.rest)
    chance = min(-np.expm1((track.stamp - stamp) / NANOSECONDS / lasts), 1 - _OVER)
    mixture = track.components
    is_resting = mixture.at_rest(motion.velocity)
    mean, covariance = mixture.part(is_resting).moments()
    covariance[motion.velocity, motion.velocity] = motion.usual_speed**2
    mixture = Mixture(
        np.append(mixture.weights * (1 - chance * is_resting), chance * share),
        np.vstack([mixture.means, mean]),
        np.vstack([mixture.covariances, covariance[None]]),
    )
    return track.holding(network, merged(mixture, motion.position, MOST_KEPT))


def with_stops(network: Network, track: Track, stay: Stay | None) -> tuple[Track, Stay | None]:
    """Propose rest for a track that has just had readings, if it has stayed put."""
    motion = network.motion
    if not motion.rest or (stay and track.resting_share(motion) > _OVER):
        return track, stay
    place, reach = track.mean.take(motion.position), _PUT * motion.spread(track.covariance)
    if stay is None or dist(place.tolist(), stay.place.tolist()) ** 2 > reach:
        return track, Stay(place, track.stamp)
    if _wandering(motion, track.stamp - stay.since) < _UNLIKELY * reach:
        return track, stay
    moving, kept = track.components, np.ones(len(track.mean))
    kept[list(motion.velocity)] = 0.0
    mean, covariance = moving.moments()
    both = Mixture(
        np.append(moving.weights, 1.0) / 2,
        np.vstack([moving.means, kept * mean]),
        np.vstack([moving.covariances, (np.outer(kept, kept) * covariance)[None]]),
    )
    return track.holding(network, both), Stay(place, track.stamp)


@lru_cache(maxsize=1024)
def _wandering(motion: Motion, nanoseconds: int) -> float:
    return motion.spread(motion.over(nanoseconds)[1])
