"""The moves that local search tries from one schedule.

A schedule is `members`, (N steps, k slots), of sensor indices, where L (`empty_slot`) is no sensor.
A flat slot index runs across the steps, from 0 to N k. Newcomers are drawn from a `pool` of
P sensors, of which the last is L. One table serves all moves:

    changes[t, j, p] = the change in cost if pool[p] replaces members[t, j],    (N, k, P).

A move over several slots is scored as the sum of its entries. That ignores how they interact, so
the caller evaluates the best ones again, exactly.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from math import frexp

import numpy as np
from scipy.optimize import linear_sum_assignment

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.information_form import mask_of, slots_of
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.search.scoring import AnyScores, Form, Scores, scores_at

Move = tuple[float, list[int], list[int]]
"""The expected change in cost, the flat slots that change, and the sensors that fill them."""

_MAX_EXCHANGE_SLOTS = 1200  # the table of exchanges has slots^2 entries, and assigning is cubic
_PAIR_POOL = 26  # newcomers per step for two-for-two swaps, whose number is the square of this
_MAX_PAIR_WIDTH = 4  # values per sensor; a two-for-two swap eliminates four times as many rows
_PAIR_SLOTS = 3  # per step, the slots that are cheapest to replace; pairs of them may leave
# The moves of each kind that are proposed. Most exchanges break some general row, if there are any.
_MOVES_PER_KIND = 6
_MOVES_PER_KIND_UNDER_ROWS = 200

_SIGNIFICANT_BITS = 32
"""Changes are rounded to this many bits of the cost.

