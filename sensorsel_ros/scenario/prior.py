"""The `prior` section: the Gaussian distribution of a target's initial state."""

import numpy as np
from scipy.linalg import block_diag

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.odometry import PRIOR_VARIANCES


def read_prior(entry: Entry, motion: Motion, area: Array | None) -> tuple[Array, Array]:
    """Return the mean (n,) and covariance (n, n). By default the target is anywhere in the area."""
    mean, covariance = _read_target_prior(entry, motion, area)
    if not motion.has_robot_states:
        return mean, covariance
    return motion.padded(mean), block_diag(covariance, *PRIOR_VARIANCES)


def _read_target_prior(entry: Entry, motion: Motion, area: Array | None) -> tuple[Array, Array]:
    """Return the prior over all states but a robot's, from the section or else from the area."""
    if entry or area is None:
        entry.allow("mean", "covariance")
        mean = entry["mean"].vector(motion.given_size)
        return mean, entry["covariance"].covariance(motion.given_size, definite=True)
    if motion.intensity is None or len(area) < motion.dims:
        raise entry.error(
            "is missing; area stands in for it only with a velocity model and a pair for every axis"
        )
    position = list(motion.position)
    mean = np.zeros(motion.given_size)
    variances = np.zeros(motion.given_size)
    widths = area[:, 1] - area[:, 0]
    mean[position] = area.mean(1)
    variances[position] = widths**2 / 12  # that of a uniform distribution
    variances[list(motion.velocity)] = _crossing_speed(motion, float(widths.max())) ** 2
    return mean, np.diag(variances)


def _crossing_speed(motion: Motion, width: float) -> float:
    """Return the velocity's standard deviation (m/s) once the model has spread over a width (m).

    Under white acceleration of intensity q, that takes the time t with q t^3 / 3 = width^2.
    """
    if not motion.intensity:
        return width / motion.dt  # The model says nothing, so allow any speed that stays inside.
    seconds = (3 * width**2 / motion.intensity) ** (1 / 3)
    return float(np.sqrt(motion.noises(np.array(seconds))[1, 1]))
