"""The generalized information filter, in square-root form on the active rows.

The paper writes P+ = (P^-1 + H~' R~^+ H~)^-1 with the rows of sleeping sensors set to zero. The
pseudo-inverse ignores those rows, so leaving them out is the same and costs nothing per sleeping
sensor. With P = S S' and whitened rows A = R^(-1/2) H S, one QR factorisation of [A; I] gives
T'T = I + A'A and P+ = (S T^-1)(S T^-1)'. Nothing is subtracted, so P+ stays positive.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from sensorsel_ros.common.arrays import Array, identity, psd_root
from sensorsel_ros.common.errors import InputError


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian estimate: `mean` (n,) and `covariance` (n, n)."""

    mean: Array
    covariance: Array


def predict(belief: Belief, transition: Array, process_noise: Array) -> Belief:
    """Move a belief one step on: x = F x and P = F P F' + Q."""
    covariance = transition.dot(belief.covariance).dot(transition.T) + process_noise
    return Belief(transition.dot(belief.mean), covariance)


def update(belief: Belief, measurement_matrix: Array, noise: Array, measurement: Array) -> Belief:
    """Fuse z = H x + v, given H (m, n), Cov(v) (m, m) and z (m,) of the active sensors."""
    if not len(measurement):
        return belief
    factor, failed = lapack.dpotrf(noise, lower=1, clean=0)
    if failed:
        raise InputError("noise is not positive definite; give a covariance matrix")
    root = covariance_root(belief.covariance)
    rows = np.empty((len(measurement), root.shape[1] + 1), order="F")
    rows[:, :-1] = measurement_matrix.dot(root)
    rows[:, -1] = measurement - measurement_matrix.dot(belief.mean)
    shift, spread, _ = absorb(lapack.dtrtrs(factor, rows, lower=1, overwrite_b=1)[0])
    spread = root.dot(spread)
    return Belief(belief.mean + root.dot(shift), spread.dot(spread.T))


def covariance_root(covariance: Array) -> Array:
    """Return S with S S' = covariance, which may be singular."""
    root, failed = lapack.dpotrf(covariance, lower=1)
    return psd_root(covariance) if failed else root


def absorb(rows: Array) -> tuple[Array, Array, float]:
    """Condition u ~ N(0, I) on b = A u + unit noise, given rows [A, b] of shape (m, d + 1).

    Returns the mean of u, a root of its covariance, and b' (A A' + I)^-1 b.
    """
    count = len(rows)
    size = rows.shape[1] - 1
    if not size:  # The state is certain, and LAPACK refuses an empty matrix.
        return np.zeros(0), np.zeros((0, 0)), float((rows**2).sum())
    stacked = np.zeros((count + size, size + 1), order="F")
    stacked[:count] = rows
    stacked[count:, :size] = identity(size)
    packed = lapack.dgeqrf(stacked, overwrite_a=1)[0]
    spread = lapack.dtrtrs(packed[:size, :size], identity(size))[0]
    return spread.dot(packed[:size, size]), spread, packed[size, size] ** 2
