"""Arrival times: which readings are of one emission, and the ranges that they make."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from math import dist, inf, isfinite

import numpy as np

from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.kinds.arrival import later_by
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network

_OPEN = 64  # emissions that a late reading may still join
_DETOUR = 1.25  # times the distance between two sensors, by which their paths may seem to differ
_WILDEST = 100.0  # deviations of the noise, beside that
_DELAYS = 1e-5  # seconds in cables and antennas, which radios have until they are calibrated


@dataclass(eq=False)
class _Emission:
    first: Reading
    times: dict[int, float]  # by sensor
    is_implied: bool = False  # its reference's reading was not sent, but made here


class Emissions:
    """Gives all readings of one emission its first one's stamp, so that they share a step.

    Two readings are of one emission if a signal can have made their difference, and their stamps
    are close. Where all values are near 0, and so are no clock's, only the stamps can tell.
    """

    def __init__(self) -> None:
        self._open: deque[_Emission] = deque(maxlen=_OPEN)
        self._last: dict[int, int] = {}  # each sensor's last stamp
        self._gaps: deque[int] = deque(maxlen=_OPEN)  # between one sensor's readings, lately

    def stamped(self, network: Network, reading: Reading) -> list[Reading]:
        """Return a reading with its emission's stamp, and the 0 of a reference that it implies."""
        catalogue, sensor = network.catalogue, reading.sensor
        is_timed = 0 <= sensor < len(catalogue) and catalogue.is_timed[sensor]
        if not (is_timed and len(reading.values) == 1 and isfinite(reading.values[0])):
            return [reading]
        if (gap := reading.stamp - self._last.get(sensor, reading.stamp)) > 0:
            self._gaps.append(gap)
        self._last[sensor] = reading.stamp
        if (emission := self._of(network, reading)) is None:
            self._open.append(emission := _Emission(reading, {}))
        elif emission.is_implied and emission.times.get(sensor) == reading.values[0] == 0:
            return []
        emission.times.setdefault(sensor, reading.values[0])
        found = [reading._replace(stamp=emission.first.stamp)]
        reference = catalogue.index.get(catalogue.sensors[sensor].names.relative_to or "")
        if reference is not None and reference not in emission.times:
            emission.times[reference], emission.is_implied = 0.0, True
            found.append(Reading(reference, found[0].stamp, (0.0,), target=reading.target))
        return found

    def _of(self, network: Network, reading: Reading) -> _Emission | None:
        catalogue, sensor, (time,) = network.catalogue, reading.sensor, reading.values
        speed, period = catalogue.speed, network.motion.period
        slack = _WILDEST * np.sqrt(network.noise[sensor, 0, 0]) / speed + _DELAYS
        longest = _DETOUR * catalogue.extent / speed + slack
        is_clock, widest = abs(time) > 2 * longest, period + longest * NANOSECONDS
        if not is_clock:
            widest = min(widest - period / 2, min(self._gaps, default=inf) / 2)
        near = [one for one in self._open if abs(reading.stamp - one.first.stamp) <= widest]
        for one in sorted(near, key=lambda one: abs(reading.stamp - one.first.stamp)):
            baseline = dist(network.positions[sensor], network.positions[one.first.sensor])
            fits = abs(later_by(time, one.first.values[0])) <= _DETOUR * baseline / speed + slack
            # An echo or a copy joins too, and is then refused as a duplicate.
            if fits and (is_clock or one.times.get(sensor, time) == time):
                return one
        return None


def as_ranges(network: Network, readings: Sequence[Reading]) -> tuple[list[Reading], list[Reading]]:
    """Turn a step's arrival times into metres, less their mean.

    Only the emission that most sensors heard is used. Returns the readings to fuse, of all types,
    and the arrivals that are alone and so tell nothing.
    """
    catalogue = network.catalogue
    if not catalogue.speed:
        return list(readings), []
    timed = [one for one in readings if catalogue.is_timed[one.sensor]]
    others = [one for one in readings if not catalogue.is_timed[one.sensor]]
    counts = Counter(one.stamp for one in timed)
    best = max(counts, key=lambda stamp: (counts[stamp], stamp), default=0)
    if counts[best] < 2:
        return others, timed
    own = [one for one in timed if one.stamp == best]
    seconds = np.array([later_by(one.values[0], own[0].values[0]) for one in own])
    _, rates, since = np.array([catalogue.sensors[one.sensor].parameters for one in own]).T
    metres = catalogue.speed * (seconds - rates * (best / NANOSECONDS - since))
    each = zip(own, (metres - metres.mean()).tolist(), strict=True)
    ranges = [one._replace(values=(value,)) for one, value in each]
    return others + ranges, [one for one in timed if counts[one.stamp] == 1]