Targets far apart make many moves tie, and rounding error would otherwise choose among those.
"""


class Neighbourhood:
    """Scores the moves from a schedule in slots (N, k) to the `depth` best sensors per step."""

    def __init__(self, form: Form, limits: Limits, members: Array, depth: int) -> None:
        self._form = form
        self._limits = limits
        self._members = members
        self._scores = scores_at(form, members)
        self._mask = mask_of(members, form.empty_slot)
        self._moves_per_kind = _MOVES_PER_KIND_UNDER_ROWS if limits.rows else _MOVES_PER_KIND
        self.cost = self._scores.cost
        self.pool = _shortlist(self._scores, limits, members, depth)
        self._changes = self._swap_changes()

    @cached_property
    def _is_open(self) -> Array:
        """Where, (N, L), the caps leave room for one more activation."""
        return self._limits.open_for(self._mask)

    @cached_property
    def _feasible_changes(self) -> Array:
        """The changes, (N k, P), of the swaps that are feasible alone, and infinity elsewhere."""
        changes = np.where(self._is_swap_feasible(), self._changes, np.inf)
        return changes.reshape(self._members.size, -1)

    def moves(self) -> list[Move]:
        """Return the most promising swaps and exchanges."""
        if not (self._changes < 0).any():  # Then no sum of entries is negative either.
            return []
        return self._swaps() + self._exchanges()

    def _swap_changes(self) -> Array:
        """Return the table of changes, (N, k, P), with infinity for swaps that make no sense."""
        limits = self._limits
        exponent = max(frexp(self.cost)[1] - _SIGNIFICANT_BITS, -1000)  # never underflows
        resolution = 2.0**exponent
        changes = np.rint(self._scores.swaps(self.pool) / resolution) * resolution

        is_barred = (self._mask | (limits.caps == 0))[:, self.pool[:-1]]  # awake already, or unable
        changes[..., :-1] += np.where(is_barred, np.inf, 0.0)[:, None]
        is_empty = self._members == self._form.empty_slot
        if limits.counts is None:
            changes[is_empty, -1] = np.inf
            if limits.most is not None:
                is_full = self._mask.sum(axis=1) >= limits.most
                changes[is_empty & is_full[:, None]] = np.inf
        else:  # With exact counts, no slot may be filled or emptied.
            changes[is_empty] = np.inf
            changes[..., -1] = np.inf
        return changes

    def _is_swap_feasible(self) -> Array:
        """Tell which swaps, (N, k or 1, P), are feasible on their own."""
        steps, sensor_count = self._limits.shape
        is_feasible = np.ones((steps, 1, len(self.pool)), dtype=bool)
        is_feasible[:, 0, :-1] = self._is_open[:, self.pool[:-1]]
        if rows := self._limits.rows:
            is_feasible = is_feasible.repeat(self._members.shape[1], axis=1)
            activity = rows.matrix @ self._mask.ravel().astype(float)
            for step in range(steps):
                block = rows.matrix[:, step * sensor_count + self.pool[:-1]].tocsr()
                touched = np.flatnonzero(np.diff(block.indptr))  # the rows that involve the pool
                joining = np.zeros((len(self.pool), len(touched)))
                joining[:-1] = block[touched].toarray().T
                leaving = joining[np.searchsorted(self.pool, self._members[step])]
                after_swap = activity[touched] + joining - leaving[:, None]
                is_feasible[step] &= rows.part(touched).hold(after_swap)
        return is_feasible

    def _swaps(self) -> list[Move]:
        """Return the best one-for-one swaps."""
        pool_size = len(self.pool)
        return [
            (change, [index // pool_size], [self.pool[index % pool_size]])
            for change, index in _most_negative(self._feasible_changes, _MOVES_PER_KIND)
        ]

    def _exchanges(self) -> list[Move]:
        """Return moves that pass sensors from step to step, as is needed when budgets are spent.

        taking[a, b], (N k, N k), is the change if slot a takes the sensor of slot b. Slot b then
        takes a's sensor, or the best free one, or that of a third slot, and so on along a chain.
        """
        occupants = self._members.ravel()
        slots = len(occupants)
        if slots > _MAX_EXCHANGE_SLOTS:
            return self._chains(np.full((slots, 0), np.inf))
        taking = self._changes.reshape(slots, -1)[:, np.searchsorted(self.pool, occupants)]
        moves = self._chains(taking)

        order = np.arange(slots)
        trades = np.where(order[:, None] <= order, taking + taking.T, 0.0)  # each pair once
        for change, index in _most_negative(trades, self._moves_per_kind):
            taker, giver = divmod(index, slots)
            moves.append((change, [taker, giver], [occupants[giver], occupants[taker]]))

        best_refill = self._feasible_changes.argmin(axis=1)
        with_refill = taking + self._feasible_changes.min(axis=1)
        for change, index in _most_negative(with_refill, self._moves_per_kind):
            taker, giver = divmod(index, slots)
            moves.append(
                (change, [taker, giver], [occupants[giver], self.pool[best_refill[giver]]])
            )
        return moves

    def _chains(self, taking: Array) -> list[Move]:
        """Reassign all slots by one linear assignment, and split the result into chains and cycles.

        A row of the assignment is a slot. A column is a slot's present sensor, or a free sensor.
        """
        slots = len(taking)
        stay = np.where(np.eye(slots, dtype=bool), 0.0, np.inf)
        free_sensors = np.flatnonzero(np.isfinite(self._feasible_changes).any(axis=0))
        occupant_changes = np.minimum(stay, taking) if taking.size else stay
        table = np.concatenate([occupant_changes, self._feasible_changes[:, free_sensors]], axis=1)
        columns = linear_sum_assignment(table)[1]
        sensors = np.concatenate([self._members.ravel(), self.pool[free_sensors]])[columns].tolist()
        changes = table[np.arange(slots), columns].tolist()
        source_of = columns.tolist()
        pending = {slot for slot in range(slots) if source_of[slot] != slot}
        moves: list[Move] = []
        # A chain starts at a slot whose sensor no slot takes. What is left after those are cycles.
        heads = sorted(pending - set(source_of))
        for slot in [*heads, *sorted(pending)]:
            chain = []
            while slot in pending:
                pending.remove(slot)
                chain.append(slot)
                slot = source_of[slot]
            change = sum(changes[link] for link in chain)
            if change < 0:
                moves.append((change, chain, [sensors[link] for link in chain]))
        return moves

    def pairs(self) -> list[Move]:
        """Return two-for-two swaps in a step: a pair can cancel a jammer where one cannot.

        Their changes are (N, pairs that leave, first newcomer, second newcomer).
        """
        scores = self._scores
        members = self._members
        slots_per_step = members.shape[1]
        if slots_per_step < 2 or not isinstance(scores, Scores):
            return []
        if scores.rows.shape[2] > _MAX_PAIR_WIDTH:
            return []
        form = scores.form
        steps = np.arange(len(members))[:, None]

        weakest = np.argsort(self._changes.min(axis=2), axis=1)[:, :_PAIR_SLOTS]
        leaving = weakest[:, list(combinations(range(weakest.shape[1]), 2))]  # (N, pairs, 2)
        leaving_rows = scores.rows[steps[..., None], leaving]
        leaving_rows = leaving_rows.reshape(*leaving_rows.shape[:2], -1, leaving_rows.shape[-1])

        best_changes = self._changes[..., :-1].min(axis=1)  # (N, P - 1), over the slots
        best_changes = np.where(self._is_open[:, self.pool[:-1]], best_changes, np.inf)
        joining = self.pool[np.argsort(best_changes, axis=1)[:, :_PAIR_POOL]]
        joining_rows = form.rows[steps, joining]
        changes = scores.sensitivity.changes(
            [(leaving_rows, -1.0), (joining_rows, 1.0), (joining_rows, 1.0)]
        )

        is_open = self._is_open[steps, joining]
        is_allowed = np.triu(is_open[:, :, None] & is_open[:, None], 1)[:, None]  # each pair once
        if self._limits.counts is not None:
            both_filled = (members[steps[..., None], leaving] != form.empty_slot).all(axis=2)
            is_allowed = is_allowed & both_filled[..., None, None]
        changes = np.where(is_allowed, changes, np.inf)

        moves: list[Move] = []
        for change, index in _most_negative(changes, 2 * self._moves_per_kind):
            step, pair, first, second = np.unravel_index(index, changes.shape)
            flat_slots = (step * slots_per_step + leaving[step, pair]).tolist()
            moves.append((change, flat_slots, [joining[step, first], joining[step, second]]))
        return moves


def promising_sensors(form: Form, limits: Limits, mask: Array, depth: int) -> Array:
    """Return a schedule's sensors, and each step's `depth` most promising others."""
    members = slots_of(mask)
    return _shortlist(scores_at(form, members), limits, members, depth)[:-1]


def _shortlist(scores: AnyScores, limits: Limits, members: Array, depth: int) -> Array:
    """Return the sensors in use and the most promising others, sorted, and then L."""
    sensor_count = limits.shape[1]
    if sensor_count <= 3 * depth + members.size:  # A shortlist would save little.
        return np.arange(sensor_count + 1)
    newcomers = scores.newcomers(limits.open_for(mask_of(members, sensor_count)), depth)
    return np.unique(np.concatenate([members.ravel(), [sensor_count], *newcomers]))


def _most_negative(changes: Array, count: int) -> Iterator[tuple[float, int]]:
    """Yield up to `count` of the most negative changes, each with its flat index."""
    flat = changes.ravel()
    (indices,) = (flat < 0).nonzero()
    if len(indices) > count:
        indices = indices[np.argpartition(flat[indices], count)[:count]]
    return zip(flat[indices].tolist(), indices.tolist(), strict=True)
