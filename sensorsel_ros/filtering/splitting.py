"""Split beliefs until every sensor is nearly linear over each piece that matters."""

from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, less_their_mean, transpose
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.linearisation import Regression, regress, unit_points
from sensorsel_ros.filtering.mixture import PIECES, Mixture, split
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.model.network import Network

MAX_NONLINEARITY = 0.02
"""A sensor is linear enough where the line's misfit has less than this share of its noise.

The share is small because a misfit repeats from step to step, where noise averages out.
"""

_LOOSER_IF_MAPPED = 5.0  # A map is rough at every scale, and its finest wrinkles are mostly chance.

_ROUNDS = 60  # Each halves one axis, so a prior a million times too wide is still narrowed down.
_WORTH_SPLITTING = 1e-3  # of the weight; less cannot move the estimate
_NEGLIGIBLE = 1e-8  # of the weight, or about two outliers in one step


class Fitted(NamedTuple):
    """T beliefs in K components, and their sensors' lines over each."""

    mixture: Mixture
    owners: Owners
    batch: Batch  # each component's readings
    fit: Regression
    noise: Array  # (K, k, m, m), the sensors' own
    nonlinearities: Array  # (K,), the worst misfit, as a share of the noise's variance

    def of_beliefs(self, beliefs: Array) -> "Fitted":
        """Return that of some beliefs, which are given in rising order."""
        if len(beliefs) == len(self.owners):
            return self
        chosen = self.owners.members(beliefs)
        owners = Owners(self.owners.counts[beliefs])
        batch = self.batch.mapped(lambda part: part[chosen])
        fit = Regression(*(part[chosen] for part in self.fit))
        return Fitted(
            self.mixture[chosen],
            owners,
            batch,
            fit,
            self.noise[chosen],
            self.nonlinearities[chosen],
        )


def refine(
    network: Network, mixture: Mixture, owners: Owners, batch: Batch, limit: float, most: Array
) -> Fitted:
    """Return the beliefs in at most `most` components, (T,), given their readings (T, k).

    Each round splits where weight times misfit is largest. The weight is a rough posterior one,
    so the pieces go where the readings point, and those that they rule out make room.
    """
    now = _fitted(network, mixture, owners, batch)
    for _ in range(_ROUNDS):
        if now.nonlinearities.max() <= MAX_NONLINEARITY:
            break
        keep, chosen = _kept_and_split(now, _rough_weights(network, now, limit), most)
        if not len(chosen):
            break
        pieces = split(now.mixture[chosen], _most_bent(network, now, chosen))
        parents = chosen.repeat(PIECES)
        own = batch.mapped(lambda part: now.owners.each(part, parents))  # noqa: B023
        fit = regress(network, pieces, own.sensors, own.back)
        # Each belief's kept components come first, and then its pieces.
        index = np.concatenate([now.owners.index, now.owners.index[parents]])
        order = np.flatnonzero(np.append(keep, np.ones(len(parents), dtype=bool)))
        order = order[np.argsort(index[order], kind="stable")]
        fit = Regression(*(np.concatenate(pair)[order] for pair in zip(now.fit, fit, strict=True)))
        mixture = Mixture.joined([now.mixture, pieces])[order]
        owners = Owners(np.bincount(index[order]))
        mixture = Mixture(owners.normalised(mixture.weights), mixture.means, mixture.covariances)
        now = _fitted(network, mixture, owners, batch, fit)
    return now


def _fitted(
    network: Network, mixture: Mixture, owners: Owners, batch: Batch, fit: Regression | None = None
) -> Fitted:
    batch = batch.mapped(owners.each)
    fit = fit or regress(network, mixture, batch.sensors, batch.back)
    noise = batch.own_noise(network, fit.distances, fit.points)
    leeway = np.where(network.catalogue.is_mapped[batch.sensors, None], _LOOSER_IF_MAPPED, 1.0)
    nonlinearities = (fit.misfit_variances / (leeway * noise.diagonal(0, -2, -1))).max(axis=(1, 2))
    return Fitted(mixture, owners, batch, fit, noise, nonlinearities)


def _kept_and_split(now: Fitted, weights: Array, most: Array) -> tuple[Array, Array]:
    """Return which components stay as they are, (K,), and the places of those to split."""
    owners, keep = now.owners, weights > _NEGLIGIBLE
    is_wanted = (now.nonlinearities > MAX_NONLINEARITY) & (weights > _WORTH_SPLITTING)
    is_crowded = owners.total(keep + (PIECES - 1) * is_wanted) > most
    for owner in np.flatnonzero(is_crowded & (owners.total(weights * now.nonlinearities) > 1)):
        # The lines still err by more than the noise, so light pieces must give way.
        own = np.flatnonzero(owners.index == owner)
        order = own[np.argsort(weights[own])]
        keep[order[weights[order].cumsum() < _WORTH_SPLITTING]] = False
    room = np.maximum(most - owners.total(keep.astype(int)), 0) // (PIECES - 1)
    chosen = owners.best(weights * now.nonlinearities * is_wanted, room)
    keep |= owners.each(np.bincount(owners.index[chosen], minlength=len(owners)) == 0)
    keep[chosen] = False
    return keep, chosen


def _rough_weights(network: Network, now: Fitted, limit: float) -> Array:
    """Return posterior weights (K,) as if the values were independent, and their errors white."""
    mixture, owners, batch, fit = now[:4]
    catalogue, sensors, size = network.catalogue, batch.sensors, network.motion.size
    errors, jacobians = catalogue.wrap(batch.measured - fit.values, sensors), fit.jacobians
    if catalogue.speed:
        is_timed = (catalogue.is_timed[sensors] & batch.is_real)[..., None]
        errors = less_their_mean(errors, is_timed, 1)
        jacobians = less_their_mean(jacobians, is_timed[..., None], 1)
    target = mixture.covariances[:, None, :size, :size]
    variances = np.abs(((jacobians @ target) * jacobians).sum(axis=3))
    variances += fit.misfit_variances + catalogue.drift_variance[sensors] * fit.loadings**2
    variances += catalogue.shapes.widest(
        sensors, now.noise.diagonal(0, -2, -1), fit.excess_ranges, errors
    )
    variances += network.shared_variances[sensors]
    mean = owners.each(owners.mean(mixture.weights, errors))
    spread = owners.each(owners.mean(mixture.weights, variances + (errors - mean) ** 2))
    costs = np.minimum(errors**2 / variances + np.log(variances), limit + np.log(spread))
    costs = (costs * batch.is_real[..., None]).sum(axis=(1, 2))
    return owners.from_logs(np.log(mixture.weights) - 0.5 * costs)


def _most_bent(network: Network, now: Fitted, chosen: Array) -> Array:
    """Return Cov(x, u), (C, d), for the unit normal u of each position that bends sensors most.

    A value's curvature in the unit normals is B = sum of w_p misfit_p u_p u_p', (dims, dims), and
    u is the leading eigenvector of the sum of B B / noise.
    """
    weights, points = unit_points(network.motion.dims)
    scales = (now.batch.is_real[..., None] / np.sqrt(now.noise.diagonal(0, -2, -1)))[chosen]
    misfits = (now.fit.misfits[chosen] * scales[:, None]).reshape(len(chosen), len(weights), -1)
    curvatures = np.einsum("cpv,pi,pj->cvij", misfits, points, points * weights[:, None])
    direction = np.linalg.eigh((curvatures @ curvatures).sum(axis=1))[1][..., -1:]
    with_position = now.mixture.covariances[chosen][..., list(network.motion.position)]
    return (with_position @ transpose(now.fit.whiteners[chosen]) @ direction)[..., 0]
