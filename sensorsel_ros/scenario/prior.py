"""The `prior` section: where the target starts."""

import numpy as np
from scipy.linalg import block_diag

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.odometry import PRIOR_VARIANCES


def read_prior(entry: Entry, motion: Motion, area: Array | None) -> tuple[Array, Array]:
    """Return the mean (n,) and covariance (n, n). By default it is anywhere in the area."""
    mean, covariance = _read_given(entry, motion, area)
    if not motion.has_robot_states:
        return mean, covariance
    return motion.padded(mean), block_diag(covariance, *PRIOR_VARIANCES)


def _read_given(entry: Entry, motion: Motion, area: Array | None) -> tuple[Array, Array]:
    if entry or area is None:
        entry.allow("mean", "covariance")
        mean = entry["mean"].vector(motion.given_size)
        return mean, entry["covariance"].covariance(motion.given_size, definite=True)
    if motion.intensity is None or len(area) < motion.dims:
        raise entry.error(
            "is missing; area stands in for it only with a velocity model and a pair for every axis"
        )
    mean, variances = np.zeros((2, motion.given_size))
    widths = area[:, 1] - area[:, 0]
    mean[list(motion.position)], variances[list(motion.position)] = area.mean(1), widths**2 / 12
    variances[list(motion.velocity)] = _usual_speed(motion, float(widths.max())) ** 2
    return mean, np.diag(variances)


def _usual_speed(motion: Motion, width: float) -> float:
    """Return the speed that the model builds up while it crosses a width: q t^3 / 3 = width^2."""
    if not motion.intensity:
        return width / motion.dt  # The model says nothing, so allow any speed that stays inside.
    seconds = (3 * width**2 / motion.intensity) ** (1 / 3)
    return float(np.sqrt(motion.noises(np.array(seconds))[1, 1]))
