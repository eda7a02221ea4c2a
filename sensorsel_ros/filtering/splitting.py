"""Split beliefs until every sensor is nearly linear over each component that matters.

This is the adaptive part of the Gaussian sum filter. A component's nonlinearity is the variance of
the linearisation error (the misfit of `linearisation.py`) over that of the sensor's noise, for its
worst value. Shapes are as in `bank.py`, with k readings for each belief.
"""

from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, subtract_mean, transpose
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.linearisation import Regression, regress, unit_points
from sensorsel_ros.filtering.mixture import PIECES_PER_SPLIT, Mixture, split
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.model.network import Network

MAX_NONLINEARITY = 0.02
"""A sensor counts as linear where the misfit has at most this share of its noise's variance.

The share is small because a misfit repeats from step to step, whereas noise averages out.
"""

_ERROR_MAP_TOLERANCE = 5.0
"""The factor on that share for a sensor with an error map, whose finest detail is mostly noise."""

_MAX_ROUNDS = 60  # Each halves one axis, so 3 axes can each be narrowed by 2^20, about a million.
_MIN_SPLIT_WEIGHT = 1e-3  # A lighter component hardly moves the estimate, and is not split.
_MIN_KEPT_WEIGHT = 1e-8  # What about two outliers in one step leave. A lighter one is pruned.


class Linearised(NamedTuple):
    """T beliefs in K components, with the sensors linearised over each component."""

    mixture: Mixture
    owners: Owners
    batch: Batch  # each component's readings, (K, k, ...), or (k, ...) for a lone belief
    regression: Regression
    noise: Array  # (K, k, m, m), the sensors' own
    nonlinearities: Array  # (K,)

    def of_beliefs(self, beliefs: Array) -> "Linearised":
        """Return the part for some beliefs, whose indices are given in rising order."""
        if len(beliefs) == len(self.owners):
            return self
        members = self.owners.members(beliefs)
        return Linearised(
            self.mixture[members],
            Owners(self.owners.counts[beliefs]),
            self.batch.mapped(lambda array: array[members]),
            Regression(*(array[members] for array in self.regression)),
            self.noise[members],
            self.nonlinearities[members],
        )


def split_until_linear(
    network: Network,
    mixture: Mixture,
    owners: Owners,
    batch: Batch,
    nis_limit: float,
    max_components: Array,
) -> Linearised:
    """Split T beliefs into at most `max_components`, (T,), given their readings (T, k).

    Each round splits the components whose weight times nonlinearity is largest. It ranks them by an
    approximate posterior weight, so the detail goes where the readings point, and components that
    they rule out are pruned. The weights that are returned are still the prior's.
    """
    current = _linearise(network, mixture, owners, batch)
    for _ in range(_MAX_ROUNDS):
        if current.nonlinearities.max() <= MAX_NONLINEARITY:
            break
        weights = _approximate_posterior_weights(network, current, nis_limit)
        is_kept, to_split = _choose_splits(current, weights, max_components)
        if not len(to_split):
            break

        # Only the new pieces need to be linearised.
        pieces = split(current.mixture[to_split], _split_directions(network, current, to_split))
        parents = to_split.repeat(PIECES_PER_SPLIT)
        piece_batch = batch.mapped(lambda array: current.owners.each(array, parents))  # noqa: B023
        piece_regression = regress(network, pieces, piece_batch.sensors, piece_batch.back)

        # Append the pieces to the old components. `order` picks those that stay, sorted by belief.
        belief_indices = np.concatenate([current.owners.index, current.owners.index[parents]])
        staying = np.flatnonzero(np.append(is_kept, np.ones(len(parents), dtype=bool)))
        order = staying[np.argsort(belief_indices[staying], kind="stable")]
        old_and_new = zip(current.regression, piece_regression, strict=True)
        regression = Regression(*(np.concatenate(arrays)[order] for arrays in old_and_new))
        mixture = Mixture.joined([current.mixture, pieces])[order]
        owners = Owners(np.bincount(belief_indices[order]))
        mixture = Mixture(owners.normalised(mixture.weights), mixture.means, mixture.covariances)
        current = _linearise(network, mixture, owners, batch, regression)
    return current


def _linearise(
    network: Network,
    mixture: Mixture,
    owners: Owners,
    batch: Batch,
    regression: Regression | None = None,
) -> Linearised:
    """Measure each component's nonlinearity. The `regression` is computed unless it is given."""
    batch = batch.mapped(owners.each)
    regression = regression or regress(network, mixture, batch.sensors, batch.back)
    noise = batch.own_noise(network, regression.distances, regression.points)
    is_mapped = network.catalogue.is_mapped[batch.sensors, None]
    tolerances = np.where(is_mapped, _ERROR_MAP_TOLERANCE, 1.0)
    ratios = regression.misfit_variances / (tolerances * noise.diagonal(0, -2, -1))  # (K, k, m)
    return Linearised(mixture, owners, batch, regression, noise, ratios.max(axis=(1, 2)))


