"""Wake a sensor that the plan would not, to learn what the plan takes for granted.

A plan picks the sensors that are best if the track and the noise figures are right. Those then
confirm the track, and the ones that would refute it sleep.
"""

from collections.abc import Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.evaluation import best_of
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.problem import Problem, SingleProblem
from sensorsel_ros.planning.problem.surrogates import information_scores, white_noise
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.health import Health
from sensorsel_ros.tracking.estimate import TargetEstimate

UNCHECKED_STEPS = 20
"""Steps for which sensors are believed with no other to contradict them.

With one sensor a step, checks then take a twentieth of the activations.
"""

_MIRROR_STEPS = 4  # A track slips onto its mirror image in a step or two, so look more often.
_TOLD_APART = 25.0  # squared deviations: five of them rule a place out
_CANDIDATES = 3  # sensors to choose from, in case the best is resting or has spent its budget


class CrossCheck:
    """Knows who was asked and heard when, and so whom to ask next."""

    def __init__(self, scenario: Scenario) -> None:
        self._sizes, self._dims = scenario.catalogue.sizes, scenario.motion.dims
        self._asked, self._heard = np.full((2, len(self._sizes)), -np.inf)  # in steps so far
        self._steps, self._is_disputed, self._mirror_due = 0, False, _MIRROR_STEPS
        self._notes = 0  # steps, with the silent ones
        self._unverified: tuple[int, ...] = ()  # the last step's sensors, if they may be frozen

    def note(self, estimate: TargetEstimate) -> None:
        """Take in one step."""
        self._steps += bool(estimate.heard or estimate.refused)
        self._notes += 1
        for sensor in estimate.heard:
            self._heard[sensor] = self._steps
        for sensor in (*estimate.heard, *estimate.refused, *estimate.missed):
            self._asked[sensor] = self._notes
        self._is_disputed = estimate.disputed
        if estimate.heard:
            is_unverified = not set(estimate.heard).isdisjoint(estimate.distrusted)
            self._unverified = estimate.heard if is_unverified else ()

    def candidates(
        self, problem: SingleProblem, sensors: Array, network: Network, track: Track, health: Health
    ) -> list[int]:
        """Return the sensors of which one should wake in the first step, the most wanted first.

        While the track is disputed or unchecked, the most informative sensors take turns. They are
        twice as many as fix a position and check it, so that two faulty ones are outvoted.
        `sensors` are those of the problem.
        """
        if not (self._is_disputed or self._unverified or self._is_unchecked):
            checks = []
            if self._steps >= self._mirror_due:
                checks = self._against_the_mirror(problem, sensors, network, track)
                if not checks:  # Most of the sensors that settle it are still recent a step on.
                    self._mirror_due = self._steps + _MIRROR_STEPS // 2
            return [*(s for s in checks if s not in health.resting), *health.due]
        scores = np.zeros(len(self._sizes))
        scores[sensors] = information_scores(problem)[0] * (problem.limits.caps[-1] > 0)
        scores[[s for s in health.resting if health.faults.get(s) != "biased"]] = 0.0
        if not self._is_disputed:
            scores[[*health.resting, *(self._unverified or self._recent)]] = 0.0
        best = np.argsort(-scores, kind="stable")[: 2 * (self._dims + 1)]
        best = best[scores[best] > 0]
        return [*best[np.argsort(self._asked[best], kind="stable")].tolist(), *health.due]

    def _against_the_mirror(
        self, problem: SingleProblem, sensors: Array, network: Network, track: Track
    ) -> list[int]:
        """Return the sensors that tell the track from its mirror image, if none has lately.

        Distances from sensors that stand about in a line, or in a plane, fit both sides of it.
        """
        motion, catalogue = network.motion, network.catalogue
        is_recent = self._heard > self._steps - _MIRROR_STEPS
        recent = np.flatnonzero(is_recent)
        if len(recent) < 2 or catalogue.linear[recent].any():
            return []
        points, size = network.positions[recent, : motion.dims], motion.size
        middle = points.sum(axis=0) / len(points)
        normal = np.linalg.svd(points - middle)[2][-1]
        across = 2 * (track.mean.take(motion.position) - middle) @ normal
        normal = motion.at_rest(normal)  # as a state
        if across**2 < _TOLD_APART * normal @ track.covariance[:size, :size] @ normal:
            return []  # The belief covers both sides, and the plan has that in view.
        states = track.mean[:size] - np.outer([0.0, across], normal)
        is_recent = is_recent[sensors]
        values, distances = network.expect(states[:, None], sensors)
        gaps = catalogue.wrap(values[0] - values[1], sensors) ** 2
        if (gaps / np.einsum("lii->li", white_noise(problem)[0]))[is_recent].sum() > _TOLD_APART:
            return []
        # A blocked path cannot shorten a range, so its own noise alone says what it can refute.
        own = np.einsum(
            "lii->li", network.own_noise(sensors, distances[1], motion.point(states[1]))
        )
        in_view = network.sees(motion.point(states)[:, None], sensors).max(axis=0) >= 0.5
        scores = (gaps / own).sum(axis=1) * in_view
        best = np.argsort(-scores)[:_CANDIDATES]
        return sensors[best[~is_recent[best] & (scores[best] > _TOLD_APART)]].tolist()

    @property
    def _recent(self) -> Array:
        return np.flatnonzero(self._heard > self._steps - UNCHECKED_STEPS)

    @property
    def _is_unchecked(self) -> bool:
        """Tell whether the sensors heard lately could all be wrong without contradiction."""
        if self._steps < UNCHECKED_STEPS:
            return False
        recent = self._recent
        return len(recent) == 1 or bool(self._sizes[recent].sum() <= self._dims)


def with_one_of(
    problem: Problem, limits: Limits, mask: Array, candidates: list[int], kept: Sequence[int] = ()
) -> Array:
    """Return the mask with the first candidate that fits awake in its first step.

    It takes the place of the sensor that is missed least, but for those `kept`. That one in turn
    takes over a later activation of the candidate if a budget demands it.
    """
    for sensor in candidates:
        if mask[0, sensor]:
            return mask
        trials, movable = [], mask[0].copy()
        movable[list(kept)] = False
        for leaving in _none_or_one(movable):
            for later in _none_or_one(mask[:, sensor]):
                trial = mask.copy()
                trial[0, leaving], trial[later, sensor] = False, False
                trial[0, sensor], trial[np.ix_(later, leaving)] = True, True
                trials.append(trial)
        masks = np.array(trials)
        if len(masks := masks[limits.admits(masks)]):
            return best_of(problem, masks)
    return mask


def _none_or_one(flags: Array) -> list[list[int]]:
    return [[], *([place] for place in np.flatnonzero(flags).tolist())]
