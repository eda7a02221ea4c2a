"""What the step that is under way will tell, for a plan that cannot wait for its estimates.

Without it, such a plan would serve the same targets twice. The means cannot be foreseen, but the
covariances can: the step adds the information J that the last plan expected of it, so

    P -= P[:, :n] (I + J P[:n, :n])^-1 J P[:n, :].
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, symmetric
from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.joint import JointProblem


class StepInProgress:
    """The first step of a plan, at its stamp, with the sensors (L,) that it wakes."""

    def __init__(self, problem: JointProblem, awake: Array, stamp: int) -> None:
        self._problem, self._awake, self._stamp = problem, awake, stamp

    @cached_property
    def _gains(self) -> dict[str, Array]:
        members = slots_of(np.broadcast_to(self._awake, self._problem.limits.shape))
        found: dict[str, Array] = {}
        for stack in replace(self._problem, objective="average").form.stacks:
            after = stack.updated(0, stack.covariance, stack.gains(members)[:, 0])[0]
            own = np.array([stack.covariance, after])[..., : stack.target, : stack.target]
            before, after = np.linalg.pinv(own, hermitian=True)
            found.update(
                zip((self._problem.parts[n].name for n in stack.parts), after - before, strict=True)
            )
        return found

    def added_to(
        self, tracks: Sequence[Track], names: Sequence[str], networks: Sequence[Network]
    ) -> list[Track]:
        """Return each target's track after that step, if it is of the step before."""
        tracks = list(tracks)
        gains: dict[int, Array] = {}
        for index, (name, network) in enumerate(zip(names, networks, strict=True)):
            is_just_before = tracks[index].stamp == self._stamp - network.motion.period
            if is_just_before and name and name in self._gains:
                tracks[index] = tracks[index].predicted(network, self._stamp)
                gains[index] = self._gains[name]

        before = [_covariances_of(tracks[index]) for index in gains]
        after = _less(before, list(gains.values()))
        for index, covariances in zip(gains, after, strict=True):
            track = tracks[index]
            mixture = track.mixture and replace(track.mixture, covariances=covariances[1:])
            tracks[index] = track.with_belief(track.mean, covariances[0], mixture)
        return tracks


def _covariances_of(track: Track) -> Array:
    """Return the estimate's covariance, and then those of any mixture's components, (K, d, d)."""
    if track.mixture is None:
        return track.covariance[None]
    return np.concatenate([track.covariance[None], track.mixture.covariances])


def _less(covariances: Sequence[Array], gains: Sequence[Array]) -> list[Array]:
    """Return each target's covariances, (K, d, d), after its own information, (n, n)."""
    found: dict[int, Array] = {}
    for numbers in grouped(own.shape[1] for own in covariances).values():
        owners = Owners([len(covariances[number]) for number in numbers])
        before = np.concatenate([covariances[number] for number in numbers])
        gain = owners.each(np.array([gains[number] for number in numbers]))
        size = gain.shape[-1]
        rows = before[:, :size]
        shares = np.linalg.solve(identity(size) + gain @ rows[..., :size], gain @ rows)
        after = symmetric(before - before[..., :size] @ shares)
        found.update(zip(numbers, (after[own] for own in owners.slices), strict=True))
    return [found[number] for number in range(len(gains))]
