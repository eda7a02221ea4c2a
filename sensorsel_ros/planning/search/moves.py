"""The moves that local search tries from one schedule."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.planning.problem.information_form import System, mask_of
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.search.sensitivity import sensitivity

Move = tuple[float, list[int], list[int]]
"""The expected change in cost, the slots that change (counted across steps), and who fills them."""

_MAX_EXCHANGE_SLOTS = 1200
_PAIR_POOL = 26
_MAX_PAIR_WIDTH = 4


class Neighbourhood:
    """Scores the moves from a schedule in slots (N, k) to the `depth` best sensors per step."""

    def __init__(self, system: System, limits: Limits, members: Array, depth: int) -> None:
        self._system, self._limits, self._members = system, limits, members
        self._sensitivity = sensitivity(system, members)
        self._steps = np.arange(system.steps)[:, None]
        self._rows = system.rows[self._steps, members]
        self._mask = mask_of(members, system.nobody)
        self._open = limits.open_for(self._mask)
        self._tries = 200 if limits.rows else 6
        self.pool = self._pool(depth)
        self._changes = self._swap_changes()
        self._free = np.where(self._can_join(), self._changes, np.inf).reshape(members.size, -1)

    def _pool(self, depth: int) -> Array:
        """Return the sensors in use and the most promising others; last of all, nobody."""
        total = self._system.nobody
        if total <= 3 * depth + self._members.size:
            return np.arange(total + 1)
        losses = self._sensitivity.changes([(self._rows, -1.0)])
        key = self._rows[self._steps[:, 0], losses.argmax(axis=1)]
        parts = [self._members.ravel(), np.array([total])]
        for without, size in ((None, depth), (key, depth // 3)):
            ranked = np.where(self._open, -self._sensitivity.promise(without), np.inf)
            parts.append(np.argpartition(ranked, size, axis=1)[:, :size].ravel())
        return np.unique(np.concatenate(parts))

    def _swap_changes(self) -> Array:
        """Return the change, (N, k, P), from giving each slot to each sensor of the pool."""
        system = self._system
        changes = self._sensitivity.changes([(self._rows, -1.0), (system.rows[:, self.pool], 1.0)])
        barred = (self._mask | (self._limits.caps == 0))[:, self.pool[:-1]]
        changes[..., :-1] += np.where(barred, np.inf, 0.0)[:, None]
        is_empty = self._members == system.nobody
        if self._limits.counts is None:
            changes[is_empty, -1] = np.inf
        else:
            changes[is_empty] = changes[..., -1] = np.inf
        return changes

    def _can_join(self) -> Array:
        """Tell which swaps, (N, k, P), are feasible on their own."""
        steps, total = self._limits.shape
        able = np.ones(self._changes.shape, dtype=bool)
        able[..., :-1] = self._open[:, None, self.pool[:-1]]
        if rows := self._limits.rows:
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

    def swaps(self) -> list[Move]:
        """Return the best one-for-one swaps."""
        width = len(self.pool)
        return [
            (change, [place // width], [self.pool[place % width]])
            for change, place in _lowest(self._free, 6)
        ]

    def exchanges(self) -> list[Move]:
        """Return moves that pass sensors from step to step, as a spent budget demands."""
        occupants = self._members.ravel()
        slots = len(occupants)
        if slots > _MAX_EXCHANGE_SLOTS:
            return self._chains(np.full((slots, 0), np.inf))
        taking = self._changes.reshape(slots, -1)[:, np.searchsorted(self.pool, occupants)]
        moves = self._chains(taking)
        for change, place in _lowest(np.triu(taking + taking.T), self._tries):
            one, other = divmod(place, slots)
            moves.append((change, [one, other], [occupants[other], occupants[one]]))
        refill = self._free.argmin(axis=1)
        for change, place in _lowest(taking + self._free.min(axis=1), self._tries):
            one, other = divmod(place, slots)
            moves.append((change, [one, other], [occupants[other], self.pool[refill[other]]]))
        return moves

    def _chains(self, taking: Array) -> list[Move]:
        """Reassign all slots at once, and split the outcome into its cycles and chains."""
        slots = len(taking)
        stay = np.where(np.eye(slots, dtype=bool), 0.0, np.inf)
        useful = np.flatnonzero(np.isfinite(self._free).any(axis=0))
        table = np.hstack(
            [np.minimum(stay, taking) if taking.size else stay, self._free[:, useful]]
        )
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
        """Return two-for-two swaps in a step: a pair can cancel a jammer where one cannot."""
        system, members = self._system, self._members
        width = members.shape[1]
        if width < 2 or system.rows.shape[2] > _MAX_PAIR_WIDTH:
            return []
        slots = np.argsort(self._changes.min(axis=2), axis=1)[:, :3]
        leaving = slots[:, list(combinations(range(slots.shape[1]), 2))]  # (N, pairs, 2)
        rows = self._rows[self._steps[..., None], leaving]
        appeal = np.where(
            self._open[:, self.pool[:-1]], self._changes[..., :-1].min(axis=1), np.inf
        )
        joining = self.pool[np.argsort(appeal, axis=1)[:, :_PAIR_POOL]]
        new = system.rows[self._steps, joining]
        old = rows.reshape(*rows.shape[:2], -1, rows.shape[-1])
        changes = self._sensitivity.changes([(old, -1.0), (new, 1.0), (new, 1.0)])
        free = self._open[self._steps, joining]
        able = np.triu(free[:, :, None] & free[:, None], 1)[:, None]
        if self._limits.counts is not None:
            is_full = (members[self._steps[..., None], leaving] != system.nobody).all(axis=2)
            able = able & is_full[..., None, None]
        moves: list[Move] = []
        for change, place in _lowest(np.where(able, changes, np.inf), 2 * self._tries):
            step, pair, one, other = np.unravel_index(place, changes.shape)
            places = (step * width + leaving[step, pair]).tolist()
            moves.append((change, places, [joining[step, one], joining[step, other]]))
        return moves


def _lowest(changes: Array, count: int) -> Iterator[tuple[float, int]]:
    """Yield the lowest negative changes with their flat indices."""
    flat = changes.ravel()
    places = np.flatnonzero(flat < 0)
    if len(places) > count:
        places = places[np.argpartition(flat[places], count)[:count]]
    return zip(flat[places].tolist(), places.tolist(), strict=True)
