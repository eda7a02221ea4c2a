"""Split a belief until every sensor is nearly linear over each piece that matters."""

from dataclasses import fields
from typing import TypeVar

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.linearisation import Regression, regress, unit_points
from sensorsel_ros.filtering.mixture import PIECES, Mixture, split
from sensorsel_ros.model.network import Network

STRAIGHT = 0.02
"""A sensor is linear enough where the line's misfit has less than this share of its noise.

The share is small because a misfit repeats from step to step, where noise averages out.
"""

_LOOSER_IF_MAPPED = 5.0  # A map is rough at every scale, and its finest wrinkles are mostly chance.

_Parts = TypeVar("_Parts", Mixture, Regression)

_ROUNDS = 60  # Each halves one axis, so a prior a million times too wide is still narrowed down.
_WORTH_SPLITTING = 1e-3  # of the weight; less cannot move the estimate
_NEGLIGIBLE = 1e-8  # of the weight, or about two outliers in one step


def refine(
    network: Network, mixture: Mixture, batch: Batch, limit: float, most: int
) -> tuple[Mixture, Regression]:
    """Return the belief in at most `most` components, and the sensors' lines over each.

    Each round splits where weight times misfit is largest. The weight is a rough posterior one,
    so the pieces go where the readings point, and those that they rule out make room.
    """
    fit = regress(network, mixture, batch.sensors, batch.back)
    for _ in range(_ROUNDS):
        noise = np.diagonal(batch.own_noise(network, fit.distances, fit.points), axis1=-2, axis2=-1)
        bend = bends(network, batch, fit, noise)
        if bend.max() <= STRAIGHT:
            break
        weights = _rough_weights(network, mixture, batch, fit, noise, limit)
        keep = weights > _NEGLIGIBLE
        wanted = np.flatnonzero((bend > STRAIGHT) & (weights > _WORTH_SPLITTING))
        if weights @ bend > 1 and keep.sum() + (PIECES - 1) * len(wanted) > most:
            # The lines still err by more than the noise, so light pieces must give way.
            order = np.argsort(weights)
            keep[order[weights[order].cumsum() < _WORTH_SPLITTING]] = False
        room = max(most - int(keep.sum()), 0) // (PIECES - 1)
        chosen = wanted[np.argsort(-(weights * bend)[wanted], kind="stable")[:room]]
        if not len(chosen):
            break
        keep[chosen] = False
        parents = Mixture(*(part[chosen] for part in vars(mixture).values()))
        pieces = split(parents, _most_bent(network, parents, fit, chosen, noise[chosen]))
        fit = _joined(fit, keep, regress(network, pieces, batch.sensors, batch.back))
        mixture = _joined(mixture, keep, pieces).part(slice(None))
    return mixture, fit


def bends(network: Network, batch: Batch, fit: Regression, noise: Array) -> Array:
    """Return each component's worst misfit (K,), as a share of the noise's variances (K, k, m)."""
    leeway = np.where(network.catalogue.is_mapped[batch.sensors, None], _LOOSER_IF_MAPPED, 1.0)
    return (fit.misfit_variances / (leeway * noise)).max(axis=(1, 2))


def _joined(old: _Parts, keep: Array, new: _Parts) -> _Parts:
    """Return some of the old components, then the new ones."""
    names = [field.name for field in fields(old)]
    return type(old)(*(np.concatenate([getattr(old, n)[keep], getattr(new, n)]) for n in names))


def _rough_weights(
    network: Network, mixture: Mixture, batch: Batch, fit: Regression, noise: Array, limit: float
) -> Array:
    """Return posterior weights (K,) as if the values were independent, and their errors white."""
    catalogue, sensors, size = network.catalogue, batch.sensors, network.motion.size
    target = mixture.covariances[:, None, :size, :size]
    errors = catalogue.levelled(catalogue.wrap(batch.measured - fit.values, sensors), sensors)
    jacobians = catalogue.levelled(fit.jacobians, sensors, axis=1)
    variances = np.abs(((jacobians @ target) * jacobians).sum(axis=3))
    variances += fit.misfit_variances + catalogue.drift_variance[sensors] * fit.loadings**2
    variances += catalogue.shapes.widest(sensors, noise, fit.detours, errors)
    variances += network.shared_variances[sensors]
    mean = np.tensordot(mixture.weights, errors, 1)
    spread = np.tensordot(mixture.weights, variances + (errors - mean) ** 2, 1)
    costs = np.minimum(errors**2 / variances + np.log(variances), limit + np.log(spread))
    logs = np.log(mixture.weights) - 0.5 * costs.sum(axis=(1, 2))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _most_bent(
    network: Network, parents: Mixture, fit: Regression, chosen: Array, noise: Array
) -> Array:
    """Return Cov(x, u), (C, d), for the unit normal u of each position that bends sensors most.

    A value's curvature in the unit normals is B = sum of w_p misfit_p u_p u_p', (dims, dims), and
    u is the leading eigenvector of the sum of B B / noise.
    """
    weights, points = unit_points(network.motion.dims)
    misfits = (fit.misfits[chosen] / np.sqrt(noise)[:, None]).reshape(len(chosen), len(weights), -1)
    curvatures = np.einsum("cpv,pi,pj->cvij", misfits, points, points * weights[:, None])
    direction = np.linalg.eigh((curvatures @ curvatures).sum(axis=1))[1][..., -1:]
    with_position = parents.covariances[..., list(network.motion.position)]
    return (with_position @ transpose(fit.whiteners[chosen]) @ direction)[..., 0]
