"""Which detections are of one scan, where each has a stamp of its own.

A few milliseconds may part the points of one scan, or two scans of a fast sensor. The next scan
shows the same things again, and the next point does not. So each sensor's gaps are sorted by their
length, and each length is judged by how often the point after it was one that had just been seen.
"""

from contextlib import suppress

import numpy as np

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.gaussian_update import USUAL, gate_limits
from sensorsel_ros.model.events import MAX_DETECTIONS, Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.tracking.readings import check_reading
from sensorsel_ros.tracking.unlabelled.detections import detections_of

_AT_ONCE = 1_000_000  # nanoseconds; no detector scans a thousand times a second
_MEMORY = 20.0  # gaps of one length
_REPEATS = 1 / 3  # share. Misses and clutter lower it between scans, and splits raise it in one.


def longest_scan(period: int) -> int:
    """Return the nanoseconds that one scan's stamps may span; more would blur what moves."""
    return period // 4


class ScanStamps:
    """Gives each detection the stamp of the first of its scan."""

    def __init__(self) -> None:
        self.spread: set[int] = set()  # the sensors that have given a scan several stamps
        self._scans: dict[int, list[Reading]] = {}  # each sensor's last, as it came
        self._repeats: dict[tuple[int, int], float] = {}  # by sensor and bit length of the gap

    def stamped(self, network: Network, reading: Reading) -> Reading:
        if not 0 <= reading.sensor < len(network.catalogue):
            return reading
        scan = self._scans.get(reading.sensor)
        if not (scan and self._continues(network, scan, reading)):
            self._scans[reading.sensor] = [reading]
            return reading
        if len(scan) < MAX_DETECTIONS:
            scan.append(reading)
        if reading.stamp == scan[0].stamp:
            return reading
        self.spread.add(reading.sensor)
        return reading._replace(stamp=scan[0].stamp)

    def _continues(self, network: Network, scan: list[Reading], reading: Reading) -> bool:
        gap, span = (abs(reading.stamp - one.stamp) for one in (scan[-1], scan[0]))
        if not gap:
            return True
        if span > longest_scan(network.motion.period) or not (reading.values and scan[0].values):
            return False
        if gap < _AT_ONCE:
            return True
        if len(scan) > 1 and reading.sensor not in self.spread:  # It stamps whole scans.
            return False
        key = reading.sensor, gap.bit_length()
        with suppress(RejectedError):
            is_repeat = _is_repeat(network, scan, reading)
            share = self._repeats.get(key, is_repeat)
            self._repeats[key] = share + (is_repeat - share) / _MEMORY
        return self._repeats.get(key, 1.0) < _REPEATS


def _is_repeat(network: Network, scan: list[Reading], reading: Reading) -> bool:
    """Tell whether a point lies within the noise of one of a scan's."""
    for one in (*scan, reading):
        check_reading(network, one)
    found = detections_of(network, [*scan, reading])
    apart = (found.points[:-1] - found.points[-1])[..., None]
    squares = (apart * np.linalg.solve(found.noise[:-1] + found.noise[-1], apart)).sum(axis=(1, 2))
    return bool(squares.min() < gate_limits(USUAL)[network.motion.dims])
