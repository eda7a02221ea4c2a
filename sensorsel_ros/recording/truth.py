"""A target's path over time, such as ground truth."""

from array import array
from collections.abc import Sequence

import numpy as np

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.motion import NANOSECONDS

LONGEST_GAP = 1.0
"""Seconds to interpolate across, or three times the usual spacing if that is more."""


class Path3:
    """Stamped points, in any order, at 32 bytes each."""

    def __init__(self) -> None:
        self._stamps, self._points = array("q"), array("d")

    def __len__(self) -> int:
        return len(self._stamps)

    def add(self, stamp: int, point: Sequence[float]) -> None:
        """Keep x, y and z, unless the tracking system had lost the target. z may be NaN."""
        if abs(point[0]) < 1e12 and abs(point[1]) < 1e12:
            self._stamps.append(stamp)
            self._points.extend(point)

    def at(self, stamps: Array) -> Array:
        """Return points (T, 3) by linear interpolation, NaN outside the path and in its gaps."""
        result = np.full((len(stamps), 3), np.nan)
        if not len(self):
            return result
        times, first = np.unique(np.frombuffer(self._stamps, dtype=np.int64), return_index=True)
        points = np.frombuffer(self._points).reshape(-1, 3)
        after = np.minimum(np.searchsorted(times, stamps), len(times) - 1)
        before = np.where(times[after] == stamps, after, np.maximum(after - 1, 0))
        span = times[after] - times[before]
        usual = np.median(np.diff(times)) if len(times) > 1 else 0
        known = (times[before] <= stamps) & (stamps <= times[after])
        known &= span <= max(LONGEST_GAP * NANOSECONDS, 3 * usual)
        share = ((stamps - times[before]) / np.maximum(span, 1))[known, None]
        result[known] = (1 - share) * points[first[before[known]]] + share * points[
            first[after[known]]
        ]
        return result
