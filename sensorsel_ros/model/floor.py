"""A grid of weights over the plane, such as 1 where the floor is free and 0 in a wall."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array

MAX_GRID_CELLS = 2048
"""The most cells along a side.

The summed-area table then takes 32 MB, and a 100 m hall keeps the map server's usual 5 cm.
"""

_MIN_HALF_WIDTH = 0.05  # cells; in a smaller box, rounding in the summed-area table would show
_CORNERS = np.array([[1.0, 1], [-1, -1], [1, -1], [-1, 1]])  # of a box, in half-widths


@dataclass(frozen=True, eq=False)
class Floor:
    """A grid of square cells along x and y. Outside it the weight is 0."""

    corner: Array  # (2,), the minimum x and y
    side: float  # of a cell, in metres
    weights: Array  # (nx, ny), from 0 to 1

    @property
    def box(self) -> Array:
        """The grid's bounds, [[x min, x max], [y min, y max]]."""
        ends = self.corner + self.side * np.array(self.weights.shape)
        return np.column_stack([self.corner, ends])

    def at(self, points: Array) -> Array:
        """Return the weights (...) at points (..., 2 or more)."""
        cells = (points[..., :2] - self.corner) / self.side
        is_inside = ((cells >= 0) & (cells < np.array(self.weights.shape))).all(axis=-1)
        indices = np.where(is_inside[..., None], cells, 0).astype(int)
        return self.weights[indices[..., 0], indices[..., 1]] * is_inside

    def around(self, points: Array, deviations: Array) -> Array:
        """Return the mean weights (...) about uncertain points (..., 2).

        Each point counts as uniform over the box that has its standard `deviations` (..., 2), in
        metres. A summed-area table (Crow, 1984) makes the cost independent of the box's size.
        """
        from scipy.ndimage import map_coordinates

        half_widths = np.maximum(np.sqrt(3) * deviations / self.side, _MIN_HALF_WIDTH)
        cells = (points - self.corner) / self.side
        corners = np.moveaxis(cells[..., None, :] + half_widths[..., None, :] * _CORNERS, -1, 0)
        # Between its nodes, a summed-area table of uniform cells is exactly bilinear.
        sums = map_coordinates(
            self._summed_area_table, corners.clip(-1, 2 * MAX_GRID_CELLS), order=1, mode="nearest"
        )
        box_sums = sums @ _CORNERS.prod(axis=1)  # by inclusion and exclusion
        box_areas = 4 * half_widths.prod(axis=-1)
        return (box_sums / box_areas).clip(0, 1)

    def span(self, point: Array, axis: int) -> tuple[float, float]:
        """Return where the free cells end on either side of a free point (2,), along an axis."""
        cell = ((point - self.corner) / self.side).astype(int)
        line = self.weights[:, cell[1]] if axis == 0 else self.weights[cell[0]]
        # The cells of no weight on that line, with one more beyond each end of the grid.
        walls = np.flatnonzero(np.concatenate([[True], line == 0, [True]])) - 1
        next_wall = np.searchsorted(walls, cell[axis])
        edges = np.array([walls[next_wall - 1] + 1, walls[next_wall]])  # in cells
        low, high = self.corner[axis] + self.side * edges
        margin = 1e-6 * self.side  # so that a point at either end is still in a free cell
        return float(low + margin), float(high - margin)

    def nearest_free(self, point: Array) -> Array:
        """Return the centre (2,) of the nearest cell that has any weight."""
        centres = self.corner + self.side * (np.argwhere(self.weights) + 0.5)
        return centres[((centres - point) ** 2).sum(axis=1).argmin()]

    @cached_property
    def _summed_area_table(self) -> Array:
        return np.pad(self.weights.cumsum(axis=0, dtype=float).cumsum(axis=1), ((1, 0), (1, 0)))
