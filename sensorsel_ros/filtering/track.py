"""What is known of the target, and of the slow errors of the sensors used lately."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.common.arrays import LARGEST, Array, symmetric
from sensorsel_ros.filtering.mixture import SURE, Mixture, point_estimate
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

MAX_IDLE_DRIFTS = 32
"""Sleeping sensors that keep a drift state. The longest asleep lose theirs first."""

MEMORY = 4.0
"""Time constants after which a sleeping sensor's drift state is dropped: e^-4 of it is left."""


@dataclass(frozen=True, eq=False)
class Track:
    """A belief in the target's n states, then m drift values for each sensor in `drifting`.

    Where one Gaussian is not enough, `mixture` is the belief, and `mean` and `covariance` are the
    estimate to report and its error. Outside the tracker it covers the target's states alone.
    """

    stamp: int  # nanoseconds
    mean: Array
    covariance: Array
    drifting: tuple[int, ...] = ()
    last_used: tuple[int, ...] = ()  # a stamp for each of `drifting`
    mixture: Mixture | None = None
    hidden: float = 0.0  # m^2 on each axis that the covariance was found to lack; see `reported`

    @property
    def components(self) -> Mixture:
        return self.mixture or Mixture.single(self.mean, self.covariance)

    @property
    def is_ambiguous(self) -> bool:
        """Whether the estimate is one of several modes, and not the belief's mean."""
        if self.mixture is None:
            return False
        means = self.mixture.means
        return not np.allclose(self.mixture.weights @ means, self.mean[: means.shape[1]])

    def resting_share(self, motion: Motion) -> float:
        """Return the chance that the target is at rest."""
        if not motion.rest:
            return 0.0
        if self.mixture is None:
            return float(self.covariance.item(motion.velocity[0], motion.velocity[0]) < SURE)
        return float(self.mixture.weights @ self.mixture.at_rest(motion.velocity))

    def with_belief(self, mean: Array, covariance: Array, mixture: Mixture | None = None) -> Track:
        """Return the track at the same time, and over the same states."""
        return Track(
            self.stamp, mean, covariance, self.drifting, self.last_used, mixture, self.hidden
        )

    def holding(self, network: Network, mixture: Mixture) -> Track:
        """Return the track with a new belief in the same states."""
        if len(mixture) == 1:
            return self.with_belief(mixture.means[0], symmetric(mixture.covariances[0]))
        position = list(network.motion.position)
        sensors = network.positions[:, : len(position)]
        mean, covariance = point_estimate(mixture, position, self.mean[position], sensors)
        return self.with_belief(mean, covariance, mixture)

    def for_others(self, network: Network) -> Track:
        """Return the track without the components' drift, which only the tracker needs."""
        if self.mixture is None or not self.drifting:
            return self
        return replace(self, mixture=self.mixture.marginal(range(network.motion.size)))

    def predicted(self, network: Network, stamp: int) -> Track:
        """Return the track at a later time."""
        motion, interval = network.motion, max(stamp - self.stamp, 0)
        transition, noise = dynamics(network, self.drifting, interval)
        each = noise
        if share := self.resting_share(motion):  # F suits both, as it leaves a velocity of 0 alone.
            still = noise.copy()
            still[: motion.size, : motion.size] = motion.fidget(interval)
            each = np.where(self.components.at_rest(motion.velocity)[:, None, None], still, noise)
            noise = share * still + (1 - share) * noise
        covariance = symmetric(transition.dot(self.covariance).dot(transition.T) + noise)
        mixture = self.mixture and self.mixture.predicted(transition, each)
        mean = transition.dot(self.mean)
        return Track(stamp, mean, covariance, self.drifting, self.last_used, mixture, self.hidden)

    def widened(self, network: Network, shift: Array) -> Track:
        """Return the track with room for a shift (n,) in its states, in any direction."""
        variances = np.zeros(len(self.mean))
        for states in (list(network.motion.position), list(network.motion.velocity)):
            variances[states] = shift[states] @ shift[states]
        mixture = self.mixture and self.mixture.predicted(
            np.eye(len(variances)), np.diag(variances)
        )
        return replace(self, covariance=self.covariance + np.diag(variances), mixture=mixture)

    def using(self, network: Network, sensors: Sequence[int]) -> Track:
        """Give these sensors drift states, and drop those of sensors long asleep."""
        catalogue = network.catalogue
        awake = [sensor for sensor in sensors if catalogue.has_drift and catalogue.drifts[sensor]]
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
        fresh = np.diag(np.concatenate([np.zeros(size), variances]))

        def carried(means: Array, covariances: Array) -> tuple[Array, Array]:
            wider = np.zeros((*means.shape[:-1], len(fresh)))
            spread = np.broadcast_to(fresh, (*wider.shape, len(fresh))).copy()
            wider[..., new] = means[..., old]
            spread[..., np.array(new)[:, None], new] = covariances[..., old, :][..., old]
            return wider, spread

        mixture = self.mixture and Mixture(
            self.mixture.weights, *carried(self.mixture.means, self.mixture.covariances)
        )
        last_used = (self.stamp,) * len(sensors)
        mean, covariance = carried(self.mean, self.covariance)
        return Track(self.stamp, mean, covariance, sensors, last_used, mixture, self.hidden)


