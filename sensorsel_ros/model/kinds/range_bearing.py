"""A range, then the angles of a `bearing` sensor."""

import numpy as np

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.kinds import bearing, distance
from sensorsel_ros.model.kinds.base import NO_PARAMETERS, SensorKind, View


def _measure(view: View) -> tuple[Array, Array]:
    values, jacobians = zip(distance.KIND.measure(view), bearing.KIND.measure(view), strict=True)
    return np.concatenate(values, axis=1), np.concatenate(jacobians, axis=1)


KIND = SensorKind(
    read=lambda _, motion: (3 if motion.dims == 3 else 2, NO_PARAMETERS),
    measure=_measure,
    keys=("yaw",),
    angles=(1,),
)
