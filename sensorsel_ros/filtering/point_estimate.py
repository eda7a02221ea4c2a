"""The state to report for a belief that may have several modes, and its mean squared error."""

import numpy as np

from sensorsel_ros.common.arrays import Array, symmetric
from sensorsel_ros.filtering.mixture import Mixture, principal_roots, squared_distances
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.model.network import Network

_SUPPORT_DISTANCE = 16.0  # squared Mahalanobis distance: a component covers 4 standard deviations
_MIN_SUPPORT_WEIGHT = 0.01  # The mean is reported if components of more weight than this cover it.


def point_estimates(network: Network, components: Mixture, owners: Owners) -> tuple[Array, Array]:
    """Return each of T beliefs' state to report, (T, d), and its mean squared error, (T, d, d).

    That is the mean, unless the target cannot be there, as midway between mirror images. Then it
    is the heaviest mode, and the error covers the other modes too.
    """
    position = network.motion.position
    weights = components.weights
    means = owners.mean(weights, components.means)
    offsets = components.means - owners.each(means)
    second_moments = components.covariances + offsets[:, :, None] * offsets[:, None]
    covariances = symmetric(owners.mean(weights, second_moments))

    _, whiteners = principal_roots(components.marginal(position).covariances)
    whitened = (whiteners * offsets.take(position, 1)[:, None]).sum(axis=2)
    covers_mean = (whitened**2).sum(axis=1) < _SUPPORT_DISTANCE  # (K,)
    support = owners.total(weights * covers_mean)  # (T,)
    for row in np.flatnonzero(support <= _MIN_SUPPORT_WEIGHT).tolist():
        mode = _heaviest_mode(network, components[owners.slices[row]])
        bias = means[row] - mode
        covariances[row] += np.outer(bias, bias)
        means[row] = mode
    return means, covariances


def _heaviest_mode(network: Network, belief: Mixture) -> Array:
    """Return the mean (d,) of the heaviest neighbourhood.

    A component's neighbourhood is those components that cover its position and that it covers too.
    """
    positions = belief.marginal(network.motion.position)
    covers = squared_distances(positions, positions.means) < _SUPPORT_DISTANCE
    neighbour_weights = (covers & covers.T) * belief.weights  # (K, K)
    weights = neighbour_weights[neighbour_weights.sum(axis=1).argmax()]
    return np.asarray(weights @ belief.means / weights.sum())
