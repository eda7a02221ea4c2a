"""The selector's state about labelled targets."""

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
from sensorsel_ros.selector.targets.search import SEARCH_SHARE
from sensorsel_ros.selector.targets.single import TargetRecord
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate

STARVATION_STEPS = 20
"""Steps, plus two for each target, after which one that got no sensor gets one.

Such turns then take under half of one sensor's activations, however many targets starve.
"""

MAX_CHECK_CREDIT = 5.0  # checks that may be saved up, which is enough to test a contradicted track
_CHECKED_PER_STEP = 3  # targets that are tested for needing a cross-check, which takes time
_CANDIDATES = 3  # sensors for a starving target, in case the best has spent its budget
_MIN_WEIGHT_SHARE = 1e-9  # keeps the weight positive for a tag that is surely asleep


class TagRecord(TargetRecord):
    """A labelled target's record, with its entry in the scenario."""

    def __init__(self, scenario: Scenario, name: str, settings: Target) -> None:
        super().__init__(scenario.for_target(settings), name)
        self.settings = settings

    @property
    def weight(self) -> float:
        """Its weight in the objective, times the probability that its tag is sending."""
        return self.settings.weight * max(1 - self.asleep, _MIN_WEIGHT_SHARE)

    @property
    def detection(self) -> Array:
        """The probability of a reading from each sensor that has it in view, (L,)."""
        detection = self.health.detection
        detection[self.health.resting] = 0.0
        return detection


class SharedHealth:
    """The sensors' health over all targets. Rests are per target, so `resting` stays empty."""

    def __init__(self, targets: dict[str, TagRecord]) -> None:
        self._targets = targets
        self.faults: dict[int, str] = {}
        self.resting: list[int] = []
        self._silent: set[int] = set()

    @property
    def silent(self) -> list[int]:
        return sorted(self._silent)

    def note(self, estimate: Estimate) -> None:
        """Record a step. A silent sensor hears nothing, and misses a target that others hear."""
        self.faults = dict(estimate.faults)
        for name, target in estimate.targets.items():
            if target.heard and target.missed and name in self._targets:
                self._silent |= set(target.missed).intersection(self._targets[name].health.silent)
        self._silent.difference_update(estimate.heard)

    def add_silent(self, sensors: list[int]) -> None:
        self._silent.update(sensors)

    def clear(self, *sensors: int) -> None:
        self._silent.difference_update(sensors)
        for target in self._targets.values():
            target.health.clear(*sensors)


