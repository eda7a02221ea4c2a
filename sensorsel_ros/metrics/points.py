"""The positions of all targets over a run, as flat arrays. They hold the tracks, or the truth."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Points:
    """R rows over T steps: one for each target in each step where it is present, sorted by step."""

    names: list[str]
    steps: Array  # (R,), from 0
    name_indices: Array  # (R,), indices into `names`
    positions: Array  # (R, dims)
    known: Array  # (T,), True if a step has data, so that no row there means no target

    @cached_property
    def _first_rows(self) -> list[int]:
        """The first row of each step, followed by R."""
        return np.searchsorted(self.steps, np.arange(len(self.known) + 1)).tolist()

    def at(self, step: int) -> slice:
        """Return the rows of a step."""
        return slice(*self._first_rows[step : step + 2])

    def paths(self) -> Iterator[tuple[str, Array]]:
        """Yield each name and its rows."""
        order = np.argsort(self.name_indices, kind="stable")
        ends = np.cumsum(np.bincount(self.name_indices, minlength=len(self.names)))
        return zip(self.names, np.split(order, ends[:-1]), strict=False)

    def step_means(self, values: Array) -> Array:
        """Return the mean (T,) of each step's finite `values` (R,), or NaN where it has none."""
        is_finite = np.isfinite(values)
        step_count = len(self.known)
        counts = np.bincount(self.steps[is_finite], minlength=step_count)
        sums = np.bincount(self.steps[is_finite], values[is_finite], step_count)
        return sums / np.where(counts > 0, counts, np.nan)

    def less(self, other: Points, rows: Array) -> Array:
        """Return each position minus that in `other`'s `rows` (R,), or NaN where the row is -1."""
        padded = np.vstack([other.positions, np.full(other.positions.shape[1], np.nan)])
        return self.positions - padded[rows]

    def rows_in(self, other: Points) -> Array:
        """Return for each row the row of `other` with the same name and step, or -1, as (R,)."""
        # Number our names as `other` does, with one more number for those that it lacks.
        other_ids = {name: index for index, name in enumerate(other.names)}
        absent_id = len(other.names)
        ids = np.array([other_ids.get(name, absent_id) for name in self.names], dtype=int)

        # Code each (step, name) as one integer, and match those by binary search.
        stride = absent_id + 1
        keys = self.steps * stride + ids[self.name_indices]
        # The -1 keeps it from being empty.
        other_keys = np.append(other.steps * stride + other.name_indices, -1)
        order = np.argsort(other_keys)
        ranks = np.searchsorted(other_keys[order], keys).clip(max=len(other_keys) - 1)
        rows = order[ranks]
        return np.where(other_keys[rows] == keys, rows, -1)


class PointLog:
    """Collects `Points` step by step, in compact arrays that need no Python object for each row."""

    def __init__(self, dims: int) -> None:
        self._dims = dims
        self._names: dict[str, int] = {}
        self._rows = array("i")  # each row's step and the index of its name, interleaved
        self._positions = array("d")
        self._known = array("b")

    def add(self, positions: Mapping[str, Array] | None) -> None:
        """Add a step's positions, by name. None means no data, and an empty mapping no targets."""
        step = len(self._known)
        self._known.append(positions is not None)
        if not positions:
            return
        for name, position in positions.items():
            name_index = self._names.setdefault(name, len(self._names))
            self._rows.extend((step, name_index))
            self._positions.extend(position[: self._dims])

    def points(self) -> Points:
        steps, name_indices = np.array(self._rows, dtype=int).reshape(-1, 2).T
        positions = np.array(self._positions).reshape(-1, self._dims)
        return Points(
            list(self._names), steps, name_indices, positions, np.array(self._known, dtype=bool)
        )
