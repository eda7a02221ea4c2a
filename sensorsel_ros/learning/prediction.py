"""How well a track predicts readings that it was not given."""

from collections.abc import Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.learning.sites import Sites, matched
from sensorsel_ros.learning.stretch import Heard, Stretch


def predicted(steps: Sequence[Heard]) -> tuple[Array, Sites]:
    """Return each value's step, and how it fits that step's estimate. Some step has readings."""
    stretch, network = Stretch(steps), steps[-1].network
    places = list(network.motion.position)
    path = np.array([step.mean for step in steps])
    covariances = np.array([step.covariance for step in steps])
    values = stretch.linearised(path, covariances[:, places][..., places], {}, [])
    slopes, own = values.jacobians, (values.sensors, values.columns)
    residuals = values.residuals.copy()
    for row in np.unique(values.rows) if network.catalogue.speed else ():
        same = values.rows == row
        for part in (residuals, slopes):
            part[same] = network.catalogue.levelled(part[same], values.sensors[same], axis=0)
    cavities = np.einsum("vi,vij,vj->v", slopes, covariances[values.rows], slopes)
    cavities += values.drifts**2 + network.shared_variances[own]
    return values.rows, matched(network.catalogue.shapes, values, residuals, cavities)
