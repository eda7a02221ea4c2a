"""Group times of arrival by emission, and convert them to pseudoranges."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from math import dist, inf, isfinite

import numpy as np

from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.kinds.arrival import cyclic_difference
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network

_MAX_OPEN = 64  # emissions that a late reading may still join

# Two arrivals of one emission differ by at most the time of flight between their sensors. These are
# the margins on that bound.
_NLOS_FACTOR = 1.25  # on the distance between the sensors, for indirect paths
_NOISE_SIGMAS = 100.0  # standard deviations, so that an outlier still joins its emission
_MAX_DELAY = 1e-5  # seconds in cables and antennas, which radios have until they are calibrated


@dataclass(eq=False)
class _Emission:
    first: Reading  # the reading that arrived first
    times: dict[int, float]  # seconds, by sensor
    is_implied: bool = False  # The reference sensor's reading was not sent, but made here.


class Emissions:
    """Gives all readings of one emission the stamp of its first, so that they share a step.

    Two readings belong to one emission if their stamps are close, and their difference is a
    possible time of flight. Values near 0 are time differences and not clock times, and then only
    the stamps tell emissions apart.
    """

    def __init__(self) -> None:
        self._open: deque[_Emission] = deque(maxlen=_MAX_OPEN)
        self._last_stamps: dict[int, int] = {}  # each sensor's last stamp
        self._gaps: deque[int] = deque(maxlen=_MAX_OPEN)  # recent ones, between a sensor's stamps

    def stamped(self, network: Network, reading: Reading) -> list[Reading]:
        """Return a reading with its emission's stamp.

        A time difference implies a reading of 0 from its reference sensor, which is returned too,
        once in each emission. Readings of other types, and invalid ones, are returned unchanged.
        """
        catalogue = network.catalogue
        sensor = reading.sensor
        is_timed = 0 <= sensor < len(catalogue) and catalogue.is_timed[sensor]
        if not (is_timed and len(reading.values) == 1 and isfinite(reading.values[0])):
            return [reading]
        gap = reading.stamp - self._last_stamps.get(sensor, reading.stamp)
        if gap > 0:
            self._gaps.append(gap)
        self._last_stamps[sensor] = reading.stamp

        emission = self._matching_emission(network, reading)
        if emission is None:
            emission = _Emission(reading, {})
            self._open.append(emission)
        elif emission.is_implied and emission.times.get(sensor) == reading.values[0] == 0:
            return []  # The reference's reading has been made here already.
        emission.times.setdefault(sensor, reading.values[0])

        stamp = emission.first.stamp
        readings = [reading._replace(stamp=stamp)]
        reference = catalogue.index.get(catalogue.sensors[sensor].names.relative_to or "")
        if reference is not None and reference not in emission.times:
            emission.times[reference] = 0.0
            emission.is_implied = True
            readings.append(Reading(reference, stamp, (0.0,), target=reading.target))
        return readings

    def _matching_emission(self, network: Network, reading: Reading) -> _Emission | None:
        """Return the open emission that a reading fits and is nearest to in stamp, if any."""
        catalogue = network.catalogue
        sensor = reading.sensor
        (time,) = reading.values
        speed = catalogue.speed
        period = network.motion.period
        slack = _NOISE_SIGMAS * np.sqrt(network.noise[sensor, 0, 0]) / speed + _MAX_DELAY  # seconds
        max_flight = _NLOS_FACTOR * catalogue.extent / speed + slack  # seconds across the site
        is_clock_time = abs(time) > 2 * max_flight
        max_gap = period + max_flight * NANOSECONDS  # between the stamps of one emission
        if not is_clock_time:
            max_gap = min(max_gap - period / 2, min(self._gaps, default=inf) / 2)

        stamp = reading.stamp
        near = [emission for emission in self._open if abs(stamp - emission.first.stamp) <= max_gap]
        for emission in sorted(near, key=lambda emission: abs(stamp - emission.first.stamp)):
            first = emission.first
            baseline = dist(network.positions[sensor], network.positions[first.sensor])
            fits = (
                abs(cyclic_difference(time, first.values[0]))
                <= _NLOS_FACTOR * baseline / speed + slack
            )
            # An echo or a copy joins too, and is then refused as a duplicate.
            if fits and (is_clock_time or emission.times.get(sensor, time) == time):
                return emission
        return None


def as_ranges(network: Network, readings: Sequence[Reading]) -> tuple[list[Reading], list[Reading]]:
    """Convert a step's arrival times to pseudoranges in metres, with their mean removed.

    Only the emission that most sensors received is used, or the latest of those. Returns the
    readings to fuse, of all types, and the arrivals that are alone in their emission and so carry
    no information.
    """
    catalogue = network.catalogue
    if not catalogue.speed:
        return list(readings), []
    timed = [reading for reading in readings if catalogue.is_timed[reading.sensor]]
    others = [reading for reading in readings if not catalogue.is_timed[reading.sensor]]
    counts = Counter(reading.stamp for reading in timed)
    best_stamp = max(counts, key=lambda stamp: (counts[stamp], stamp), default=0)
    if counts[best_stamp] < 2:
        return others, timed
    arrivals = [reading for reading in timed if reading.stamp == best_stamp]
    first_time = arrivals[0].values[0]
    seconds = np.array([cyclic_difference(reading.values[0], first_time) for reading in arrivals])
    # A sensor's clock gains `rate` seconds a second, from its epoch on.
    parameters = [catalogue.sensors[reading.sensor].parameters for reading in arrivals]
    _, rates, epochs = np.array(parameters).T
    metres = catalogue.speed * (seconds - rates * (best_stamp / NANOSECONDS - epochs))
    centred = (metres - metres.mean()).tolist()
    ranges = [
        reading._replace(values=(value,)) for reading, value in zip(arrivals, centred, strict=True)
    ]
    return others + ranges, [reading for reading in timed if counts[reading.stamp] == 1]
