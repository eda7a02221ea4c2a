"""Statistical linearisation: the line that fits a sensor best over a whole Gaussian.

A component's position is mean + S u, with u ~ N(0, I) in `dims` dimensions. The sensor is evaluated
at P = 3^dims Gauss-Hermite points u_p, with weights w_p, which is exact up to the fifth degree:

    value = sum of w_p h(u_p),    slope = sum of w_p h(u_p) u_p',    misfit_p = h(u_p) - line(u_p).

The misfit's variance is what the line cannot tell, and counts as noise.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.mixture import Mixture, principal_roots
from sensorsel_ros.model.network import Network


@cache
def unit_points(dims: int) -> tuple[Array, Array]:
    """Return the weights (P,) and the points (P, dims). The first point is the centre."""
    weights = np.prod(list(product([2 / 3, 1 / 6, 1 / 6], repeat=dims)), axis=1)
    return weights, np.array(list(product([0.0, 3**0.5, -(3**0.5)], repeat=dims)))


@dataclass(frozen=True, eq=False)
class Regression:
    """k sensors of m values, fitted over each of K components."""

    values: Array  # (K, k, m)
    jacobians: Array  # (K, k, m, n), in the target's state
    misfits: Array  # (K, P, k, m)
    misfit_variances: Array  # (K, k, m)
    distances: Array  # (K, k), their means
    points: Array  # (K, 1, 3), where each is
    loadings: Array  # (K, k, m), of the drift
    detours: Array  # (K, k)
    whiteners: Array  # (K, dims, dims), S^-1


def position_shifts(network: Network, mixture: Mixture) -> tuple[Array, Array]:
    """Return how each point moves the target's state, (K, P, n), and S^-1."""
    motion = network.motion
    roots, whiteners = principal_roots(mixture.marginal(motion.position).covariances)
    shifts = unit_points(motion.dims)[1] @ transpose(roots)
    return shifts @ motion.position_matrix[: motion.dims], whiteners


def regress(network: Network, mixture: Mixture, sensors: Array, back: Array | None) -> Regression:
    """Fit each sensor over each component. `back`, (k, n, n), moves a state to a reading's time."""
    motion, catalogue = network.motion, network.catalogue
    weights, points = unit_points(motion.dims)
    shifts, whiteners = position_shifts(network, mixture)
    centres = mixture.means[:, None, : motion.size]
    if back is not None:
        centres = (back @ centres[..., None])[..., 0]
    values, distances = network.expect(centres[:, None] + shifts[:, :, None], sensors)
    apart = catalogue.wrap(values - values[:, :1], sensors)
    flat = apart.reshape(len(mixture), len(weights), -1)  # (K, P, k m)
    mean, slopes = weights @ flat, (points.T * weights) @ flat
    misfits = (flat - mean[:, None] - points @ slopes).reshape(apart.shape)
    jacobians = transpose(slopes) @ whiteners @ motion.position_matrix[: motion.dims]
    jacobians = jacobians.reshape(*values[:, 0].shape, motion.size)
    if (linear := catalogue.linear[sensors]).any():  # These may see more than the position.
        jacobians[:, linear] = network.observe(np.zeros(motion.size), sensors[linear]).jacobians
        misfits[:, :, linear] = 0.0
    distances, places = weights @ distances, motion.point(mixture.means[:, None])
    return Regression(
        values=values[:, 0] + mean.reshape(values[:, 0].shape),
        jacobians=jacobians if back is None else jacobians @ back,
        misfits=misfits,
        misfit_variances=np.einsum("p,cpkm->ckm", weights, misfits**2),
        distances=distances,
        points=places,
        loadings=np.broadcast_to(network.drift_loadings(sensors, places), values[:, 0].shape),
        detours=network.detours(sensors, distances, places),
        whiteners=whiteners,
    )
