"""The selector's state about a single target, or about one among labelled ones."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.region import predicted_or_priors, restarted_if_too_uncertain
from sensorsel_ros.filtering.track import Track, prior_track
from sensorsel_ros.model.corrections import Corrections, TargetView
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.build import problem_at
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.problem import Problem, SingleProblem
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.cross_check import CrossCheck
from sensorsel_ros.selector.health import Health
from sensorsel_ros.selector.reuse import Reuse
from sensorsel_ros.selector.targets.base import KnownTargets
from sensorsel_ros.tracking.estimate import SINGLE, Estimate, TargetEstimate


class TargetRecord:
    """One target's last estimate, and how the sensors have done on it."""

    def __init__(self, scenario: Scenario, name: str = SINGLE) -> None:
        self.scenario = scenario
        self._view = TargetView(name, scenario.corrections, scenario.motion)
        self._learnt: Corrections = {}
        self.health = Health(scenario.catalogue)
        self._cross_check = CrossCheck(scenario)
        self.track = prior_track(scenario, 0)
        self.is_undated = True  # Its track is still the prior, whose stamp of 0 is no time.
        self.is_lost = False
        self.asleep = 0.0  # the probability that its tag sends nothing
        self.silent: set[int] = set()  # the sensors asked in vain, since it was last heard

    def seen_by(self, network: Network) -> Network:
        """Return the network with this target's parameters, both given and learnt."""
        return self._view.learnt(self._view.given(network), self._learnt)

    def observe(self, estimate: TargetEstimate, learnt: Corrections, asked: list[int]) -> None:
        """Record a step's estimate, the learnt corrections, and the sensors that were woken."""
        self.track = estimate.track
        self.is_lost = estimate.lost
        self._learnt = learnt
        self.asleep = estimate.asleep
        self.is_undated = False
        self.health.note(estimate)
        network = self.scenario.network
        if network.catalogue.has_falloff:
            tried = np.array([*{*estimate.heard, *estimate.refused, *estimate.missed}], dtype=int)
            belief = estimate.track.components
            falloffs = network.hears(network.motion.point(belief.means)[:, None], tried)
            # If no sensor heard the target, its tag may be asleep, so the tries count for nothing.
            weight = 1.0 if estimate.heard else 0.0
            self.health.note_tries(tried, belief.weights @ falloffs * weight)
        elif estimate.track.mixture is None:
            # An external tracker's tracks are always Gaussian, and do not say which sensors heard.
            self.silent = set()
        else:
            earlier = set() if estimate.heard else self.silent
            self.silent = earlier.union(asked).difference(estimate.heard, estimate.refused)
        self._cross_check.note(estimate)

    def latest(self, step: int) -> Track:
        """Return its track. Until there is one, the prior holds just before the first plan."""
        if self.is_undated:
            self.track = prior_track(self.scenario, (step - 1) * self.scenario.motion.period)
            self.is_undated = False
        return self.track

    def is_overdue(self, step: int) -> bool:
        """Tell whether its estimates have ceased for so long that it may be anywhere."""
        scenario = self.scenario
        last_step = self.latest(step).stamp // scenario.motion.period
        return step - last_step > scenario.fusion.lost_after

    def predicted(self, network: Network, step: int) -> Bank:
        """Predict its `latest` track to a step, as a bank of one row."""
        scenario = self.scenario
        latest = Bank.of(network, [self.latest(step)])
        bank = predicted_or_priors([scenario], latest, step * scenario.motion.period)
        if not self.is_overdue(step):
            return bank
        track = restarted_if_too_uncertain(scenario, network, bank.track(0), latest.positions[0])
        return Bank.of(network, [track])

    def checks(
        self, problem: SingleProblem, sensors: Array, network: Network, first: Track
    ) -> list[int]:
        """Return its cross-check's candidates, out of the `sensors` of its problem."""
        network = self.seen_by(network)
        return self._cross_check.candidates(problem, sensors, network, first, self.health)


class SingleTarget(KnownTargets):
    """The selector's state in a scenario without `targets`."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self._target = TargetRecord(scenario)
        self.health = self._target.health
        self._reuse = Reuse(scenario.catalogue)
        self._predicted = self._target.track  # as predicted for the last problem

    def observe(self, estimate: Estimate) -> None:
        self.stamp = estimate.stamp
        asked = self._asked_at(estimate.stamp)
        self._target.observe(estimate.targets[SINGLE], estimate.learnt, asked)
        self._reuse.note(estimate.targets[SINGLE].heard)

    def problem(self, scenario: Scenario, network: Network, step: int, ledger: Ledger) -> Problem:
        target = self._target
        network = self._target.seen_by(network)
        bank = target.predicted(network, step)
        self._predicted = bank.track(0)
        self.stamp = target.track.stamp  # The first prediction gives the prior its time.
        problem = problem_at(
            scenario, network, bank, ledger, target.health.detection, target.silent
        )
        # When saving energy, no sensor wakes for a target out of range, so no miss shows it lost.
        is_out_of_range = scenario.selection.saves_energy and not problem.jacobians[0].any()
        self.is_lost = target.is_lost or is_out_of_range
        # Published methods keep the paper's model, and `max_error` limits the filter's variance.
        if scenario.selection.method not in ("auto", "search") or problem.accuracy:
            return problem
        return self._reuse.discounted(problem, scenario.motion.dims * self._predicted.hidden)

    def checks(self, problem: Problem, network: Network) -> list[int]:
        assert isinstance(problem, SingleProblem)
        return self._target.checks(problem, np.arange(len(problem.ids)), network, self._predicted)
