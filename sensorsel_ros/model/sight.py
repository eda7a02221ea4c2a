"""The probability that a sensor sees an uncertain point: range, field of view and occlusion.

An offset is a point minus the sensor's position, in metres.
"""

import numpy as np
from scipy.special import ndtr

from sensorsel_ros.common.arrays import Array, lengths
from sensorsel_ros.model.catalogue import Catalogue

_MIN_DEVIATION = 1e-12  # metres; it replaces a standard deviation of 0, to avoid dividing by 0
_EDGE_MARGIN = 10 * _MIN_DEVIATION  # metres, so that an exact point at just `max_range` is in view


def in_view_probabilities(
    catalogue: Catalogue, sensors: Array, offsets: Array, yaws: Array, deviations: Array | float
) -> Array:
    """Return the probability (..., k) that Gaussian points lie in the view of k sensors.

    `offsets` are (..., k, 3), `yaws` (k,), and the points' standard `deviations` are in metres. The
    far edge and the nearer side of the view each count as an independent half-plane.
    """
    spread = np.maximum(deviations, _MIN_DEVIATION)
    distances = np.fmax(lengths(offsets), 0.0)  # 0, without a position
    chances = ndtr((catalogue.max_range[sensors] + _EDGE_MARGIN - distances) / spread)
    if catalogue.has_fov:
        x, y = offsets[..., 0], offsets[..., 1]
        half_fov = catalogue.fov[sensors] / 2
        off_axis = np.abs((np.arctan2(y, x) - yaws + np.pi) % (2 * np.pi) - np.pi)
        # How far inside the nearer side each point is, in radians and in metres.
        angle_margin = half_fov - off_axis
        side_margin = np.hypot(x, y) * np.sin(np.clip(angle_margin, -np.pi / 2, np.pi / 2))
        chances = chances * np.where(half_fov < np.pi, ndtr(side_margin / spread), 1.0)
    return chances


def occlusion_probabilities(
    offsets: Array, deviations: Array, existence: Array, radius: float
) -> Array:
    """Return the probability (T,) that another target hides each of T targets from one sensor.

    `offsets` are (T, 2). The positions' standard `deviations` and the probabilities of `existence`
    are (T,).

    Target j hides i if it is within `radius` of the line of sight to i, and nearer by two radii.
    Bodies do not overlap, so two tracks of one target must not excuse each other's misses. Bodies
    have soft edges, with a deviation of a third of the radius.
    """
    distances = np.maximum(np.hypot(offsets[:, 0], offsets[:, 1]), _MIN_DEVIATION)
    x, y = (offsets / distances[:, None]).T[..., None]  # the unit line of sight to each, (T, 1)

    # Element (i, j) is about target j, along and across the line of sight to i.
    along = x * offsets[:, 0] + y * offsets[:, 1]
    across = x * offsets[:, 1] - y * offsets[:, 0]
    share = (along / distances[:, None]).clip(0, 1)  # of i's error, by which the line moves at j
    spread = np.sqrt(
        deviations**2 + (share * deviations[:, None]) ** 2 + (radius / 3) ** 2 + _MIN_DEVIATION
    )
    p_on_line = ndtr((radius - across) / spread) - ndtr((-radius - across) / spread)
    p_nearer = ndtr((distances[:, None] - along - 2 * radius) / spread)
    p_hides = existence * p_on_line * p_nearer * (along > 0)
    np.fill_diagonal(p_hides, 0.0)
    return 1 - (1 - p_hides).prod(axis=1)
