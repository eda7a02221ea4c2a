"""Signal strength in dBm: reference - 10 exponent log10(distance)."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.kinds import distance
from sensorsel_ros.model.kinds.base import SensorKind, View
from sensorsel_ros.model.motion import Motion


def _read(entry: Entry, _: Motion) -> tuple[int, Array]:
    return 1, np.array([entry["reference"].number(), entry["exponent"].number(least=0, most=20)])


def _measure(view: View) -> Array:
    reference, exponent = view.parameters[..., 0], view.parameters[..., 1]
    return (reference - 10 * exponent * np.log10(view.distances))[..., None]


def _slopes(view: View) -> Array:
    per_metre = -10 * view.parameters[..., 1] / (np.log(10) * view.distances)
    return per_metre[..., None, None] * distance.slopes(view)


KIND = SensorKind(
    read=_read,
    measure=_measure,
    slopes=_slopes,
    values=("rssi",),
    keys=("reference", "exponent"),
    listens=True,
    zero_is_no_reply=True,
    # Walls and bodies shadow a radio for metres on end, so its noise is never white. Taken for
    # white, it makes a planner ask the same few receivers for the same wrong answer.
    slow_share=1 / 3,
)
