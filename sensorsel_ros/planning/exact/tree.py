"""Branch and bound over whole steps: each level picks one subset, for a batch of nodes at once.

The cost of the remaining steps is convex in their information J, so any tangent plane gives

    cost >= level - sum over the remaining steps of tr(slope J).

A child is bounded by its own subset's J for the next step, and the best subset for each later step.
The limits that couple the steps enter by Lagrangian relaxation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.bounds.linear_program import dual_value
from sensorsel_ros.planning.exact.subsets import Tables
from sensorsel_ros.planning.problem.information_form import InformationForm, slots_of
from sensorsel_ros.planning.problem.limits import TOLERANCE
from sensorsel_ros.planning.problem.options import Deadline, Solution
from sensorsel_ros.planning.search.local_search import Candidate, better

_BATCH_CELLS = 1_000_000  # about the numbers that are handled at once, to bound memory
_TANGENTS = 4  # at most, for one node; more would prune more, and take longer
_FEW_CHILDREN = 2  # A node with no more left is expanded without further tangents.
_ROUNDING_ERROR = 1e-11  # relative; a node whose bound is so near the best cost is pruned


@dataclass(frozen=True, eq=False)
class _Nodes:
    """B partial schedules of one length."""

    choices: Array  # (B, steps so far), each step's subset
    prior: Array  # (B, n, n), the covariance predicted for the next step
    cost: Array  # (B,), of the steps so far
    activity: Array  # (B, R), what they add to the rows that couple the steps
    bound: Array  # (B,), below the cost of any completion

    def __len__(self) -> int:
        return len(self.cost)

    def select(self, index: Array | slice) -> _Nodes:
        return _Nodes(*(field[index] for field in vars(self).values()))


class Tree:
    """Depth-first search from a feasible schedule. Without `prune` it scores every schedule."""

    def __init__(
        self, form: InformationForm, tables: Tables, start: Candidate, *, prune: bool
    ) -> None:
        self._form = form
        self._tables = tables
        self._rows = tables.rows
        self._best = start
        self._prune = prune

        # A row that no step can lower is a cap. Once full, it bars each subset that adds 1 to it.
        self._is_cap = (tables.ranges[:, 0] >= 0).all(axis=0)  # (R,)
        self._adds_one = [(table.activity >= 1 - TOLERANCE).astype(float) for table in tables.steps]

        self._flat_information = [  # (C, n n) for each step
            table.information.reshape(len(table.information), -1) for table in tables.steps
        ]
        self._start_information = form.gains(slots_of(start.mask))  # the first tangents' point
        self._multipliers: Array = np.zeros(len(self._rows))
        if prune:
            slopes = form.slopes(self._start_information)[1].reshape(form.steps, -1)
            scores = [
                information @ slope
                for information, slope in zip(self._flat_information, slopes, strict=True)
            ]
            self._multipliers = tables.multipliers(scores)
        self._prices = [table.activity @ self._multipliers for table in tables.steps]

    def run(self, deadline: Deadline) -> Solution:
        """Return the best schedule, and the lowest bound of what the deadline left unsearched."""
        form = self._form
        root = _Nodes(
            choices=np.zeros((1, 0), dtype=int),
            prior=form.covariance[None],
            cost=np.zeros(1),
            activity=np.zeros((1, len(self._rows))),
            bound=np.full(1, -np.inf),
        )
        max_children = max(map(len, self._flat_information))
        cells_per_node = max_children * (form.size + len(self._rows) // 4)
        batch_size = max(1, _BATCH_CELLS // cells_per_node)

        stack = [root]
        while stack and not deadline.passed:
            nodes = stack.pop()
            if len(nodes) > batch_size:
                stack.append(nodes.select(slice(batch_size, None)))
                nodes = nodes.select(slice(batch_size))
            nodes = nodes.select(nodes.bound < self._cutoff)
            if len(nodes) and (children := self._expand(nodes)):
                stack.append(children)
        open_bounds = (float(nodes.bound.min()) for nodes in stack)
        return Solution(self._best.mask, min([self._best.cost, *open_bounds]))

    @property
    def _cutoff(self) -> float:
        if not self._prune:
            return np.inf
        return self._best.cost - _ROUNDING_ERROR * abs(self._best.cost)

    def _expand(self, nodes: _Nodes) -> _Nodes | None:
        """Return any children worth searching, best first. Complete ones may replace the best."""
        form = self._form
        step = nodes.choices.shape[1]
        table = self._tables.steps[step]
        bounds = self._child_bounds(nodes, step)
        parents, subsets = np.nonzero(bounds < self._cutoff)
        if not len(parents):
            return None

        activity = nodes.activity[parents] + table.activity[subsets].toarray()
        can_complete = self._tables.can_complete(step, activity)
        if not can_complete.any():
            return None
        parents = parents[can_complete]
        subsets = subsets[can_complete]
        activity = activity[can_complete]

        covariance, step_cost = form.updated(step, nodes.prior[parents], table.information[subsets])
        cost = step_cost + nodes.cost[parents]
        choices = np.column_stack([nodes.choices[parents], subsets])
        if step == form.steps - 1:
            mask = self._tables.mask(choices[cost.argmin()], form.empty_slot)
            self._best = better(self._best, Candidate(mask, float(cost.min())))
            return None
        prior = form.predicted(step + 1, covariance)
        children = _Nodes(choices, prior, cost, activity, bounds[parents, subsets])
        return children.select(np.argsort(children.bound, kind="stable"))

    def _cap_penalties(self, nodes: _Nodes, steps: range) -> list[Array]:
        """Return (B, C) for each step: infinity where a full cap bars a subset, and otherwise 0."""
        would_overflow = nodes.activity + 1 - 2 * TOLERANCE > self._rows.upper + TOLERANCE
        is_full = (self._is_cap & would_overflow).T  # (R, B)
        return [np.where((self._adds_one[step] @ is_full).T > 0, np.inf, 0.0) for step in steps]

    def _child_bounds(self, nodes: _Nodes, step: int) -> Array:
        """Bound every child, (B, C), by the tangents of a few Frank-Wolfe iterations of its parent.

        Each tangent is used with the limits' prices and without, and the higher bound counts.
        """
        steps_left = range(step, self._form.steps if self._prune else step + 1)
        penalties = self._cap_penalties(nodes, steps_left)
        bounds = np.where(penalties[0] > 0, np.inf, nodes.bound[:, None])
        if not self._prune:
            return bounds

        slack = dual_value(self._rows, self._multipliers) - nodes.activity @ self._multipliers
        points = np.repeat(self._start_information[None, step:], len(nodes), axis=0)
        active = np.arange(len(nodes))  # the nodes that get another tangent
        for iteration in range(_TANGENTS):
            cost, slopes = self._form.slopes(points, step, nodes.prior[active])
            level = nodes.cost[active] + cost + (slopes * points).sum(axis=(1, 2, 3))
            priced_level = level - slack[active]
            # This goes backwards, so it ends with the scores of the children's own step.
            for ahead in reversed(range(len(steps_left))):
                later = step + ahead
                scores = slopes[:, ahead].reshape(len(active), -1) @ self._flat_information[later].T
                scores -= penalties[ahead][active]
                reduced_scores = scores - self._prices[later]
                vertex = self._tables.steps[later].information[reduced_scores.argmax(axis=1)]
                points[:, ahead] += (vertex - points[:, ahead]) / (iteration + 2)
                if ahead:
                    level = level - scores.max(axis=1)
                    priced_level = priced_level - reduced_scores.max(axis=1)
            new_bounds = np.maximum(level[:, None] - scores, priced_level[:, None] - reduced_scores)
            bounds[active] = np.maximum(bounds[active], new_bounds)

            has_many_children = (bounds[active] < self._cutoff).sum(axis=1) > _FEW_CHILDREN
            active = active[has_many_children]
            points = points[has_many_children]
            if not len(active):
                break
        return bounds
