"""Signal strength in dBm: reference - 10 exponent log10(distance)."""

import numpy as np

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.entry import Entry
from sensorsel_ros.model.kinds import distance
from sensorsel_ros.model.kinds.base import SensorKind, View
from sensorsel_ros.model.motion import Motion


def _read(entry: Entry, _: Motion) -> tuple[int, Array]:
    return 1, np.array([entry["reference"].number(), entry["exponent"].number(least=0, most=20)])


def _measure(view: View) -> tuple[Array, Array]:
    reference, exponent = view.parameters[:, :1], view.parameters[:, 1:]
    distances, directions = distance.KIND.measure(view)
    slopes = -10 * exponent / (np.log(10) * distances)
    return reference - 10 * exponent * np.log10(distances), slopes[..., None] * directions


KIND = SensorKind(read=_read, measure=_measure, keys=("reference", "exponent"))
