"""Find detectors that keep sending their last scan.

A noisy detector never gives the same digits twice, but one that rounds coarsely does while the
targets rest. So repeats count only against a sensor that has shown changes finer than its noise,
or against one that has hardly ever changed while such a sensor does.
"""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.tracking.repeats import Repeats
from sensorsel_ros.tracking.unlabelled.detections import Detections

_FINE_CHANGE = 0.5  # standard deviations; values rounded to their noise never change so little
_MIN_REPEATS = 3  # in a row, as a scan may well be sent twice
_SIGNIFICANCE = 1e-4  # A run of repeats that is less likely than this is no coincidence.


@dataclass
class _Detector:
    repeats: Repeats
    is_noisy: bool = False  # It has shown a change finer than its noise.
    last_change: int = -1  # the step of its last scan that was no repeat


class FrozenDetectors:
    """Keeps each sensor's record of repeated scans, and the set of those that are `stuck`."""

    def __init__(self) -> None:
        self.stuck: set[int] = set()
        self._detectors: dict[int, _Detector] = {}
        self._last_change = -1  # the last step in which any sensor's scan was no repeat
        self._last_noisy_change = -1  # likewise, for noisy sensors

    def is_stale(self, sensor: int, step: int, scan: Detections) -> bool:
        """Record a scan, and tell whether to leave it out.

        A stuck sensor's scan is still used as long as no other sensor has sent anything new.
        """
        detector = self._detectors.setdefault(sensor, _Detector(Repeats()))
        values = tuple(np.sort(scan.points, axis=0).ravel().tolist())  # whatever the points' order
        if not values or values != detector.repeats.values:
            self._note_change(detector, step, scan, values)
            self.stuck.discard(sensor)
            return False

        repeats = detector.repeats.after(values)
        detector.repeats = repeats
        is_left_behind = repeats.changes <= 1 and self._last_noisy_change > detector.last_change
        is_significant = repeats.run >= _MIN_REPEATS and repeats.chance**repeats.run < _SIGNIFICANCE
        if is_significant and (detector.is_noisy or is_left_behind):
            self.stuck.add(sensor)
        return sensor in self.stuck and self._last_change > detector.last_change

    def _note_change(
        self, detector: _Detector, step: int, scan: Detections, values: tuple[float, ...]
    ) -> None:
        previous = detector.repeats.values
        if not detector.is_noisy and values and len(values) == len(previous):
            changes = np.abs(np.subtract(values, previous)).reshape(scan.points.shape)
            fine = _FINE_CHANGE * np.sqrt(np.einsum("mii->mi", scan.noise))
            detector.is_noisy = bool(((changes > 0) & (changes < fine)).any())
        # NaN equals nothing, so that an empty scan counts as a change too.
        detector.repeats = detector.repeats._replace(values=(np.nan,)).after(values)
        detector.last_change = step
        self._last_change = step
        if detector.is_noisy:
            self._last_noisy_change = step
