"""The receding-horizon selector that the node, replay and Monte Carlo runs all use.

Each step has four stages: `request` builds the problem, `Request.solve` runs the method, `draft`
adds searches, cross-checks and links, and `commit` makes the command. `plan` does all four.
"""

import time
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError, UndecidedError
from sensorsel_ros.model.events import Command, OdometryReading, Report
from sensorsel_ros.planning.evaluation import expected_errors, worst_errors
from sensorsel_ros.planning.links.schedule import LinkPlan
from sensorsel_ros.planning.planner import load_method, select
from sensorsel_ros.planning.problem.build_joint import make_problem
from sensorsel_ros.planning.problem.degrade import trimmed, without
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.integer import FEASIBILITY_SECONDS, Allowance, allowing
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline, Options
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.rounding import round_stepwise
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.selection import BASELINES
from sensorsel_ros.selector.channel.targets import LinkedTargets
from sensorsel_ros.selector.cross_check import wake_one_of
from sensorsel_ros.selector.health import SensorHealth
from sensorsel_ros.selector.lifetime import BudgetPacer
from sensorsel_ros.selector.offered import restrict_to_offered
from sensorsel_ros.selector.request import Request
from sensorsel_ros.selector.targets.base import KnownTargets
from sensorsel_ros.selector.targets.labelled import LabelledTargets
from sensorsel_ros.selector.targets.single import SingleTarget
from sensorsel_ros.selector.targets.unlabelled import UnlabelledTargets
from sensorsel_ros.selector.warm_up import WarmUp
from sensorsel_ros.tracking.estimate import Estimate

# These wake sensors wherever the targets are, so at a fixed count they search anyway.
_UNINFORMED_METHODS = ("random", "round_robin", "all")

_MIN_ROUND_SAVING = 0.05
"""Local search stops after a round that saves less than this share of the plan's cost.

The next plan goes on from this one a step later, so stopping adds only about a percent to the
expected error. One target among linear sensors searches on, as its cost is exact and cheap.
"""

_MAX_CHECKS = 8  # candidates tried in a step; if the limits bar so many, the next step tries again


def check_plannable(scenario: Scenario, seconds: float = FEASIBILITY_SECONDS) -> bool:
    """Raise InputError if the limits clash or the method does not suit, and load the method.

    Returns False if so many seconds neither find a schedule nor rule one out.
    """
    if scenario.selection.lifetime and not scenario.selection.max_error:
        scenario = scenario.with_selection(lifetime=None, count=None)
    method = scenario.selection.method
    problem = make_problem(scenario)
    load_method(method)
    try:
        with allowing(Allowance(Deadline(0), Deadline(seconds))):
            select(problem, method, time_limit=1e-9, samples=1)
    except UndecidedError:
        return False
    except InputError as error:
        raise type(error)(f"{scenario.source}: {error}") from None
    return True


def _targets_for(scenario: Scenario) -> KnownTargets:
    if scenario.targets is None:
        return SingleTarget(scenario)
    if scenario.plans_links:
        return LinkedTargets(scenario)
    if scenario.targets.is_unlabelled:
        return UnlabelledTargets(scenario)
    return LabelledTargets(scenario)


class Draft(NamedTuple):
    """A schedule that is ready to be sent."""

    mask: Array  # (N, L)
    links: LinkPlan | None = None


