"""A lower bound on any plan of links, from the convex relaxation with fractions of slots.

It keeps the number of slots in a step, and drops all other limits. That can only lower the cost.
"""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.planning.bounds.frank_wolfe import Tangent, frank_wolfe
from sensorsel_ros.planning.links.schedule import LinkPlan
from sensorsel_ros.planning.multi_target.bound import JointRelaxation
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.joint_form import Stack
from sensorsel_ros.planning.problem.options import Deadline


def link_bound(problem: JointProblem, plan: LinkPlan, deadline: Deadline, rounds: int) -> float:
    """Return a lower bound on the cost of every plan of links, starting from a feasible one."""
    return frank_wolfe(_LinkRelaxation(problem), plan.pairs, deadline, rounds).bound


class _LinkRelaxation(JointRelaxation):
    """A point, (N, P), is the fraction of each pair's reading that is made in each step."""

    def __init__(self, problem: JointProblem) -> None:
        assert problem.channel is not None
        super().__init__(problem.form)
        self._slots = problem.channel.slots
        self._owners = problem.targets.owners

        # Each pair needs a slot of its own, or else shares its target's emission.
        listens = problem.model.predicted_bank.network.catalogue.listens[problem.targets.sensors]
        exchange_slots = len(self._owners) + np.arange(len(listens))
        self._slot_of_pair = np.where(listens, self._owners.index, exchange_slots)

    def _pairs_of(self, stack: Stack) -> tuple[Array, Owners]:
        """Return the indices of the pairs of a stack's targets, and which target each is of."""
        return self._owners.members(stack.targets), Owners(self._owners.counts[stack.targets])

    def gram(self, point: Array) -> Array:
        parts = []
        for stack in self.form.stacks:
            pairs, owners = self._pairs_of(stack)
            fractions = np.zeros((len(stack.targets), stack.steps, stack.empty_slot))
            fractions[owners.index, :, owners.places] = point[:, pairs].T
            parts.append(self.information(stack, fractions))
        return np.concatenate([*parts, [0.0]])  # The last entry is the price, and links have none.

    def tangent(self, point: Array, gram: Array) -> Tangent:
        cost, slope = self.slope(gram)
        scores = np.zeros(point.shape)
        for stack, stack_slope in self.split(slope):
            pairs, owners = self._pairs_of(stack)
            stack_scores = stack.quadratic_scores(stack_slope)
            scores[:, pairs] = stack_scores[owners.index, :, owners.places].T

        vertex = np.zeros(point.shape)
        for step, pair_scores in enumerate(scores):
            slot_scores = np.bincount(self._slot_of_pair, pair_scores)
            best = np.argsort(-slot_scores)[: self._slots]
            vertex[step] = np.isin(self._slot_of_pair, best)
        return Tangent(cost, cost + (scores * (point - vertex)).sum(), vertex)
