"""A step's readings, stacked as the filters take them."""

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


class Batch(NamedTuple):
    """The k readings of one step, each padded to m values. Several targets' have a leading axis."""

    sensors: Array  # (k,)
    measured: Array  # (k, m)
    ages: Array  # (k,), seconds before the step
    is_real: Array  # (k,), false for padding, which repeats the target's first reading
    points: Array | None  # (k, 3), the readings as points, if any is one and effects ask where
    back: Array | None  # (k, n, n), from the step's state to each reading's; None if they are one
    stated: Array | None  # (k, m, m), own noise that came with a reading, and else NaN

    @classmethod
    def of(cls, network: Network, stamp: int | Array, readings: Sequence[Reading]) -> Batch:
        """Stack readings, given their step's stamp or each one's own step's."""
        width = network.catalogue.width
        ages = (stamp - np.array([reading.stamp for reading in readings])) / NANOSECONDS
        sensors = np.array([reading.sensor for reading in readings])
        measured = np.array([r.values + (0.0,) * (width - len(r.values)) for r in readings])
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

        `driven`, (k, 2), is as in a `Reading`, or NaN. Odometry leads back to a reading's time with
        next to no noise, so that reading's age counts as 0.
        """
        motion = network.motion
        points = None
        if network.effects and network.catalogue.is_point[sensors].any():
            points = motion.point(motion.at_rest(measured[:, : motion.dims]))
            measured = measured - network.displacement(points, sensors)
        back = motion.transitions(-ages) if motion.intensity is not None and ages.any() else None
        if back is not None and driven is not None:
            is_driven = np.isfinite(driven[:, 0])
            heading = slice(motion.given_size, motion.given_size + 2)
            back[is_driven, 0:4:2, 1:4:2] = 0.0
            back[is_driven, 0:4:2, heading] = -product_matrices(driven[is_driven])
            ages = np.where(is_driven, 0.0, ages)
        is_real = np.ones(len(sensors), dtype=bool)
        return cls(sensors, measured, ages, is_real, points, back, stated)

    @classmethod
    def of_each(
        cls, network: Network, stamps: Array, readings: Sequence[Sequence[Reading]]
    ) -> Batch:
        """Stack the readings of T targets, each of which has some, as (T, k, ...)."""
        if len(readings) == 1:
            return cls.of(network, stamps[0], readings[0]).mapped(lambda part: part[None])
        owners = Owners([len(own) for own in readings])
        flat = cls.of(network, stamps[owners.index], [r for own in readings for r in own])
        places = np.arange(owners.counts.max())
        is_real = places < owners.counts[:, None]
        places = owners.starts[:, None] + places * is_real
        return flat.mapped(lambda part: part[places])._replace(is_real=is_real)

    def mapped(self, change: Callable[[Array], Array]) -> Batch:
        """Return it with every array changed alike."""
        return Batch._make([None if part is None else change(part) for part in self])

    def of_targets(self, chosen: Array) -> Batch:
        """Return that of some targets, which are given in rising order."""
        return self if len(chosen) == len(self.sensors) else self.mapped(lambda part: part[chosen])

    def own_noise(self, network: Network, distances: Array, points: Array) -> Array:
        """Return own noise (..., k, m, m) as the model has it, or what came with a reading.

        A reading that is a point shows where the target is better than a wide belief does.
        """
        if self.points is not None:
            points = np.where(network.catalogue.is_point[self.sensors, None], self.points, points)
        noise = network.own_noise(self.sensors, distances, points)
        return noise if self.stated is None else np.where(np.isnan(self.stated), noise, self.stated)


def stated_noise(network: Network, readings: Sequence[Reading]) -> Array | None:
    """Return the own noise (k, m, m) that came with readings, with NaN for those that have none."""
    stated = None
    for place, reading in enumerate(readings):
        if reading.covariance is not None:
            if stated is None:
                stated = np.full((len(readings), *network.noise.shape[1:]), np.nan)
            size = len(reading.values)
            moved = network.split[0][reading.sensor] - network.noise[reading.sensor]
            own = symmetric(reading.covariance) + moved[:size, :size]
            if not moved.any() or np.linalg.eigvalsh(own)[0] > 0:
                stated[place, :size, :size] = own
    return stated


def fewest_signals(shared: Array) -> Array:
    """Return loadings (T, k, m, r) with the same G G' and no more columns than values."""
    targets, count, width, signals = shared.shape
    if signals <= count * width:
        return shared
    roots = [np.linalg.qr(own.reshape(count * width, -1).T, mode="r") for own in shared]
    return transpose(np.array(roots)).reshape(targets, count, width, -1)
