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
from sensorsel_ros.selector.targets.labelled import PATIENCE, SAVED_CHECKS, LabelledTargets
from sensorsel_ros.selector.targets.search import SHARE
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
        self._last_slots: dict[str, int] = {}  # each target's last step with one
        self._used: Counter[str] = Counter()  # slots, by target
        self._disputed: list[str] = []
        self._check_credit = SAVED_CHECKS

    @property
    def names(self) -> list[str]:
        return list(self._targets)

    def observe(self, estimate: Estimate) -> None:
        super().observe(replace(estimate, tentative=()))  # Those have no name to be polled by.
        self._pending.note_estimate(estimate)
        self._reliability.note(estimate)
        self.health.add_silent(self._reliability.silent)
        self._disputed = [name for name, one in estimate.targets.items() if one.disputed]

    def _heard_near(self, name: str, position: Array, reach: float) -> None:
        super()._heard_near(name, position, reach)
        self._slot_search.heard_near(name, position, reach)

    def _asked_at(self, stamp: int) -> list[int]:
        """Under links the filter itself weighs silences, so the plan need not."""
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
        problem = super().problem(scenario, network, step, ledger)
        assert isinstance(problem, JointProblem) and problem.channel is not None
        names = problem.targets.names
        sought = self._slot_search.sought
        paced = self._pacer.caps(scenario, ledger, [*names, *sought])
        of_sought = np.minimum(paced[0, len(names) :], ledger.targets.caps(sought)[0])
        self._search_caps = dict(zip(sought, of_sought.tolist(), strict=True))

        self._last_slots = {name: self._last_slots.get(name, step - 1) for name in self._targets}
        self._used = Counter({name: self._used[name] for name in self._targets})
        channel = replace(
            problem.channel,
            caps=np.minimum(problem.channel.caps, paced[:, : len(names)]),
            reliability=self._reliability.shares,
            waited=step - 1 - np.array([self._last_slots[name] for name in names], dtype=int),
            used=np.array([self._used[name] for name in names], dtype=int),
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
        caps = dict(self._search_caps)
        for step in schedule.steps():
            if step == 0:
                self._slot_search.add_share(schedule, network, caps)
                self._serve_starving(schedule)
            if step == 0 and settings.method not in BASELINES:
                self._add_cross_checks(schedule, network)
            fill_step(schedule, method)
            if step == 0 and not (settings.saves_energy and problem.targets):
                self._slot_search.add_spare(schedule, network, caps)
        return schedule.finished()

    def _serve_starving(self, schedule: LinkSchedule) -> None:
        """Give a slot to each target that has long had none.

        Such turns take at most `SHARE` of the slots. A target with a `max_error` gets its due
        without them, but one of a pattern must still be heard before it is forgotten.
        """
        targets = schedule.problem.targets
        patience = PATIENCE + ceil(len(targets) / (SHARE * schedule.channel.slots))
        is_starving = (schedule.waited > patience) & np.isinf(targets.max_errors)
        for row in np.flatnonzero(schedule.waited > 0).tolist() if self._has_patterns else ():
            record = self._targets[targets.names[row]]
            is_fading = 2 * schedule.waited[row] >= record.scenario.fusion.forget_after
            is_starving[row] |= record.settings.is_pattern and is_fading
        by_gain(schedule, lambda: is_starving & (schedule.served == 0))

    def _add_cross_checks(self, schedule: LinkSchedule, network: Network) -> None:
        """Ask another sensor of each track that readings contradict, and of one more in turn."""
        names = schedule.problem.targets.names
        if not names:
            return
        self._turn += 1
        disputed = [names.index(name) for name in self._disputed if name in names]
        disputed.sort(key=lambda row: -schedule.waited[row])
        for row in dict.fromkeys([*disputed, self._turn % len(names)]):
            if self._check_credit < 1:
                return
            sensors = self._cross_check(schedule.problem, network, row)
            self._check_credit -= schedule.take_first_of(row, sensors)

    def commit(self, problem: Problem, network: Network, awake: Array, step: int) -> None:
        if self._has_listeners:
            super().commit(problem, network, awake, step)

    def commit_links(self, problem: JointProblem, plan: LinkPlan, step: int) -> None:
        """Take in the slots of a plan's first step."""
        slots = plan.slots[0]
        used = Counter(slot.target for slot in slots)
        self._used.update(used)
        self._last_slots.update(dict.fromkeys(used, step))
        self._pacer.note(used)
        self._pending.note_plan(step * self._scenario.motion.period, problem, plan)
        self._slot_search.note_step(len(slots))
        earned = SHARE * max(len(slots), 1) / 2  # Half, as the search and the starving have theirs.
        self._check_credit = min(self._check_credit + earned, SAVED_CHECKS)
