"""A camera's position error, with separate biases and variances along and across its sight line."""

import numpy as np

from sensorsel_ros.common.arrays import Array, identity
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.effects.base import Effect, Geometry
from sensorsel_ros.model.kinds.base import SensorKind
from sensorsel_ros.model.motion import Motion

# The line of sight to a point directly above or below, or from a sensor with no position.
_DEFAULT_DIRECTION = np.array([1.0, 0, 0])
_TO_THE_LEFT = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]])  # takes a row (x, y, z) to (-y, x, 0)


class LineOfSight(Effect):
    """The parameters are two variances in m^2, and then two biases in metres."""

    keys = ("noise_along", "noise_across", "bias_along", "bias_across")
    needs_position = True

    @staticmethod
    def suits(kind: SensorKind) -> bool:
        return kind.is_point

    @classmethod
    def read(cls, entry: Entry, size: int, motion: Motion) -> Array:
        parameters = [entry[key].number(0.0, least=0) for key in cls.keys[:2]]
        parameters += [entry[key].number(0.0) for key in cls.keys[2:]]
        if motion.dims == 1 and any(parameters):
            raise entry.error("has a line of sight only in a plane or in space; use noise and bias")
        return np.outer(parameters, np.ones(size))

    @staticmethod
    def least_variance(parameters: Array) -> Array:
        return parameters[:2].min(axis=0)

    def displacement(self, at: Geometry) -> Array:
        along, across = self.of(at)[2:, ..., :1]
        ahead, left = sight_axes(at.offsets, at.dims)
        bias = np.zeros((*ahead.shape[:-1], self.parameters.shape[2]))
        bias[..., : at.dims] = along * ahead + across * left
        return bias

    def noise(self, covariances: Array, at: Geometry) -> Array:
        """Add across I + (along - across) u u', for the line of sight u."""
        along, across = self.of(at)[:2, ..., :1, None]
        dims = at.dims
        ahead, _ = sight_axes(at.offsets, dims)
        outer = ahead[..., None] * ahead[..., None, :]
        added = np.zeros((*ahead.shape[:-1], *covariances.shape[-2:]))
        added[..., :dims, :dims] = across * identity(dims) + (along - across) * outer
        return covariances + added


def sight_axes(offsets: Array, dims: int) -> tuple[Array, Array]:
    """Return unit vectors (..., k, dims) along the line of sight, and horizontal to its left.

    `offsets` (..., k, 3) are the targets' positions minus the sensors'.
    """
    along = offsets[..., :dims]
    has_azimuth = np.abs(along[..., :1]) + np.abs(along[..., 1:2]) > 0  # NaN gives False.
    along = np.where(has_azimuth, along, _DEFAULT_DIRECTION[:dims])
    along /= np.sqrt((along * along).sum(axis=-1, keepdims=True))
    left = along @ _TO_THE_LEFT[:dims, :dims]
    if dims != 2:  # In a plane, it has unit length already.
        left = left / np.sqrt((left * left).sum(axis=-1, keepdims=True))
    return along, left
