"""The intensity of undetected targets, on a grid over the area.

A `mass`, (cells,), is their expected number in each cell. They wander, and are found where an awake
sensor looks.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

_CELLS = (16, 128)  # along an axis, at least and at most
_CELLS_A_RANGE = 4  # so that a view's edge is drawn to a quarter of its reach
_STRAIGHT = 10  # steps for which a target is taken to keep its course, to set how mass spreads


class Grid:
    """Cells in the plane. In 3-D they stand at half the area's height."""

    def __init__(self, scenario: Scenario) -> None:
        motion, self._box = scenario.motion, _box(scenario)
        low, widths = self._box[:2, 0], np.ptp(self._box, axis=1)
        reach = max(
            float(
                np.median(np.minimum(scenario.catalogue.max_range, scenario.catalogue.falloff[0]))
            ),
            1e-9,
        )
        self._shape = np.clip(np.ceil(_CELLS_A_RANGE * widths[:2] / reach), *_CELLS).astype(int)
        self._sides, self._axes = widths[:2] / self._shape, len(low)
        self.size, self.volume = int(self._shape.prod()), float(widths.prod())
        self._points = np.zeros((self.size, 3))
        self._points[:, 2] = self._box[2].mean() if len(self._box) > 2 else motion.height
        cells = np.indices(tuple(self._shape)).reshape(self._axes, -1).T
        self._points[:, : self._axes] = low + (cells + 0.5) * self._sides
        self._free, self._room = scenario.free, np.ones(self.size)  # each cell's free share
        if scenario.free is not None:
            self._room = scenario.free.around(self._points[:, :2], self._sides / np.sqrt(12))
        speeds = np.diag(scenario.prior_covariance)[list(motion.velocity[: self._axes])]
        travel = np.diag(motion.over(_STRAIGHT * motion.period)[1])[list(motion.position)]
        travel = travel[: self._axes] + (
            speeds * (_STRAIGHT * motion.dt) ** 2 if len(speeds) else 0
        )
        leaks = np.minimum(travel / _STRAIGHT / self._sides**2 / 2, 1 / 3)  # to each neighbour
        self._moves = list(map(_diffusion, self._shape, leaks))
        self._positions: Array | None = None  # of the sensors, when `_cover` was made

    def anywhere(self, count: float) -> Array:
        return count * self._room / self._room.sum()

    def around(self, position: Array, deviation: float) -> Array:
        """Return the mass of one target near a position."""
        squares = ((self._points[:, : self._axes] - position[: self._axes]) ** 2).sum(axis=1)
        shares = np.exp((squares.min() - squares) / (2 * deviation**2 + self._sides.max() ** 2))
        return shares / shares.sum()

    def cells_of(self, positions: Array) -> Array:
        """Return the nearest cell to each position (M, dims)."""
        cells = (positions[:, : self._axes] - self._box[:2, 0]) / self._sides
        cells = np.minimum(np.maximum(cells, 0), self._shape - 1).astype(int)
        return cells[:, 0] if self._axes == 1 else cells[:, 0] * self._shape[1] + cells[:, 1]

    def density(self, mass: Array, positions: Array) -> Array:
        """Return the targets per unit volume at positions (M, dims); none outside the area."""
        low, high = self._box.T
        inside = ((positions >= low) & (positions <= high)).all(axis=1)
        cells = self.cells_of(positions)
        if self._free is not None:
            inside = inside * self._free.at(positions) / np.maximum(self._room[cells], 1e-9)
        return inside * mass[cells] * self.size / self.volume

    def moved(self, mass: Array) -> Array:
        """Return the mass a step later."""
        moved = self._moves[0] @ mass.reshape(self._shape[0], -1)
        moved = (moved @ self._moves[1] if self._axes > 1 else moved).ravel()
        if self._free is None:
            return moved
        moved *= self._room > 1e-6
        return moved * mass.sum() / max(moved.sum(), 1e-300)

    def look(self, mass: Array, network: Network, sensor: int, detection: float) -> None:
        """Take out of the mass what a sensor would have found."""
        cells, shares = self._view(network, sensor)
        mass[cells] *= 1 - detection * shares

    def in_view(self, mass: Array, network: Network) -> Array:
        """Return the mass that each sensor sees, (L,)."""
        if not network.catalogue.is_local:
            return np.full(len(network.catalogue), mass.sum())
        return self._cover_of(network) @ mass

    def volume_in_view(self, network: Network, sensor: int) -> float:
        """Return how much of the area a sensor sees, and at least a cell's."""
        return max(float(self._view(network, sensor)[1].sum()), 1.0) * self.volume / self.size

    def _view(self, network: Network, sensor: int) -> tuple[Array | slice, Array]:
        if not network.catalogue.is_local:
            return slice(None), np.ones(self.size)
        cover = self._cover_of(network)
        row = slice(*cover.indptr[sensor : sensor + 2])
        return cover.indices[row], cover.data[row]

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self._points)

    def _cover_of(self, network: Network) -> sparse.csr_matrix:
        """Return each sensor's share of each cell, (L, cells)."""
        if self._positions is not network.positions:  # Any new pose makes a new array.
            blur = float(self._sides.max()) / 3  # about the deviation of a point within a cell
            reach = np.minimum(network.catalogue.max_range + 2 * blur, 1e18)
            near = self._tree.query_ball_point(np.nan_to_num(network.positions), reach)
            sensors = np.repeat(np.arange(len(near)), [len(cells) for cells in near])
            cells = np.concatenate(list(near)).astype(int)
            shares = network.hears(self._points[cells], sensors, 1.0, blur)
            self._cover = sparse.csr_matrix((shares, (sensors, cells)), (len(near), self.size))
            self._positions = network.positions
        return self._cover


def _diffusion(count: int, leak: float) -> Array:
    """Return the matrix by which cells in a row leak to each neighbour. None leaks at the ends."""
    moves = leak * (np.eye(count, k=1) + np.eye(count, k=-1))
    return moves + np.diag(1 - moves.sum(axis=0))


def _box(scenario: Scenario) -> Array:
    """Return the area, or else the box around the sensors and the prior, (axes, 2)."""
    if scenario.area is not None:
        return scenario.area
    points = np.vstack([scenario.network.positions, scenario.motion.point(scenario.prior_mean)])
    box = np.column_stack([np.nanmin(points, axis=0) - 1, np.nanmax(points, axis=0) + 1])
    return box[: scenario.motion.dims]
