"""`range_bearing`: a range in metres, followed by the angles of a `bearing` sensor."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.kinds import bearing, distance
from sensorsel_ros.model.kinds.base import NEAREST, NO_PARAMETERS, SensorKind
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.pose import Pose


def _locate(values: Array, pose: Pose, motion: Motion) -> Array:
    """Return the positions (R, dims) that give the ideal `values` (R, m) at a sensor's pose."""
    ranges = values[:, 0]
    azimuths = values[:, 1]
    z_axis = pose.rotation[:, 2]  # the sensor's, in the scenario's frame
    # The directions (R, 3) of those azimuths at an elevation of 0.
    level = np.column_stack([np.cos(azimuths), np.sin(azimuths)]) @ pose.rotation[:, :2].T
    if motion.dims == 3:
        elevations = values[:, 2]
    else:
        # Find the elevation e that meets the target's plane: a cos e + b sin e = rise / range. The
        # left side is hypot(a, b) sin(e + atan2(a, b)).
        a = level[:, 2]
        b = z_axis[2]
        rise = motion.height - pose.position[2]
        sines = rise / np.maximum(ranges * np.hypot(a, b), NEAREST)
        angles = np.arcsin(sines.clip(-1, 1))
        if b < 0:  # The sensor is upside down.
            angles = np.pi - angles
        elevations = angles - np.arctan2(a, b)
    directions = np.cos(elevations)[:, None] * level + np.outer(np.sin(elevations), z_axis)
    return (pose.position + ranges[:, None] * directions)[:, : motion.dims]


KIND = SensorKind(
    read=lambda _, motion: (3 if motion.dims == 3 else 2, NO_PARAMETERS),
    measure=lambda view: np.concatenate([view.distances[..., None], bearing.measure(view)], -1),
    slopes=lambda view: np.concatenate([distance.slopes(view), bearing.slopes(view)], -2),
    locate=_locate,
    values=("range", "bearing", "elevation"),
    keys=bearing.KIND.keys,
    angles=(1,),
    zero_is_no_reply=True,
)
