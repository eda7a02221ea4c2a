"""What an error effect may provide."""

from typing import ClassVar, NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import LARGEST, Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.kinds.base import SensorKind
from sensorsel_ros.model.motion import Motion


class Geometry(NamedTuple):
    """Where targets are, as seen by k sensors. Leading axes hold other targets, or guesses."""

    sensors: Array  # (k,)
    points: Array  # (..., k or 1, 3), the targets'
    offsets: Array  # (..., k, 3), target minus sensor
    distances: Array  # (..., k)
    dims: int  # that targets move in


class Effect:
    """One way in which readings differ from their type's ideal, for all L sensors at once.

    A subclass names its `keys`, and overrides what it changes.
    """

    keys: ClassVar[tuple[str, ...]]  # of a sensor, in the scenario file
    absent: ClassVar[float] = 0.0  # the figure with which it does nothing
    least: ClassVar[float] = -LARGEST  # that a figure may be
    needs_position: ClassVar[bool] = False  # of the sensor
    is_affine: ClassVar[bool] = True  # `mean` is a z + b, with the same a and b at every place

    def __init__(self, parameters: Array) -> None:
        self.parameters = parameters  # (p, L, m), `absent` for padding and for sensors without it

    @staticmethod
    def suits(kind: SensorKind) -> bool:
        """Tell whether sensors of a type may have it."""
        return True

    @classmethod
    def read(cls, entry: Entry, size: int, motion: Motion) -> Array:
        """Return a sensor's figures, (p, size): for each of p keys, a number or one a value."""
        return np.array([entry[key].spread(size, cls.absent, least=cls.least) for key in cls.keys])

    @staticmethod
    def least_variance(parameters: Array) -> Array:
        """Return what it adds to the noise at any place, (..., m), from figures (p, ..., m)."""
        return np.zeros(parameters.shape[1:])

    def of(self, at: Geometry) -> Array:
        """Return the figures of the sensors in question, (p, k, m)."""
        return self.parameters.take(at.sensors, 1)

    def mean(self, values: Array, at: Geometry) -> Array:
        """Return the expected values (..., k, m) after it, affine only if `is_affine`."""
        return values

    def gain(self, sensors: Array) -> Array | float:
        """Return the slope a of an affine `mean`, (k, m)."""
        return 1.0

    def displacement(self, at: Geometry) -> Array | float:
        """Return what it adds to a reading that is a point, (..., k, m).

        The filter takes this off at the reading's own place, so such a sensor stays linear.
        """
        return 0.0

    def noise(self, covariances: Array, at: Geometry) -> Array:
        """Return the covariances of the own noise (..., k, m, m) after it."""
        return covariances

    def drift_loadings(self, at: Geometry) -> Array | float:
        """Return the factors (..., k, m) on the drift. It is asked only if not `is_affine`."""
        return 1.0

    def excess_gains(self, at: Geometry) -> Array | float:
        """Return the factors (..., k) on the detours of blocked ranges, likewise."""
        return 1.0