def _choose_splits(
    linearised: Linearised, weights: Array, max_components: Array
) -> tuple[Array, Array]:
    """Return which components stay as they are, (K,), and the indices of those to split.

    The others are pruned. `weights`, (K,), are the approximate posterior ones.
    """
    owners = linearised.owners
    added_per_split = PIECES_PER_SPLIT - 1
    is_kept = weights > _MIN_KEPT_WEIGHT
    needs_split = (linearised.nonlinearities > MAX_NONLINEARITY) & (weights > _MIN_SPLIT_WEIGHT)
    priorities = weights * linearised.nonlinearities

    # A belief may lack room for its splits while its mean misfit still exceeds the noise. Then its
    # lightest components are pruned too, as long as their total weight hardly matters.
    lacks_room = owners.total(is_kept + added_per_split * needs_split) > max_components  # (T,)
    misfit_exceeds_noise = owners.total(priorities) > 1
    for belief in np.flatnonzero(lacks_room & misfit_exceeds_noise):
        members = np.flatnonzero(owners.index == belief)
        lightest_first = members[np.argsort(weights[members])]
        is_pruned = weights[lightest_first].cumsum() < _MIN_SPLIT_WEIGHT
        is_kept[lightest_first[is_pruned]] = False

    room = np.maximum(max_components - owners.total(is_kept.astype(int)), 0)  # (T,)
    to_split = owners.best(priorities * needs_split, room // added_per_split)
    # A belief that is not split is not pruned either, just as if it were filtered alone.
    is_unsplit = np.bincount(owners.index[to_split], minlength=len(owners)) == 0  # (T,)
    is_kept |= owners.each(is_unsplit)
    is_kept[to_split] = False
    return is_kept, to_split


def _approximate_posterior_weights(
    network: Network, linearised: Linearised, nis_limit: float
) -> Array:
    """Return the components' posterior weights, (K,), as if all innovations were independent.

    Each innovation e is taken as Gaussian, with a variance S that covers every kind of error. Its
    cost, -2 log likelihood = e^2 / S + log S, is capped at an outlier's, as in `scalar_update.py`.
    """
    mixture = linearised.mixture
    owners = linearised.owners
    batch = linearised.batch
    regression = linearised.regression
    catalogue = network.catalogue
    sensors = batch.sensors
    size = network.motion.size

    innovations = catalogue.wrap(batch.measured - regression.values, sensors)  # (K, k, m)
    jacobians = regression.jacobians
    if catalogue.speed:  # Times of arrival share an unknown offset, which their mean takes out.
        is_timed = (catalogue.is_timed[sensors] & batch.is_real)[..., None]
        innovations = subtract_mean(innovations, is_timed, 1)
        jacobians = subtract_mean(jacobians, is_timed[..., None], 1)

    target_covariances = mixture.covariances[:, None, :size, :size]
    variances = np.abs(((jacobians @ target_covariances) * jacobians).sum(axis=3))  # diag(H P H')
    drift_variances = catalogue.drift_variance[sensors] * regression.loadings**2
    variances += regression.misfit_variances + drift_variances
    white_variances = linearised.noise.diagonal(0, -2, -1)
    variances += catalogue.shapes.widest(
        sensors, white_variances, regression.excess_ranges, innovations
    )
    variances += network.shared_variances[sensors]

    # An outlier's cost depends on the innovation's variance under the whole belief.
    belief_innovations = owners.each(owners.mean(mixture.weights, innovations))
    second_moments = variances + (innovations - belief_innovations) ** 2
    belief_variances = owners.each(owners.mean(mixture.weights, second_moments))
    outlier_costs = nis_limit + np.log(belief_variances)

    value_costs = np.minimum(innovations**2 / variances + np.log(variances), outlier_costs)
    costs = (value_costs * batch.is_real[..., None]).sum(axis=(1, 2))
    return owners.from_logs(np.log(mixture.weights) - 0.5 * costs)


def _split_directions(network: Network, linearised: Linearised, to_split: Array) -> Array:
    """Return Cov(x, u), (C, d), for the direction u in which each of C components is least linear.

    In the whitened position, a value's Hessian is B = sum of w_p misfit_p u_p u_p', (dims, dims);
    see `linearisation.py`. u is the leading eigenvector of the sum of B B / noise over the values.
    """
    weights, points = unit_points(network.motion.dims)
    deviations = np.sqrt(linearised.noise.diagonal(0, -2, -1))
    scales = (linearised.batch.is_real[..., None] / deviations)[to_split]  # 0 for padding
    misfits = linearised.regression.misfits[to_split] * scales[:, None]
    misfits = misfits.reshape(len(to_split), len(weights), -1)  # (C, P, k m)
    hessians = np.einsum("cpv,pi,pj->cvij", misfits, points, points * weights[:, None])
    _, eigenvectors = np.linalg.eigh((hessians @ hessians).sum(axis=1))
    directions = eigenvectors[..., -1:]  # (C, dims, 1)

    # u = direction' W (position - mean), so Cov(x, u) = Cov(x, position) W' direction.
    cross_covariances = linearised.mixture.covariances[to_split][..., list(network.motion.position)]
    whiteners = linearised.regression.whiteners[to_split]
    return (cross_covariances @ transpose(whiteners) @ directions)[..., 0]
