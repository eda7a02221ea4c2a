"""How well a track predicts readings that it was not given."""

from collections.abc import Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.measurements import Measurements
from sensorsel_ros.fitting.segment import FilteredStep, Segment


def normalised_squares(steps: Sequence[FilteredStep]) -> Array:
    """Return each value's squared error from its step's estimate, over the variance expected."""
    segment = Segment.of(steps)
    catalogue = segment.network.catalogue
    measurements = Measurements([segment], is_joined=False)
    sensors = measurements.sensors
    seen = measurements.linearised(segment.guess, segment.guess_covariances, {}, [])
    errors = seen.errors
    slopes = seen.jacobians[..., segment.guess.shape[1] :]
    for step in np.unique(measurements.steps) if catalogue.speed else ():
        same = measurements.steps == step
        errors[same] = catalogue.levelled(errors[same], sensors[same], axis=0)
        slopes[same] = catalogue.levelled(slopes[same], sensors[same], axis=0)

    covariances = segment.guess_covariances[measurements.steps]
    variances = ((slopes @ covariances) * slopes).sum(axis=2) + seen.misfits + seen.drifts
    variances += np.einsum("kii->ki", seen.noise) * catalogue.shapes.outlier_gains[sensors, None]
    variances += segment.network.shared_variances[sensors]
    skew_means, skew_variances = catalogue.shapes.skew_moments(sensors, seen.excess_ranges)
    errors[:, 0] -= skew_means
    variances[:, 0] += skew_variances
    return (errors**2 / variances)[catalogue.used[sensors]]
