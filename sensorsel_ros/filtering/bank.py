"""All targets' tracks as the rows of a few arrays.

On small matrices, the time goes into NumPy's calls and not into arithmetic, so each call serves all
rows. One target is a bank of one row. Shapes use these letters:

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
from sensorsel_ros.filtering.owners import Owners, one_per_belief
from sensorsel_ros.filtering.point_estimate import point_estimates
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import NO_DRIVE, Drive, continued, linearised_odometry_model


class Bank(NamedTuple):
    """Row t holds what a `Track` does. The targets' motions may differ, but not their states.

    A bank never changes, and its arrays may be shared with others.
    """

    network: Network  # for what all targets share: the sensors, and the layout of a state
    motions: tuple[Motion, ...]  # (T,)
    stamps: Array  # (T,), nanoseconds
    means: Array  # (T, d), the point estimates
    covariances: Array  # (T, d, d), their mean squared errors
    drifting: Array  # (T, D), the sensor of each slot
    last_used: Array  # (T, D), the stamp of that sensor's last reading
    hidden: Array  # (T,), m^2 per axis, that learning found the covariance to lack
    drives: Array  # (T, 8), each robot's last step as a `Drive`; (T, 0) if there are no robots
    components: Mixture  # K, over all d states; those of published mixtures lack the drift
    owners: Owners  # each component's row; a row's components are contiguous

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
        if slots:  # The table holds `drifting`, and then `last_used`.
            for row, track in enumerate(tracks):
                table[:, row, : len(track.drifting)] = (track.drifting, track.last_used)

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
        """Concatenate the rows of some banks."""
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
        """The number of tracks, T."""
        return len(self.motions)

    @property
    def is_gaussian(self) -> bool:
        """Whether every track is a single Gaussian."""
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
        """Return the bank with some rows replaced. A part is rising row indices and their bank."""
        if not parts:
            return self
        _, first_bank = parts[0]
        if first_bank.rows == self.rows:
            return first_bank
        # Append the new rows below the old ones, and pick each row from there.
        replaced = np.concatenate([rows for rows, _ in parts])
        sources = np.arange(self.rows)
        sources[replaced] = self.rows + np.arange(len(replaced))
        return Bank.joined([self, *(bank for _, bank in parts)]).take(sources)

    def belief(self, row: int) -> Mixture:
        """Return one row's components."""
        return self.components[self.owners.slices[row]]

    def track(self, row: int) -> Track:
        """Return one row as a `Track`, with its drift states."""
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
        if not self.is_gaussian:
            for row in np.flatnonzero(self.owners.counts > 1).tolist():
                mixtures[row] = self.belief(row)
        columns = self.stamps.tolist(), self.means, self.covariances, mixtures, self.hidden.tolist()
        return [
            Track(stamp, mean, covariance, (), (), mixture, hidden)
            for stamp, mean, covariance, mixture, hidden in zip(*columns, strict=True)
        ]

    # Properties of the rows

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
        """The positions' variances in m^2, averaged over the axes, (T,)."""
        position = self.network.motion.position
        return self.covariances.diagonal(0, 1, 2).take(position, 1).sum(axis=1) / len(position)

    @property
    def target_components(self) -> Mixture:
        """The components over the target's n states, without any drift."""
        return self.components.leading(self.network.motion.size)

    @property
    def resting_shares(self) -> Array:
        """The probability that each target is at rest, (T,); see `resting.py`."""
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

    def with_components(self, components: Mixture, owners: Owners | None = None) -> Bank:
        """Return the tracks with new beliefs over the same states, and new point estimates.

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
            weights = self.components.weights
            owners = self.owners
        else:
            weights = np.ones(self.rows)
            owners = one_per_belief(self.rows)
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
        return self.assign(
            (rows, self.only(rows).with_components(Mixture.joined(mixtures), owners))
        )

    def informed(self, information: Array) -> Bank:
        """Return the tracks after readings with the information J = H' R^-1 H, (T, n, n).

        The innovations are taken to be 0, so only the covariances change.
        """
        components = self.components
        narrowed = _add_information(components.covariances, information[self.owners.index])
        return self._replace(
            covariances=_add_information(self.covariances, information),
            components=Mixture(components.weights, components.means, narrowed),
        )

    # Prediction

    def predicted(self, stamps: Array | int, drives: Array | None = None) -> Bank:
        """Return every track at a later time: one stamp for all, or one for each, (T,).

        x' = F x and P' = F P F' + Q, for the estimates and for the components. A track that is
        already past that time only gets the new stamp. `drives`, (T, 8), is the robots' odometry
        over the interval. Without it, each robot goes on as in its last step.
        """
        intervals = np.maximum(stamps - self.stamps, 0)
        transitions, noises, component_noises = self._dynamics(intervals)
        last_drives = self.drives
        if self.drives.size:
            steps = intervals / self.network.motion.period
            if drives is None:
                drives = continued(self.drives, steps)
            else:
                last_drives = continued(drives, 1 / np.maximum(steps, 1))  # scaled to one step
        means, covariances = self._predict_gaussians(
            (transitions, noises), drives, intervals, self.means, self.covariances
        )

        components = self.components
        states = components.means.shape[1]
        if self.is_gaussian:
            component_means = means[:, :states]
            component_covariances = covariances[:, :states, :states]
        else:
            index = self.owners.index
            component_means, component_covariances = self._predict_gaussians(
                (transitions[index, :states, :states], component_noises[:, :states, :states]),
                None if drives is None else drives[index],
                intervals[index],
                components.means,
                components.covariances,
            )
        return self._replace(
            stamps=np.full(self.rows, stamps, dtype=np.int64),
            means=means,
            covariances=covariances,
            drives=last_drives,
            components=Mixture(components.weights, component_means, component_covariances),
        )

    def _predict_gaussians(
        self,
        dynamics: tuple[Array, Array],
        drives: Array | None,
        intervals: Array,
        means: Array,
        covariances: Array,
    ) -> tuple[Array, Array]:
        """Return the predicted means and covariances. `dynamics` is F and Q without odometry."""
        transitions, noises = dynamics
        offsets: Array | float = 0.0
        if drives is not None:
            seconds = intervals / NANOSECONDS
            transitions, offsets, noises = linearised_odometry_model(
                self.network.motion.size, drives, seconds, dynamics, means, covariances
            )
        means = (transitions @ means[..., None])[..., 0] + offsets
        return means, symmetric(transitions @ covariances @ transpose(transitions) + noises)

    def step_dynamics(self) -> tuple[Array, Array]:
        """Return F and Q of the estimates over one step, (T, d, d). Robots go on as they were."""
        motion = self.network.motion
        dynamics = self._dynamics(np.full(self.rows, motion.period))[:2]
        if not self.drives.size:
            return dynamics
        seconds = np.full(self.rows, motion.dt)
        transitions, _, noises = linearised_odometry_model(
            motion.size, self.drives, seconds, dynamics, self.means, self.covariances
        )
        return transitions, noises

    def _dynamics(self, intervals: Array) -> tuple[Array, Array, Array]:
        """Return F and Q of the estimates, (T, d, d), and Q of the components, (K, d, d).

        `intervals`, (T,), are in nanoseconds. A target at rest has a far smaller Q; see
        `resting.py`. A component is in one mode, and an estimate's Q is the mean over its modes.
        F suits both, as it leaves a velocity of 0 alone.
        """
        size = self.network.motion.size
        # Tracks with the same motion and interval share their matrices, which are computed once.
        keys = list(zip(self.motions, intervals.tolist(), strict=True))
        distinct = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        models = np.array([motion.modes(interval) for motion, interval in distinct])
        models = models.reshape(-1, 3, size, size)
        if len(distinct) < len(keys):
            models = models.take([distinct[key] for key in keys], 0)
        if self.drifting.size:
            models = self._with_drift_dynamics(models, intervals)
        transitions, moving_noises, resting_noises = models.swapaxes(0, 1)

        index = self.owners.index
        component_noises = moving_noises if self.is_gaussian else moving_noises[index]
        is_resting = self._at_rest()
        if not is_resting.any():
            return transitions, moving_noises, component_noises
        component_noises = np.where(
            is_resting[:, None, None], resting_noises[index], component_noises
        )
        mean_noises = self.owners.mean(self.components.weights, component_noises)
        return transitions, mean_noises, component_noises

    def _with_drift_dynamics(self, models: Array, intervals: Array) -> Array:
        """Extend each track's F and its two Q from (T, 3, n, n) to the drift, (T, 3, d, d)."""
        catalogue = self.network.catalogue
        size = self.network.motion.size
        states = self.means.shape[1]
        decays = drift.decays(catalogue, self.drifting, intervals)
        drift_noises = (1 - decays**2) * drift.prior_variances(catalogue, self.drifting)
        full = np.zeros((self.rows, 3, states, states))
        full[..., :size, :size] = models
        diagonals = np.einsum("tkii->tki", full)[..., size:]  # a view, which can be written
        diagonals[:, 0] = decays
        diagonals[:, 1:] = drift_noises[:, None]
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
        elif components.means.shape[1] == self.means.shape[1]:  # The components have drift states.
            index = self.owners.index
            component_means, component_covariances = _reordered(
                sources[index], priors[index], components.means, components.covariances
            )
            components = Mixture(components.weights, component_means, component_covariances)
        return self._replace(
            means=means,
            covariances=covariances,
            components=components,
            drifting=drifting,
            last_used=np.broadcast_to(self.stamps[:, None], drifting.shape),
        )

    def _with_slots(self, slots: int) -> Bank:
        """Pad every row to so many slots."""
        missing = slots - self.drifting.shape[1]
        if not missing:
            return self
        padding = np.full((self.rows, missing), NO_SENSOR)
        bank = self.with_drift_of(np.hstack([self.drifting, padding]))
        return bank._replace(last_used=np.hstack([self.last_used, padding]))


