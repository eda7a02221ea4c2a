"""`rssi`: received signal strength in dBm, by the log-distance path loss model.

rssi = reference - 10 exponent log10(distance in metres)
"""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.kinds import distance
from sensorsel_ros.model.kinds.base import SensorKind, View
from sensorsel_ros.model.motion import Motion


def _read(entry: Entry, _: Motion) -> tuple[int, Array]:
    return 1, np.array([entry["reference"].number(), entry["exponent"].number(least=0, most=20)])


def _measure(view: View) -> Array:
    reference = view.parameters[..., 0]
    exponent = view.parameters[..., 1]
    return (reference - 10 * exponent * np.log10(view.distances))[..., None]


def _slopes(view: View) -> Array:
    exponent = view.parameters[..., 1]
    per_metre = -10 * exponent / (np.log(10) * view.distances)
    return per_metre[..., None, None] * distance.slopes(view)


KIND = SensorKind(
    read=_read,
    measure=_measure,
    slopes=_slopes,
    values=("rssi",),
    keys=("reference", "exponent"),
    listens=True,
    zero_is_no_reply=True,
    # Walls and bodies shadow a radio for metres on end, so its noise is never white. A planner
    # that took it for white would ask the same few receivers for the same wrong answer.
    slow_share=1 / 3,
)
