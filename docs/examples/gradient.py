"""An error effect: a sensor reads `bias_per_x` higher for each metre of the target's x."""

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.effects.base import Effect, Geometry


class Gradient(Effect):
    keys = ("bias_per_x",)
    is_affine = False  # The shift depends on the target's position.

    def mean(self, values: Array, at: Geometry) -> Array:
        """Shift the expected values (..., k, m). `of` gives one (k, m) array for each key."""
        return values + self.of(at)[0] * at.points[..., :1]
