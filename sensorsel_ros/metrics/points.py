"""Where the targets were over a run: the tracks, or the truth."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Points:
    """R rows, one for each target and step that it was there in, in the order of the T steps."""

    names: list[str]
    steps: Array  # (R,), from 0
    who: Array  # (R,), places in `names`
    positions: Array  # (R, dims)
    known: Array  # (T,), the steps in which no row means no target

    @cached_property
    def _starts(self) -> list[int]:
        return np.searchsorted(self.steps, np.arange(len(self.known) + 1)).tolist()

    def at(self, step: int) -> slice:
        """Return the rows of a step."""
        return slice(*self._starts[step : step + 2])

    def paths(self) -> Iterator[tuple[str, Array]]:
        """Yield each name and its rows."""
        order = np.argsort(self.who, kind="stable")
        ends = np.cumsum(np.bincount(self.who, minlength=len(self.names)))
        return zip(self.names, np.split(order, ends[:-1]), strict=False)

    def step_means(self, values: Array) -> Array:
        """Return each step's mean of its rows' finite values (R,), as (T,), or NaN."""
        is_finite, size = np.isfinite(values), len(self.known)
        counts = np.bincount(self.steps[is_finite], minlength=size)
        sums = np.bincount(self.steps[is_finite], values[is_finite], size)
        return sums / np.where(counts > 0, counts, np.nan)

    def less(self, other: Points, rows: Array) -> Array:
        """Return each position less one row (R,) of the other's, or NaN where that is -1."""
        padded = np.vstack([other.positions, np.full(other.positions.shape[1], np.nan)])
        return self.positions - padded[rows]

    def rows_in(self, other: Points) -> Array:
        """Return the other's row of the same name and step, (R,), or -1."""
        count, theirs = len(other.names) + 1, {name: n for n, name in enumerate(other.names)}
        who = np.array([theirs.get(name, count - 1) for name in self.names], dtype=int)[self.who]
        keys, wanted = np.append(other.steps * count + other.who, -1), self.steps * count + who
        order = np.argsort(keys)
        found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        return np.where(keys[found] == wanted, found, -1)


class PointLog:
    """Collects `Points` step by step, without a Python object for each."""

    def __init__(self, dims: int) -> None:
        self._dims = dims
        self._names: dict[str, int] = {}
        self._rows, self._positions, self._known = array("i"), array("d"), array("b")

    def add(self, positions: Mapping[str, Array] | None) -> None:
        """Add a step. None says that nothing is known of it, which is not to say no target."""
        step = len(self._known)
        self._known.append(positions is not None)
        for name, position in positions.items() if positions else ():
            self._rows.extend((step, self._names.setdefault(name, len(self._names))))
            self._positions.extend(position[: self._dims])

    def points(self) -> Points:
        steps, who = np.array(self._rows, dtype=int).reshape(-1, 2).T
        positions = np.array(self._positions).reshape(-1, self._dims)
        return Points(list(self._names), steps, who, positions, np.array(self._known, dtype=bool))
