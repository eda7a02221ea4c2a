"""`range`: the straight distance to the target, in metres."""

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.kinds.base import NO_PARAMETERS, SensorKind, View


def _measure(view: View) -> tuple[Array, Array]:
    distances = view.distances[:, None]
    return distances, ((view.offsets / distances) @ view.motion.position_matrix)[:, None]


KIND = SensorKind(
    read=lambda _entry, _motion: (1, NO_PARAMETERS),
    measure=_measure,
    message="sensor_msgs/msg/Range",
)
