"""Store one target's readings of a whole recording compactly, and return ranges of steps."""

from array import array
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from math import nan

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.batch import Batch, stated_noise
from sensorsel_ros.fitting.segment import Readings
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import Odometer


class ReadingHistory:
    """T steps in order of time. A reading takes about 20 bytes, so a day of them fits in memory."""

    def __init__(self) -> None:
        self._stamps = array("q")  # of the steps
        self._ends = array("q", [0])  # Step t has the readings from _ends[t] up to _ends[t + 1].
        self._sensors = array("i")
        self._reading_stamps = array("q")
        self._values = array("d")  # padded with zeros to the widest sensor's size
        self._driven = array("d")  # `Reading.driven`, two numbers a reading; robots only
        self.odometers: list[Odometer] = []  # one a step; robots only
        self._covariances: dict[int, Array] = {}  # that came with readings, by reading index
        self._networks: list[Network] = []
        self._network_starts: list[int] = []  # the first step of each network

    def __len__(self) -> int:
        return len(self._stamps)

    @property
    def stamps(self) -> Array:
        return np.array(self._stamps)

    @property
    def counts(self) -> Array:
        """The number of readings in each step, (T,)."""
        return np.diff(self._ends)

    def add(
        self,
        stamp: int,
        network: Network,
        readings: Sequence[Reading],
        odometer: Odometer | None = None,
    ) -> None:
        """Append a step. Its readings must be valid, with any arrival times in metres."""
        if not self._networks or network is not self._networks[-1]:
            self._networks.append(network)
            self._network_starts.append(len(self))
        width = network.catalogue.width
        for reading in readings:
            if reading.covariance is not None:
                self._covariances[len(self._sensors)] = reading.covariance
            self._sensors.append(reading.sensor)
            self._reading_stamps.append(reading.stamp)
            self._values.extend(reading.values + (0.0,) * (width - len(reading.values)))
        if odometer and network.motion.odometry:
            self.odometers.append(odometer)
            for reading in readings:
                self._driven.extend(reading.driven or (nan, nan))
        self._stamps.append(stamp)
        self._ends.append(len(self._sensors))

    def network_at(self, step: int) -> Network:
        return self._networks[bisect_right(self._network_starts, step) - 1]

    def readings_at(self, step: int) -> list[Reading]:
        return [self._reading(index) for index in range(self._ends[step], self._ends[step + 1])]

    def between(self, start: int, end: int) -> list[Readings]:
        """Return the readings of the steps from `start` up to `end`, as a segment holds them."""
        first_change = bisect_right(self._network_starts, start)
        last_change = bisect_right(self._network_starts, end - 1)
        changes = self._network_starts[first_change:last_change]  # steps with a new network
        return [
            self._batched(first, last, start)
            for first, last in pairwise([start, *changes, end])
            if self._ends[last] > self._ends[first]
        ]

    def _batched(self, start: int, end: int, origin: int) -> Readings:
        """Return steps that share a network as one batch. Its steps count from `origin`."""
        network = self.network_at(start)
        width = network.catalogue.width
        first = self._ends[start]
        last = self._ends[end]
        steps = np.repeat(np.arange(end - start), np.diff(self._ends[start : end + 1]))
        stamps = np.array(self._stamps[start:end])[steps]
        ages = (stamps - np.array(self._reading_stamps[first:last])) / NANOSECONDS
        values = np.array(self._values[width * first : width * last]).reshape(-1, width)
        reported_noise = None
        if self._covariances:
            reported_noise = stated_noise(
                network, [self._reading(index) for index in range(first, last)]
            )
        sensors = np.array(self._sensors[first:last], dtype=int)
        driven = np.reshape(self._driven[2 * first : 2 * last], (-1, 2)) if self._driven else None
        batch = Batch.of_arrays(network, sensors, values, ages, reported_noise, driven)
        return Readings(network, steps + start - origin, batch)

    def _reading(self, index: int) -> Reading:
        catalogue = self._networks[0].catalogue
        sensor = self._sensors[index]
        first = catalogue.width * index
        values = tuple(self._values[first : first + catalogue.sizes[sensor]])
        return Reading(sensor, self._reading_stamps[index], values, self._covariances.get(index))
