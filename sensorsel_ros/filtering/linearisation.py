"""Statistical linearisation: the line that fits a sensor best over a whole Gaussian.

A component's position is mean + S u, with u ~ N(0, I) in `dims` dimensions. The sensor is evaluated
at P = 3^dims Gauss-Hermite points u_p, with weights w_p, which is exact up to the fifth degree:

    value = sum of w_p h(u_p),    slope = sum of w_p h(u_p) u_p',    misfit_p = h(u_p) - line(u_p).

The misfit's variance is what the line cannot tell, and counts as noise.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.mixture import Mixture, principal_roots
from sensorsel_ros.model.network import Network

_UNEVEN = 1 + np.diag([0, 1e-6, 2e-6])  # or rounding error would choose a round belief's axes


@cache
def unit_points(dims: int) -> tuple[Array, Array]:
    """Return the weights (P,) and the points (P, dims). The first point is the centre."""
    weights = np.prod(list(product([2 / 3, 1 / 6, 1 / 6], repeat=dims)), axis=1)
    return weights, np.array(list(product([0.0, 3**0.5, -(3**0.5)], repeat=dims)))


class Regression(NamedTuple):
    """k sensors of m values, fitted over each of K components."""

    values: Array  # (K, k, m)
    jacobians: Array  # (K, k, m, n), in the target's state
    misfits: Array  # (K, P, k, m)
    misfit_variances: Array  # (K, k, m)
    distances: Array  # (K, k), their means
    points: Array  # (K, 1, 3), where each is
    loadings: Array  # (K, k, m), of the drift
    excess_ranges: Array  # (K, k)
    whiteners: Array  # (K, dims, dims), S^-1

    def hessians(self) -> Array:
        """Return the values' mean second derivatives in the position, (K, k, m, dims, dims).

        In the unit normal u they are the sum of w_p misfit_p u_p u_p'.
        """
        weights, points = unit_points(self.whiteners.shape[-1])
        outer = weights[:, None, None] * points[:, :, None] * points[:, None]  # (P, dims, dims)
        in_units = np.tensordot(self.misfits, outer, (1, 0))
        whiteners = self.whiteners[:, None, None]
        return transpose(whiteners) @ in_units @ whiteners


def position_shifts(network: Network, mixture: Mixture) -> tuple[Array, Array]:
    """Return how each point moves the target's state, (K, P, n), and S^-1."""
    motion = network.motion
    covariances = mixture.marginal(motion.position).covariances
    roots, whiteners = principal_roots(covariances * _UNEVEN[: motion.dims, : motion.dims])
    shifts = unit_points(motion.dims)[1] @ transpose(roots)
    return shifts @ motion.position_matrix[: motion.dims], whiteners


def regress(network: Network, mixture: Mixture, sensors: Array, back: Array | None) -> Regression:
    """Fit sensors (k,), or each component's own (K, k), over each component.

    `back`, (..., k, n, n), moves a state to a reading's time.
    """
    motion, catalogue = network.motion, network.catalogue
    weights, points = unit_points(motion.dims)
    shifts, whiteners = position_shifts(network, mixture)
    centres = mixture.means[:, None, : motion.size]
    if back is not None:
        centres = (back @ centres[..., None])[..., 0]
    values, distances = network.expect(centres + shifts.swapaxes(0, 1)[:, :, None], sensors)
    shape = values.shape[1:]
    flat = catalogue.wrap(values - values[0], sensors).reshape(len(weights), -1)  # (P, K k m)
    mean, slopes = weights @ flat, (points.T * weights) @ flat
    misfits = flat - mean - points @ slopes
    slopes = slopes.T.reshape(len(mixture), -1, motion.dims)
    jacobians = (slopes @ whiteners @ motion.position_matrix[: motion.dims]).reshape(*shape, -1)
    if (linear := catalogue.linear[sensors]).any():  # These may see more than the position.
        exact = network.observe(np.zeros(motion.size), sensors[linear]).jacobians
        jacobians[..., linear, :, :], misfits.reshape(values.shape)[..., linear, :] = exact, 0.0
    distances = (weights @ distances.reshape(len(weights), -1)).reshape(shape[:2])
    places = motion.point(mixture.means[:, None])
    return Regression(
        values=values[0] + mean.reshape(shape),
        jacobians=jacobians if back is None else jacobians @ back,
        misfits=misfits.reshape(values.shape).swapaxes(0, 1),
        misfit_variances=(weights @ misfits**2).reshape(shape),
        distances=distances,
        points=places,
        loadings=network.drift_loadings(sensors, places) + np.zeros(shape),
        excess_ranges=network.excess_ranges(sensors, distances, places),
        whiteners=whiteners,
    )
