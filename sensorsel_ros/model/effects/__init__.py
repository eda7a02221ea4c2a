"""Error effects, which shift a sensor's values or add to its noise. List new ones in `EFFECTS`."""

from sensorsel_ros.model.effects.base import Effect
from sensorsel_ros.model.effects.bias import Bias, Scale
from sensorsel_ros.model.effects.line_of_sight import LineOfSight
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.effects.noise_growth import NoiseGrowth

__all__ = ["EFFECTS", "Effect"]

EFFECTS: list[type[Effect]] = [NoiseFloor, Scale, Bias, LineOfSight, NoiseGrowth]
"""In the order in which they act on a value."""
