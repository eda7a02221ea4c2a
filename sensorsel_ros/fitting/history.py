"""One target's readings through a whole recording, kept compactly, and cut into segments."""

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
        self._ends = array("q", [0])  # of each step's readings among all, after a leading 0
        self._sensors = array("i")
        self._reading_stamps = array("q")
        self._values = array("d")  # padded to the widest sensor's
        self._driven = array("d")  # two numbers a reading, if the target is a robot
        self.odometers: list[Odometer] = []  # one a step, likewise
        self._covariances: dict[int, Array] = {}  # that came with readings, by their place
        self._networks: list[Network] = []
        self._network_starts: list[int] = []  # the step from which each of those holds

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
        """Keep the next step. Its readings are sound, and any arrival times are in metres."""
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
        return [self._reading(place) for place in range(self._ends[step], self._ends[step + 1])]

    def between(self, start: int, end: int) -> list[Readings]:
        """Return the readings of the steps from `start` up to `end`, as a segment holds them."""
        changes = self._network_starts[
            bisect_right(self._network_starts, start) : bisect_right(self._network_starts, end - 1)
        ]
        return [
            self._run(first, last, start)
            for first, last in pairwise([start, *changes, end])
            if self._ends[last] > self._ends[first]
        ]

    def _run(self, start: int, end: int, origin: int) -> Readings:
        network = self.network_at(start)
        width = network.catalogue.width
        first, last = self._ends[start], self._ends[end]
        steps = np.repeat(np.arange(end - start), np.diff(self._ends[start : end + 1]))
        stamps = np.array(self._stamps[start:end])[steps]
        ages = (stamps - np.array(self._reading_stamps[first:last])) / NANOSECONDS
        values = np.array(self._values[width * first : width * last]).reshape(-1, width)
        stated = None
        if self._covariances:
            stated = stated_noise(network, [self._reading(place) for place in range(first, last)])
        sensors = np.array(self._sensors[first:last], dtype=int)
        driven = np.reshape(self._driven[2 * first : 2 * last], (-1, 2)) if self._driven else None
        batch = Batch.of_arrays(network, sensors, values, ages, stated, driven)
        return Readings(network, steps + start - origin, batch)

    def _reading(self, place: int) -> Reading:
        catalogue = self._networks[0].catalogue
        sensor = self._sensors[place]
        first = catalogue.width * place
        values = tuple(self._values[first : first + catalogue.sizes[sensor]])
        return Reading(sensor, self._reading_stamps[place], values, self._covariances.get(place))
