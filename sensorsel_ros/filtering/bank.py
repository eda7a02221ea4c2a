"""All targets' tracks as the rows of a few arrays.

A step on small matrices costs its calls and not its arithmetic, so all rows share each call. One
target is a bank of one row.

    T  tracks                       n  states of a target
    K  components, of all tracks    D  slots for sensors' drift; see `drift.py`
    m  values of a sensor           d  states of a track, n + D m
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, symmetric, transpose
from sensorsel_ros.filtering import drift
from sensorsel_ros.filtering.drift import NO_SENSOR
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.filtering.owners import Owners, one_each
from sensorsel_ros.filtering.point_estimate import point_estimates
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import NO_DRIVE, Drive, continued, driven_dynamics


class Bank(NamedTuple):
    """Row t holds what a `Track` does. The targets' motions may differ, but not their states.

    A bank never changes, and its arrays may be shared with others.
    """

    network: Network  # for what all targets share: the sensors, and the layout of a state
    motions: tuple[Motion, ...]  # (T,)
    stamps: Array  # (T,), nanoseconds
    means: Array  # (T, d), the estimates
    covariances: Array  # (T, d, d), and their errors
    drifting: Array  # (T, D), the sensor of each slot
    last_used: Array  # (T, D), the stamp of that sensor's last reading
    hidden: Array  # (T,), m^2 on each axis that the learner found the covariance to lack
    drives: Array  # (T, 8), each robot's last step as a `Drive`; (T, 0) if there are no robots
    components: Mixture  # K, over all d states; those of published mixtures lack the drift
    owners: Owners  # each component's row; a row's components stand together

    # Making banks, and taking them apart

    @classmethod
    def of(
        cls, network: Network, tracks: Sequence[Track], motions: Sequence[Motion] | None = None
    ) -> Bank:
        """Stack some tracks. Without `motions`, all move by the network's."""
        slots = max((len(track.drifting) for track in tracks), default=0)
        states = network.motion.size + slots * network.catalogue.width
        means = _stacked([track.mean for track in tracks], (states,))
        covariances = _stacked([track.covariance for track in tracks], (states, states))
        table = np.full((2, len(tracks), slots), NO_SENSOR, dtype=np.int64)
        for row, track in enumerate(tracks if slots else ()):
            table[:, row, : len(track.drifting)] = track.drifting, track.last_used

        components, owners = _components_of(tracks, means, covariances, network.motion.size)
        return cls(
            network=network,
            motions=(network.motion,) * len(tracks) if motions is None else tuple(motions),
            stamps=np.array([track.stamp for track in tracks], dtype=np.int64),
            means=means,
            covariances=covariances,
            drifting=table[0],
            last_used=table[1],
            hidden=np.array([track.hidden for track in tracks]),
            drives=_drives_of(network.motion, tracks),
            components=components,
            owners=owners,
        )

    @classmethod
    def joined(cls, banks: Sequence[Bank]) -> Bank:
        """Put the rows of some banks below each other."""
        slots = max(bank.drifting.shape[1] for bank in banks)
        banks = [bank._with_slots(slots) for bank in banks]
        return cls(
            network=banks[0].network,
            motions=tuple(motion for bank in banks for motion in bank.motions),
            stamps=np.concatenate([bank.stamps for bank in banks]),
            means=np.concatenate([bank.means for bank in banks]),
            covariances=np.concatenate([bank.covariances for bank in banks]),
            drifting=np.concatenate([bank.drifting for bank in banks]),
            last_used=np.concatenate([bank.last_used for bank in banks]),
            hidden=np.concatenate([bank.hidden for bank in banks]),
            drives=np.concatenate([bank.drives for bank in banks]),
            components=Mixture.joined([bank.components for bank in banks]),
            owners=Owners(np.concatenate([bank.owners.counts for bank in banks])),
        )

    @property
    def rows(self) -> int:
        """T."""
        return len(self.motions)

    @property
    def is_gaussian(self) -> bool:
        """Whether every track is its own only component."""
        return len(self.components.weights) == len(self.motions)

    def take(self, rows: Array) -> Bank:
        """Return the bank of some rows, in any order and as often as they are given."""
        return Bank(
            network=self.network,
            motions=tuple([self.motions[row] for row in rows.tolist()]),
            stamps=self.stamps[rows],
            means=self.means[rows],
            covariances=self.covariances[rows],
            drifting=self.drifting[rows],
            last_used=self.last_used[rows],
            hidden=self.hidden[rows],
            drives=self.drives[rows],
            components=self.components[rows if self.is_gaussian else self.owners.members(rows)],
            owners=Owners(self.owners.counts[rows]),
        )

    def only(self, rows: Array) -> Bank:
        """Return the bank of some rows, which are given in rising order."""
        return self if len(rows) == self.rows else self.take(rows)

    def assign(self, *parts: tuple[Array, Bank]) -> Bank:
        """Return it with some rows replaced. A part is row numbers, rising, and their new bank."""
        if not parts:
            return self
        if parts[0][1].rows == self.rows:
            return parts[0][1]
        replaced = np.concatenate([rows for rows, _ in parts])
        sources = np.arange(self.rows)
        sources[replaced] = self.rows + np.arange(len(replaced))
        return Bank.joined([self, *(bank for _, bank in parts)]).take(sources)

    def belief(self, row: int) -> Mixture:
        """Return one row's components."""
        return self.components[self.owners.slices[row]]

    def track(self, row: int) -> Track:
        """Return one row, with all that the bank holds of it."""
        drifting = tuple(sensor for sensor in self.drifting[row].tolist() if sensor != NO_SENSOR)
        states = self.network.motion.size + len(drifting) * self.network.catalogue.width
        return Track(
            stamp=self.stamps.item(row),
            mean=self.means[row, :states],
            covariance=self.covariances[row, :states, :states],
            drifting=drifting,
            last_used=tuple(self.last_used[row, : len(drifting)].tolist()),
            mixture=self.belief(row).leading(states) if self.owners.counts[row] > 1 else None,
            hidden=self.hidden.item(row),
            drive=Drive(*self.drives[row].tolist()) if self.drives.size else NO_DRIVE,
        )

    def published(self) -> list[Track]:
        """Return all tracks, without their components' drift, which only the filter needs."""
        if self.drifting.size or self.drives.size:
            bank = self._replace(components=self.target_components)
            return [bank.track(row) for row in range(self.rows)]
        mixtures: list[Mixture | None] = [None] * self.rows
        for row in () if self.is_gaussian else np.flatnonzero(self.owners.counts > 1).tolist():
            mixtures[row] = self.belief(row)
        columns = self.stamps.tolist(), self.means, self.covariances, mixtures, self.hidden.tolist()
        return [
            Track(stamp, mean, covariance, (), (), mixture, hidden)
            for stamp, mean, covariance, mixture, hidden in zip(*columns, strict=True)
        ]

    # What the rows say

    @property
    def positions(self) -> Array:
        """The estimates' positions, (T, dims)."""
        return self.means.take(self.network.motion.position, 1)

    @property
    def points(self) -> Array:
        """The estimates' x, y and z, (T, 3)."""
        return self.network.motion.point(self.means)

    @property
    def position_variances(self) -> Array:
        """The mean over the axes, (T,)."""
        position = self.network.motion.position
        return self.covariances.diagonal(0, 1, 2).take(position, 1).sum(axis=1) / len(position)

    @property
    def target_components(self) -> Mixture:
        """The components over the target's n states, without any drift."""
        return self.components.leading(self.network.motion.size)

    @property
    def resting_shares(self) -> Array:
        """The chance that each target is at rest, (T,); see `resting.py`."""
        components = self.components
        return self.owners.total(components.weights * self._at_rest())

    def _at_rest(self) -> Array:
        velocity = self.network.motion.velocity
        if not velocity:
            return np.zeros(len(self.components), dtype=bool)
        return self.components.at_rest(velocity)

    def drift_slots(self, rows: Array, sensors: Array) -> Array:
        """Tell which slot, if any, holds the drift of P pairs of a row and a sensor, (P, D)."""
        return self.drifting[rows] == sensors[:, None]

    # New beliefs

    def holding(self, components: Mixture, owners: Owners | None = None) -> Bank:
        """Return the tracks with new beliefs in the same states, and their estimates.

        Without `owners`, each row has as many components as before.
        """
        owners = self.owners if owners is None else owners
        if len(components) == self.rows:
            return self.with_gaussians(components.means, symmetric(components.covariances))
        means, covariances = point_estimates(self.network, components, owners)
        return self._replace(
            means=means, covariances=covariances, components=components, owners=owners
        )

    def with_gaussians(self, means: Array, covariances: Array) -> Bank:
        """Return the tracks with one Gaussian each, (T, d) and (T, d, d)."""
        if self.is_gaussian:
            weights, owners = self.components.weights, self.owners
        else:
            weights, owners = np.ones(self.rows), one_each(self.rows)
        components = Mixture(weights, means, covariances)
        return self._replace(
            means=means, covariances=covariances, components=components, owners=owners
        )

    def with_beliefs(self, beliefs: Mapping[int, Mixture]) -> Bank:
        """Return the bank with new beliefs for some rows, which are in rising order."""
        if not beliefs:
            return self
        rows = np.array(list(beliefs))
        mixtures = list(beliefs.values())
        owners = Owners([len(mixture) for mixture in mixtures])
        return self.assign((rows, self.only(rows).holding(Mixture.joined(mixtures), owners)))

    def informed(self, information: Array) -> Bank:
        """Return the tracks after readings with the information J = H' R^-1 H, (T, n, n).

        The readings are taken to be just as predicted, so the means stay.
        """
        components = self.components
        narrowed = _informed(components.covariances, information[self.owners.index])
        return self._replace(
            covariances=_informed(self.covariances, information),
            components=Mixture(components.weights, components.means, narrowed),
        )

    # Prediction

    def predicted(self, stamps: Array | int, drives: Array | None = None) -> Bank:
        """Return every track at a later time, which may be each one's own, (T,).

        x' = F x and P' = F P F' + Q, for the estimates and for the components. A track that is
        ahead of that time already is taken to hold at it. `drives`, (T, 8), is what the robots'
        odometry says of the interval. Without that, each goes on as in its last step.
        """
        intervals = np.maximum(stamps - self.stamps, 0)
        transitions, noises, of_components = self._dynamics(intervals)
        last_drives = self.drives
        if self.drives.size:
            steps = intervals / self.network.motion.period
            if drives is None:
                drives = continued(self.drives, steps)
            else:
                last_drives = continued(drives, 1 / np.maximum(steps, 1))
        means, covariances = self._moved(
            (transitions, noises), drives, intervals, self.means, self.covariances
        )

        components = self.components
        states = components.means.shape[1]
        if self.is_gaussian:
            moved = means[:, :states], covariances[:, :states, :states]
        else:
            index = self.owners.index
            plain = transitions[index, :states, :states], of_components[:, :states, :states]
            own = None if drives is None else drives[index]
            moved = self._moved(
                plain, own, intervals[index], components.means, components.covariances
            )
        return self._replace(
            stamps=np.full(self.rows, stamps, dtype=np.int64),
            means=means,
            covariances=covariances,
            drives=last_drives,
            components=Mixture(components.weights, *moved),
        )

    def _moved(
        self,
        plain: tuple[Array, Array],
        drives: Array | None,
        intervals: Array,
        means: Array,
        covariances: Array,
    ) -> tuple[Array, Array]:
        """Predict R Gaussians, given the F and Q that they would have without odometry."""
        transitions, noises = plain
        offsets: Array | float = 0.0
        if drives is not None:
            seconds = intervals / NANOSECONDS
            transitions, offsets, noises = driven_dynamics(
                self.network.motion.size, drives, seconds, plain, means, covariances
            )
        moved = transitions @ covariances @ transpose(transitions) + noises
        return (transitions @ means[..., None])[..., 0] + offsets, symmetric(moved)

    def step_dynamics(self) -> tuple[Array, Array]:
        """Return F and Q of the estimates over one step, (T, d, d). Robots go on as they were."""
        motion = self.network.motion
        plain = self._dynamics(np.full(self.rows, motion.period))[:2]
        if not self.drives.size:
            return plain
        seconds = np.full(self.rows, motion.dt)
        transitions, _, noises = driven_dynamics(
            motion.size, self.drives, seconds, plain, self.means, self.covariances
        )
        return transitions, noises

    def _dynamics(self, intervals: Array) -> tuple[Array, Array, Array]:
        """Return F and Q of the estimates, (T, d, d), and Q of the components, (K, d, d).

        `intervals`, (T,), are in nanoseconds. A target at rest has a far smaller Q; see
        `resting.py`. A component is in one mode, and an estimate gets each Q by its mode's chance.
        F suits both, as it leaves a velocity of 0 alone.
        """
        size = self.network.motion.size
        keys = list(zip(self.motions, intervals.tolist(), strict=True))
        kinds = {key: kind for kind, key in enumerate(dict.fromkeys(keys))}
        models = np.array([motion.modes(interval) for motion, interval in kinds])
        models = models.reshape(-1, 3, size, size)
        if len(kinds) < len(keys):
            models = models.take([kinds[key] for key in keys], 0)
        if self.drifting.size:
            models = self._with_drift_dynamics(models, intervals)
        transitions, moving, resting = models.swapaxes(0, 1)

        index = self.owners.index
        of_components = moving if self.is_gaussian else moving[index]
        is_resting = self._at_rest()
        if not is_resting.any():
            return transitions, moving, of_components
        of_components = np.where(is_resting[:, None, None], resting[index], of_components)
        return transitions, self.owners.mean(self.components.weights, of_components), of_components

    def _with_drift_dynamics(self, models: Array, intervals: Array) -> Array:
        """Append the drift to each track's F and its two Q, (T, 3, n, n)."""
        catalogue = self.network.catalogue
        size = self.network.motion.size
        states = self.means.shape[1]
        decays = drift.decays(catalogue, self.drifting, intervals)
        fresh = (1 - decays**2) * drift.prior_variances(catalogue, self.drifting)
        full = np.zeros((self.rows, 3, states, states))
        full[..., :size, :size] = models
        diagonals = np.einsum("tkii->tki", full)[..., size:]
        diagonals[:, 0] = decays
        diagonals[:, 1:] = fresh[:, None]
        return full

    # Drift states

    def using(self, sensors: Sequence[Sequence[int]]) -> Bank:
        """Give each row's sensors drift states, and drop those of sensors long asleep."""
        catalogue = self.network.catalogue
        if not catalogue.has_drift:
            return self
        drifting, last_used = drift.slots_after(
            catalogue, self.stamps, self.drifting, self.last_used, sensors
        )
        return self.with_drift_of(drifting)._replace(last_used=last_used)

    def with_drift_of(self, drifting: Array) -> Bank:
        """Return the tracks over exactly these sensors' drift, (T, D'), new ones at their prior."""
        if np.array_equal(drifting, self.drifting):
            return self
        catalogue = self.network.catalogue
        size = self.network.motion.size
        sources = drift.state_sources(size, catalogue.width, self.drifting, drifting)
        priors = np.zeros(sources.shape)
        priors[:, size:] = drift.prior_variances(catalogue, drifting)
        means, covariances = _reordered(sources, priors, self.means, self.covariances)

        components = self.components
        if self.is_gaussian:
            components = Mixture(components.weights, means, covariances)
        elif components.means.shape[1] == self.means.shape[1]:
            index = self.owners.index
            arrays = components.means, components.covariances
            moved = _reordered(sources[index], priors[index], *arrays)
            components = Mixture(components.weights, *moved)
        return self._replace(
            means=means,
            covariances=covariances,
            components=components,
            drifting=drifting,
            last_used=np.broadcast_to(self.stamps[:, None], drifting.shape),
        )

    def _with_slots(self, slots: int) -> Bank:
        """Pad every row to so many slots."""
        lacking = slots - self.drifting.shape[1]
        if not lacking:
            return self
        padding = np.full((self.rows, lacking), NO_SENSOR)
        bank = self.with_drift_of(np.hstack([self.drifting, padding]))
        return bank._replace(last_used=np.hstack([self.last_used, padding]))


