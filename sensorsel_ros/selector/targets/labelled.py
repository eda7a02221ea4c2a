"""What the selector knows of labelled targets."""

from dataclasses import replace
from itertools import compress

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.build_joint import PlannedTargets, joint_problem
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.surrogates import information_scores
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import Target
from sensorsel_ros.selector.targets.base import SeveralTargets
from sensorsel_ros.selector.targets.search import SHARE
from sensorsel_ros.selector.targets.single import TargetRecord
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate

PATIENCE = 20
"""Steps, plus two for each target, after which one that got no sensor gets one.

Such turns then take under half of one sensor's activations, however many targets starve.
"""

SAVED_CHECKS = 5.0  # checks that may be saved up, which is enough to settle a dispute
_CHECKED = 3  # targets a step that are asked whether they need a cross-check
_CANDIDATES = 3  # for a starving target, in case the best has spent its budget
_LEAST_WEIGHT = 1e-9  # of a target's own, for one that is sure to be asleep


class TagRecord(TargetRecord):
    """A labelled target's record, with its entry in the scenario."""

    def __init__(self, scenario: Scenario, name: str, settings: Target) -> None:
        super().__init__(scenario.for_target(settings), name)
        self.settings = settings

    @property
    def weight(self) -> float:
        """No sensor can help a tag while it sends nothing."""
        return self.settings.weight * max(1 - self.asleep, _LEAST_WEIGHT)

    @property
    def detection(self) -> Array:
        """The chance of a reading from each sensor that has it in view, (L,)."""
        detection = self.health.detection
        detection[self.health.resting] = 0.0
        return detection


