"""The Poisson intensity of undetected targets, on a grid over the area.

A `mass`, (cells,), is their expected number in each cell. It diffuses from step to step, and falls
where an awake sensor looks.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

_MIN_CELLS = 16  # along an axis, to resolve the area even if the sensors see all of it
_MAX_CELLS = 128  # along an axis, to bound the cost of a step
_CELLS_PER_RANGE = 4  # so that the edge of a view is resolved to a quarter of the sensor's range
_COURSE_STEPS = 10  # for which a target is taken to keep its course; this sets the diffusion rate


class Grid:
    """`size` cells along a line or in a plane. In 3-D they lie at half the area's height."""

    def __init__(self, scenario: Scenario) -> None:
        motion = scenario.motion
        catalogue = scenario.catalogue
        self._box = _box(scenario)
        low = self._box[:2, 0]
        widths = np.ptp(self._box, axis=1)
        self._axes = len(low)
        self.volume = float(widths.prod())

        ranges = np.minimum(catalogue.max_range, catalogue.falloff[0])
        median_range = max(float(np.median(ranges)), 1e-9)
        cell_counts = np.ceil(_CELLS_PER_RANGE * widths[:2] / median_range)
        self._shape = np.clip(cell_counts, _MIN_CELLS, _MAX_CELLS).astype(int)
        self._sides = widths[:2] / self._shape  # of a cell, in metres
        self.size = int(self._shape.prod())

        self._points = np.zeros((self.size, 3))  # the cells' centres
        self._points[:, 2] = self._box[2].mean() if len(self._box) > 2 else motion.height
        cells = np.indices(tuple(self._shape)).reshape(self._axes, -1).T
        self._points[:, : self._axes] = low + (cells + 0.5) * self._sides

        self._free = scenario.free
        self._free_shares = np.ones(self.size)  # the share of each cell that is free space
        if scenario.free is not None:
            # A uniform distribution over a side has the standard deviation side / sqrt(12).
            self._free_shares = scenario.free.around(self._points[:, :2], self._sides / np.sqrt(12))

        # A flow f to each neighbour adds the variance 2 f side^2. At 1/3, a cell spreads evenly.
        step_variances = _travel_variances(scenario, self._axes) / _COURSE_STEPS
        flows = np.minimum(step_variances / self._sides**2 / 2, 1 / 3)
        self._diffusions = list(map(_diffusion, self._shape, flows))
        self._positions: Array | None = None  # of the sensors, when `_cover` was made

    def anywhere(self, count: float) -> Array:
        """Return the mass of `count` targets that are spread evenly over the free space."""
        return count * self._free_shares / self._free_shares.sum()

    def around(self, position: Array, deviation: float) -> Array:
        """Return the mass of one target near a position, with a standard deviation in metres."""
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
            inside = inside * self._free.at(positions) / np.maximum(self._free_shares[cells], 1e-9)
        return inside * mass[cells] * self.size / self.volume

    def moved(self, mass: Array) -> Array:
        """Return the mass after one step of diffusion."""
        moved = self._diffusions[0] @ mass.reshape(self._shape[0], -1)
        if self._axes > 1:
            moved = moved @ self._diffusions[1]
        moved = moved.ravel()
        if self._free is None:
            return moved
        # Clear the cells without free space, and keep the total.
        moved *= self._free_shares > 1e-6
        return moved * mass.sum() / max(moved.sum(), 1e-300)

    def look(self, mass: Array, network: Network, sensor: int, detection: float) -> None:
        """Remove, in place, the mass that a sensor with this detection probability would find."""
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
        """Return the cells that a sensor sees, and its share of each."""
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
            blur = float(self._sides.max()) / 3  # about the standard deviation within a cell
            reach = np.minimum(network.catalogue.max_range + 2 * blur, 1e18)
            near = self._tree.query_ball_point(np.nan_to_num(network.positions), reach)
            sensors = np.repeat(np.arange(len(near)), [len(cells) for cells in near])
            cells = np.concatenate(list(near)).astype(int)
            shares = network.hears(self._points[cells], sensors, 1.0, blur)
            self._cover = sparse.csr_matrix((shares, (sensors, cells)), (len(near), self.size))
            self._positions = network.positions
        return self._cover


def _travel_variances(scenario: Scenario, axes: int) -> Array:
    """Return the variance (axes,) in m^2 of a target's displacement over `_COURSE_STEPS`."""
    motion = scenario.motion
    _, process_noise = motion.over(_COURSE_STEPS * motion.period)
    variances = np.diag(process_noise)[list(motion.position)][:axes]
    velocity_variances = np.diag(scenario.prior_covariance)[list(motion.velocity[:axes])]
    if len(velocity_variances):
        variances = variances + velocity_variances * (_COURSE_STEPS * motion.dt) ** 2
    return variances


def _diffusion(count: int, flow: float) -> Array:
    """Return the matrix that passes a share `flow` to each neighbour. The ends reflect."""
    moves = flow * (np.eye(count, k=1) + np.eye(count, k=-1))
    return moves + np.diag(1 - moves.sum(axis=0))


def _box(scenario: Scenario) -> Array:
    """Return the area, or else the box around the sensors and the prior, (axes, 2)."""
    if scenario.area is not None:
        return scenario.area
    points = np.vstack([scenario.network.positions, scenario.motion.point(scenario.prior_mean)])
    box = np.column_stack([np.nanmin(points, axis=0) - 1, np.nanmax(points, axis=0) + 1])
    return box[: scenario.motion.dims]
