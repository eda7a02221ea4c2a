"""Errors that belong to the place: each sensor's offset and spread, on a grid over the plane.

At a place p, a mapped value's error is

    offset(p) + sqrt(plain(p)) * (the plain model's error) + what the map's data left over there.

`plain` is small amid the data. Far from them it is 1, and the other parts are 0. Of what is left
over, the part that lasts follows the sensor's drift, so the filter does not average it away.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array, identity
from sensorsel_ros.model.effects.base import Effect, Geometry

LAYERS = ("offset", "plain", "noise", "drift")
"""Of a map. The last two are the variances left over: the fresh part, and the lasting one."""

OFFSET, PLAIN, NOISE, DRIFT = range(len(LAYERS))
UNKNOWN = np.array([0.0, 1.0, 0.0, 0.0], dtype=np.float32)
"""The layers where nothing is known."""

_MOVED = 0.05  # metres, under half a wavelength of Wi-Fi; beyond it the reflections are others
_TURNED = 0.02  # radians


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """One sensor's. Its outermost nodes are `UNKNOWN`, and stand for all that lies beyond."""

    kind: str  # the sensor's type when it was mapped
    position: Array  # (3,), its position then; NaN if it had none
    rotation: Array  # (3, 3)
    corner: Array  # (2,), x and y of the first node
    spacing: float  # metres between nodes
    layers: Array  # (4, nx, ny, m)

    def holds_at(self, position: Array, rotation: Array) -> bool:
        """Tell whether its sensor is still where it was mapped."""
        has_moved = np.linalg.norm(position - self.position) > _MOVED
        return not (has_moved or np.abs(rotation - self.rotation).max() > _TURNED)


_UNMAPPED = ErrorMap(
    "",
    np.zeros(3),
    np.eye(3),
    np.zeros(2),
    1.0,
    np.tile(UNKNOWN[:, None, None, None], (1, 2, 2, 1)),
)


class ErrorMaps(Effect):
    """The maps of L sensors, end to end in one table. They come from a file, and have no keys."""

    keys = ()
    is_affine = False

    def __init__(self, maps: Sequence[ErrorMap | None], drift_variances: Array) -> None:
        super().__init__(np.zeros((0, *drift_variances.shape)))
        every = [one or _UNMAPPED for one in maps]
        shapes = np.array([one.layers.shape[1:3] for one in every])
        ends = shapes.prod(axis=1).cumsum()
        self._firsts, self._strides = ends - shapes.prod(axis=1), shapes[:, 1]
        self._corners = np.array([one.corner for one in every])
        self._spacings = np.array([[one.spacing] for one in every])
        self._lasts = self._whole = shapes - 1 - 1e-6  # so that the next node exists
        table = np.tile(UNKNOWN[:, None, None], (1, ends[-1], drift_variances.shape[1]))
        for one, first, end, drift in zip(every, self._firsts, ends, drift_variances, strict=True):
            own = table[:, first:end, : one.layers.shape[3]]
            own[:] = one.layers.reshape(len(LAYERS), end - first, -1)
            # What lasts becomes a loading on the drift. Without a drift it can only be noise.
            drift = drift[: own.shape[2]]
            own[NOISE] += own[DRIFT] * (drift == 0)
            own[DRIFT] = np.sqrt(own[PLAIN] + own[DRIFT] / np.where(drift > 0, drift, np.inf))
        self._offsets, self._plain, self._noise, self._loadings = table

    def switched(self, sensor: int, *, is_on: bool) -> "ErrorMaps":
        """Return them with one sensor's map on, or off: then every place is its first node."""
        other = copy(self)
        other._lasts = self._lasts.copy()
        other._lasts[sensor] = self._whole[sensor] * is_on
        return other

    def mean(self, values: Array, at: Geometry) -> Array:
        """Add the offset, interpolated between the four nodes around each point."""
        steps = self._steps(at)
        whole = steps.astype(int)
        node, stride = self._node(at.sensors, whole), self._strides[at.sensors]
        along_x, along_y = (steps - whole)[..., :1], (steps - whole)[..., 1:]
        a, b, c, d = (self._offsets.take(node + n, 0) for n in (0, 1, stride, stride + 1))
        near, far = a + along_y * (b - a), c + along_y * (d - c)
        return values + near + along_x * (far - near)

    def noise(self, covariances: Array, at: Geometry) -> Array:
        node = self._nearest(at)
        kept = np.sqrt(self._plain.take(node, 0))
        left_over = self._noise.take(node, 0)[..., None] * identity(kept.shape[-1])
        return kept[..., None] * covariances * kept[..., None, :] + left_over

    def drift_loadings(self, at: Geometry) -> Array:
        return self._loadings.take(self._nearest(at), 0)

    def excess_gains(self, at: Geometry) -> Array:
        return np.sqrt(self._plain[self._nearest(at), 0])

    def _steps(self, at: Geometry) -> Array:
        """Return how many nodes from its grid's corner each point lies, (..., k, 2)."""
        steps = (at.points[..., :2] - self._corners[at.sensors]) / self._spacings[at.sensors]
        return np.fmin(np.fmax(steps, 0.0), self._lasts[at.sensors])

    def _node(self, sensors: Array, steps: Array) -> Array:
        return self._firsts[sensors] + steps[..., 0] * self._strides[sensors] + steps[..., 1]

    def _nearest(self, at: Geometry) -> Array:
        return self._node(at.sensors, (self._steps(at) + 0.5).astype(int))
