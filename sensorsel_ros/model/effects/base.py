"""The interface of an error effect.

Shapes use L sensors in all, k of them in a query, m values a reading, and p parameters a value.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import LARGEST, Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.kinds.base import SensorKind
from sensorsel_ros.model.motion import Motion


class Geometry(NamedTuple):
    """Where targets are relative to k sensors. Leading axes hold other targets or samples."""

    sensors: Array  # (k,), indices
    points: Array  # (..., k or 1, 3), the targets' positions
    offsets: Array  # (..., k, 3), target minus sensor
    distances: Array  # (..., k)
    dims: int  # the number of dimensions in which targets move


class Effect:
    """One way in which readings differ from their type's ideal, for all L sensors at once.

    A subclass names its `keys`, and overrides what it changes.
    """

    keys: ClassVar[tuple[str, ...]]  # of a sensor, in the scenario file
    absent: ClassVar[float] = 0.0  # the parameter value with which it does nothing
    least: ClassVar[float] = -LARGEST  # the smallest valid parameter value
    needs_position: ClassVar[bool] = False  # whether a sensor with this effect must have a position
    is_affine: ClassVar[bool] = True  # `mean` is a z + b, with the same a and b at every place

    def __init__(self, parameters: Array) -> None:
        self.parameters = parameters  # (p, L, m), `absent` for padding and for sensors without it

    @staticmethod
    def suits(kind: SensorKind) -> bool:
        """Tell whether sensors of a type may have this effect."""
        return True

    @classmethod
    def read(cls, entry: Entry, size: int, motion: Motion) -> Array:
        """Read a sensor's parameters (p, size). Each key holds one number, or one per value."""
        return np.array([entry[key].spread(size, cls.absent, least=cls.least) for key in cls.keys])

    @staticmethod
    def least_variance(parameters: Array) -> Array:
        """Return the least variance (..., m) that it adds, given parameters (p, ..., m)."""
        return np.zeros(parameters.shape[1:])

    def of(self, at: Geometry) -> Array:
        """Return the parameters of the queried sensors, (p, k, m)."""
        return self.parameters.take(at.sensors, 1)

    def mean(self, values: Array, at: Geometry) -> Array:
        """Apply the effect to expected values (..., k, m)."""
        return values

    def gain(self, sensors: Array) -> Array | float:
        """Return the slope a of an affine `mean`, (k, m)."""
        return 1.0

    def displacement(self, at: Geometry) -> Array | float:
        """Return the shift (..., k, m) that it adds to a position reading.

        The filter subtracts this, evaluated at the measured position, so the sensor stays linear.
        """
        return 0.0

    def noise(self, covariances: Array, at: Geometry) -> Array:
        """Apply the effect to the sensors' white noise covariances (..., k, m, m)."""
        return covariances

    def drift_loadings(self, at: Geometry) -> Array | float:
        """Return the factors (..., k, m) on the drift. It is used only if not `is_affine`."""
        return 1.0

    def excess_gains(self, at: Geometry) -> Array | float:
        """Return the factors (..., k) on NLOS excess ranges. It is used only if not `is_affine`."""
        return 1.0
