"""The information to be expected from slots that are planned, but not fused yet.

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

_KEPT_STEPS = 2  # the one in progress, and the one whose slots may have run on into that


class _Expected(NamedTuple):
    """A target's covariance, (n, n), before its slots of one step and after them."""

    before: Array
    after: Array


class PendingSlots:
    """The first steps of the last plans, for the targets that have not answered them."""

    def __init__(self) -> None:
        self._steps: dict[int, dict[str, _Expected]] = {}  # by stamp, and by target

    def note_plan(self, stamp: int, problem: JointProblem, plan: LinkPlan) -> None:
        """Record what a plan's first step, which is at `stamp`, should do to each covariance."""
        tracks = problem.model.predicted_bank
        oldest = stamp - (_KEPT_STEPS - 1) * tracks.network.motion.period
        self._steps = {
            earlier: expected
            for earlier, expected in self._steps.items()
            if oldest <= earlier < stamp
        }
        size = len(problem.state_weights)
        priors = tracks.covariances[:, :size, :size]
        served = np.unique(problem.targets.owners.index[plan.pairs[0]]).tolist()
        self._steps[stamp] = {
            problem.targets.names[row]: _Expected(priors[row], plan.covariances[0, row])
            for row in served
        }

    def note_estimate(self, estimate: Estimate) -> None:
        """Drop the slots that the estimate includes, and those too old to be answered still."""
        self._steps = {
            stamp: expected for stamp, expected in self._steps.items() if stamp >= estimate.stamp
        }
        expected = self._steps.get(estimate.stamp, {})
        for name in list(expected):
            target = estimate.targets.get(name)
            if not (target and target.missed):
                del expected[name]

    def added_to(self, bank: Bank, names: Sequence[str]) -> Bank:
        """Return the tracks with the pending slots' information, after^-1 - before^-1, added."""
        if not any(self._steps.values()):
            return bank
        size = bank.network.motion.size
        row_of = {name: row for row, name in enumerate(names)}
        information = np.zeros((bank.rows, size, size))
        for expected in self._steps.values():
            tracked = [name for name in expected if name in row_of]
            if tracked:
                inverses = np.linalg.pinv([expected[name] for name in tracked], hermitian=True)
                information[[row_of[name] for name in tracked]] += inverses[:, 1] - inverses[:, 0]
        return bank.informed(information)
