"""Find detectors that keep sending their last scan.

A noisy one never gives the same digits twice. A coarse one does while the targets rest, so repeats
count only against a sensor that has shown finer changes than its noise, or beside one that has.
"""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.tracking.repeats import Repeats
from sensorsel_ros.tracking.unlabelled.detections import Detections

_FINE = 0.5  # deviations of its noise; values that are rounded to that noise never change so little
_SHORTEST_RUN = 3  # repeats; a scan may well be sent twice
_SIGNIFICANCE = 1e-4  # A run that is less likely than this is no coincidence.


@dataclass
class _Detector:
    record: Repeats
    is_noisy: bool = False
    fresh: int = -1  # the step of its last scan that was no repeat


class FrozenDetectors:
    def __init__(self) -> None:
        self.stuck: set[int] = set()
        self._detectors: dict[int, _Detector] = {}
        self._last_fresh = self._last_noisy = -1  # steps, over all sensors

    def is_stale(self, sensor: int, step: int, scan: Detections) -> bool:
        """Note a scan, and tell whether to leave it out. It is kept if nothing else is heard."""
        own = self._detectors.setdefault(sensor, _Detector(Repeats()))
        before, values = own.record.values, tuple(np.sort(scan.points, axis=0).ravel().tolist())
        if not values or values != before:
            if not own.is_noisy and values and len(values) == len(before):
                changes = np.abs(np.subtract(values, before)).reshape(scan.points.shape)
                limits = _FINE * np.sqrt(np.einsum("mii->mi", scan.noise))
                own.is_noisy = bool(((changes > 0) & (changes < limits)).any())
            own.record = own.record._replace(values=(np.nan,)).after(values)
            own.fresh = self._last_fresh = step
            self._last_noisy = step if own.is_noisy else self._last_noisy
            self.stuck.discard(sensor)
            return False
        own.record = own.record.after(values)
        is_telling = own.is_noisy or (own.record.changes <= 1 and self._last_noisy > own.fresh)
        run = own.record.run
        if is_telling and run >= _SHORTEST_RUN and own.record.chance**run < _SIGNIFICANCE:
            self.stuck.add(sensor)
        return sensor in self.stuck and self._last_fresh > own.fresh
