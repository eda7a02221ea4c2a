"""A camera's error: a bias and a noise along its line of sight, and others across it."""

import numpy as np

from sensorsel_ros.common.arrays import Array, identity
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.effects.base import Effect, Geometry
from sensorsel_ros.model.kinds.base import SensorKind
from sensorsel_ros.model.motion import Motion

_AHEAD = np.array([1.0, 0, 0])  # for a point straight above or below, or a sensor with no position
_TO_THE_LEFT = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]])


class LineOfSight(Effect):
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
        ahead, dims = sight_axes(at.offsets, at.dims)[0], at.dims
        outer = ahead[..., None] * ahead[..., None, :]
        added = np.zeros((*ahead.shape[:-1], *covariances.shape[-2:]))
        added[..., :dims, :dims] = across * identity(dims) + (along - across) * outer
        return covariances + added


def sight_axes(offsets: Array, dims: int) -> tuple[Array, Array]:
    """Return unit vectors, each (..., k, dims), along the line of sight and level to its left."""
    along = offsets[..., :dims]
    is_level = np.abs(along[..., :1]) + np.abs(along[..., 1:2]) > 0  # and is a number
    along = np.where(is_level, along, _AHEAD[:dims])
    along /= np.sqrt((along * along).sum(axis=-1, keepdims=True))
    left = along @ _TO_THE_LEFT[:dims, :dims]
    return along, left if dims == 2 else left / np.sqrt((left * left).sum(axis=-1, keepdims=True))