def predicted(network: Network, track: Track, stamp: int) -> Track:
    """Return a single track at a later time."""
    return Bank.of(network, [track]).predicted(stamp).track(0)


def _stacked(arrays: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """Stack means or covariances, and pad the smaller ones with standard normal states."""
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
    """Concatenate the tracks' components. If any is a mixture, all cover only `size` states."""
    counts = [len(track.mixture) if track.mixture else 1 for track in tracks]
    weights = np.ones(sum(counts))
    if len(weights) == len(tracks):
        return Mixture(weights, means, covariances), one_per_belief(len(tracks))
    owners = Owners(counts)

    # Start from each track's Gaussian, and overwrite the rows of those that are mixtures.
    index = owners.index
    components = Mixture(weights, means[index, :size], covariances[index, :size, :size])
    for row in np.flatnonzero(owners.counts > 1).tolist():
        mixture = tracks[row].components.leading(size)
        members = owners.slices[row]
        components.weights[members] = mixture.weights
        components.means[members] = mixture.means
        components.covariances[members] = mixture.covariances
    return components, owners


def _drives_of(motion: Motion, tracks: Sequence[Track]) -> Array:
    if not motion.has_robot_states:
        return np.zeros((len(tracks), 0))
    return np.array([track.drive for track in tracks], dtype=float).reshape(-1, len(NO_DRIVE))


def _reordered(
    sources: Array, priors: Array, means: Array, covariances: Array
) -> tuple[Array, Array]:
    """Pick each row's states by their indices in `sources`, (R, d').

    An index of -1 makes a new, independent state, with mean 0 and its variance in `priors`.
    """
    is_kept = sources >= 0
    rows = np.arange(len(sources))[:, None]
    picked = covariances[rows[..., None], sources[:, :, None], sources[:, None]]
    picked *= is_kept[:, :, None] & is_kept[:, None]
    np.einsum("rii->ri", picked)[...] += priors * ~is_kept
    return means[rows, sources] * is_kept, picked


def _add_information(covariances: Array, information: Array) -> Array:
    """Return each row's covariance after the information J, (n, n), on its first n states.

    By the Woodbury identity, that is P - P[:, :n] (I + J P[:n, :n])^-1 J P[:n, :].
    """
    size = information.shape[-1]
    rows = covariances[:, :size]
    gains = np.linalg.solve(identity(size) + information @ rows[..., :size], information @ rows)
    return symmetric(covariances - transpose(rows) @ gains)
