"""The one state to report of a belief that may have several modes, and its error."""

import numpy as np

from sensorsel_ros.common.arrays import Array, symmetric
from sensorsel_ros.filtering.mixture import Mixture, principal_roots, squared_distances
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.model.network import Network

_EMPTY = 16.0  # squared Mahalanobis distance: four deviations from a component is outside it
_LIGHT = 0.01  # of the weight; less does not make a place possible


def point_estimates(network: Network, components: Mixture, owners: Owners) -> tuple[Array, Array]:
    """Return each of T beliefs' state to report, (T, d), and its mean squared error, (T, d, d).

    That is the mean, unless the target cannot be there, as midway between mirror images. Then it
    is the heaviest mode, and the error covers the other modes too.
    """
    position = network.motion.position
    weights = components.weights
    means = owners.mean(weights, components.means)
    apart = components.means - owners.each(means)
    spreads = components.covariances + apart[:, :, None] * apart[:, None]
    covariances = symmetric(owners.mean(weights, spreads))

    whiteners = principal_roots(components.marginal(position).covariances)[1]
    whitened = (whiteners * apart.take(position, 1)[:, None]).sum(axis=2)
    holds_the_mean = (whitened**2).sum(axis=1) < _EMPTY
    for row in np.flatnonzero(owners.total(weights * holds_the_mean) <= _LIGHT).tolist():
        centre = _heaviest_mode(network, components[owners.slices[row]])
        covariances[row] += np.outer(means[row] - centre, means[row] - centre)
        means[row] = centre
    return means, covariances


def _heaviest_mode(network: Network, belief: Mixture) -> Array:
    """Return its mean, (d,)."""
    places = belief.marginal(network.motion.position)
    is_near = squared_distances(places, places.means) < _EMPTY
    modes = (is_near & is_near.T) * belief.weights  # a row for the mode around each component
    mode = modes[modes.sum(axis=1).argmax()]
    return np.asarray(mode @ belief.means / mode.sum())
