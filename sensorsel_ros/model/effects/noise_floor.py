"""A receiver's noise floor, below which signal strength says only that the target is far.

Powers add, so a signal h with the error e reads 10 log10(10^((h + e) / 10) + 10^(floor / 10)).
That is very nearly floor + E max(h + e + k - floor, 0), where a zero-mean Gaussian k rounds off the
knee. So the reading has the moments of a rectified Gaussian. With the standard deviation s of
e + k, a = (h - floor) / s, and the standard normal distribution Phi and density phi:

    mean = floor + s (a Phi(a) + phi(a)),    slope = Phi(a).
"""

from copy import copy

import numpy as np
from scipy.special import ndtr

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.effects.base import Effect, Geometry
from sensorsel_ros.model.kinds.base import NEAREST, SensorKind
from sensorsel_ros.model.motion import Motion

_KNEE_VARIANCE = 7.5**2  # dB^2, the variance of k. A signal at the floor then reads 3 dB above it.


def floored(
    signals: Array, floors: Array, variances: Array, floor_noise: Array
) -> tuple[Array, Array]:
    """Return the means and variances of readings, in dBm and dB^2. All arguments broadcast.

    `signals` is h, `variances` is Var(e), and `floor_noise` is the variance of a reading of the
    bare floor.
    """
    deviations = np.sqrt(variances + _KNEE_VARIANCE)
    a = (signals - floors) / deviations
    slopes = ndtr(a)  # Phi(a)
    densities = np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi)  # phi(a)
    means = signals + deviations * (a * (slopes - 1) + densities)
    # The variance from e is that of the first two terms of the reading's Hermite series in e. The
    # floor's own noise adds to it where the floor dominates.
    signal_variances = variances * (slopes**2 + densities**2 * variances / (2 * deviations**2))
    return means, signal_variances + (1 - slopes) * floor_noise


class NoiseFloor(Effect):
    """Lifts weak signals to the floor, and shrinks their noise and their drift alike.

    It needs the sensors' path loss models, so only the copy from `with_signals` can be used.
    """

    keys = ("floor", "floor_noise")
    absent = -1e4  # dBm, below any floor that a scenario may give
    is_affine = False
    _signals: Array  # (3, L, m), the arguments of `with_signals`

    @staticmethod
    def suits(kind: SensorKind) -> bool:
        return kind.values == ("rssi",)

    @classmethod
    def read(cls, entry: Entry, size: int, motion: Motion) -> Array:
        level = entry["floor"].number(least=-1e3, most=1e3)
        return np.array([[level], [entry["floor_noise"].number(1.0, least=1e-3, most=1e3)]])

    def with_signals(self, at_a_metre: Array, per_decade: Array, variances: Array) -> "NoiseFloor":
        """Return a copy that knows the signals.

        Each argument is (L, m): the strength at 1 m in dBm, the loss in dB over a tenfold distance,
        and the variance of the noise and drift in dB^2.
        """
        result = copy(self)
        result._signals = np.array([at_a_metre, per_decade, variances])
        return result

    def corrected(self, gains: Array, shifts: Array) -> "NoiseFloor":
        """Return a copy for signals h that have been corrected to gain * h + shift."""
        at_a_metre, per_decade, variances = self._signals
        return self.with_signals(gains * at_a_metre + shifts, gains * per_decade, variances)

    def mean(self, values: Array, at: Geometry) -> Array:
        floors, floor_noise = self.of(at)
        variances = self._signals[2, at.sensors]
        means, _ = floored(values, floors, variances, floor_noise)
        return np.where(floors > self.absent, means, values)

    def noise(self, covariances: Array, at: Geometry) -> Array:
        return covariances * self._variance_ratios(at)[..., :1, None]

    def drift_loadings(self, at: Geometry) -> Array:
        return np.sqrt(self._variance_ratios(at))

    def _variance_ratios(self, at: Geometry) -> Array:
        """Return the ratios (..., k, m) of the variances with the floor to those without it."""
        at_a_metre, per_decade, variances = self._signals[:, at.sensors]
        floors, floor_noise = self.of(at)
        decades = np.log10(np.fmax(at.distances, NEAREST))[..., None]
        signals = at_a_metre - per_decade * decades
        _, floored_variances = floored(signals, floors, variances, floor_noise)
        return np.where(floors > self.absent, floored_variances / variances, 1.0)
