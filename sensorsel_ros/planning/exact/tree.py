"""Branch and bound over whole steps: each level picks one subset, for many nodes at once."""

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

_BATCH = 1_000_000  # numbers handled at once
_TANGENTS = 4


@dataclass(frozen=True, eq=False)
class _Nodes:
    """B partial schedules of one length."""

    choices: Array  # (B, steps so far)
    prior: Array  # (B, n, n), predicted for the next step
    cost: Array  # (B,), of the steps so far
    activity: Array  # (B, R)
    bound: Array  # (B,)

    def part(self, keep: Array | slice) -> _Nodes:
        return _Nodes(*(field[keep] for field in vars(self).values()))


class Tree:
    """Depth-first search from a feasible schedule. Without `prune` it scores every schedule."""

    def __init__(
        self, form: InformationForm, tables: Tables, start: Candidate, *, prune: bool
    ) -> None:
        self._form, self._tables, self._best, self._prune = form, tables, start, prune
        self._rows = tables.rows
        self._is_cap = (tables.ranges[:, 0] >= 0).all(axis=0)
        self._touches = [(table.activity >= 1 - TOLERANCE).astype(float) for table in tables.steps]
        self._flat = [table.gains.reshape(len(table.gains), -1) for table in tables.steps]
        self._reference = form.gains(slots_of(start.mask))
        self._multipliers: Array = np.zeros(len(self._rows))
        if prune:
            slope = form.slopes(self._reference)[1].reshape(form.steps, -1)
            self._multipliers = tables.price(
                [f @ s for f, s in zip(self._flat, slope, strict=True)]
            )
        self._prices = [table.activity @ self._multipliers for table in tables.steps]

    def run(self, deadline: Deadline) -> Solution:
        """Return the best schedule, and the lowest bound of what the deadline left unsearched."""
        form, rows = self._form, len(self._rows)
        nothing = np.zeros((1, 0), dtype=int)
        root = _Nodes(
            nothing, form.covariance[None], np.zeros(1), np.zeros((1, rows)), np.full(1, -np.inf)
        )
        widest = max(map(len, self._flat))
        size = max(1, _BATCH // (widest * (form.size + rows // 4)))
        stack = [root]
        while stack and not deadline.passed:
            nodes = stack.pop()
            if len(nodes.cost) > size:
                stack.append(nodes.part(slice(size, None)))
                nodes = nodes.part(slice(size))
            nodes = nodes.part(nodes.bound < self._cutoff)
            if len(nodes.cost) and (children := self._expand(nodes)):
                stack.append(children)
        unsearched = (float(nodes.bound.min()) for nodes in stack)
        return Solution(self._best.mask, min([self._best.cost, *unsearched]))

    @property
    def _cutoff(self) -> float:
        return self._best.cost - 1e-11 * abs(self._best.cost) if self._prune else np.inf

    def _expand(self, nodes: _Nodes) -> _Nodes | None:
        form, step = self._form, nodes.choices.shape[1]
        table = self._tables.steps[step]
        bounds = self._child_bounds(nodes, step)
        parent, subset = np.nonzero(bounds < self._cutoff)
        if not len(parent):
            return None
        activity = nodes.activity[parent] + table.activity[subset].toarray()
        able = self._tables.can_complete(step, activity)
        if not able.any():
            return None
        parent, subset, activity = parent[able], subset[able], activity[able]
        covariance, cost = form.updated(step, nodes.prior[parent], table.gains[subset])
        cost = cost + nodes.cost[parent]
        choices = np.column_stack([nodes.choices[parent], subset])
        if step == form.steps - 1:
            mask = self._tables.mask(choices[cost.argmin()], form.nobody)
            self._best = better(self._best, Candidate(mask, float(cost.min())))
            return None
        prior, bound = form.predicted(step + 1, covariance), bounds[parent, subset]
        return _Nodes(choices, prior, cost, activity, bound).part(np.argsort(bound, kind="stable"))

    def _child_bounds(self, nodes: _Nodes, step: int) -> Array:
        """Bound every child, (B, C), by tangents at a few Frank-Wolfe steps for its parent."""
        spent = (
            self._is_cap & (nodes.activity + 1 - 2 * TOLERANCE > self._rows.upper + TOLERANCE)
        ).T
        ahead = range(step, self._form.steps if self._prune else step + 1)
        barred = [np.where((self._touches[u] @ spent).T > 0, np.inf, 0.0) for u in ahead]
        bounds = np.where(barred[0] > 0, np.inf, nodes.bound[:, None])
        if not self._prune:
            return bounds
        slack = dual_value(self._rows, self._multipliers) - nodes.activity @ self._multipliers
        points = np.repeat(self._reference[None, step:], len(bounds), axis=0)
        alive = np.arange(len(bounds))
        for turn in range(_TANGENTS):
            cost, slope = self._form.slopes(points, step, nodes.prior[alive])
            level = nodes.cost[alive] + cost + (slope * points).sum(axis=(1, 2, 3))
            plain, priced = level.copy(), level - slack[alive]
            for place, later in reversed(list(enumerate(ahead))):
                scores = slope[:, place].reshape(len(alive), -1) @ self._flat[later].T
                scores -= barred[place][alive]
                reduced = scores - self._prices[later]
                target = self._tables.steps[later].gains[reduced.argmax(axis=1)]
                points[:, place] += (target - points[:, place]) / (turn + 2)
                if place:
                    plain, priced = plain - scores.max(axis=1), priced - reduced.max(axis=1)
            tangent = np.maximum(plain[:, None] - scores, priced[:, None] - reduced)
            bounds[alive] = np.maximum(bounds[alive], tangent)
            is_open = (bounds[alive] < self._cutoff).sum(axis=1) > 2
            alive, points = alive[is_open], points[is_open]
            if not len(alive):
                break
        return bounds
