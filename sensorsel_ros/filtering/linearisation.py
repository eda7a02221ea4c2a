"""Statistical linearisation: the linear regression of a sensor's values over a whole Gaussian.

A component's position is mean + S u, with u ~ N(0, I) in `dims` dimensions. The sensor is evaluated
at P = 3^dims Gauss-Hermite points u_p, with weights w_p, which is exact up to the fifth degree:

    value = sum of w_p h(u_p),    slope = sum of w_p h(u_p) u_p',
    misfit_p = h(u_p) - value - slope u_p.

The misfit is the linearisation error. The filter adds its variance to the noise.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.mixture import Mixture, principal_roots
from sensorsel_ros.model.network import Network

_TIE_BREAKER = 1 + np.diag([0, 1e-6, 2e-6])
"""Factors on a covariance. Without them, rounding error would choose a round belief's axes."""


@cache
def unit_points(dims: int) -> tuple[Array, Array]:
    """Return the Gauss-Hermite weights (P,) and points (P, dims). The first point is the centre."""
    weights = np.prod(list(product([2 / 3, 1 / 6, 1 / 6], repeat=dims)), axis=1)
    return weights, np.array(list(product([0.0, 3**0.5, -(3**0.5)], repeat=dims)))


class Regression(NamedTuple):
    """k sensors of m values, fitted over each of K components."""

    values: Array  # (K, k, m)
    jacobians: Array  # (K, k, m, n), in the target's state
    misfits: Array  # (K, P, k, m)
    misfit_variances: Array  # (K, k, m)
    distances: Array  # (K, k), the mean distance from each sensor
    points: Array  # (K, 1, 3), each component's x, y and z
    loadings: Array  # (K, k, m), the values' slopes in their drift
    excess_ranges: Array  # (K, k), the mean excess range of a blocked path
    whiteners: Array  # (K, dims, dims), S^-1

    def hessians(self) -> Array:
        """Return the values' mean second derivatives in the position, (K, k, m, dims, dims).

        In the standard normal u they are the sum of w_p misfit_p u_p u_p'.
        """
        weights, points = unit_points(self.whiteners.shape[-1])
        outer = weights[:, None, None] * points[:, :, None] * points[:, None]  # (P, dims, dims)
        whitened_hessians = np.tensordot(self.misfits, outer, (1, 0))
        whiteners = self.whiteners[:, None, None]
        return transpose(whiteners) @ whitened_hessians @ whiteners


def position_shifts(network: Network, mixture: Mixture) -> tuple[Array, Array]:
    """Return the points' offsets from each mean, (K, P, n), and S^-1, (K, dims, dims)."""
    motion = network.motion
    covariances = mixture.marginal(motion.position).covariances
    roots, whiteners = principal_roots(covariances * _TIE_BREAKER[: motion.dims, : motion.dims])
    shifts = unit_points(motion.dims)[1] @ transpose(roots)
    return shifts @ motion.position_matrix[: motion.dims], whiteners


def regress(network: Network, mixture: Mixture, sensors: Array, back: Array | None) -> Regression:
    """Linearise sensors (k,), or each component's own (K, k), over each component.

    `back`, (..., k, n, n), is the transition from the state to each reading's time.
    """
    motion = network.motion
    catalogue = network.catalogue
    weights, points = unit_points(motion.dims)
    shifts, whiteners = position_shifts(network, mixture)
    centres = mixture.means[:, None, : motion.size]
    if back is not None:
        centres = (back @ centres[..., None])[..., 0]
    states = centres + shifts.swapaxes(0, 1)[:, :, None]  # (P, K, k or 1, n)
    values, distances = network.expect(states, sensors)
    shape = values.shape[1:]  # (K, k, m)

    # Regress the differences from the centre's values, so that angles can be wrapped.
    differences = catalogue.wrap(values - values[0], sensors).reshape(len(weights), -1)
    mean_differences = weights @ differences  # (K k m,)
    slopes = (points.T * weights) @ differences  # in u, (dims, K k m)
    misfits = differences - mean_differences - points @ slopes  # (P, K k m)
    slopes = slopes.T.reshape(len(mixture), -1, motion.dims)
    jacobians = (slopes @ whiteners @ motion.position_matrix[: motion.dims]).reshape(*shape, -1)

    # A linear sensor may measure more than the position, so it gets its exact Jacobian.
    is_linear = catalogue.linear[sensors]
    if is_linear.any():
        exact = network.observe(np.zeros(motion.size), sensors[is_linear])
        jacobians[..., is_linear, :, :] = exact.jacobians
        misfits.reshape(values.shape)[..., is_linear, :] = 0.0

    distances = (weights @ distances.reshape(len(weights), -1)).reshape(shape[:2])
    mean_points = motion.point(mixture.means[:, None])
    return Regression(
        values=values[0] + mean_differences.reshape(shape),
        jacobians=jacobians if back is None else jacobians @ back,
        misfits=misfits.reshape(values.shape).swapaxes(0, 1),
        misfit_variances=(weights @ misfits**2).reshape(shape),
        distances=distances,
        points=mean_points,
        loadings=network.drift_loadings(sensors, mean_points) + np.zeros(shape),
        excess_ranges=network.excess_ranges(sensors, distances, mean_points),
        whiteners=whiteners,
    )
