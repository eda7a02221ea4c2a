"""A sensor type: the intensity of a sound or a light, `power` / distance^2."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.kinds.base import SensorKind, View
from sensorsel_ros.model.motion import Motion


def _read(entry: Entry, motion: Motion) -> tuple[int, Array]:
    """Read a sensor's keys. Return the number of values that it measures, and its parameters."""
    return 1, np.array([entry["power"].number(least=0)])


def _measure(view: View) -> Array:
    """Return the ideal values (..., k, 1), from k sensors' parameters (k, 1) and distances."""
    return view.parameters / view.distances[..., None] ** 2


KIND = SensorKind(read=_read, measure=_measure, values=("intensity",), keys=("power",))