class SharedHealth:
    """What the targets' own records say of the sensors. Each rests them for itself alone."""

    def __init__(self, targets: dict[str, TagRecord]) -> None:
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

    def add_silent(self, sensors: list[int]) -> None:
        self._silent.update(sensors)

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
        self._targets = {one.id: TagRecord(scenario, one.id, one) for one in named}
        self._has_patterns = scenario.targets.has_patterns
        self.health = SharedHealth(self._targets)
        self._waited: dict[str, int] = {}
        self._tentative: tuple[TargetEstimate, ...] = ()
        self._turn, self._credit = 0, SAVED_CHECKS  # for cross-checks
        self._reach = float(np.median(scenario.catalogue.max_range))

    def observe(self, estimate: Estimate) -> None:
        self.stamp, network = estimate.stamp, self._scenario.network
        for name in self._targets.keys() - estimate.targets.keys():
            if name in estimate.unattended or self._targets[name].settings.is_pattern:
                del self._targets[name]
        asked = self._asked_at(estimate.stamp)
        for label, own in sorted(estimate.targets.items()):  # No plan may hang on their order.
            if not (found := self._settings.find(label)):
                continue
            name, settings = found
            if name not in self._targets:
                self._targets[name] = TagRecord(self._scenario, name, settings)
            record = self._targets[name]
            if record.is_undated or own.stamp != record.track.stamp:
                record.observe(own, estimate.learnt, asked if own.stamp == estimate.stamp else [])
            for sensor in own.refused[:1]:
                reach = network.catalogue.max_range[sensor]
                self._heard_near(name, network.positions[sensor], reach)
        self.health.note(estimate)
        self._tentative = tuple(sorted(estimate.tentative, key=lambda one: one.track.mean.tolist()))

    def _heard_near(self, name: str, position: Array, reach: float) -> None:
        self._search.heard_near(name, position, reach)

    def problem(self, scenario: Scenario, network: Network, step: int, ledger: Ledger) -> Problem:
        """With a falloff, a lost target is planned for like any, as far as it may be awake.

        Sharp edges of views leave more holes in a belief than a few Gaussians can hold. Among such
        sensors it is searched for on a grid.
        """
        records = list(self._targets.values())
        names = list(self._targets)
        scenarios = [record.scenario for record in records]
        tracks = [
            record.predicted(record.seen_by(network), step).track(0)
            if record.is_overdue(step)
            else record.latest(step)
            for record in records
        ]
        for one in self._tentative:  # A tag that was heard once is listened for again.
            names.append("")
            scenarios.append(scenario)
            tracks.append(one.track)
        firsts = self._firsts(network, step, names, scenarios, tracks)

        is_sought = np.zeros(firsts.rows, dtype=bool)
        if not scenario.catalogue.has_falloff:
            is_vague = firsts.position_variances[: len(records)] > self._reach**2
            is_lost = np.array([record.is_lost for record in records], dtype=bool)
            is_sought[: len(records)] = is_vague | is_lost
        sought = np.flatnonzero(is_sought).tolist()
        self._seek({names[row]: firsts.track(row) for row in sought})

        rows = np.flatnonzero(~is_sought)
        planned = self._planned(network, [names[row] for row in rows.tolist()], firsts.only(rows))
        return self._with_rewards(joint_problem(scenario, planned, ledger), network)

    def _seek(self, lost: dict[str, Track]) -> None:
        self._search.seek(lost)

    def _with_rewards(self, problem: JointProblem, network: Network) -> JointProblem:
        """Add what activations are worth for finding the targets that have no track."""
        no_doubts = np.zeros((0, network.motion.dims + 1))
        return replace(problem, rewards=self._search.rewards(problem, network, no_doubts))

    def _planned(self, network: Network, names: list[str], firsts: Bank) -> PlannedTargets:
        """Add what is known of each target. A tentative one has no name, and so no record."""
        records = [self._targets.get(name) for name in names]
        return PlannedTargets(
            names=names,
            networks=[record.seen_by(network) if record else network for record in records],
            firsts=firsts,
            weights=[record.weight if record else 1.0 for record in records],
            max_errors=[record.settings.max_error if record else None for record in records],
            detections={
                row: record.detection
                for row, record in enumerate(records)
                if record and not record.health.is_as_given
            },
            silences={row: record.silent for row, record in enumerate(records) if record},
        )

    def checks(self, problem: Problem, network: Network) -> list[int]:
        """Return the sensors for a starving target, or else for some target's cross-check."""
        assert isinstance(problem, JointProblem)
        names = problem.targets.names
        rows = [row for row, name in enumerate(names) if name]
        waits = [self._waited.get(names[row], 0) for row in rows]
        if rows and max(waits) > PATIENCE + 2 * len(rows):
            starving = rows[waits.index(max(waits))]
            # If the limits bar its sensors, others go first.
            self._waited[names[starving]] -= len(rows)
            return _best_sensors(problem, starving)

        for _ in range(min(len(rows), _CHECKED) if self._credit >= 1 else 0):
            self._turn += 1
            if wanted := self._cross_check(problem, network, rows[self._turn % len(rows)]):
                self._credit -= 1
                return wanted
        return []

    def _cross_check(self, problem: JointProblem, network: Network, row: int) -> list[int]:
        targets = problem.targets
        record = self._targets[targets.names[row]]
        first = problem.model.firsts.track(row)
        wanted = record.checks(problem.alone(row), targets.sensors_of(row), network, first)
        near = targets.near_sensors_of(row).tolist()
        return [sensor for sensor in wanted if sensor in near]

    def commit(self, problem: Problem, network: Network, awake: Array, step: int) -> None:
        super().commit(problem, network, awake, step)
        # The other targets' sensors check each one too, so checks of its own get only a share.
        self._credit = min(self._credit + SHARE * max(int(awake.sum()), 1) / 2, SAVED_CHECKS)
        targets = problem.targets
        is_served = targets.owners.most(awake[targets.sensors] & targets.is_near)
        is_waiting = ~is_served & np.isinf(targets.max_errors)  # One with a limit gets its due.
        waiting = compress(targets.names, is_waiting.tolist())
        self._waited = {name: self._waited.get(name, 0) + 1 for name in waiting}


def _best_sensors(problem: JointProblem, row: int) -> list[int]:
    """Return the few near sensors that would tell most of a target in the first step."""
    targets = problem.targets
    pairs = targets.owners.slices[row]
    scores = information_scores(problem.alone(row))[0] * targets.is_near[pairs]
    best = np.argsort(-scores)[:_CANDIDATES]
    return targets.sensors[pairs][best[scores[best] > 0]].tolist()
