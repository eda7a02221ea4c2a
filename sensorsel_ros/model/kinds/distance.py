"""`range`: the Euclidean distance to the target, in metres."""

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.kinds.base import NO_PARAMETERS, SensorKind, View


def slopes(view: View) -> Array:
    """Return the Jacobians (..., k, 1, n): the unit vector from each sensor to the target."""
    directions = view.offsets / view.distances[..., None]
    return (directions @ view.motion.position_matrix)[..., None, :]


KIND = SensorKind(
    read=lambda _entry, _motion: (1, NO_PARAMETERS),
    measure=lambda view: view.distances[..., None],
    slopes=slopes,
    values=("range",),
    zero_is_no_reply=True,
    message="sensor_msgs/msg/Range",
)
