"""Multiply a belief by a function of position, such as a floor plan or a silence's likelihood.

A component's x and y are mean + S u. The standard normal u is cut into a grid of P narrow pieces,
each piece is weighted by the function, and the component is moment-matched to the result.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.mixture import Mixture, principal_roots, unit_pieces
from sensorsel_ros.filtering.owners import Owners, all_of_one

_GRID_HALF_WIDTH = 3.15  # standard deviations; that covers over 99.8% of each axis


@cache
def _unit_grid(count: int, dims: int) -> tuple[Array, Array]:
    """Return the grid's weights (P,) and centres (P, dims).

    Each piece is uniform over its cell, and so has the variance spacing^2 / 12.
    """
    spacing = 2 * _GRID_HALF_WIDTH / count
    weights, centres = unit_pieces(count, spacing, spacing / np.sqrt(12))
    grid = np.array(list(product(range(count), repeat=dims)))
    return weights[grid].prod(axis=1), centres[grid]


class Pieces:
    """A mixture's K components, each in `count` pieces along each of the plane's axes."""

    def __init__(self, mixture: Mixture, position: Sequence[int], count: int) -> None:
        self._mixture = mixture
        plane = list(position[:2])
        self.weights, self._unit_centres = _unit_grid(count, len(plane))
        roots, whiteners = principal_roots(mixture.marginal(plane).covariances)
        # Cov(x, u), (K, d, 2)
        self._cross_covariances = mixture.covariances[..., plane] @ transpose(whiteners)

        offsets = self._unit_centres @ transpose(self._cross_covariances[:, list(position)])
        self.positions = mixture.means[:, None, position] + offsets
        """The pieces' centres, (K, P, dims)."""

        spacing = 2 * _GRID_HALF_WIDTH / count
        self.deviations = spacing * np.sqrt((roots**2).sum(axis=2) / 12)[:, None]
        """A piece's standard deviations along x and y, (K, 1, 2)."""

    def weighed(self, factors: Array, owners: Owners | None = None) -> Mixture:
        """Return the mixture times positive factors (K, P). Without `owners`, it is one belief.

        With C = Cov(x, u), the mean moves by C E u, and P by C (the change in Cov(u)) C'.
        """
        owners = owners or all_of_one(len(factors))
        mixture = self._mixture
        centres = self._unit_centres
        cross_covariances = self._cross_covariances

        posterior = self.weights * factors  # of the pieces, within each component
        likelihoods = posterior.sum(axis=1)
        posterior /= likelihoods[:, None]
        shift = (posterior @ centres)[..., None]  # E u, (K, 2, 1)
        second_moment_change = (centres.T * (posterior - self.weights)[:, None]) @ centres
        change = second_moment_change - shift @ transpose(shift)
        return Mixture(
            owners.normalised(mixture.weights * likelihoods),
            mixture.means + (cross_covariances @ shift)[..., 0],
            mixture.covariances + cross_covariances @ change @ transpose(cross_covariances),
        )