def predicted(network: Network, track: Track, stamp: int) -> Track:
    """Return a single track at a later time."""
    return Bank.of(network, [track]).predicted(stamp).track(0)


def _stacked(arrays: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """Stack means or covariances, and pad the smaller ones with the states of unit normals."""
    if all(array.shape == shape for array in arrays):
        return np.array(arrays, dtype=float).reshape(-1, *shape)
    stacked = np.zeros((len(arrays), *shape))
    if len(shape) == 2:
        stacked[:] = identity(shape[0])
    for row, array in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stacked


def _components_of(
    tracks: Sequence[Track], means: Array, covariances: Array, size: int
) -> tuple[Mixture, Owners]:
    """Lay the tracks' components end to end. If any track has some, they cover `size` states."""
    counts = [len(track.mixture) if track.mixture else 1 for track in tracks]
    weights = np.ones(sum(counts))
    if len(weights) == len(tracks):
        return Mixture(weights, means, covariances), one_each(len(tracks))
    owners = Owners(counts)

    # A Gaussian is its own only component, and a mixture's are written over those rows.
    index = owners.index
    components = Mixture(weights, means[index, :size], covariances[index, :size, :size])
    for row in np.flatnonzero(owners.counts > 1).tolist():
        own = tracks[row].components.leading(size)
        places = owners.slices[row]
        components.weights[places] = own.weights
        components.means[places] = own.means
        components.covariances[places] = own.covariances
    return components, owners


def _drives_of(motion: Motion, tracks: Sequence[Track]) -> Array:
    if not motion.has_robot_states:
        return np.zeros((len(tracks), 0))
    return np.array([track.drive for track in tracks], dtype=float).reshape(-1, len(NO_DRIVE))


def _reordered(
    sources: Array, priors: Array, means: Array, covariances: Array
) -> tuple[Array, Array]:
    """Pick each row's states by `sources`, (R, d'). Those with -1 start at 0, with their prior."""
    is_kept = sources >= 0
    rows = np.arange(len(sources))[:, None]
    picked = covariances[rows[..., None], sources[:, :, None], sources[:, None]]
    picked *= is_kept[:, :, None] & is_kept[:, None]
    np.einsum("rii->ri", picked)[...] += priors * ~is_kept
    return means[rows, sources] * is_kept, picked


def _informed(covariances: Array, information: Array) -> Array:
    """Return P - P[:, :n] (I + J P[:n, :n])^-1 J P[:n, :] for each row."""
    size = information.shape[-1]
    rows = covariances[:, :size]
    gains = np.linalg.solve(identity(size) + information @ rows[..., :size], information @ rows)
    return symmetric(covariances - transpose(rows) @ gains)
