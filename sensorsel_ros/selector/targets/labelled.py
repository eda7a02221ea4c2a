"""What the selector knows of labelled targets."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.track import predicted_or_prior
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.build_joint import PlannedTarget, joint_problem
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.surrogates import information_scores
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.targets.base import SeveralTargets
from sensorsel_ros.selector.targets.search import SHARE
from sensorsel_ros.selector.targets.single import TargetRecord
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate

PATIENCE = 20
"""Steps, plus two for each target, after which one that got no sensor gets one.

Such turns then take under half of one sensor's activations, however many targets starve.
"""

_SAVED = 5.0  # checks that may be saved up, which is enough to settle a dispute
_CHECKED = 3  # targets a step that are asked whether they need a cross-check
_CANDIDATES = 3  # for a starving target, in case the best has spent its budget


class SharedHealth:
    """What the targets' own records say of the sensors. Each rests them for itself alone."""

    def __init__(self, targets: dict[str, TargetRecord]) -> None:
        self._targets = targets
        self.faults: dict[int, str] = {}
        self.resting: list[int] = []
        self._silent: set[int] = set()

    @property
    def silent(self) -> list[int]:
        return sorted(self._silent)

    def note(self, estimate: Estimate) -> None:
        """A sensor is silent if it keeps missing a target that others hear, and hears no other."""
        self.faults = dict(estimate.faults)
        for name, one in estimate.targets.items():
            if one.heard and one.missed and name in self._targets:
                self._silent |= set(one.missed).intersection(self._targets[name].health.silent)
        self._silent.difference_update(estimate.heard)

    def clear(self, *sensors: int) -> None:
        self._silent.difference_update(sensors)
        for target in self._targets.values():
            target.health.clear(*sensors)


class LabelledTargets(SeveralTargets):
    """Each target as if it were alone, and how long it has gone without a sensor."""

    health: SharedHealth

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.targets is not None
        super().__init__(scenario)
        self._scenario, self._settings = scenario, scenario.targets
        named = (target for target in scenario.targets.listed if not target.is_pattern)
        self._targets = {one.id: TargetRecord(scenario.for_target(one), one.id) for one in named}
        self.health = SharedHealth(self._targets)
        self._waited: dict[str, int] = {}
        self._tentative: tuple[TargetEstimate, ...] = ()
        self._turn, self._credit = 0, _SAVED  # for cross-checks
        self._reach = float(np.median(scenario.catalogue.max_range))

    def observe(self, estimate: Estimate) -> None:
        self.stamp, network = estimate.stamp, self._scenario.network
        for name in self._targets.keys() - estimate.targets.keys():
            found = self._settings.find(name)
            if name in estimate.unattended or (found and found[1].is_pattern):
                del self._targets[name]
        for label, own in sorted(estimate.targets.items()):  # No plan may hang on their order.
            if not (found := self._settings.find(label)):
                continue
            name, settings = found
            if name not in self._targets:
                self._targets[name] = TargetRecord(self._scenario.for_target(settings), name)
            record = self._targets[name]
            if record.is_undated or own.stamp != record.track.stamp:
                record.observe(own, estimate.learnt)
            for sensor in own.refused[:1]:
                reach = network.catalogue.max_range[sensor]
                self._search.heard_near(name, network.positions[sensor], reach)
        self.health.note(estimate)
        self._tentative = tuple(sorted(estimate.tentative, key=lambda one: one.track.mean.tolist()))

    def problem(self, scenario: Scenario, network: Network, step: int, ledger: Ledger) -> Problem:
        """With a falloff, a lost target is planned for like any, as far as it may be awake.

        Sharp edges of views leave more holes in a belief than a few Gaussians can hold. Among such
        sensors it is searched for on a grid.
        """
        planned, lost, places = [], {}, scenario.motion.position
        tracks = [target.latest(step) for target in self._targets.values()]
        if self._in_progress:
            networks = [target.scenario.network for target in self._targets.values()]
            tracks = self._in_progress.added_to(tracks, list(self._targets), networks)
        for (name, target), track in zip(self._targets.items(), tracks, strict=True):
            first = target.predict(network, step, track)
            is_lost = (
                target.is_lost
                or scenario.motion.spread(first.covariance) > len(places) * self._reach**2
            )
            if is_lost and not scenario.catalogue.has_falloff:
                lost[name] = first
                continue
            found = self._settings.find(name)
            assert found is not None
            settings, detection = found[1], target.health.detection
            if resting := target.health.resting:
                detection[resting] = 0.0
            weight = settings.weight * max(1 - target.asleep, 1e-9)
            own = target.seen_by(network), first, weight, settings.max_error, detection
            planned.append(PlannedTarget(name, *own))
        for one in self._tentative:  # A tag that was heard once is listened for again.
            first = predicted_or_prior(scenario, one.track, step * scenario.motion.period)
            planned.append(
                PlannedTarget("", network, first, 1.0, None, network.catalogue.detection)
            )
        problem = joint_problem(scenario, planned, ledger)
        self._search.seek(lost)
        rewards = self._search.rewards(problem, network, np.zeros((0, len(places) + 1)))
        return replace(problem, rewards=rewards)

    def checks(self, problem: Problem, network: Network) -> list[int]:
        """Return the sensors for a starving target, or else for some target's cross-check."""
        parts = [part for part in problem.targets if part.name]
        longest = max(parts, key=lambda part: self._waited.get(part.name, 0), default=None)
        if longest and self._waited.get(longest.name, 0) > PATIENCE + 2 * len(parts):
            scores = information_scores(longest.problem)[0] * longest.is_near
            self._waited[longest.name] -= len(parts)  # If the limits bar these, others go first.
            best = np.argsort(-scores)[:_CANDIDATES]
            return longest.sensors[best[scores[best] > 0]].tolist()
        for _ in range(min(len(parts), _CHECKED) if self._credit >= 1 else 0):
            self._turn += 1
            part = parts[self._turn % len(parts)]
            wanted = self._targets[part.name].checks(part.problem, part.sensors, network)
            near = part.sensors[part.is_near].tolist()
            if wanted := [sensor for sensor in wanted if sensor in near]:
                self._credit -= 1
                return wanted
        return []

    def commit(self, problem: Problem, network: Network, awake: Array, step: int) -> None:
        super().commit(problem, network, awake, step)
        # The other targets' sensors check each one too, so checks of its own get only a share.
        self._credit = min(self._credit + SHARE * max(int(awake.sum()), 1) / 2, _SAVED)
        self._waited = {
            part.name: self._waited.get(part.name, 0) + 1
            for part in problem.targets
            if not (part.problem.accuracy or awake[part.sensors].dot(part.is_near))
        }