class Selector:
    """Replans at every step, and keeps the limits over what was really commanded.

    When a single target is lost among sensors of limited view, it sweeps: it wakes the sensors in
    turn, from the nearest outwards, without optimising.
    """

    def __init__(
        self, scenario: Scenario, ledger: Ledger | None = None, drops: Drops | None = None
    ) -> None:
        scenario = scenario.as_tracked()
        self.scenario = scenario  # Its `selection` may be replaced between plans.
        self.network = scenario.network
        self.ledger = ledger or Ledger(scenario)
        self.drops = drops or Drops()
        self.disabled: list[int] = []  # sensors that must not wake
        self.offered: Collection[tuple[int, str]] | None = None
        """The only pairs (sensor, target label) that can be measured next; None allows all."""
        self.seconds = 0.0  # that the last `plan` took
        self._memory: dict[str, Any] = {}  # what the method keeps between plans
        self._is_swept = np.zeros(len(scenario.catalogue), dtype=bool)  # woken in this sweep
        self._warm_up = WarmUp(scenario.network.leads)
        self._pacer: BudgetPacer | None = None
        self._is_sweeping = False
        self.expected_error: float | None = None  # metres after the first step, under `max_error`
        self.is_over_max_error = False
        self.forget_track()

    def forget_track(self) -> None:
        """Go back to the prior. Energy stays spent."""
        self._targets = _targets_for(self.scenario)
        self._estimate: Estimate | None = None  # the last one

    @property
    def health(self) -> SensorHealth:
        return self._targets.health

    @property
    def addressed(self) -> list[str]:
        """The targets that links are planned for, if any are."""
        return self._targets.names if isinstance(self._targets, LinkedTargets) else []

    def observe(self, estimate: Estimate) -> None:
        """Plan from this estimate from now on."""
        self._estimate = estimate
        self._targets.observe(estimate)

    def report(self, report: Report) -> None:
        """Apply a sensor's new noise covariance or pose. Odometry comes with the estimates."""
        if not isinstance(report, OdometryReading):
            with self.drops.counting():
                self.network = self.network.updated(report)

    def plan(self, step: int) -> Command:
        """Plan the steps from this one on, without a time limit, and commit to them."""
        began = time.perf_counter()
        request = self.request(step)
        mask = request.solve().mask
        command = self.commit(request.feasible, self.draft(request.feasible, mask))
        self.seconds = time.perf_counter() - began
        return command

    def request(self, step: int, hint: Array | None = None) -> Request:
        """Count the steps before this one as spent, and build the problem from it on.

        The fallback and the solver's start keep close to the mask `hint`, or else to the last plan.
        """
        self._settle(step)
        if self.scenario.plans_links != isinstance(self._targets, LinkedTargets):
            self._targets = _targets_for(self.scenario)  # `links` was switched on or off.
            if self._estimate:
                self._targets.observe(self._estimate)
        problem, priced = self._under_energy_goals(self._build_problem(step))
        if self.offered is not None:
            problem = restrict_to_offered(self.scenario, problem, self.offered)
        last = self._last_plan(problem.limits) if hint is None else hint
        usable = without(problem.limits, self.disabled)
        # A sweep, or the method `all`, wakes resting sensors too, and has nothing to optimise.
        is_planned = not self._is_sweeping and self.scenario.selection.method != "all"
        limits = without(usable, self.health.resting) if is_planned else usable
        fallback, scores = self._fallback(problem, limits, usable, last)
        is_settled = not is_planned or self._wakes_by_slots or not usable.caps.any()
        return Request(
            step=step,
            problem=problem.with_limits(limits),
            method=self.scenario.selection.method,
            options=self._options(start=None if last is None else fallback),
            fallback=fallback,
            is_settled=is_settled,
            checks=[] if is_settled else self._checks(problem, usable),
            searchers=[] if is_settled else self._searchers(),
            usable=usable,
            scores=scores,
            priced=priced,
            overspent=self._pacer.overspent if self._pacer else None,
        )

    def draft(self, request: Request, mask: Array) -> Draft:
        """Complete a schedule: add a search and a cross-check if they are due, and any links."""
        mask = _with_search_and_check(request, mask)
        if not isinstance(self._targets, LinkedTargets):
            return Draft(mask)
        assert isinstance(request.problem, JointProblem)
        links = self._targets.links(
            request.problem, self.network, mask, self.scenario.selection, request.options.random
        )
        return Draft(links.mask, links)

    def commit(self, request: Request, draft: Draft) -> Command:
        """Make a completed schedule the standing command."""
        problem = request.problem
        mask, links = draft
        wanted_soon = request.checks[:1] + request.searchers[:1]
        command = self._warm_up.command(request.step, mask, wanted_soon)
        if links:
            assert isinstance(problem, JointProblem) and isinstance(self._targets, LinkedTargets)
            self._note_expected_error(worst_errors(problem, links.traces(problem.position_weights)))
            self._targets.commit_links(problem, links, request.step)
            command = replace(command, slots=links.slots)
        else:
            self._note_expected_error(expected_errors(problem, mask))
        self._note_first_step(request, mask[0])
        self.ledger.standing = command
        return command

    def recharge(self, sensor: int, share: float) -> None:
        """Record that a sensor's battery now holds this share of its capacity."""
        battery = self.scenario.catalogue.battery[sensor]
        left_before = battery - self.ledger.spent[sensor]
        self.ledger.spent[sensor] = round((1 - share) * battery)
        if self._pacer:
            self._pacer.recharged(sensor, left_before)

    def recharge_target(self, name: str, share: float) -> None:
        """Record that a target's battery now holds this share of its capacity in slots."""
        targets = self.ledger.targets
        targets.set_spent(name, round((1 - share) * targets.battery(name)))

    def rest(self, step: int) -> Command:
        """Commit to keeping every sensor asleep from a step on."""
        if not self.ledger.standing or self.ledger.standing.first != step:
            self._settle(step)  # A plan for this very step is simply taken back.
        all_asleep = np.zeros((self.scenario.selection.horizon, len(self._is_swept)), dtype=bool)
        self.ledger.standing = self._warm_up.command(step, all_asleep, [])
        return self.ledger.standing

    @property
    def _wakes_by_slots(self) -> bool:
        """Whether the links alone decide who wakes, as no sensor listens for emissions."""
        return self.scenario.plans_links and not self.scenario.catalogue.listens.any()

    def _settle(self, step: int) -> None:
        """Count the steps before this one as spent."""
        ledger = self.ledger
        if ledger.standing and ledger.standing.first >= step:  # The clock went back.
            ledger.standing = replace(ledger.standing, first=step - 1)
            if self._targets.stamp and self._targets.stamp >= step * self.scenario.motion.period:
                self.forget_track()
        ledger.settle(step - 1)
        self._warm_up.settle(step)

    def _build_problem(self, step: int) -> Problem:
        """Return the problem from a step on, and begin or end a sweep for a lost target."""
        problem = self._targets.problem(self.scenario, self.network, step, self.ledger)
        catalogue = self.scenario.catalogue
        # If detection falls off with distance, the plan itself searches for a lost target.
        self._is_sweeping = (
            self._targets.is_lost and catalogue.is_limited and not catalogue.has_falloff
        )
        self._is_swept &= self._is_sweeping
        return problem.with_limits(self._warm_up.within_reach(problem.limits))

    def _under_energy_goals(self, problem: Problem) -> tuple[Problem, Problem | None]:
        """Apply `max_error` and `lifetime`.

        Under both, the second result is the problem with prices in place of the error limit.
        """
        settings = self.scenario.selection
        limits = problem.limits
        pacer = self._pacer
        if not (pacer and pacer.lifetime == settings.lifetime and pacer.ledger is self.ledger):
            is_paced = settings.lifetime and np.isfinite(self.scenario.catalogue.battery).any()
            self._pacer = BudgetPacer(self.scenario, self.ledger) if is_paced else None
        if not settings.saves_energy or settings.method == "all":
            return problem, None
        if self._pacer and self._wakes_by_slots:
            return problem.with_limits(self._pacer.at_pace(limits)), None
        if self._pacer:
            return self._pacer.applied(problem, settings, is_lost=self._targets.is_lost)
        if self._is_sweeping:  # No error limit can be kept, so the sweep needs exact counts.
            min_counts = np.full(settings.horizon, self.scenario.motion.dims)
            counts = min_counts if limits.most is None else limits.most
            return problem.with_limits(limits.with_counts(counts)), None
        return problem, None

    def _options(self, start: Array | None) -> Options:
        settings = self.scenario.selection
        is_exact = self.scenario.catalogue.is_linear and self.scenario.targets is None
        return Options(
            deadline=Deadline(),
            random=np.random.default_rng([settings.seed, self.ledger.steps]),
            samples=settings.samples,
            start=start,
            in_loop=True,
            enough=0.0 if is_exact else _MIN_ROUND_SAVING,
            memory=self._memory,
        )

    def _checks(self, problem: Problem, usable: Limits) -> list[int]:
        if self.scenario.selection.method in BASELINES:
            return []
        return self._targets.checks(problem.with_limits(usable), self.network)[:_MAX_CHECKS]

    def _searchers(self) -> list[int]:
        settings = self.scenario.selection
        is_needed = settings.saves_energy or settings.method not in _UNINFORMED_METHODS
        return self._targets.searchers() if is_needed else []

    def _note_expected_error(self, expected: tuple[Array, Array] | None) -> None:
        self.expected_error = None
        self.is_over_max_error = False
        if expected:
            errors, are_within = expected
            self.expected_error = float(errors[0])
            self.is_over_max_error = not are_within[0]

    def _note_first_step(self, request: Request, awake: Array) -> None:
        self._targets.commit(request.problem, self.network, awake, request.step)
        self._is_swept |= awake & self._is_sweeping
        if self._pacer:
            lifetime_won = request.priced is not None and self.is_over_max_error
            self._pacer.note(awake, is_priced=request.problem.prices is not None or lifetime_won)

    def _last_plan(self, limits: Limits) -> Array | None:
        """Return the standing plan, with the steps just settled moved to its end."""
        if not self.ledger.standing or not self.ledger.standing.active:
            return None
        remaining = self.ledger.standing.active[: len(limits.caps)]
        mask = np.zeros(limits.shape, dtype=bool)
        mask[len(remaining) :] = self.ledger.history(len(mask) - len(remaining))
        for row, sensors in zip(mask, remaining, strict=False):
            row[list(sensors)] = True
        return mask

    def _all_available(self, limits: Limits) -> Array:
        """Return the mask that wakes each sensor whenever it is warm, enabled and has energy."""
        energy_left = self.scenario.catalogue.battery - self.ledger.spent
        energy_left[self.disabled] = 0
        is_ready = self._warm_up.ready(len(limits.caps))
        return is_ready & (is_ready.cumsum(axis=0) <= energy_left)

    def _fallback(
        self, problem: Problem, limits: Limits, usable: Limits, last: Array | None
    ) -> tuple[Array, Array | None]:
        """Return a mask found without a solver and, if it is infeasible, scores to repair it by.

        `usable` are the limits in which resting sensors may wake too. The mask keeps what it can of
        the `last` plan, and otherwise prefers near sensors. A sweep prefers those not yet tried.
        """
        if self.scenario.selection.method == "all":
            return self._all_available(limits), None
        if self._wakes_by_slots:
            assert isinstance(problem, JointProblem)
            all_asleep = np.zeros(limits.shape, dtype=bool)
            return all_asleep, None if limits.admits(all_asleep) else problem.reluctance
        if self._is_sweeping:
            last = None
        if last is not None and limits.admits(last):
            return last, None

        # Being in the last plan scores 1, not being swept yet 0.5, and nearness at most 0.5.
        scores = np.nan_to_num(1 / (2 + problem.distances), nan=1e-9)
        if last is not None:
            scores = scores + last
        if (self._is_swept | (usable.caps[-1] == 0)).all():
            self._is_swept[:] = False
        scores = scores + 0.5 * ~self._is_swept
        if limits.counts is None and self.scenario.selection.saves_energy:
            # Without counts, every sensor of positive score wakes. So only the last plan stays
            # positive, or else the best few, as many as fix a position.
            if last is None:
                count = min(self.scenario.motion.dims, scores.shape[1])
                threshold = np.sort(scores, axis=1)[:, [-count]]
                scores = scores - threshold + 1e-12
            else:
                scores = last - 0.5
        mask = round_stepwise(limits, scores)
        if limits.admits(mask):
            return mask, None
        return trimmed(usable, mask if last is None else last), scores


def _with_search_and_check(request: Request, mask: Array) -> Array:
    """Return the mask with one of the searchers, and one of the checks, awake in its first step."""
    problem = request.problem
    usable = request.usable
    mask = wake_one_of(problem, usable, mask, request.searchers)
    if usable.counts is None and not mask[0].any():  # A check alone is not worth waking for.
        return mask
    return wake_one_of(problem, usable, mask, request.checks, kept=request.searchers)
