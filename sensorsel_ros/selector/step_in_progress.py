"""The information expected from the step under way, for a plan made before its estimates come.

Without it, such a plan would serve the same targets twice. The means cannot be foreseen, but the
covariances can: the step adds the information that the last plan expected of it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.joint import JointProblem


class StepInProgress:
    """The first step of a plan, at its stamp, with the sensors (L,) that it wakes."""

    def __init__(self, problem: JointProblem, awake: Array, stamp: int) -> None:
        self._problem = problem
        self._awake = awake
        self._stamp = stamp

    @cached_property
    def _information(self) -> Array:
        """What the step adds to the inverse covariance of each of the plan's targets, (K, n, n)."""
        problem = self._problem
        size = len(problem.state_weights)
        members = slots_of(np.broadcast_to(self._awake, problem.limits.shape))
        information = np.zeros((len(problem.targets), size, size))
        for stack in replace(problem, objective="average").form.stacks:
            updated = stack.updated(0, stack.covariance, stack.gains(members)[:, 0])[0]
            covariances = np.array([stack.covariance, updated])[..., :size, :size]
            before, after = np.linalg.pinv(covariances, hermitian=True)
            information[stack.targets] = after - before
        return information

    def added_to(self, bank: Bank, names: Sequence[str]) -> Bank:
        """Return the bank with the tracks of the step before carried through that step."""
        motion = bank.network.motion
        is_just_before = bank.stamps == self._stamp - motion.period
        if not is_just_before.any():
            return bank
        planned_rows = {name: row for row, name in enumerate(self._problem.targets.names) if name}
        rows = np.array([planned_rows.get(name, -1) for name in names])
        is_planned = is_just_before & (rows >= 0)
        information = np.zeros((bank.rows, motion.size, motion.size))
        information[is_planned] = self._information[rows[is_planned]]
        stamps = np.where(is_planned, self._stamp, bank.stamps)
        return bank.predicted(stamps).informed(information)
