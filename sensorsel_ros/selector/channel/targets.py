"""What the selector knows of labelled targets that share a radio channel."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np
from numpy.random import Generator

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.links.methods import by_gain, fill_step, method_for
from sensorsel_ros.planning.links.schedule import LinkPlan, LinkSchedule
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.selection import BASELINES, SelectionSettings
from sensorsel_ros.selector.channel.pacing import TargetPacer
from sensorsel_ros.selector.channel.pending import PendingSlots
from sensorsel_ros.selector.channel.reliability import Reliability
from sensorsel_ros.selector.channel.search import SlotSearch
from sensorsel_ros.selector.targets.labelled import (
    MAX_CHECK_CREDIT,
    STARVATION_STEPS,
    LabelledTargets,
)
from sensorsel_ros.selector.targets.search import SEARCH_SHARE
from sensorsel_ros.tracking.estimate import Estimate


class LinkedTargets(LabelledTargets):
    """Plans in two stages: the sensors that listen, as without links, and then the slots.

    A sensor that polls is woken by its first slot. If all sensors do, there is no first stage.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._has_listeners = bool(scenario.catalogue.listens.any())
        self._reliability = Reliability(scenario.catalogue)
        self._pacer = TargetPacer()
        self._pending = PendingSlots()
        self._slot_search = SlotSearch(scenario)
        self._search_caps: dict[str, float] = {}  # the slots that each lost target may use now
        self._last_served: dict[str, int] = {}  # each target's last step with a slot
        self._slots_used: Counter[str] = Counter()  # by target
        self._contradicted: list[str] = []  # the targets whose readings contradict their tracks
        self._check_credit = MAX_CHECK_CREDIT  # cross-checks that have been earned

    @property
    def names(self) -> list[str]:
        return list(self._targets)

    def observe(self, estimate: Estimate) -> None:
        # Tentative tracks have no name to be polled by.
        super().observe(replace(estimate, tentative=()))
        self._pending.note_estimate(estimate)
        self._reliability.note(estimate)
        self.health.add_silent(self._reliability.silent)
        self._contradicted = [name for name, target in estimate.targets.items() if target.disputed]

    def _heard_near(self, name: str, position: Array, reach: float) -> None:
        super()._heard_near(name, position, reach)
        self._slot_search.heard_near(name, position, reach)

    def _asked_at(self, stamp: int) -> list[int]:
        """Under links the filter itself accounts for missed polls, so the plan need not."""
        return []

    # The problem

    def _carried_on(self, bank: Bank, names: Sequence[str], stamp: int) -> Bank:
        return self._pending.added_to(bank.predicted(stamp), names)

    def _seek(self, lost: dict[str, Track]) -> None:
        self._slot_search.seek(lost)
        super()._seek(lost if self._has_listeners else {})

    def _with_rewards(self, problem: JointProblem, network: Network) -> JointProblem:
        return super()._with_rewards(problem, network) if self._has_listeners else problem

    def problem(self, scenario: Scenario, network: Network, step: int, ledger: Ledger) -> Problem:
        """Return the problem, with the pacing and the recent history of the channel."""
        problem = super().problem(scenario, network, step, ledger)
        assert isinstance(problem, JointProblem) and problem.channel is not None
        names = problem.targets.names
        sought = self._slot_search.sought
        paced_caps = self._pacer.caps(scenario, ledger, [*names, *sought])
        search_caps = np.minimum(paced_caps[0, len(names) :], ledger.targets.caps(sought)[0])
        self._search_caps = dict(zip(sought, search_caps.tolist(), strict=True))

        self._last_served = {name: self._last_served.get(name, step - 1) for name in self._targets}
        self._slots_used = Counter({name: self._slots_used[name] for name in self._targets})
        channel = replace(
            problem.channel,
            caps=np.minimum(problem.channel.caps, paced_caps[:, : len(names)]),
            reliability=self._reliability.relative_rates,
            waited=step - 1 - np.array([self._last_served[name] for name in names], dtype=int),
            used=np.array([self._slots_used[name] for name in names], dtype=int),
        )
        return replace(problem, channel=channel)

    def checks(self, problem: Problem, network: Network) -> list[int]:
        return super().checks(problem, network) if self._has_listeners else []

    # The slots

    def links(
        self,
        problem: JointProblem,
        network: Network,
        awake: Array,
        settings: SelectionSettings,
        random: Generator,
    ) -> LinkPlan:
        """Fill the slots, given the sensors (N, L) that listen or that constraints demand."""
        method = method_for(settings.method, random)
        schedule = LinkSchedule(problem, awake, in_loop=True)
        search_caps = dict(self._search_caps)
        for step in schedule.steps():  # Only the first step is carried out, so only it searches.
            if step == 0:
                self._slot_search.add_share(schedule, network, search_caps)
                self._serve_starving(schedule)
                if settings.method not in BASELINES:
                    self._add_cross_checks(schedule, network)
            fill_step(schedule, method)
            if step == 0 and not (settings.saves_energy and problem.targets):
                self._slot_search.add_spare(schedule, network, search_caps)
        return schedule.finished()

    def _serve_starving(self, schedule: LinkSchedule) -> None:
        """Give a slot to each target that has long had none.

        The wait is so long that such turns take at most `SEARCH_SHARE` of the slots. A target with
        a `max_error` needs none of them. But a target of a pattern always gets a slot once it is
        halfway to being forgotten.
        """
        targets = schedule.problem.targets
        # The longest wait, in steps.
        max_wait = STARVATION_STEPS + ceil(len(targets) / (SEARCH_SHARE * schedule.channel.slots))
        is_starving = (schedule.waited > max_wait) & np.isinf(targets.max_errors)
        if self._has_patterns:
            for row in np.flatnonzero(schedule.waited > 0).tolist():
                record = self._targets[targets.names[row]]
                is_fading = 2 * schedule.waited[row] >= record.scenario.fusion.forget_after
                if record.settings.is_pattern and is_fading:
                    is_starving[row] = True
        by_gain(schedule, lambda: is_starving & (schedule.served == 0))

    def _add_cross_checks(self, schedule: LinkSchedule, network: Network) -> None:
        """Poll another sensor for each track that readings contradict, and for one more in turn."""
        names = schedule.problem.targets.names
        if not names:
            return
        self._turn += 1
        suspects = [names.index(name) for name in self._contradicted if name in names]
        suspects.sort(key=lambda row: -schedule.waited[row])
        for row in dict.fromkeys([*suspects, self._turn % len(names)]):
            if self._check_credit < 1:
                return
            sensors = self._cross_check(schedule.problem, network, row)
            if schedule.take_first_of(row, sensors):
                self._check_credit -= 1

    def commit(self, problem: Problem, network: Network, awake: Array, step: int) -> None:
        if self._has_listeners:
            super().commit(problem, network, awake, step)

    def commit_links(self, problem: JointProblem, plan: LinkPlan, step: int) -> None:
        """Record the slots of a plan's first step, which is about to be carried out."""
        slots = plan.slots[0]
        used = Counter(slot.target for slot in slots)
        self._slots_used.update(used)
        self._last_served.update(dict.fromkeys(used, step))
        self._pacer.spend(used)
        self._pending.note_plan(step * self._scenario.motion.period, problem, plan)
        self._slot_search.note_step(len(slots))
        # Cross-checks earn half a share, as the search and starving targets have one each already.
        earned = SEARCH_SHARE * max(len(slots), 1) / 2
        self._check_credit = min(self._check_credit + earned, MAX_CHECK_CREDIT)
