"""Cross-checks: wake a sensor that the plan would not, to test what the plan assumes.

A plan picks the sensors that are best if the track and the noise parameters are right. Those then
confirm the track, while the sensors that would refute it sleep.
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

_MAX_UNCHECKED_STEPS = 20
"""Steps for which sensors are trusted while no other sensor could contradict them.

With one sensor a step, checks then take a twentieth of the activations.
"""

_MIRROR_STEPS = 4  # A track slips onto its mirror image in a step or two, so look more often.
_MIN_SEPARATION = 25.0  # a squared Mahalanobis distance: five sigma rules a position out
_CANDIDATES = 3  # sensors to choose from, in case the best is resting or has spent its budget


class CrossCheck:
    """Records when each sensor was asked and heard for one target, and proposes checks."""

    def __init__(self, scenario: Scenario) -> None:
        self._sizes = scenario.catalogue.sizes
        self._dims = scenario.motion.dims
        self._all_steps = 0
        self._answered_steps = 0  # those in which any sensor gave a reading
        # When each sensor was last asked, counted in all steps, and last heard, in answered steps.
        self._last_asked, self._last_heard = np.full((2, len(self._sizes)), -np.inf)
        self._next_mirror_check = _MIRROR_STEPS  # in answered steps
        self._is_contradicted = False  # readings disagree with the track
        self._unverified: tuple[int, ...] = ()  # the last step's sensors, if they may be frozen

    def note(self, estimate: TargetEstimate) -> None:
        """Record one step's estimate."""
        if estimate.heard or estimate.refused:
            self._answered_steps += 1
        self._all_steps += 1
        for sensor in estimate.heard:
            self._last_heard[sensor] = self._answered_steps
        for sensor in (*estimate.heard, *estimate.refused, *estimate.missed):
            self._last_asked[sensor] = self._all_steps
        self._is_contradicted = estimate.disputed
        if estimate.heard:
            is_unverified = not set(estimate.heard).isdisjoint(estimate.distrusted)
            self._unverified = estimate.heard if is_unverified else ()

    def candidates(
        self, problem: SingleProblem, sensors: Array, network: Network, track: Track, health: Health
    ) -> list[int]:
        """Return the sensors of which one should wake in the first step, the most wanted first.

        `sensors` are the scenario's indices of the problem's sensors. Those whose rest is over come
        last.
        """
        if self._is_contradicted or self._unverified or self._is_unchecked:
            return [*self._informative_checks(problem, sensors, health), *health.due]
        checks = []
        if self._answered_steps >= self._next_mirror_check:
            checks = self._mirror_checks(problem, sensors, network, track)
            if not checks:  # Most of the sensors that settle it are still recent a step later.
                self._next_mirror_check = self._answered_steps + _MIRROR_STEPS // 2
        return [*(sensor for sensor in checks if sensor not in health.resting), *health.due]

    def _informative_checks(
        self, problem: SingleProblem, sensors: Array, health: Health
    ) -> list[int]:
        """Return the most informative sensors, starting with the one asked longest ago.

        They are twice as many as fix a position and check it, so that two faulty ones are outvoted.
        """
        scores = np.zeros(len(self._sizes))
        scores[sensors] = information_scores(problem)[0] * (problem.limits.caps[-1] > 0)
        # If the track is wrong, a sensor that seems biased may be right.
        scores[[sensor for sensor in health.resting if health.faults.get(sensor) != "biased"]] = 0.0
        if not self._is_contradicted:  # The sensors under test cannot check themselves.
            scores[[*health.resting, *(self._unverified or self._recently_heard)]] = 0.0
        best = np.argsort(-scores, kind="stable")[: 2 * (self._dims + 1)]
        best = best[scores[best] > 0]
        return best[np.argsort(self._last_asked[best], kind="stable")].tolist()

    def _mirror_checks(
        self, problem: SingleProblem, sensors: Array, network: Network, track: Track
    ) -> list[int]:
        """Return the sensors that tell the track from its mirror image, if none has lately.

        Distances from sensors that stand about in a line, or in a plane, fit both sides of it.
        """
        motion = network.motion
        catalogue = network.catalogue
        is_recent = self._last_heard > self._answered_steps - _MIRROR_STEPS
        recent = np.flatnonzero(is_recent)
        if len(recent) < 2 or catalogue.linear[recent].any():
            return []

        # Reflect the track in the line or plane that best fits the recent sensors.
        size = motion.size
        positions = network.positions[recent, : motion.dims]
        centre = positions.sum(axis=0) / len(positions)
        normal = np.linalg.svd(positions - centre)[2][-1]
        separation = 2 * (track.mean.take(motion.position) - centre) @ normal  # metres
        normal = motion.at_rest(normal)  # as a state
        if separation**2 < _MIN_SEPARATION * normal @ track.covariance[:size, :size] @ normal:
            return []  # The belief covers both sides, so the plan allows for them.
        states = track.mean[:size] - np.outer([0.0, separation], normal)  # the track and its image

        is_recent = is_recent[sensors]
        values, distances = network.expect(states[:, None], sensors)
        squared_gaps = catalogue.wrap(values[0] - values[1], sensors) ** 2
        total_variances = np.einsum("lii->li", white_noise(problem)[0])
        if (squared_gaps / total_variances)[is_recent].sum() > _MIN_SEPARATION:
            return []  # The recent readings rule the image out.

        # NLOS cannot shorten a range, so the sensor's noise alone says what it can refute.
        noise = network.own_noise(sensors, distances[1], motion.point(states[1]))
        variances = np.einsum("lii->li", noise)
        in_view = network.sees(motion.point(states)[:, None], sensors).max(axis=0) >= 0.5
        scores = (squared_gaps / variances).sum(axis=1) * in_view
        best = np.argsort(-scores)[:_CANDIDATES]
        is_useful = ~is_recent[best] & (scores[best] > _MIN_SEPARATION)
        return sensors[best[is_useful]].tolist()

    @property
    def _recently_heard(self) -> Array:
        return np.flatnonzero(self._last_heard > self._answered_steps - _MAX_UNCHECKED_STEPS)

    @property
    def _is_unchecked(self) -> bool:
        """Tell whether the sensors heard lately could all be wrong without contradiction."""
        if self._answered_steps < _MAX_UNCHECKED_STEPS:
            return False
        recent = self._recently_heard
        return len(recent) == 1 or bool(self._sizes[recent].sum() <= self._dims)


def wake_one_of(
    problem: Problem, limits: Limits, mask: Array, candidates: list[int], kept: Sequence[int] = ()
) -> Array:
    """Return the mask with the first candidate that the limits allow awake in its first step.

    If need be, it replaces the sensor whose loss costs least, other than those `kept`. If a budget
    demands it, that sensor takes over a later activation of the candidate.
    """
    for sensor in candidates:
        if mask[0, sensor]:
            return mask
        trials = []
        movable = mask[0].copy()
        movable[list(kept)] = False
        for leaving in _none_or_one(movable):
            for later in _none_or_one(mask[:, sensor]):
                trial = mask.copy()
                trial[0, leaving] = False
                trial[later, sensor] = False
                trial[0, sensor] = True
                trial[np.ix_(later, leaving)] = True
                trials.append(trial)
        masks = np.array(trials)
        feasible = masks[limits.admits(masks)]
        if len(feasible):
            return best_of(problem, feasible)
    return mask


def _none_or_one(flags: Array) -> list[list[int]]:
    """Return the ways to choose at most one of the true flags, as lists of indices."""
    return [[], *([index] for index in np.flatnonzero(flags).tolist())]
