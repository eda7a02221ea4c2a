"""Azimuth in radians, anticlockwise about the sensor's own z axis; in 3-D, elevation too."""

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.model.kinds.base import NEAREST, NO_PARAMETERS, SensorKind, View


def _in_own_axes(view: View) -> Array:
    """Return x, y and z of the target as each sensor has them, (3, ..., k)."""
    return np.einsum("...i,...ij->j...", view.offsets, view.rotations)


def measure(view: View) -> Array:
    x, y, z = _in_own_axes(view)
    values = [np.arctan2(y, x)]
    if view.motion.dims == 3:
        values.append(np.arctan2(z, np.maximum(np.hypot(x, y), NEAREST)))
    return np.stack(values, axis=-1)


def slopes(view: View) -> Array:
    x, y, z = _in_own_axes(view)
    ground = np.maximum(np.hypot(x, y), NEAREST)
    rows = [np.array([-y, x, 0 * z]) / ground**2]
    if view.motion.dims == 3:
        rows.append(np.array([-x * z / ground, -y * z / ground, ground]) / view.distances**2)
    own = np.moveaxis(np.array(rows), (0, 1), (-2, -1))
    return own @ transpose(view.rotations) @ view.motion.position_matrix


KIND = SensorKind(
    read=lambda _, motion: (2 if motion.dims == 3 else 1, NO_PARAMETERS),
    measure=measure,
    slopes=slopes,
    values=("bearing", "elevation"),
    keys=("pitch", "roll"),
    angles=(0,),
)
