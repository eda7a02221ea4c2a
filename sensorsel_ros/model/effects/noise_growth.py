"""Noise that grows with the distance d: each variance gains a d + b d^2."""

import numpy as np

from sensorsel_ros.common.arrays import Array, identity
from sensorsel_ros.model.effects.base import Effect, Geometry

_MIN_DISTANCE = 1e-3  # metres; shorter distances count as this, so that the noise never vanishes


class NoiseGrowth(Effect):
    keys = ("noise_per_metre", "noise_per_square_metre")
    needs_position = True
    least = 0.0

    @staticmethod
    def least_variance(parameters: Array) -> Array:
        return _MIN_DISTANCE * parameters[0]

    def noise(self, covariances: Array, at: Geometry) -> Array:
        per_metre, per_square_metre = self.of(at)
        metres = np.fmax(at.distances, _MIN_DISTANCE)[..., None]
        variances = (per_metre + per_square_metre * metres) * metres
        return covariances + variances[..., None] * identity(variances.shape[-1])
