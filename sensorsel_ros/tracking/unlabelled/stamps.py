"""Group detections into scans, for sensors that stamp each detection separately.

A few milliseconds may part the points of one scan, or two scans of a fast sensor. The next scan
shows the same things again, and the next point does not. So each sensor's gaps are sorted by their
length, and each length is judged by how often the point after it was one that had just been seen.
"""

from contextlib import suppress

import numpy as np

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.gaussian_update import INNER_GATE, gate_limits
from sensorsel_ros.model.events import MAX_DETECTIONS, Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.tracking.readings import check_reading
from sensorsel_ros.tracking.unlabelled.detections import detections_of

_MIN_SCAN_GAP = 1_000_000  # nanoseconds; no detector scans a thousand times a second
_MEMORY = 20.0  # gaps of one length, over which their rate of repeats is averaged
_NEW_SCAN_RATE = 1 / 3
"""The rate of repeated points from which gaps of some length are taken to separate scans.

Misses and clutter keep the rate below 1 between scans, and split points keep it above 0 in one.
"""


def longest_scan(period: int) -> int:
    """Return the nanoseconds that one scan's stamps may span; more would blur what moves."""
    return period // 4


class ScanStamps:
    """Gives each detection the stamp of the first of its scan."""

    def __init__(self) -> None:
        self.spread: set[int] = set()  # the sensors that have given a scan several stamps
        self._scans: dict[int, list[Reading]] = {}  # each sensor's last, with the original stamps
        self._repeat_rates: dict[tuple[int, int], float] = {}  # by sensor and log2 of the gap

    def stamped(self, network: Network, reading: Reading) -> Reading:
        """Return the reading with its scan's stamp. Readings must come in the order sent."""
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
        """Tell whether a reading belongs to its sensor's last scan."""
        gap = abs(reading.stamp - scan[-1].stamp)
        span = abs(reading.stamp - scan[0].stamp)
        if not gap:
            return True
        if span > longest_scan(network.motion.period) or not (reading.values and scan[0].values):
            return False
        if gap < _MIN_SCAN_GAP:
            return True
        if len(scan) > 1 and reading.sensor not in self.spread:  # It stamps whole scans.
            return False
        key = reading.sensor, gap.bit_length()
        with suppress(RejectedError):
            is_repeat = _is_repeat(network, scan, reading)
            rate = self._repeat_rates.get(key, is_repeat)
            self._repeat_rates[key] = rate + (is_repeat - rate) / _MEMORY
        return self._repeat_rates.get(key, 1.0) < _NEW_SCAN_RATE


def _is_repeat(network: Network, scan: list[Reading], reading: Reading) -> bool:
    """Tell whether a reading is within the gate of any point of a scan.

    Raises RejectedError if one of the readings is invalid.
    """
    readings = [*scan, reading]
    for unchecked in readings:
        check_reading(network, unchecked)
    detections = detections_of(network, readings)
    offsets = (detections.points[:-1] - detections.points[-1])[..., None]
    covariances = detections.noise[:-1] + detections.noise[-1]
    squared_distances = (offsets * np.linalg.solve(covariances, offsets)).sum(axis=(1, 2))
    return bool(squared_distances.min() < gate_limits(INNER_GATE)[network.motion.dims])
