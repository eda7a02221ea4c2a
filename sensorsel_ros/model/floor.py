"""A weight for each place of the plane, such as 1 where the floor is free and 0 in a wall."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array

MOST_CELLS = 2048
"""Along a side. The sums then take 32 MB, and a 100 m hall keeps the map server's usual 5 cm."""

_NARROWEST = 0.05  # cells; in a smaller box, rounding in the sums would show
_CORNERS = np.array([[1.0, 1], [-1, -1], [1, -1], [-1, 1]])


@dataclass(frozen=True, eq=False)
class Floor:
    """Square cells along x and y. Beyond them the weight is 0."""

    corner: Array  # (2,), the least x and y
    side: float  # of a cell, in metres
    weights: Array  # (nx, ny), from 0 to 1

    @property
    def box(self) -> Array:
        """The least and most of x and y, (2, 2)."""
        ends = self.corner + self.side * np.array(self.weights.shape)
        return np.column_stack([self.corner, ends])

    def at(self, points: Array) -> Array:
        """Return the weights (...) at points (..., 2 or more)."""
        cells, shape = (points[..., :2] - self.corner) / self.side, np.array(self.weights.shape)
        is_inside = ((cells >= 0) & (cells < shape)).all(axis=-1)
        x, y = np.moveaxis(np.where(is_inside[..., None], cells, 0).astype(int), -1, 0)
        return self.weights[x, y] * is_inside

    def around(self, points: Array, deviations: Array) -> Array:
        """Return the mean weights (...) in boxes about points (..., 2) with some deviations."""
        from scipy.ndimage import map_coordinates

        halves = np.maximum(np.sqrt(3) * deviations / self.side, _NARROWEST)
        cells = (points - self.corner) / self.side
        corners = np.moveaxis(cells[..., None, :] + halves[..., None, :] * _CORNERS, -1, 0)
        # Between its nodes, a summed-area table of even cells is exactly bilinear.
        sums = map_coordinates(
            self._sums, corners.clip(-1, 2 * MOST_CELLS), order=1, mode="nearest"
        )
        return (sums @ _CORNERS.prod(axis=1) / (4 * halves.prod(axis=-1))).clip(0, 1)

    def span(self, point: Array, axis: int) -> tuple[float, float]:
        """Return where the free cells end on either side of a free point (2,), along an axis."""
        cell = ((point - self.corner) / self.side).astype(int)
        line = self.weights[:, cell[1]] if axis == 0 else self.weights[cell[0]]
        walls = np.flatnonzero(np.concatenate([[True], line == 0, [True]])) - 1
        after = np.searchsorted(walls, cell[axis])
        low, high = self.corner[axis] + self.side * np.array([walls[after - 1] + 1, walls[after]])
        margin = 1e-6 * self.side  # so that a point at either end is still in a free cell
        return float(low + margin), float(high - margin)

    def nearest_free(self, point: Array) -> Array:
        """Return the centre (2,) of the nearest cell that has any weight."""
        centres = self.corner + self.side * (np.argwhere(self.weights) + 0.5)
        return centres[((centres - point) ** 2).sum(axis=1).argmin()]

    @cached_property
    def _sums(self) -> Array:
        return np.pad(self.weights.cumsum(axis=0, dtype=float).cumsum(axis=1), ((1, 0), (1, 0)))
