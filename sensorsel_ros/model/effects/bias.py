"""A reading is `scale` times the ideal value, plus `bias`."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.effects.base import Effect, Geometry
from sensorsel_ros.model.kinds.base import SensorKind
from sensorsel_ros.model.motion import Motion


class Bias(Effect):
    """A constant that is added to each value, in that value's unit."""

    keys = ("bias",)

    def mean(self, values: Array, at: Geometry) -> Array:
        return values + self.of(at)[0]


class Scale(Effect):
    """A factor on the range. Any angles beside it are not scaled."""

    keys = ("scale",)
    absent = 1.0

    @staticmethod
    def suits(kind: SensorKind) -> bool:
        return kind.has_scale

    @classmethod
    def read(cls, entry: Entry, size: int, motion: Motion) -> Array:
        factors = np.ones((1, size))
        factors[0, 0] = entry["scale"].number(1.0, least=0.1, most=10)
        return factors

    def mean(self, values: Array, at: Geometry) -> Array:
        return self.of(at)[0] * values

    def gain(self, sensors: Array) -> Array:
        return self.parameters[0, sensors]
