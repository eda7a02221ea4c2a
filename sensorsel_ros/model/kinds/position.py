"""`position`: the target's position in the scenario's frame. `messages.frames` converts others."""

from sensorsel_ros.model.kinds.base import NO_PARAMETERS, SensorKind

KIND = SensorKind(
    read=lambda _, motion: (motion.dims, NO_PARAMETERS),
    measure=lambda view: view.states[..., list(view.motion.position)],
    slopes=lambda view: view.motion.position_matrix[: view.motion.dims],
    locate=lambda values, _pose, _motion: values,
    values=("x", "y", "z"),
    keys=("pitch", "roll"),
    linear=True,
    message="geometry_msgs/msg/PoseWithCovarianceStamped",
)