def drift_rows(network: Network, tracks: Sequence[Track], sensors: Array) -> Array:
    """Return the rows (T, k, m, d) that pick the drift of sensors (T, k) from T tracks' states."""
    size, width = network.motion.size, network.catalogue.width
    rows = np.zeros((*sensors.shape, width, len(tracks[0].mean)))
    if tracks[0].drifting:
        drifting = np.array([track.drifting for track in tracks])
        target, row, place = np.nonzero(sensors[..., None] == drifting[:, None])
        for value in range(width):
            rows[target, row, value, size + width * place + value] = 1.0
    return rows


def points_and_variances(motion: Motion, tracks: Sequence[Track]) -> tuple[Array, Array]:
    """Return where T tracks are, (T, 3), and their mean variance on an axis, (T,)."""
    points = motion.point(np.array([track.mean[: motion.size] for track in tracks]))
    return points, np.array([motion.spread(track.covariance) for track in tracks]) / motion.dims


def prior_track(scenario: Scenario, stamp: int) -> Track:
    """Return the scenario's prior as the track at a time."""
    return Track(stamp, scenario.prior_mean, scenario.prior_covariance)


def reported(scenario: Scenario, track: Track) -> Track:
    """Return the track as users get it: with the error that no reading can show."""
    if not (hidden := scenario.fusion.hidden_error + track.hidden):
        return track
    covariance, places = track.covariance.copy(), scenario.motion.position
    covariance[places, places] += hidden
    return replace(track, covariance=covariance)


def predicted_or_prior(scenario: Scenario, track: Track, stamp: int) -> Track:
    """Predict a track, or start again from the prior if it has coasted out of all bounds."""
    is_far = stamp - track.stamp > scenario.motion.period  # One step cannot overflow.
    with np.errstate(over="ignore", invalid="ignore") if is_far else nullcontext():
        track = track.predicted(scenario.network, stamp)
    if sum(map(abs, track.mean.tolist() + track.covariance.diagonal().tolist())) < LARGEST:
        return track
    return prior_track(scenario, stamp - scenario.motion.period).predicted(scenario.network, stamp)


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
    if not drifting:
        return transition, noise
    catalogue, sensors = network.catalogue, list(drifting)
    decay = np.exp(-nanoseconds / NANOSECONDS / catalogue.drift_time[sensors])
    return with_drift(transition, noise, decay, catalogue.drift_variance[sensors])


def with_drift(
    transition: Array, noise: Array, decay: Array, variance: Array
) -> tuple[Array, Array]:
    """Append Gauss-Markov states, d' = a d + w with Var(w) = (1 - a^2) variance, to F and Q.

    `decay` is a, (k,), and `variance` is (k, m). F and Q may be those of several steps.
    """
    if not len(decay):
        return transition, noise
    size = transition.shape[-1]
    decay = np.concatenate([np.zeros(size), np.repeat(decay, variance.shape[1])])
    fresh = (1 - decay**2) * np.concatenate([np.zeros(size), variance.ravel()])
    full_transition, full_noise = np.zeros((2, *transition.shape[:-2], len(decay), len(decay)))
    full_transition[...], full_noise[...] = np.diag(decay), np.diag(fresh)
    full_transition[..., :size, :size], full_noise[..., :size, :size] = transition, noise
    return full_transition, full_noise
