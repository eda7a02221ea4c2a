"""Several targets under one schedule: the cost is a weighted sum of each one's own.

A target's problem covers only the V sensors that may see it. Targets of about the same V and state
size are padded alike and stacked, so that the maths of one target runs on all K at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil, log2

import numpy as np

from sensorsel_ros.common.arrays import Array, whiten
from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.planning.problem.information_form import InformationForm, information, slots_of
from sensorsel_ros.planning.problem.problem import Part, Problem
from sensorsel_ros.planning.problem.system import System


@dataclass(frozen=True, eq=False, kw_only=True)
class Stack(InformationForm):
    """K forms. `rows` and `covariance` have K as their first axis, and F and Q as their second."""

    parts: Array  # (K,), their places in the joint problem
    weights: Array  # (K,)
    sensors: Array  # (K, V), padded with L
    places: Array  # (K, L + 1), where a sensor stands in each form; V if it does not

    def gather(self, members: Array) -> Array:
        """Return the stacked rows (..., K, N, k m, n + r) of the own slots (..., K, N, k)."""
        rows = self.rows_of(members)
        return rows.reshape(*members.shape[:-1], -1, rows.shape[-1])

    def rows_of(self, members: Array) -> Array:
        """Return the rows (..., K, N, k, m, n + r) of the own slots (..., K, N or 1, k)."""
        starts = (self.nobody + 1) * np.arange(len(self.parts) * self.steps)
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
        targets are worked out once, under the sensors that are usual among the schedules.
        """
        flat, count = members.reshape(-1, *members.shape[-2:]), len(self.parts)
        if len(flat) <= 2:
            return super().costs(members)
        usual = np.sort(flat, axis=0)[len(flat) // 2]
        schedule, step, slot = np.nonzero(flat != usual)
        differs = np.zeros((len(flat) + 1, self.places.shape[1]), dtype=np.float32)
        differs[schedule, flat[schedule, step, slot]] = differs[schedule, usual[step, slot]] = 1
        is_own = differs @ self._views > 0
        is_own[-1] = True
        schedule, targets = np.nonzero(is_own)
        slots = np.concatenate([flat, usual[None]])[schedule]
        own = self._fewest(self.places[targets[:, None, None], slots])
        rows = self.rows[targets[:, None, None], np.arange(self.steps)[:, None], own]
        pairs = replace(
            self,
            covariance=self.covariance[targets],
            transitions=self.transitions[:, targets],
            process_noises=self.process_noises[:, targets],
        )
        gains = information(rows.reshape(*own.shape[:2], -1, rows.shape[-1]), self.size)[0]
        found = pairs.costs_given(gains)
        costs = np.tile(found[-count:], (len(flat) + 1, 1))
        costs[schedule, targets] = found
        return costs[:-1].reshape(*members.shape[:-2], count)

    @cached_property
    def _views(self) -> Array:
        """1 where a sensor sees a target, (L + 1, K)."""
        return (self.nobody > self.places.T).astype(np.float32)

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
            for target, sensors in zip(stack.parts.tolist(), stack.sensors.tolist(), strict=True):
                for sensor in sensors:
                    seen[sensor].append(target)
        return [*seen[:-1], []]

    def costs(self, members: Array) -> Array:
        """Return the costs (...) of schedules given as slots (..., N, k)."""
        total = self.net_prices[np.arange(self.steps)[:, None], members].sum(axis=(-2, -1))
        for stack in self.stacks:
            total = total + stack.costs(members) @ stack.weights
        return total + self.constant

    def traces(self, members: Array) -> Array:
        """Return each target's weighted trace after each step, (..., K, N)."""
        count = sum(len(stack.parts) for stack in self.stacks)
        result = np.zeros((*members.shape[:-2], count, self.steps))
        for stack in self.stacks:
            result[..., stack.parts, :] = stack.traces(members)
        return result


@dataclass(frozen=True, eq=False, kw_only=True)
class JointProblem(Problem):
    """K targets, and those without a track."""

    parts: tuple[Part, ...]
    rewards: Array  # (N, L), the cost that an activation saves by finding targets without a track
    undetected_cost: float = 0.0  # the cost of all those, if none is found
    _stacks: dict[bool, list[Stack]] = field(default_factory=dict)  # kept through `replace`

    @property
    def targets(self) -> tuple[Part, ...]:
        return self.parts

    @cached_property
    def distances(self) -> Array:
        """Each sensor's best rank by distance to a target, (N, L). Targets take turns first."""
        parts, counts = self.parts, self.limits.counts
        ranks = np.full(self.limits.shape, np.nan)
        if not parts:
            return ranks
        counts = np.ones(len(ranks), dtype=int) if counts is None else counts
        before = (self.activations + counts.cumsum() - counts)[:, None]
        owners = Owners([len(part.sensors) for part in parts])
        distances = np.concatenate([part.problem.distances for part in parts], axis=1)
        distances[:, ~np.concatenate([part.is_near for part in parts])] = np.nan
        order = np.lexsort((distances, np.broadcast_to(owners.index, distances.shape)))
        turns = (owners.index - before) % len(parts) / len(parts)
        sensors = np.concatenate([part.sensors for part in parts])
        for row, ranked, values in zip(ranks, sensors[order], owners.places + turns, strict=True):
            np.fmin.at(row, ranked, values)
        return ranks

    def costs(self, masks: Array) -> Array:
        return self.form.costs(slots_of(masks))

    def position_variances(self, masks: Array) -> Array:
        return self.position_form.traces(slots_of(masks))

    @cached_property
    def form(self) -> JointForm:
        is_white = self.objective == "information"  # Only that changes the rows.
        if is_white not in self._stacks:
            self._stacks[is_white] = _stacked(self)
        stacks = tuple(
            replace(stack, objective=self.objective, step_weights=self.step_weights)
            for stack in self._stacks[is_white]
        )
        net_prices = -self.rewards if self.prices is None else self.prices - self.rewards
        return JointForm(stacks, np.pad(net_prices, ((0, 0), (0, 1))), self.undetected_cost)

    @cached_property
    def position_form(self) -> JointForm:
        """The form whose traces are those of the positions, if any target has a limit on that."""
        weights = next((p.problem.accuracy.position for p in self.parts if p.problem.accuracy), ())
        form = replace(self, objective="average").form
        stacks = [
            replace(one, state_weights=np.pad(weights, (0, one.size - len(weights))))
            for one in form.stacks
        ]
        return JointForm(tuple(stacks), np.zeros_like(form.net_prices), 0.0)


def _stacked(problem: JointProblem) -> list[Stack]:
    """Stack the parts whose sensors are within a factor of 8 in number, and whose states of 4."""
    systems = [part.problem.system(problem.objective) for part in problem.parts]
    shapes = (system.jacobians.shape for system in systems)
    groups = grouped((ceil(log2(v / 4 + 1) / 3), ceil(log2(d) / 2)) for _, v, _, d in shapes)
    return [_stack(problem, [systems[n] for n in numbers], numbers) for numbers in groups.values()]


def _stack(problem: JointProblem, systems: Sequence[System], numbers: list[int]) -> Stack:
    """Pad with sensors and signals of zeros, and with states that are known and not counted."""
    parts, total = [problem.parts[number] for number in numbers], len(problem.ids)
    owners, (steps, _, width, _) = Owners([len(p.sensors) for p in parts]), systems[0].shared.shape
    shapes = grouped((len(system.covariance), system.shared.shape[3]) for system in systems)
    (size, signals), most = np.max(list(shapes), axis=0).tolist(), int(owners.counts.max())
    index, place = owners.index, owners.places
    rows = np.zeros((len(parts), steps, most + 1, width, size + signals))
    covariance = np.zeros((len(parts), size, size))
    transitions, process_noises = np.zeros((2, len(parts), steps, size, size))
    for (states, own_signals), alike in shapes.items():
        each = list(zip(*(systems[k] for k in alike), strict=True))
        jacobians, shared, noise = (np.concatenate(part, axis=1) for part in each[:3])
        stacked = np.zeros((*noise.shape[:3], size + signals))
        stacked[..., :states], stacked[..., size : size + own_signals] = jacobians, shared
        whiten(noise, stacked, out=stacked)
        pairs = np.isin(index, alike)
        rows[index[pairs], :, place[pairs]] = stacked.swapaxes(0, 1)
        for padded, own in zip((covariance, transitions, process_noises), each[3:6], strict=True):
            padded[alike, ..., :states, :states] = own
    sensors = np.full((len(parts), most), total)
    places = np.full((len(parts), total + 1), most, np.int32)
    sensors[index, place] = np.concatenate([part.sensors for part in parts])
    places[index, sensors[index, place]] = place
    state_weights = parts[0].problem.state_weights
    return Stack(
        rows=rows,
        covariance=covariance,
        transitions=transitions.swapaxes(0, 1),
        process_noises=process_noises.swapaxes(0, 1),
        objective=problem.objective,
        step_weights=problem.step_weights,
        state_weights=np.pad(state_weights, (0, size - len(state_weights))),
        target=len(state_weights),
        parts=np.array(numbers),
        weights=np.array([part.weight for part in parts]),
        sensors=sensors,
        places=places,
    )
