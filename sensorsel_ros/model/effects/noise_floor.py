"""A receiver's noise floor, below which signal strength says only that the target is far.

Powers add, so a signal h with the error e reads 10 log10(10^((h + e) / 10) + 10^(floor / 10)).
That is very nearly floor + E max(h + e + k - floor, 0) for a Gaussian k, so it has the moments of a
rectified Gaussian. With the deviation s of e + k, and a = (h - floor) / s:

    mean = floor + s (a Phi(a) + phi(a)),    slope = Phi(a).
"""

from copy import copy

import numpy as np
from scipy.special import ndtr

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.effects.base import Effect, Geometry
from sensorsel_ros.model.kinds.base import SensorKind
from sensorsel_ros.model.motion import Motion

_KNEE = 7.5**2  # dB^2, the variance of k. A signal at the floor then reads 3 dB above it.


def floored(
    signals: Array, floors: Array, variances: Array, floor_noise: Array
) -> tuple[Array, Array]:
    """Return the readings' means and variances, given the variances of e and of the floor."""
    deviations = np.sqrt(variances + _KNEE)
    a = (signals - floors) / deviations
    slopes, densities = ndtr(a), np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi)
    means = signals + deviations * (a * (slopes - 1) + densities)
    # The first two terms of its Hermite series in e, and the floor's own noise where that shows.
    of_signal = variances * (slopes**2 + densities**2 * variances / (2 * deviations**2))
    return means, of_signal + (1 - slopes) * floor_noise


class NoiseFloor(Effect):
    """It narrows the noise and the drift alike. `with_signals` must come before any use."""

    keys = ("floor", "floor_noise")
    absent = -1e4
    is_affine = False
    _signals: Array  # (3, L, m)

    @staticmethod
    def suits(kind: SensorKind) -> bool:
        return kind.values == ("rssi",)

    @classmethod
    def read(cls, entry: Entry, size: int, motion: Motion) -> Array:
        level = entry["floor"].number(least=-1e3, most=1e3)
        return np.array([[level], [entry["floor_noise"].number(1.0, least=1e-3, most=1e3)]])

    def with_signals(self, at_a_metre: Array, per_decade: Array, variances: Array) -> "NoiseFloor":
        """Return it for signals of some strengths, falls and variances, each (L, m)."""
        other = copy(self)
        other._signals = np.array([at_a_metre, per_decade, variances])
        return other

    def corrected(self, gains: Array, shifts: Array) -> "NoiseFloor":
        """Return it for signals h that have become gain * h + shift."""
        at_a_metre, per_decade, variances = self._signals
        return self.with_signals(gains * at_a_metre + shifts, gains * per_decade, variances)

    def mean(self, values: Array, at: Geometry) -> Array:
        floors, floor_noise = self.of(at)
        means = floored(values, floors, self._signals[2, at.sensors], floor_noise)[0]
        return np.where(floors > self.absent, means, values)

    def noise(self, covariances: Array, at: Geometry) -> Array:
        return covariances * self._narrowing(at)[..., :1, None]

    def drift_loadings(self, at: Geometry) -> Array:
        return np.sqrt(self._narrowing(at))

    def _narrowing(self, at: Geometry) -> Array:
        """Return the factors on the variances, (..., k, m)."""
        at_a_metre, per_decade, variances = self._signals[:, at.sensors]
        floors, floor_noise = self.of(at)
        signals = at_a_metre - per_decade * np.log10(np.fmax(at.distances, 1e-6))[..., None]
        left = floored(signals, floors, variances, floor_noise)[1]
        return np.where(floors > self.absent, left / variances, 1.0)
