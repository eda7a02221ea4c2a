"""Measure how well a track predicts held-out readings, which the filter did not fuse."""

from collections.abc import Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.measurements import Measurements
from sensorsel_ros.fitting.segment import FilteredStep, Segment


def normalised_squared_residuals(steps: Sequence[FilteredStep]) -> Array:
    """Return the normalised squared residual e^2 / Var(e) of each measured value, in a flat array.

    Each residual is against its own step's estimate. Its variance is H P H' plus those of the
    linearisation error, the drift, the sensor's noise with its outliers, the shared noise and any
    NLOS excess range. The mean is about 1 if the model is right.
    """
    segment = Segment.of(steps)
    catalogue = segment.network.catalogue
    measurements = Measurements([segment], is_joined=False)
    sensors = measurements.sensors
    linearised = measurements.linearised(segment.guess, segment.guess_covariances, {}, [])
    errors = linearised.errors
    state_size = segment.guess.shape[1]
    jacobians = linearised.jacobians[..., state_size:]  # in the state of the reading's own step
    if catalogue.speed:  # Arrivals share an unknown emission time, so remove each step's mean.
        for step in np.unique(measurements.steps):
            in_step = measurements.steps == step
            errors[in_step] = catalogue.without_emission_time(
                errors[in_step], sensors[in_step], axis=0
            )
            jacobians[in_step] = catalogue.without_emission_time(
                jacobians[in_step], sensors[in_step], axis=0
            )

    covariances = segment.guess_covariances[measurements.steps]
    state_variances = ((jacobians @ covariances) * jacobians).sum(axis=2)  # (k, m)
    noise_variances = np.einsum("kii->ki", linearised.noise)
    variances = state_variances + linearised.misfits + linearised.drifts
    variances += noise_variances * catalogue.shapes.tail_gains[sensors, None]
    variances += segment.network.shared_variances[sensors]
    excess_means, excess_variances = catalogue.shapes.skew_moments(
        sensors, linearised.excess_ranges
    )
    errors[:, 0] -= excess_means
    variances[:, 0] += excess_variances
    return (errors**2 / variances)[catalogue.used[sensors]]
