"""A step's readings, stacked into the arrays that the filters take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, symmetric, transpose
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import product_matrices

# A velocity model's state begins with x, vx, y and vy.
_PLANAR_POSITION = slice(0, 4, 2)
_PLANAR_VELOCITY = slice(1, 4, 2)


class Batch(NamedTuple):
    """The k readings of one step, each padded to m values. Several targets' have a leading axis."""

    sensors: Array  # (k,)
    measured: Array  # (k, m)
    ages: Array  # (k,), seconds before the step
    is_real: Array  # (k,), false for padding, which repeats the target's first reading
    points: Array | None  # (k, 3), the readings as positions, if any is one and there are effects
    back: Array | None  # (k, n, n), the transitions back to the readings' times; None if all are I
    stated: Array | None  # (k, m, m), the noise covariance that came with a reading, or else NaN

    @classmethod
    def of(cls, network: Network, stamp: int | Array, readings: Sequence[Reading]) -> Batch:
        """Stack readings, given the stamp of their step, or of each one's step, (k,)."""
        width = network.catalogue.width
        ages = (stamp - np.array([reading.stamp for reading in readings])) / NANOSECONDS
        sensors = np.array([reading.sensor for reading in readings])
        measured = np.array(
            [reading.values + (0.0,) * (width - len(reading.values)) for reading in readings]
        )
        driven = None
        if network.motion.has_robot_states:
            driven = np.array([reading.driven or (np.nan, np.nan) for reading in readings])
        stated = stated_noise(network, readings)
        return cls.of_arrays(network, sensors, measured, ages, stated, driven)

    @classmethod
    def of_arrays(
        cls,
        network: Network,
        sensors: Array,
        measured: Array,
        ages: Array,
        stated: Array | None,
        driven: Array | None = None,
    ) -> Batch:
        """Stack readings that are arrays already, in the shapes of the fields.

        `driven`, (k, 2), is as in a `Reading`, or NaN. Odometry gives the position at a reading's
        time with next to no process noise, so that reading's age counts as 0.
        """
        motion = network.motion
        points = None
        if network.effects and network.catalogue.is_point[sensors].any():
            points = motion.point(motion.at_rest(measured[:, : motion.dims]))
            measured = measured - network.displacement(points, sensors)
        back = None
        if motion.intensity is not None and ages.any():
            back = motion.transitions(-ages)
        if back is not None and driven is not None:
            # The earlier position is the present one less the drive, rotated by the heading. That
            # takes the place of velocity times age.
            is_driven = np.isfinite(driven[:, 0])
            heading = slice(motion.given_size, motion.given_size + 2)
            back[is_driven, _PLANAR_POSITION, _PLANAR_VELOCITY] = 0.0
            back[is_driven, _PLANAR_POSITION, heading] = -product_matrices(driven[is_driven])
            ages = np.where(is_driven, 0.0, ages)
        is_real = np.ones(len(sensors), dtype=bool)
        return cls(sensors, measured, ages, is_real, points, back, stated)

    @classmethod
    def of_each(
        cls, network: Network, stamps: Array, readings: Sequence[Sequence[Reading]]
    ) -> Batch:
        """Stack the readings of T targets, each of which has some, as (T, k, ...)."""
        if len(readings) == 1:
            return cls.of(network, stamps[0], readings[0]).mapped(lambda array: array[None])
        owners = Owners([len(of_target) for of_target in readings])
        all_readings = [reading for of_target in readings for reading in of_target]
        flat = cls.of(network, stamps[owners.index], all_readings)
        columns = np.arange(owners.counts.max())
        is_real = columns < owners.counts[:, None]
        indices = owners.starts[:, None] + columns * is_real  # (T, k); padding gets the first
        return flat.mapped(lambda array: array[indices])._replace(is_real=is_real)

    def mapped(self, function: Callable[[Array], Array]) -> Batch:
        """Return the batch with a function applied to each of its arrays."""
        return Batch._make([None if array is None else function(array) for array in self])

    def of_targets(self, chosen: Array) -> Batch:
        """Return the batch of some targets, whose indices are given in rising order."""
        if len(chosen) == len(self.sensors):
            return self
        return self.mapped(lambda array: array[chosen])

    def own_noise(self, network: Network, distances: Array, points: Array) -> Array:
        """Return each reading's own noise covariance, (..., k, m, m): as stated, or the model's.

        The model's may depend on the target's `distances` and `points`. A reading that is itself a
        position replaces the latter, as it shows where the target is better than a wide belief.
        """
        if self.points is not None:
            points = np.where(network.catalogue.is_point[self.sensors, None], self.points, points)
        noise = network.own_noise(self.sensors, distances, points)
        return noise if self.stated is None else np.where(np.isnan(self.stated), noise, self.stated)


def stated_noise(network: Network, readings: Sequence[Reading]) -> Array | None:
    """Return the own noise (k, m, m) that came with readings, or None if none has any.

    It is NaN for a reading without a covariance. Splitting a `joint_noise` moves some variance
    between a sensor's own noise and the shared part, and a stated covariance is adjusted alike. If
    it is then no longer positive definite, it is ignored.
    """
    stated = None
    for index, reading in enumerate(readings):
        if reading.covariance is not None:
            if stated is None:
                stated = np.full((len(readings), *network.noise.shape[1:]), np.nan)
            size = len(reading.values)
            adjustment = network.split[0][reading.sensor] - network.noise[reading.sensor]
            covariance = symmetric(reading.covariance) + adjustment[:size, :size]
            if not adjustment.any() or np.linalg.eigvalsh(covariance)[0] > 0:
                stated[index, :size, :size] = covariance
    return stated


def compress_loadings(loadings: Array) -> Array:
    """Return loadings G, (T, k, m, r), with the same G G' and no more columns than values.

    With the QR factorisation G' = Q R, G G' = R' R.
    """
    targets, count, width, signals = loadings.shape
    if signals <= count * width:
        return loadings
    roots = [np.linalg.qr(matrix.reshape(count * width, -1).T, mode="r") for matrix in loadings]
    return transpose(np.array(roots)).reshape(targets, count, width, -1)
