"""A sensor that reports where the target is, in the scenario's frame."""

import numpy as np

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.kinds.base import NO_PARAMETERS, SensorKind, View


def _measure(view: View) -> tuple[Array, Array]:
    matrix = view.motion.position_matrix[: view.motion.dims]
    return view.states @ matrix.T, np.repeat(matrix[None], len(view.states), axis=0)


KIND = SensorKind(
    read=lambda _, motion: (motion.dims, NO_PARAMETERS),
    measure=_measure,
    linear=True,
    message="geometry_msgs/msg/PoseWithCovarianceStamped",
)
