"""The moves that local search tries from one schedule.

A schedule is `members`, (N steps, k slots), of sensor indices; `nobody` marks an empty slot. Slots
are also counted across steps, from 0 to N k. Newcomers are drawn from a `pool` of P sensors.
One table serves all moves:

    changes[t, j, p] = the change in cost if pool[p] replaces members[t, j],    (N, k, P).

A move over several slots is scored as the sum of its entries. That ignores how they interact, so
the caller scores the best ones again, exactly.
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
"""The expected change in cost, the slots that change (counted across steps), and who fills them."""

_MAX_EXCHANGE_SLOTS = 1200  # the table of exchanges has slots^2 entries, and assigning is cubic
_PAIR_POOL = 26  # newcomers a step for two-for-two swaps, which score its square
_MAX_PAIR_WIDTH = 4  # values a sensor; such a swap eliminates four times as many rows
_BITS = 32
"""Of the cost, to which changes are rounded. Targets far apart make many moves tie exactly, and
rounding error in their tracks would otherwise choose among those."""


class Neighbourhood:
    """Scores the moves from a schedule in slots (N, k) to the `depth` best sensors per step."""

    def __init__(self, form: Form, limits: Limits, members: Array, depth: int) -> None:
        self._form, self._limits, self._members = form, limits, members
        self._scores = scores_at(form, members)
        self._mask = mask_of(members, form.nobody)
        self._tries = 200 if limits.rows else 6  # General rows rule out most exchanges later.
        self.cost = self._scores.cost
        self.pool = _pool(self._scores, limits, members, depth)
        self._changes = self._swap_changes()

    @cached_property
    def _open(self) -> Array:
        return self._limits.open_for(self._mask)

    @cached_property
    def _free(self) -> Array:
        """The changes, (N k, P), of the swaps that are feasible alone, and infinity elsewhere."""
        return np.where(self._can_join(), self._changes, np.inf).reshape(self._members.size, -1)

    def moves(self) -> list[Move]:
        """Return the best swaps and exchanges. Those add up entries, so need a negative one."""
        return self._swaps() + self._exchanges() if (self._changes < 0).any() else []

    def _swap_changes(self) -> Array:
        """Return the change, (N, k, P), from giving each slot to each sensor of the pool."""
        form, grain = self._form, 2.0 ** max(frexp(self.cost)[1] - _BITS, -1000)
        changes = np.rint(self._scores.swaps(self.pool) / grain) * grain
        barred = (self._mask | (self._limits.caps == 0))[:, self.pool[:-1]]
        changes[..., :-1] += np.where(barred, np.inf, 0.0)[:, None]
        is_empty = self._members == form.nobody
        if self._limits.counts is None:
            changes[is_empty, -1] = np.inf
            if (most := self._limits.most) is not None:
                changes[is_empty & (self._mask.sum(axis=1) >= most)[:, None]] = np.inf
        else:
            changes[is_empty] = changes[..., -1] = np.inf
        return changes

    def _can_join(self) -> Array:
        """Tell which swaps, (N, k or 1, P), are feasible on their own."""
        steps, total = self._limits.shape
        able = np.ones((steps, 1, len(self.pool)), dtype=bool)
        able[:, 0, :-1] = self._open[:, self.pool[:-1]]
        if rows := self._limits.rows:
            able = able.repeat(self._members.shape[1], axis=1)
            activity = rows.matrix @ self._mask.ravel().astype(float)
            for step in range(steps):
                block = rows.matrix[:, step * total + self.pool[:-1]].tocsr()
                touched = np.flatnonzero(np.diff(block.indptr))
                columns = np.zeros((len(self.pool), len(touched)))
                columns[:-1] = block[touched].toarray().T
                leaving = columns[np.searchsorted(self.pool, self._members[step])]
                able[step] &= rows.part(touched).hold(
                    activity[touched] + columns - leaving[:, None]
                )
        return able

    def _swaps(self) -> list[Move]:
        """Return the best one-for-one swaps."""
        width = len(self.pool)
        return [
            (change, [place // width], [self.pool[place % width]])
            for change, place in _lowest(self._free, 6)
        ]

    def _exchanges(self) -> list[Move]:
        """Return moves that pass sensors from step to step, as a spent budget demands.

        taking[a, b], (N k, N k), is the change if slot a takes the sensor of slot b. Then b takes
        a's sensor, at taking[a, b] + taking[b, a], or the best free one, or one along a chain.
        """
        occupants = self._members.ravel()
        slots = len(occupants)
        if slots > _MAX_EXCHANGE_SLOTS:
            return self._chains(np.full((slots, 0), np.inf))
        taking = self._changes.reshape(slots, -1)[:, np.searchsorted(self.pool, occupants)]
        moves = self._chains(taking)
        order = np.arange(slots)
        trades = np.where(order[:, None] <= order, taking + taking.T, 0.0)  # each pair once
        for change, place in _lowest(trades, self._tries):
            one, other = divmod(place, slots)
            moves.append((change, [one, other], [occupants[other], occupants[one]]))
        refill = self._free.argmin(axis=1)
        for change, place in _lowest(taking + self._free.min(axis=1), self._tries):
            one, other = divmod(place, slots)
            moves.append((change, [one, other], [occupants[other], self.pool[refill[other]]]))
        return moves

    def _chains(self, taking: Array) -> list[Move]:
        """Reassign all slots at once, and split the outcome into its cycles and chains.

        In the assignment a row is a slot, and a column a slot's present sensor or a free one.
        """
        slots = len(taking)
        stay = np.where(np.eye(slots, dtype=bool), 0.0, np.inf)
        useful = np.flatnonzero(np.isfinite(self._free).any(axis=0))
        of_occupants = np.minimum(stay, taking) if taking.size else stay
        table = np.concatenate([of_occupants, self._free[:, useful]], axis=1)
        source = linear_sum_assignment(table)[1]
        sensors = np.concatenate([self._members.ravel(), self.pool[useful]])[source].tolist()
        changes, takes = table[np.arange(slots), source].tolist(), source.tolist()
        pending = {slot for slot in range(slots) if takes[slot] != slot}
        moves: list[Move] = []
        for slot in [*sorted(pending - set(takes)), *sorted(pending)]:  # Chains from their heads.
            chain = []
            while slot in pending:
                pending.remove(slot)
                chain.append(slot)
                slot = takes[slot]
            if (change := sum(changes[one] for one in chain)) < 0:
                moves.append((change, chain, [sensors[one] for one in chain]))
        return moves

    def pairs(self) -> list[Move]:
        """Return two-for-two swaps in a step: a pair can cancel a jammer where one cannot.

        Their changes are (N, pairs that leave, first newcomer, second newcomer).
        """
        scores, members, width = self._scores, self._members, self._members.shape[1]
        if width < 2 or not isinstance(scores, Scores) or scores.rows.shape[2] > _MAX_PAIR_WIDTH:
            return []
        form, steps = scores.form, np.arange(len(members))[:, None]
        slots = np.argsort(self._changes.min(axis=2), axis=1)[:, :3]
        leaving = slots[:, list(combinations(range(slots.shape[1]), 2))]  # (N, pairs, 2)
        rows = scores.rows[steps[..., None], leaving]
        appeal = np.where(
            self._open[:, self.pool[:-1]], self._changes[..., :-1].min(axis=1), np.inf
        )
        joining = self.pool[np.argsort(appeal, axis=1)[:, :_PAIR_POOL]]
        new = form.rows[steps, joining]
        old = rows.reshape(*rows.shape[:2], -1, rows.shape[-1])
        changes = scores.sensitivity.changes([(old, -1.0), (new, 1.0), (new, 1.0)])
        free = self._open[steps, joining]
        able = np.triu(free[:, :, None] & free[:, None], 1)[:, None]
        if self._limits.counts is not None:
            is_full = (members[steps[..., None], leaving] != form.nobody).all(axis=2)
            able = able & is_full[..., None, None]
        moves: list[Move] = []
        for change, place in _lowest(np.where(able, changes, np.inf), 2 * self._tries):
            step, pair, one, other = np.unravel_index(place, changes.shape)
            places = (step * width + leaving[step, pair]).tolist()
            moves.append((change, places, [joining[step, one], joining[step, other]]))
        return moves


def promising_sensors(form: Form, limits: Limits, mask: Array, depth: int) -> Array:
    """Return a schedule's sensors, and each step's `depth` most promising others."""
    members = slots_of(mask)
    return _pool(scores_at(form, members), limits, members, depth)[:-1]


def _pool(scores: AnyScores, limits: Limits, members: Array, depth: int) -> Array:
    """Return the sensors in use and the most promising others; last of all, nobody."""
    total = limits.shape[1]
    if total <= 3 * depth + members.size:
        return np.arange(total + 1)
    newcomers = scores.newcomers(limits.open_for(mask_of(members, total)), depth)
    return np.unique(np.concatenate([members.ravel(), [total], *newcomers]))


def _lowest(changes: Array, count: int) -> Iterator[tuple[float, int]]:
    """Yield the lowest negative changes with their flat indices."""
    flat = changes.ravel()
    (places,) = (flat < 0).nonzero()
    if len(places) > count:
        places = places[np.argpartition(flat[places], count)[:count]]
    return zip(flat[places].tolist(), places.tolist(), strict=True)
