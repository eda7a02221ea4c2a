"""Several targets' information forms under one schedule, whose costs add up by their weights.

A target's form covers only the V sensors that may see it. Targets of about the same V and state
size are padded alike and stacked, so that the maths of one target runs on all K at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.information_form import InformationForm, information


@dataclass(frozen=True, eq=False, kw_only=True)
class Stack(InformationForm):
    """K forms. `rows` and `covariance` have K as their first axis, and F and Q as their second."""

    targets: Array  # (K,), their places in the joint problem
    weights: Array  # (K,)
    sensors: Array  # (K, V), padded with L
    places: Array  # (K, L + 1), where a sensor stands in each form; V if it does not

    def gather(self, members: Array) -> Array:
        """Return the stacked rows (..., K, N, k m, n + r) of the own slots (..., K, N, k)."""
        rows = self.rows_of(members)
        return rows.reshape(*members.shape[:-1], -1, rows.shape[-1])

    def rows_of(self, members: Array) -> Array:
        """Return the rows (..., K, N, k, m, n + r) of the own slots (..., K, N or 1, k)."""
        starts = (self.nobody + 1) * np.arange(len(self.targets) * self.steps)
        places = starts.reshape(-1, self.steps, 1) + members
        return self.rows.reshape(-1, *self.rows.shape[-2:]).take(places, axis=0)

    def own_slots(self, members: Array) -> Array:
        """Turn a schedule's slots (..., N, k) into each target's own, (..., K, N, fewer)."""
        return self._fewest(np.moveaxis(self.places[:, members], 0, -3))

    def _fewest(self, slots: Array) -> Array:
        own = np.sort(slots, axis=-1)
        return own[..., : max(int((own < self.nobody).sum(axis=-1).max()), 1)]

    def gains(self, members: Array) -> Array:
        """Return each target's information (..., K, N, n, n) under slots (..., N, k)."""
        return super().gains(self.own_slots(members))

    def costs(self, members: Array) -> Array:
        """Return each target's cost (..., K) under slots (..., N, k).

        The schedules that a search tries differ in a few sensors, which few targets see. So most
        targets are worked out only once, under the first schedule.
        """
        flat = members.reshape(-1, *members.shape[-2:])  # (B, N, k)
        count = len(self.targets)
        if len(flat) <= 2:
            return super().costs(members)
        every_step = np.arange(self.steps)[:, None]
        is_awake = np.zeros((len(flat), self.steps, self.places.shape[1]), dtype=bool)
        is_awake[np.arange(len(flat))[:, None, None], every_step, flat] = True
        differs = (is_awake != is_awake[0]).any(axis=1)[:, :-1]  # (B, L)
        changed = np.flatnonzero(differs.any(axis=0))
        sees = self.nobody > self.places[:, changed].T  # (changed, K)
        is_due = differs[:, changed].astype(np.float32) @ sees.astype(np.float32) > 0  # (B, K)
        is_due[0] = True

        schedule, targets = np.nonzero(is_due)
        own = self._fewest(self.places[targets[:, None, None], flat[schedule]])
        rows = self.rows[targets[:, None, None], every_step, own]
        pairs = replace(
            self,
            covariance=self.covariance[targets],
            transitions=self.transitions[:, targets],
            process_noises=self.process_noises[:, targets],
        )
        gains = information(rows.reshape(*own.shape[:2], -1, rows.shape[-1]), self.size)[0]
        found = pairs.costs_given(gains)
        costs = np.tile(found[:count], (len(flat), 1))
        costs[schedule, targets] = found
        return costs.reshape(*members.shape[:-2], count)

    def summed(self, values: Array) -> Array:
        """Add up values (K, steps, V) of the pairs by sensor, (steps, L)."""
        steps, total = values.shape[1], self.places.shape[1]
        cells = self.sensors[:, None] + total * np.arange(steps)[:, None]
        return np.bincount(cells.ravel(), values.ravel(), steps * total).reshape(steps, -1)[:, :-1]


@dataclass(frozen=True, eq=False)
class JointForm:
    """cost = `constant` + the activations' `net_prices` + the targets' weighted costs."""

    stacks: tuple[Stack, ...]
    net_prices: Array  # (N, L + 1): prices, less the worth of the targets that would be found
    constant: float

    @property
    def steps(self) -> int:
        return len(self.net_prices)

    @property
    def nobody(self) -> int:
        return self.net_prices.shape[1] - 1

    @cached_property
    def seen_by(self) -> list[list[int]]:
        """The targets that each sensor may see. The last list is nobody's."""
        seen: list[list[int]] = [[] for _ in range(self.nobody + 1)]
        for stack in self.stacks:
            rows, places = np.nonzero(stack.sensors < self.nobody)
            pairs = stack.sensors[rows, places].tolist(), stack.targets[rows].tolist()
            for sensor, target in zip(*pairs, strict=True):
                seen[sensor].append(target)
        return seen

    def costs(self, members: Array) -> Array:
        """Return the costs (...) of schedules given as slots (..., N, k)."""
        total = self.net_prices[np.arange(self.steps)[:, None], members].sum(axis=(-2, -1))
        for stack in self.stacks:
            total = total + stack.costs(members) @ stack.weights
        return total + self.constant

    def traces(self, members: Array) -> Array:
        """Return each target's weighted trace after each step, (..., K, N)."""
        count = sum(len(stack.targets) for stack in self.stacks)
        result = np.zeros((*members.shape[:-2], count, self.steps))
        for stack in self.stacks:
            result[..., stack.targets, :] = stack.traces(members)
        return result
