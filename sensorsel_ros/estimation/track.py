"""What is known of the target, and of the slow errors of the sensors used lately."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.model.arrays import LARGEST, Array, symmetric
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

MAX_IDLE_DRIFTS = 32
"""Sleeping sensors that keep a drift state. The longest asleep lose theirs first."""

MEMORY = 4.0
"""Time constants after which a sleeping sensor's drift state is dropped: e^-4 of it is left."""


@dataclass(frozen=True, eq=False)
class Track:
    """A Gaussian over the target's n states, then m drift values for each sensor in `drifting`."""

    stamp: int  # nanoseconds
    mean: Array
    covariance: Array
    drifting: tuple[int, ...] = ()
    last_used: tuple[int, ...] = ()  # a stamp for each of `drifting`

    def predicted(self, network: Network, stamp: int) -> Track:
        """Return the track at a later time."""
        transition, noise = dynamics(network, self.drifting, max(stamp - self.stamp, 0))
        covariance = symmetric(transition @ self.covariance @ transition.T + noise)
        return Track(stamp, transition @ self.mean, covariance, self.drifting, self.last_used)

    def using(self, network: Network, sensors: Sequence[int]) -> Track:
        """Give these sensors drift states, and drop those of sensors long asleep."""
        catalogue = network.catalogue
        awake = [sensor for sensor in sensors if catalogue.drifts[sensor]]
        if not awake and not self.drifting:
            return self
        used = dict(zip(self.drifting, self.last_used, strict=True))
        used.update(dict.fromkeys(awake, self.stamp))
        recent = [
            sensor
            for sensor in sorted(used, key=lambda sensor: -used[sensor])
            if self.stamp - used[sensor] <= MEMORY * NANOSECONDS * catalogue.drift_time[sensor]
        ]
        kept = tuple(sorted(recent[: len(awake) + MAX_IDLE_DRIFTS]))
        track = self.with_drift_of(network, kept)
        return replace(track, last_used=tuple(used[sensor] for sensor in kept))

    def with_drift_of(self, network: Network, sensors: tuple[int, ...]) -> Track:
        """Return the track over exactly these sensors' drift. New ones start at their prior."""
        if sensors == self.drifting:
            return self
        size, width = network.motion.size, network.catalogue.width
        old, new = shared_states(size, width, self.drifting, sensors)
        variances = network.catalogue.drift_variance[list(sensors)].ravel()
        covariance = np.diag(np.concatenate([np.zeros(size), variances]))
        covariance[np.ix_(new, new)] = self.covariance[np.ix_(old, old)]
        mean = np.zeros(len(covariance))
        mean[new] = self.mean[old]
        return Track(self.stamp, mean, covariance, sensors, (self.stamp,) * len(sensors))


def prior_track(scenario: Scenario, stamp: int) -> Track:
    """Return the scenario's prior as the track at a time."""
    return Track(stamp, scenario.prior_mean, scenario.prior_covariance)


def predicted_or_prior(scenario: Scenario, track: Track, stamp: int) -> Track:
    """Predict a track, or start again from the prior if it has coasted out of all bounds."""
    with np.errstate(over="ignore", invalid="ignore"):
        track = track.predicted(scenario.network, stamp)
    if (np.abs(track.covariance) < LARGEST).all() and (np.abs(track.mean) < LARGEST).all():
        return track
    return prior_track(scenario, stamp - scenario.motion.period).predicted(scenario.network, stamp)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The tracker's word on one step."""

    track: Track
    heard: tuple[int, ...] = ()  # sensors fused since the last estimate, late ones included
    missed: tuple[int, ...] = ()  # sensors commanded and in range that gave nothing usable
    lost: bool = False  # nothing has been fused for a while
    nis: float = 0.0  # the normalised innovation squared of this step
    degrees: int = 0  # its expected value


def shared_states(
    size: int, width: int, before: Sequence[int], after: Sequence[int]
) -> tuple[list[int], list[int]]:
    """Return where the states common to two lists of drifting sensors stand in each."""
    old, new = list(range(size)), list(range(size))
    places = {sensor: place for place, sensor in enumerate(before)}
    for place, sensor in enumerate(after):
        if sensor in places:
            old += range(size + places[sensor] * width, size + (places[sensor] + 1) * width)
            new += range(size + place * width, size + (place + 1) * width)
    return old, new


def dynamics(network: Network, drifting: Sequence[int], nanoseconds: int) -> tuple[Array, Array]:
    """Return F and Q over an interval for the target and some sensors' drift."""
    transition, noise = network.motion.over(nanoseconds)
    catalogue, sensors = network.catalogue, list(drifting)
    decay = np.exp(-nanoseconds / NANOSECONDS / catalogue.drift_time[sensors])
    return with_drift(transition, noise, decay, catalogue.drift_variance[sensors])


def with_drift(
    transition: Array, noise: Array, decay: Array, variance: Array
) -> tuple[Array, Array]:
    """Append Gauss-Markov states, d' = a d + w with Var(w) = (1 - a^2) variance, to F and Q.

    `decay` is a, (k,), and `variance` is (k, m).
    """
    if not len(decay):
        return transition, noise
    size = len(transition)
    decay = np.concatenate([np.zeros(size), np.repeat(decay, variance.shape[1])])
    full_transition = np.diag(decay)
    full_noise = np.diag((1 - decay**2) * np.concatenate([np.zeros(size), variance.ravel()]))
    full_transition[:size, :size], full_noise[:size, :size] = transition, noise
    return full_transition, full_noise
