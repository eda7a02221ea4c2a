"""Many targets' tracks as the rows of a few arrays.

A step on small matrices costs its calls and not its arithmetic, so all rows share each call.

    T  tracks                       n  states of a target
    K  components, of all tracks    D  sensors whose drift a track holds, at most
    m  values of a sensor           d  states of a track, n + D m
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, symmetric, transpose
from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network

NO_SENSOR = -1
"""Pads a row of `Bank.drifting`. Its states are 0, with no variance.

As an index it picks the last sensor, so whatever is looked up by it must be masked.
"""


@dataclass(frozen=True, eq=False)
class Bank:
    """Row t holds what a `Track` does. The targets' motions may differ, but not their states."""

    network: Network  # for what all targets share: the sensors' drift, and the layout of a state
    motions: tuple[Motion, ...]  # (T,)
    stamps: Array  # (T,), nanoseconds
    means: Array  # (T, d), the estimates
    covariances: Array  # (T, d, d), and their errors
    drifting: Array  # (T, D), the sensors whose drift follows the target's states
    hidden: Array  # (T,), m^2 on each axis that the learner found the covariance to lack
    components: Mixture  # K of them, over the target's n states alone
    owners: Owners  # each component's row, as `owners.index`; a row's components stand together

    @classmethod
    def of(
        cls, network: Network, tracks: Sequence[Track], motions: Sequence[Motion] | None = None
    ) -> Bank:
        """Stack some tracks. Without `motions`, all move by the network's."""
        size = network.motion.size
        slots = max((len(track.drifting) for track in tracks), default=0)
        states = size + slots * network.catalogue.width
        means = np.zeros((len(tracks), states))
        covariances = np.zeros((len(tracks), states, states))
        drifting = np.full((len(tracks), slots), NO_SENSOR)
        for row, track in enumerate(tracks):
            own = len(track.mean)
            means[row, :own] = track.mean
            covariances[row, :own, :own] = track.covariance
            if track.drifting:
                drifting[row, : len(track.drifting)] = track.drifting

        # A Gaussian is its own only component, and a mixture's are written over those rows.
        owners = Owners([len(track.mixture) if track.mixture else 1 for track in tracks])
        components = Mixture(
            np.ones(len(owners.index)),
            means[owners.index, :size],
            covariances[owners.index, :size, :size],
        )
        for row, track in enumerate(tracks):
            if track.mixture:
                rows = owners.slices[row]
                components.weights[rows] = track.mixture.weights
                components.means[rows] = track.mixture.means[:, :size]
                components.covariances[rows] = track.mixture.covariances[:, :size, :size]
        return cls(
            network=network,
            motions=(network.motion,) * len(tracks) if motions is None else tuple(motions),
            stamps=np.array([track.stamp for track in tracks], dtype=np.int64),
            means=means,
            covariances=covariances,
            drifting=drifting,
            hidden=np.array([track.hidden for track in tracks]),
            components=components,
            owners=owners,
        )

    def __len__(self) -> int:
        return len(self.stamps)

    def only(self, rows: Array) -> Bank:
        """Return the bank of some rows, given their numbers in rising order."""
        if len(rows) == len(self):
            return self
        return Bank(
            network=self.network,
            motions=tuple(self.motions[row] for row in rows.tolist()),
            stamps=self.stamps[rows],
            means=self.means[rows],
            covariances=self.covariances[rows],
            drifting=self.drifting[rows],
            hidden=self.hidden[rows],
            components=self.components[self.owners.members(rows)],
            owners=Owners(self.owners.counts[rows]),
        )

    def track(self, row: int) -> Track:
        """Return one row, over the target's states alone."""
        size = self.network.motion.size
        own = self.components[self.owners.slices[row]]
        return Track(
            stamp=int(self.stamps[row]),
            mean=self.means[row, :size],
            covariance=self.covariances[row, :size, :size],
            mixture=own if len(own) > 1 else None,
            hidden=float(self.hidden[row]),
        )

    @cached_property
    def points(self) -> Array:
        """The estimates' x, y and z, (T, 3)."""
        return self.network.motion.point(self.means)

    @cached_property
    def position_variances(self) -> Array:
        """The mean over the axes, (T,)."""
        position = self.network.motion.position
        return self.covariances[:, position, position].sum(axis=1) / len(position)

    def drift_slots(self, rows: Array, sensors: Array) -> Array:
        """Tell which slot, if any, holds the drift of P pairs of a row and a sensor, (P, D)."""
        return self.drifting[rows] == sensors[:, None]

    def predicted(self, stamps: Array | int) -> Bank:
        """Return every track at a later time, which may be each one's own, (T,).

        x' = F x and P' = F P F' + Q, for the estimates and for the components. A track that is
        ahead of that time already is taken to hold at it.
        """
        size = self.network.motion.size
        intervals = np.maximum(stamps - self.stamps, 0)
        transitions, noises, of_components = self._dynamics(intervals)
        means, covariances = _moved(transitions, noises, self.means, self.covariances)
        components = _moved(
            transitions[self.owners.index, :size, :size],
            of_components,
            self.components.means,
            self.components.covariances,
        )
        return replace(
            self,
            stamps=np.full_like(self.stamps, stamps),
            means=means,
            covariances=covariances,
            components=Mixture(self.components.weights, *components),
        )

    def step_dynamics(self) -> tuple[Array, Array]:
        """Return F and Q of the estimates over one step, (T, d, d)."""
        return self._dynamics(np.full(len(self), self.network.motion.period))[:2]

    def _dynamics(self, intervals: Array) -> tuple[Array, Array, Array]:
        """Return F and Q of the estimates, (T, d, d), and Q of the components, (K, n, n).

        `intervals`, (T,), are in nanoseconds. A motion with `rest` has a second mode, in which the
        target stands still and has a far smaller Q; see `resting.py`. A component is in one mode,
        and an estimate gets each Q by the chance of its mode.
        """
        motion = self.network.motion
        size = motion.size
        transitions = np.zeros(self.covariances.shape)
        moving = np.zeros((len(self), size, size))
        resting = np.zeros((len(self), size, size))
        can_rest = np.zeros(len(self), dtype=bool)
        alike = grouped(zip(self.motions, intervals.tolist(), strict=True))
        for (own, interval), rows in alike.items():
            transitions[rows, :size, :size], moving[rows] = own.over(interval)
            if own.rest:
                resting[rows] = own.fidget(interval)
                can_rest[rows] = True

        # F suits a component at rest too, as it leaves a velocity of 0 alone.
        index = self.owners.index
        is_resting = can_rest[index]
        if is_resting.any():
            is_resting &= self.components.at_rest(motion.velocity)
        of_components = np.where(is_resting[:, None, None], resting[index], moving[index])
        rest_chances = self.owners.total(self.components.weights * is_resting)[:, None, None]
        noises = np.zeros(self.covariances.shape)
        noises[:, :size, :size] = rest_chances * resting + (1 - rest_chances) * moving

        # A drift is first-order Gauss-Markov: d' = a d + w, with Var(w) = (1 - a^2) variance.
        catalogue = self.network.catalogue
        decays = np.exp(-intervals[:, None] / NANOSECONDS / catalogue.drift_time[self.drifting])
        decays = np.repeat(decays * (self.drifting != NO_SENSOR), catalogue.width, axis=1)
        drifts = np.arange(size, self.means.shape[1])
        transitions[:, drifts, drifts] = decays
        noises[:, drifts, drifts] = (1 - decays**2) * _drift_variances(catalogue, self.drifting)
        return transitions, noises, of_components

    def with_drift_of(self, drifting: Array) -> Bank:
        """Return the tracks over exactly these sensors' drift, (T, D'), new ones at their prior."""
        catalogue = self.network.catalogue
        size = self.network.motion.size
        states = size + drifting.shape[1] * catalogue.width
        is_same = drifting[:, :, None] == self.drifting[:, None]  # (T, D', D)
        picks = np.zeros((len(self), states, self.means.shape[1]))  # the new states from the old
        picks[:, :size, :size] = identity(size)
        for first in range(size, size + catalogue.width):  # kron(is_same, I), a value at a time
            picks[:, first :: catalogue.width, first :: catalogue.width] = is_same

        is_new = ~picks[:, size:].any(axis=2)
        drifts = np.arange(size, states)
        priors = np.zeros((len(self), states, states))
        priors[:, drifts, drifts] = is_new * _drift_variances(catalogue, drifting)
        means, covariances = _moved(picks, priors, self.means, self.covariances)
        return replace(self, means=means, covariances=covariances, drifting=drifting)

    def informed(self, information: Array) -> Bank:
        """Return the tracks after readings with the information J = H' R^-1 H, (T, n, n).

        The readings are taken to be just as predicted, so the means stay.
        """
        components = _informed(self.components.covariances, information[self.owners.index])
        return replace(
            self,
            covariances=_informed(self.covariances, information),
            components=replace(self.components, covariances=components),
        )


def _moved(matrices: Array, noises: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """Return A x and A P A' + Q for each row."""
    moved = matrices @ covariances @ transpose(matrices) + noises
    return (matrices @ means[..., None])[..., 0], symmetric(moved)


def _informed(covariances: Array, information: Array) -> Array:
    """Return P - P[:, :n] (I + J P[:n, :n])^-1 J P[:n, :] for each row."""
    size = information.shape[-1]
    rows = covariances[:, :size]
    gains = np.linalg.solve(identity(size) + information @ rows[..., :size], information @ rows)
    return symmetric(covariances - transpose(rows) @ gains)


def _drift_variances(catalogue: Catalogue, drifting: Array) -> Array:
    """Return the prior variances (T, D m) of the drift states of some sensors, (T, D)."""
    variances = catalogue.drift_variance[drifting] * (drifting != NO_SENSOR)[..., None]
    return variances.reshape(len(drifting), drifting.shape[1] * catalogue.width)
