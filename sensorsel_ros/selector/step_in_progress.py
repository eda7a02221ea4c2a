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
from sensorsel_ros.common.together import Job, grouped, together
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
        return together([*map(self._after, tracks, names, networks)])

    def _after(self, track: Track, name: str, network: Network) -> Job[Track]:
        is_just_before = track.stamp == self._stamp - network.motion.period
        if not (is_just_before and name and name in self._gains):
            return track
        track, gain = track.predicted(network, self._stamp), self._gains[name]
        (covariance,) = yield _less, (track.covariance[None], gain)
        if mixture := track.mixture:
            mixture = replace(mixture, covariances=(yield _less, (mixture.covariances, gain)))
        return track.with_belief(track.mean, covariance, mixture)


def _less(covariances: Sequence[Array], gains: Sequence[Array]) -> list[Array]:
    """Return each target's covariances, (K, d, d), after its own information, (n, n)."""
    found, size = dict[int, Array](), len(gains[0])
    for numbers in grouped(own.shape[1] for own in covariances).values():
        owners = Owners([len(covariances[number]) for number in numbers])
        before = np.concatenate([covariances[number] for number in numbers])
        gain, rows = owners.each(np.array([gains[n] for n in numbers])), before[:, :size]
        shares = np.linalg.solve(identity(size) + gain @ rows[..., :size], gain @ rows)
        after = symmetric(before - before[..., :size] @ shares)
        found.update(zip(numbers, (after[own] for own in owners.slices), strict=True))
    return [found[number] for number in range(len(gains))]
