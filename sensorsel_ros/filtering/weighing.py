"""Multiply a belief by a function of the place, such as a floor plan or the chance of a silence.

A component's x and y are mean + S u. The unit normal u is cut into P narrow pieces, each piece is
weighed by the function, and the component takes the moments of the result.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.mixture import Mixture, principal_roots, unit_pieces
from sensorsel_ros.filtering.owners import Owners

_REACH = 3.15  # deviations that the pieces cover on each side


@cache
def _unit_pieces(count: int, dims: int) -> tuple[Array, Array]:
    """Return the weights (P,) and the centres (P, dims). Each is even over its own width."""
    spacing = 2 * _REACH / count
    weights, centres = unit_pieces(count, spacing, spacing / np.sqrt(12))
    grid = np.array(list(product(range(count), repeat=dims)))
    return weights[grid].prod(axis=1), centres[grid]


class Pieces:
    """A mixture's K components, each in `count` pieces along each of the plane's axes."""

    def __init__(self, mixture: Mixture, position: Sequence[int], count: int) -> None:
        self._mixture, plane = mixture, list(position[:2])
        self.weights, self._units = _unit_pieces(count, len(plane))
        roots, whiteners = principal_roots(mixture.marginal(plane).covariances)
        self._columns = mixture.covariances[..., plane] @ transpose(whiteners)  # Cov(x, u)
        self.positions = mixture.means[:, None, position] + self._units @ transpose(
            self._columns[:, list(position)]
        )
        """Their centres, (K, P, dims)."""
        self.deviations = 2 * _REACH / count * np.sqrt((roots**2).sum(axis=2) / 12)[:, None]
        """Their own, along x and y, (K, 1, 2)."""

    def weighed(self, factors: Array, owners: Owners | None = None) -> Mixture:
        """Return the product with positive factors (K, P). Without `owners`, it is one belief."""
        owners = owners or Owners([len(factors)])
        mixture, units, columns = self._mixture, self._units, self._columns
        shares = self.weights * factors
        mass = shares.sum(axis=1)
        shares /= mass[:, None]
        shift = (shares @ units)[..., None]  # E u
        change = (units.T * (shares - self.weights)[:, None]) @ units - shift @ transpose(shift)
        return Mixture(
            owners.normalised(mixture.weights * mass),
            mixture.means + (columns @ shift)[..., 0],
            mixture.covariances + columns @ change @ transpose(columns),
        )
