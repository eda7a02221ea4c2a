"""Azimuth in radians, anticlockwise from the sensor's `yaw`; in 3-D, elevation too."""

import numpy as np

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.kinds.base import NEAREST, NO_PARAMETERS, SensorKind, View


def _measure(view: View) -> Array:
    x, y, z = np.moveaxis(view.offsets, -1, 0)
    values = [np.arctan2(y, x) - view.yaws]
    if view.motion.dims == 3:
        values.append(np.arctan2(z, np.maximum(np.hypot(x, y), NEAREST)))
    return np.stack(values, axis=-1)


def _slopes(view: View) -> Array:
    x, y, z = view.offsets.T
    ground = np.maximum(np.hypot(x, y), NEAREST)
    slopes = [np.array([-y, x, 0 * z]) / ground**2]
    if view.motion.dims == 3:
        slopes.append(np.array([-x * z / ground, -y * z / ground, ground]) / view.distances**2)
    return np.array(slopes).transpose(2, 0, 1) @ view.motion.position_matrix


KIND = SensorKind(
    read=lambda _, motion: (2 if motion.dims == 3 else 1, NO_PARAMETERS),
    measure=_measure,
    slopes=_slopes,
    values=("bearing", "elevation"),
    angles=(0,),
)
