"""The information forms of several targets under one schedule. Their weighted costs add up.

A target's form covers only the V sensors that may see it, by local indices 0 to V - 1. Targets of
about the same V and state size are padded alike and stacked, so that each NumPy call serves all K.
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

    targets: Array  # (K,), their indices in the joint problem
    weights: Array  # (K,), in the objective
    sensors: Array  # (K, V), the sensor at each local index; padded with L
    places: Array  # (K, L + 1), each sensor's local index; V if it cannot see the target

    def gather(self, members: Array) -> Array:
        """Return the stacked rows (..., K, N, k m, n + r) of local slots (..., K, N, k)."""
        rows = self.rows_of(members)
        return rows.reshape(*members.shape[:-1], -1, rows.shape[-1])

    def rows_of(self, members: Array) -> Array:
        """Return the rows (..., K, N, k, m, n + r) of local slots (..., K, N or 1, k)."""
        starts = (self.empty_slot + 1) * np.arange(len(self.targets) * self.steps)
        flat_indices = starts.reshape(-1, self.steps, 1) + members
        return self.rows.reshape(-1, *self.rows.shape[-2:]).take(flat_indices, axis=0)

    def local_slots(self, members: Array) -> Array:
        """Turn a schedule's slots (..., N, k) into local ones, (..., K, N, k or fewer)."""
        return self._compacted(np.moveaxis(self.places[:, members], 0, -3))

    def _compacted(self, slots: Array) -> Array:
        """Move the empty local slots to the end, and drop the columns that are empty in all."""
        ordered = np.sort(slots, axis=-1)
        max_filled = int((ordered < self.empty_slot).sum(axis=-1).max())
        return ordered[..., : max(max_filled, 1)]

    def gains(self, members: Array) -> Array:
        """Return each target's information (..., K, N, n, n) under slots (..., N, k)."""
        return super().gains(self.local_slots(members))

    def costs(self, members: Array) -> Array:
        """Return each target's cost (..., K) under slots (..., N, k).

        The B schedules that a search tries differ in a few sensors, which see few targets. So a
        target is evaluated under the first schedule, and again only where its sensors differ.
        """
        schedules = members.reshape(-1, *members.shape[-2:])  # (B, N, k)
        target_count = len(self.targets)
        if len(schedules) <= 2:
            return super().costs(members)
        every_step = np.arange(self.steps)[:, None]
        is_awake = np.zeros((len(schedules), self.steps, self.places.shape[1]), dtype=bool)
        is_awake[np.arange(len(schedules))[:, None, None], every_step, schedules] = True
        differs = (is_awake != is_awake[0]).any(axis=1)[:, :-1]  # (B, L)
        changed = np.flatnonzero(differs.any(axis=0))
        sees = self.empty_slot > self.places[:, changed].T  # (changed, K)
        # A boolean matrix product, in floats so that BLAS does it.
        is_affected = differs[:, changed].astype(np.float32) @ sees.astype(np.float32) > 0  # (B, K)
        is_affected[0] = True

        schedule, targets = np.nonzero(is_affected)
        local = self._compacted(self.places[targets[:, None, None], schedules[schedule]])
        rows = self.rows[targets[:, None, None], every_step, local]
        affected_forms = replace(
            self,
            covariance=self.covariance[targets],
            transitions=self.transitions[:, targets],
            process_noises=self.process_noises[:, targets],
        )
        gains = information(rows.reshape(*local.shape[:2], -1, rows.shape[-1]), self.size)[0]
        affected_costs = affected_forms.costs_given(gains)
        costs = np.tile(affected_costs[:target_count], (len(schedules), 1))
        costs[schedule, targets] = affected_costs
        return costs.reshape(*members.shape[:-2], target_count)

    def summed(self, values: Array) -> Array:
        """Sum the pairs' values, (K, steps, V), by sensor, (steps, L)."""
        steps = values.shape[1]
        columns = self.places.shape[1]  # L + 1
        cells = self.sensors[:, None] + columns * np.arange(steps)[:, None]
        sums = np.bincount(cells.ravel(), values.ravel(), steps * columns)
        return sums.reshape(steps, -1)[:, :-1]


@dataclass(frozen=True, eq=False)
class JointForm:
    """cost = `constant` + the activations' `net_prices` + the targets' weighted costs."""

    stacks: tuple[Stack, ...]
    net_prices: Array  # (N, L + 1): prices, less the rewards for finding targets
    constant: float  # the cost of the targets without a track

    @property
    def steps(self) -> int:
        return len(self.net_prices)

    @property
    def empty_slot(self) -> int:
        """L, the index that marks an empty slot."""
        return self.net_prices.shape[1] - 1

    @cached_property
    def seen_by(self) -> list[list[int]]:
        """The targets that each sensor may see. The last list, for an empty slot, is empty."""
        seen: list[list[int]] = [[] for _ in range(self.empty_slot + 1)]
        for stack in self.stacks:
            rows, columns = np.nonzero(stack.sensors < self.empty_slot)
            sensors = stack.sensors[rows, columns].tolist()
            for sensor, target in zip(sensors, stack.targets[rows].tolist(), strict=True):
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
        traces = np.zeros((*members.shape[:-2], count, self.steps))
        for stack in self.stacks:
            traces[..., stack.targets, :] = stack.traces(members)
        return traces
