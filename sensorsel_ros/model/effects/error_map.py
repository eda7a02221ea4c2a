"""Errors that depend on the target's position: each sensor's offset and variance, on a 2-D grid.

At a position p, the error of a mapped value is

    offset(p) + sqrt(plain(p)) * (the error of the model without a map) + residual(p).

Near the calibration data, `plain` is small. Far from them it is 1, and the other terms are 0. The
residual has a white part, of variance `noise`, and a slow part, of variance `drift`. The slow part
follows the sensor's drift state, so that the filter does not average it away.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array, identity
from sensorsel_ros.model.effects.base import Effect, Geometry

LAYERS = ("offset", "plain", "noise", "drift")
"""The layers of a map, in their order. The module's docstring defines them."""

OFFSET, PLAIN, NOISE, DRIFT = range(len(LAYERS))
UNKNOWN = np.array([0.0, 1.0, 0.0, 0.0], dtype=np.float32)
"""The layers' values where there is no data."""

# A map is invalid once its sensor has moved or turned by more than this.
_MAX_MOVE = 0.05  # metres, under half a wavelength of Wi-Fi; beyond it the multipath is different
_MAX_TURN = 0.02  # radians, or about a degree; it is tested on the rotation matrix's entries


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """One sensor's map. Its outermost nodes are `UNKNOWN`, and also apply beyond the grid."""

    kind: str  # the sensor's type when it was mapped
    position: Array  # (3,), its position then; NaN if it had none
    rotation: Array  # (3, 3)
    corner: Array  # (2,), x and y of the first node
    spacing: float  # metres between nodes
    layers: Array  # (4, nx, ny, m)

    def holds_at(self, position: Array, rotation: Array) -> bool:
        """Tell whether its sensor is still where it was mapped."""
        has_moved = np.linalg.norm(position - self.position) > _MAX_MOVE
        has_turned = np.abs(rotation - self.rotation).max() > _MAX_TURN
        return not (has_moved or has_turned)


_UNMAPPED = ErrorMap(  # for a sensor without a map: 2 by 2 nodes that change nothing
    kind="",
    position=np.zeros(3),
    rotation=np.eye(3),
    corner=np.zeros(2),
    spacing=1.0,
    layers=np.tile(UNKNOWN[:, None, None, None], (1, 2, 2, 1)),
)


class ErrorMaps(Effect):
    """The maps of L sensors, with all nodes in one table. They come from a file, and not keys."""

    keys = ()
    is_affine = False

    def __init__(self, maps: Sequence[ErrorMap | None], drift_variances: Array) -> None:
        super().__init__(np.zeros((0, *drift_variances.shape)))
        error_maps = [error_map or _UNMAPPED for error_map in maps]
        shapes = np.array([error_map.layers.shape[1:3] for error_map in error_maps])  # (L, 2)
        node_counts = shapes.prod(axis=1)
        ends = node_counts.cumsum()
        self._first_nodes = ends - node_counts
        self._x_strides = shapes[:, 1]
        self._corners = np.array([error_map.corner for error_map in error_maps])
        self._spacings = np.array([[error_map.spacing] for error_map in error_maps])
        # The largest grid coordinates. They stop short of the last node, so a next one exists.
        self._full_limits = shapes - 1 - 1e-6
        self._limits = self._full_limits  # 0 for a map that is switched off

        table = np.tile(UNKNOWN[:, None, None], (1, ends[-1], drift_variances.shape[1]))
        for sensor, error_map in enumerate(error_maps):
            size = error_map.layers.shape[3]
            layers = table[:, self._first_nodes[sensor] : ends[sensor], :size]  # a view
            layers[:] = error_map.layers.reshape(len(LAYERS), node_counts[sensor], -1)
            # The slow residual becomes a factor on the drift, or white noise if there is no drift.
            drift = drift_variances[sensor, :size]
            layers[NOISE] += layers[DRIFT] * (drift == 0)
            relative_variances = layers[DRIFT] / np.where(drift > 0, drift, np.inf)
            layers[DRIFT] = np.sqrt(layers[PLAIN] + relative_variances)
        self._offsets, self._plain, self._noise, self._loadings = table  # each (nodes, m)

    def switched(self, sensor: int, *, is_on: bool) -> "ErrorMaps":
        """Return a copy with one sensor's map on or off.

        Off sends every position to the first node, which is `UNKNOWN`.
        """
        switched = copy(self)
        switched._limits = self._limits.copy()
        switched._limits[sensor] = self._full_limits[sensor] if is_on else 0.0
        return switched

    def mean(self, values: Array, at: Geometry) -> Array:
        """Add the offset, interpolated bilinearly between the four nodes around each point."""
        coordinates = self._grid_coordinates(at)
        cells = coordinates.astype(int)
        fractions = coordinates - cells
        x_fraction, y_fraction = fractions[..., :1], fractions[..., 1:]
        node = self._node(at.sensors, cells)
        stride = self._x_strides[at.sensors]
        x0_y0, x0_y1, x1_y0, x1_y1 = (
            self._offsets.take(node + shift, 0) for shift in (0, 1, stride, stride + 1)
        )
        at_x0 = x0_y0 + y_fraction * (x0_y1 - x0_y0)
        at_x1 = x1_y0 + y_fraction * (x1_y1 - x1_y0)
        return values + at_x0 + x_fraction * (at_x1 - at_x0)

    def noise(self, covariances: Array, at: Geometry) -> Array:
        """Scale the covariances by `plain` and add the white residual, both of the nearest node."""
        node = self._nearest_node(at)
        scales = np.sqrt(self._plain.take(node, 0))
        residual = self._noise.take(node, 0)[..., None] * identity(scales.shape[-1])
        return scales[..., None] * covariances * scales[..., None, :] + residual

    def drift_loadings(self, at: Geometry) -> Array:
        return self._loadings.take(self._nearest_node(at), 0)

    def excess_gains(self, at: Geometry) -> Array:
        return np.sqrt(self._plain[self._nearest_node(at), 0])

    def _grid_coordinates(self, at: Geometry) -> Array:
        """Return the points in units of each grid's spacing, clipped to the grid, (..., k, 2)."""
        offsets = at.points[..., :2] - self._corners[at.sensors]
        coordinates = offsets / self._spacings[at.sensors]
        return np.fmin(np.fmax(coordinates, 0.0), self._limits[at.sensors])

    def _node(self, sensors: Array, cells: Array) -> Array:
        """Return the table's rows (..., k) for whole grid coordinates (..., k, 2)."""
        return self._first_nodes[sensors] + cells[..., 0] * self._x_strides[sensors] + cells[..., 1]

    def _nearest_node(self, at: Geometry) -> Array:
        return self._node(at.sensors, (self._grid_coordinates(at) + 0.5).astype(int))
