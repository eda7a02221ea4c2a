"""The linear limits on a schedule. A schedule is a boolean mask, (N steps, L sensors)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sensorsel_ros.common.arrays import Array

TOLERANCE = 1e-7
"""How far a row may miss its bound. Rows are scaled so that their largest coefficient is 1."""


@dataclass(frozen=True, eq=False)
class Rows:
    """P general linear constraints: lower <= matrix @ mask.ravel() <= upper.

    A row's activity is its value of matrix @ mask.ravel().
    """

    matrix: sparse.csr_matrix  # (P, N L)
    lower: Array
    upper: Array
    names: tuple[str, ...] = ()  # the constraint behind each row

    def __len__(self) -> int:
        return len(self.lower)

    def hold(self, activity: Array) -> Array:
        """Tell which activities (..., P) lie within every bound."""
        inside = (activity >= self.lower - TOLERANCE) & (activity <= self.upper + TOLERANCE)
        return np.all(inside, axis=-1)

    def can_hold(self, activity: Array, least: Array, most: Array) -> Array:
        """Tell which activities could meet every bound, once `least` to `most`, (P,), is added."""
        return replace(self, lower=self.lower - most, upper=self.upper - least).hold(activity)

    def part(self, keep: Array) -> Rows:
        """Return some of the rows, by index."""
        names = tuple(self.names[row] for row in keep) if self.names else ()
        return Rows(self.matrix[keep], self.lower[keep], self.upper[keep], names)

    def bans(self) -> Rows:
        """Return the rows loosened so that they forbid activations but demand none."""
        return replace(self, lower=np.minimum(self.lower, 0.0), upper=np.maximum(self.upper, 0.0))

    def without(self, name: str) -> Rows:
        """Return the rows of all other constraints."""
        return self.part(np.flatnonzero([row_name != name for row_name in self.names]))


@dataclass(frozen=True, eq=False)
class Limits:
    """What makes a schedule feasible: counts per step, caps per sensor, and general rows."""

    counts: Array | None  # (N,), exactly this many in each step
    caps: Array  # (N, L), the most activations of a sensor in steps 0..n; never falls with n
    rows: Rows | None = None
    most: Array | None = None  # (N,), at most this many in each step, if there are no counts

    @property
    def shape(self) -> tuple[int, int]:
        return self.caps.shape[0], self.caps.shape[1]

    @property
    def per_step(self) -> Array | None:
        """The most activations in each step, (N,), if that has a limit."""
        return self.most if self.counts is None else self.counts

    @cached_property
    def binding(self) -> Array:
        """Which caps, (N, L), a schedule could break, and no later cap implies."""
        binding = self.caps <= np.arange(len(self.caps))[:, None]
        binding[:-1] &= self.caps[:-1] < self.caps[1:]
        return binding

    @property
    def everyone(self) -> Array | None:
        """The mask that wakes every available sensor, or None if that is infeasible.

        A reading never raises the covariance, so without prices this mask is optimal.
        """
        mask = self.caps > 0
        return mask if self.admits(mask) else None

    def admits(self, masks: Array) -> Array:
        """Tell which of the masks (..., N, L) are feasible."""
        spent = masks.cumsum(axis=-2, dtype=np.int16)
        feasible = np.asarray((spent <= self.caps).all((-2, -1)))
        if self.counts is not None:
            feasible &= (masks.sum(axis=-1) == self.counts).all(axis=-1)
        if self.most is not None:
            feasible &= (masks.sum(axis=-1) <= self.most).all(axis=-1)
        if self.rows:
            columns = masks.reshape(-1, self.caps.size).T.astype(float)
            activity = (self.rows.matrix @ columns).T
            feasible &= self.rows.hold(activity).reshape(feasible.shape)
        return feasible

    def admits_slots(self, members: Array) -> Array:
        """Tell which of B schedules in slots, (B, N, k), are feasible. L marks an empty slot."""
        empty_slot = self.caps.shape[1]
        ordered = np.sort(members, axis=2)
        is_filled = ordered < empty_slot
        is_repeat = (ordered[..., 1:] == ordered[..., :-1]) & is_filled[..., 1:]
        feasible = ~is_repeat.any(axis=(1, 2))
        if self.rows or self.binding.any():
            return feasible & self._admits_among_used(members)
        if self.counts is not None:
            feasible &= (is_filled.sum(axis=2) == self.counts).all(axis=1)
        if self.most is not None:
            feasible &= (is_filled.sum(axis=2) <= self.most).all(axis=1)
        return feasible

    def _admits_among_used(self, members: Array) -> Array:
        """Check schedules in slots as masks over only the sensors in use, which are often few."""
        schedules, steps, _ = members.shape
        is_used = np.zeros(self.caps.shape[1] + 1, dtype=bool)
        is_used[members] = True
        is_used[-1] = True
        (sensors,) = is_used.nonzero()  # The last marks an empty slot.
        masks = np.zeros((schedules * steps, len(sensors)), dtype=bool)
        columns = sensors.searchsorted(members.reshape(len(masks), -1))
        masks[np.arange(len(masks))[:, None], columns] = True
        masks = masks.reshape(schedules, steps, -1)[..., :-1]
        return self.restricted(sensors[:-1]).admits(masks)

    def open_for(self, masks: Array) -> Array:
        """Tell where, in masks (..., N, L), the caps leave room for one more activation."""
        is_at_cap = masks.cumsum(axis=-2, dtype=np.int16) >= self.caps
        # An activation counts against the caps of its step and of all later ones.
        is_blocked = np.logical_or.accumulate(is_at_cap[..., ::-1, :], axis=-2)[..., ::-1, :]
        return ~(masks | is_blocked)

    def can_add(self, mask: Array) -> Array:
        """Tell where, (N, L), one more activation would break no upper limit."""
        allowed = self.open_for(mask)
        per_step = self.per_step
        if per_step is not None:
            allowed[mask.sum(axis=1) >= per_step] = False
        if rows := self.rows:
            entries = rows.matrix.tocoo()
            slack = rows.upper - rows.matrix @ mask.ravel().astype(float)
            is_too_large = entries.data > np.maximum(slack[entries.row], 0.0) + TOLERANCE
            allowed.flat[entries.col[is_too_large]] = False
        return allowed

    def with_counts(self, counts: Array) -> Limits:
        """Return the limits with exact counts (N,), lowered to what `most` and the caps allow."""
        counts = np.minimum(counts, (self.caps > 0).sum(axis=1))
        if self.most is not None:
            counts = np.minimum(counts, self.most)
        return replace(self, counts=counts, most=None)

    def restricted(self, sensors: Array) -> Limits:
        """Return the limits on some sensors, with the others asleep."""
        rows = self.rows
        if rows:
            steps, sensor_count = self.shape
            columns = (np.arange(steps)[:, None] * sensor_count + sensors).ravel()
            rows = replace(rows, matrix=rows.matrix[:, columns])
        return Limits(self.counts, self.caps[:, sensors], rows, self.most)

    def widened(self, sensors: Array, mask: Array) -> Array:
        """Turn a mask over some sensors into one over all."""
        whole = np.zeros(self.shape, dtype=bool)
        whole[:, sensors] = mask
        return whole

    @cached_property
    def stacked(self) -> Rows:
        """All limits as rows: the counts first, then the binding caps, then the general rows."""
        steps, sensor_count = self.shape
        # A count's row sums one step. A cap's row sums one sensor, up to the cap's last step.
        last_step, sensor = np.nonzero(self.binding)
        cap_row, cap_step = np.nonzero(np.arange(steps) <= last_step[:, None])
        counts = np.zeros(0) if self.per_step is None else self.per_step
        count_columns = np.arange(len(counts) * sensor_count)
        row = np.concatenate([count_columns // sensor_count, len(counts) + cap_row])
        column = np.concatenate([count_columns, cap_step * sensor_count + sensor[cap_row]])
        shape = (len(counts) + len(last_step), steps * sensor_count)
        matrix = sparse.csr_matrix((np.ones(len(row)), (row, column)), shape=shape)

        min_counts = counts if self.most is None else 0 * counts
        lower = np.concatenate([min_counts, np.full(len(last_step), -np.inf)])
        upper = np.concatenate([counts, self.caps[last_step, sensor]]).astype(float)
        if not self.rows:
            return Rows(matrix, lower, upper)
        return Rows(
            sparse.vstack([matrix, self.rows.matrix], format="csr"),
            np.concatenate([lower, self.rows.lower]),
            np.concatenate([upper, self.rows.upper]),
        )


def scaled_rows(matrix: sparse.csr_matrix, lower: Array, upper: Array, names: list[str]) -> Rows:
    """Scale each row to a largest coefficient of 1, so that one tolerance suits any unit."""
    scale = abs(matrix).max(axis=1).toarray().ravel()
    scale[scale == 0] = 1.0
    scaled = sparse.csr_matrix(sparse.diags(1 / scale) @ matrix)
    return Rows(scaled, lower / scale, upper / scale, tuple(names))