class LabelledTargets(SeveralTargets):
    """A record for each target, and how long each has gone without a sensor."""

    health: SharedHealth

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.targets is not None
        super().__init__(scenario)
        self._scenario = scenario
        self._settings = scenario.targets
        named = (target for target in scenario.targets.listed if not target.is_pattern)
        self._targets = {target.id: TagRecord(scenario, target.id, target) for target in named}
        self._has_patterns = scenario.targets.has_patterns
        self.health = SharedHealth(self._targets)
        self._waited: dict[str, int] = {}  # steps since a near sensor woke for each target
        self._tentative: tuple[TargetEstimate, ...] = ()
        self._turn = 0  # counts through the targets, for cross-checks
        self._credit = MAX_CHECK_CREDIT  # the cross-checks that may be made now
        self._typical_range = float(np.median(scenario.catalogue.max_range))

    def observe(self, estimate: Estimate) -> None:
        self.stamp = estimate.stamp
        network = self._scenario.network
        for name in self._targets.keys() - estimate.targets.keys():
            if name in estimate.unattended or self._targets[name].settings.is_pattern:
                del self._targets[name]
        asked = self._asked_at(estimate.stamp)
        # Sorted, so that no plan depends on the order in which they came.
        for label, target in sorted(estimate.targets.items()):
            match = self._settings.find(label)
            if not match:
                continue
            name, settings = match
            if name not in self._targets:
                self._targets[name] = TagRecord(self._scenario, name, settings)
            record = self._targets[name]
            if record.is_undated or target.stamp != record.track.stamp:
                is_current = target.stamp == estimate.stamp
                record.observe(target, estimate.learnt, asked if is_current else [])
            if target.refused:
                sensor = target.refused[0]
                reach = network.catalogue.max_range[sensor]
                self._heard_near(name, network.positions[sensor], reach)
        self.health.note(estimate)
        self._tentative = tuple(
            sorted(estimate.tentative, key=lambda target: target.track.mean.tolist())
        )

    def _heard_near(self, name: str, position: Array, reach: float) -> None:
        self._search.heard_near(name, position, reach)

    def problem(self, scenario: Scenario, network: Network, step: int, ledger: Ledger) -> Problem:
        """Return the problem of the tracked targets, with rewards for finding the others.

        If detection falls off with distance, a lost target is planned for like any other. Views
        with sharp edges leave more holes in a belief than a few Gaussians can represent, so among
        such sensors a lost target is searched for on a grid.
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
        for tentative in self._tentative:  # A tag heard once is listened for again.
            names.append("")
            scenarios.append(scenario)
            tracks.append(tentative.track)
        predicted_bank = self._predicted_bank(network, step, names, scenarios, tracks)

        is_sought = np.zeros(predicted_bank.rows, dtype=bool)
        if not scenario.catalogue.has_falloff:
            is_too_uncertain = (
                predicted_bank.position_variances[: len(records)] > self._typical_range**2
            )
            is_lost = np.array([record.is_lost for record in records], dtype=bool)
            is_sought[: len(records)] = is_too_uncertain | is_lost
        sought = np.flatnonzero(is_sought).tolist()
        self._seek({names[row]: predicted_bank.track(row) for row in sought})

        rows = np.flatnonzero(~is_sought)
        planned = self._planned(
            network, [names[row] for row in rows.tolist()], predicted_bank.only(rows)
        )
        return self._with_rewards(joint_problem(scenario, planned, ledger), network)

    def _seek(self, lost: dict[str, Track]) -> None:
        self._search.seek(lost)

    def _with_rewards(self, problem: JointProblem, network: Network) -> JointProblem:
        """Add what activations are worth for finding the targets that have no track."""
        no_uncertain_tracks = np.zeros((0, network.motion.dims + 1))
        return replace(problem, rewards=self._search.rewards(problem, network, no_uncertain_tracks))

    def _planned(self, network: Network, names: list[str], predicted_bank: Bank) -> PlannedTargets:
        """Add what is known of each target. A tentative one has no name, and so no record."""
        records = [self._targets.get(name) for name in names]
        return PlannedTargets(
            names=names,
            networks=[record.seen_by(network) if record else network for record in records],
            predicted_bank=predicted_bank,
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
        if rows and max(waits) > STARVATION_STEPS + 2 * len(rows):
            starving = rows[waits.index(max(waits))]
            # Move it back in the queue, in case the limits bar its sensors.
            self._waited[names[starving]] -= len(rows)
            return _best_sensors(problem, starving)

        if self._credit < 1:
            return []
        for _ in range(min(len(rows), _CHECKED_PER_STEP)):
            self._turn += 1
            if wanted := self._cross_check(problem, network, rows[self._turn % len(rows)]):
                self._credit -= 1
                return wanted
        return []

    def _cross_check(self, problem: JointProblem, network: Network, row: int) -> list[int]:
        """Return the candidates for one target's cross-check, among the sensors near it."""
        targets = problem.targets
        record = self._targets[targets.names[row]]
        first = problem.model.predicted_bank.track(row)
        wanted = record.checks(problem.alone(row), targets.sensors_of(row), network, first)
        near = targets.near_sensors_of(row).tolist()
        return [sensor for sensor in wanted if sensor in near]

    def commit(self, problem: Problem, network: Network, awake: Array, step: int) -> None:
        super().commit(problem, network, awake, step)
        # Sensors woken for other targets check a target too, so cross-checks get a small share.
        self._credit = min(
            self._credit + SEARCH_SHARE * max(int(awake.sum()), 1) / 2, MAX_CHECK_CREDIT
        )
        targets = problem.targets
        is_served = targets.owners.most(awake[targets.sensors] & targets.is_near)
        is_waiting = ~is_served & np.isinf(targets.max_errors)  # A limit ensures service anyway.
        waiting = compress(targets.names, is_waiting.tolist())
        self._waited = {name: self._waited.get(name, 0) + 1 for name in waiting}


def _best_sensors(problem: JointProblem, row: int) -> list[int]:
    """Return the few near sensors that would tell most of a target in the first step."""
    targets = problem.targets
    pairs = targets.owners.slices[row]
    scores = information_scores(problem.alone(row))[0] * targets.is_near[pairs]
    best = np.argsort(-scores)[:_CANDIDATES]
    return targets.sensors[pairs][best[scores[best] > 0]].tolist()
