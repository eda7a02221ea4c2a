"""`bearing`: the azimuth, anticlockwise about the sensor's z axis, and in 3-D the elevation.

Both are in radians. With the target at (x, y, z) in the sensor's frame, and h = sqrt(x^2 + y^2):

    azimuth = atan2(y, x),    elevation = atan2(z, h).
"""

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.model.kinds.base import NEAREST, NO_PARAMETERS, SensorKind, View


def _in_sensor_frame(view: View) -> Array:
    """Return the target's x, y and z in each sensor's frame, (3, ..., k)."""
    return np.einsum("...i,...ij->j...", view.offsets, view.rotations)


def measure(view: View) -> Array:
    x, y, z = _in_sensor_frame(view)
    values = [np.arctan2(y, x)]
    if view.motion.dims == 3:
        values.append(np.arctan2(z, np.maximum(np.hypot(x, y), NEAREST)))
    return np.stack(values, axis=-1)


def slopes(view: View) -> Array:
    """Return the Jacobians (..., k, m, n), from the gradients in the sensor's frame.

    d azimuth = (-y, x, 0) / h^2,    d elevation = (-x z / h, -y z / h, h) / distance^2
    """
    x, y, z = _in_sensor_frame(view)
    horizontal = np.maximum(np.hypot(x, y), NEAREST)
    rows = [np.array([-y, x, 0 * z]) / horizontal**2]
    if view.motion.dims == 3:
        rows.append(
            np.array([-x * z / horizontal, -y * z / horizontal, horizontal]) / view.distances**2
        )
    gradients = np.moveaxis(np.array(rows), (0, 1), (-2, -1))  # (..., k, m, 3)
    return gradients @ transpose(view.rotations) @ view.motion.position_matrix


KIND = SensorKind(
    read=lambda _, motion: (2 if motion.dims == 3 else 1, NO_PARAMETERS),
    measure=measure,
    slopes=slopes,
    values=("bearing", "elevation"),
    keys=("pitch", "roll"),
    angles=(0,),
)
