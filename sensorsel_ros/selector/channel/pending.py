"""What the slots that are still under way will tell.

A gateway needs much of a step to go through its slots, so their readings may be in no estimate yet
when the next plan is made. A plan that ignored them would serve the same targets twice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.planning.links.schedule import LinkPlan
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.tracking.estimate import Estimate

_KEPT = 2  # steps: the one in progress, and the one whose slots may have run on into that


class _Expected(NamedTuple):
    """A target's covariance, (n, n), before its slots of one step and after them."""

    before: Array
    after: Array


class PendingSlots:
    """The first steps of the last plans, for the targets that have not answered them."""

    def __init__(self) -> None:
        self._steps: dict[int, dict[str, _Expected]] = {}  # by stamp, and by target

    def note_plan(self, stamp: int, problem: JointProblem, plan: LinkPlan) -> None:
        size = len(problem.state_weights)
        priors = problem.model.firsts.covariances[:, :size, :size]
        served = np.unique(problem.targets.owners.index[plan.pairs[0]]).tolist()
        oldest = stamp - (_KEPT - 1) * problem.model.firsts.network.motion.period
        self._steps = {own: step for own, step in self._steps.items() if oldest <= own < stamp}
        self._steps[stamp] = {
            problem.targets.names[row]: _Expected(priors[row], plan.covariances[0, row])
            for row in served
        }

    def note_estimate(self, estimate: Estimate) -> None:
        """Drop what the estimate holds, and what is too old to come still."""
        self._steps = {own: step for own, step in self._steps.items() if own >= estimate.stamp}
        expected = self._steps.get(estimate.stamp, {})
        for name in list(expected):
            target = estimate.targets.get(name)
            if not (target and target.missed):
                del expected[name]

    def added_to(self, bank: Bank, names: Sequence[str]) -> Bank:
        """Return the tracks as they will be if the slots are answered."""
        if not any(self._steps.values()):
            return bank
        size = bank.network.motion.size
        rows = {name: row for row, name in enumerate(names)}
        information = np.zeros((bank.rows, size, size))
        for step in self._steps.values():
            if known := [name for name in step if name in rows]:
                inverses = np.linalg.pinv([step[name] for name in known], hermitian=True)
                information[[rows[name] for name in known]] += inverses[:, 1] - inverses[:, 0]
        return bank.informed(information)
