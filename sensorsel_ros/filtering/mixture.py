"""Gaussian mixtures, and how they are split and merged.

A mixture can hold a belief with several modes, or a curved one such as the ring around an anchor.

Nothing here is drawn at random, so a step that is done again gives the same result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, symmetric, transpose

MAX_COMPONENTS = 40
"""Components carried from step to step: enough to follow the ring that one range leaves."""

_MERGE_DISTANCE = 1.0
"""Components within this squared Mahalanobis distance of each other are merged.

Neighbouring pieces of a split are 4 apart, so they stay apart until they have grown together.
"""

_ZERO_VARIANCE = (
    1e-200  # Less counts as 0: `with_valid_covariances` can turn a 0 into about 1e-300.
)
_MAX_LAPACK_MATRICES = 16  # For more 2 x 2 matrices, a closed form is faster than LAPACK.


@dataclass(frozen=True, eq=False)
class Mixture:
    """K Gaussians over d states. With `Owners`, they are those of several beliefs."""

    weights: Array  # (K,), with a sum of 1
    means: Array  # (K, d)
    covariances: Array  # (K, d, d)

    @classmethod
    def single(cls, mean: Array, covariance: Array) -> Mixture:
        return cls(identity(1)[0], mean[None], covariance[None])

    @classmethod
    def joined(cls, mixtures: Sequence[Mixture]) -> Mixture:
        """Concatenate their components, without normalising the weights."""
        if len(mixtures) == 1:
            return mixtures[0]
        return cls(
            np.concatenate([mixture.weights for mixture in mixtures]),
            np.concatenate([mixture.means for mixture in mixtures]),
            np.concatenate([mixture.covariances for mixture in mixtures]),
        )

    def __getitem__(self, chosen: Array | slice) -> Mixture:
        """Return some of the components, without normalising the weights."""
        return Mixture(self.weights[chosen], self.means[chosen], self.covariances[chosen])

    def __len__(self) -> int:
        return len(self.weights)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean (d,) and the covariance (d, d) of the whole."""
        mean = self.weights @ self.means
        offsets = self.means - mean
        within = self.covariances.T @ self.weights
        between = (offsets.T * self.weights) @ offsets
        return mean, symmetric(within + between)

    def predicted(self, transition: Array, noise: Array) -> Mixture:
        """Return F x and F P F' + Q for each component. Q is (d, d), or each one's, (K, d, d).

        F and Q may cover further states, which are left out.
        """
        size = self.means.shape[1]
        transition = transition[:size, :size]
        noise = noise[..., :size, :size]
        covariances = symmetric(transition @ self.covariances @ transition.T + noise)
        return Mixture(self.weights, self.means @ transition.T, covariances)

    def at_rest(self, velocity: Sequence[int]) -> Array:
        """Tell which components, (K,), have no variance in their velocity; see `resting.py`."""
        return self.covariances[:, velocity[0], velocity[0]] < _ZERO_VARIANCE

    def marginal(self, states: Sequence[int]) -> Mixture:
        """Return the belief in some of the states."""
        indices = np.array(states)
        covariances = self.covariances.take(indices, 1).take(indices, 2)
        return Mixture(self.weights, self.means.take(indices, 1), covariances)

    def leading(self, states: int) -> Mixture:
        """Return the marginal belief in the first so many states, or in all if it has no more."""
        return Mixture(self.weights, self.means[:, :states], self.covariances[:, :states, :states])

    def with_component(self, weight: float, mean: Array, covariance: Array) -> Mixture:
        """Return the mixture with one more component. The other weights are scaled to make room."""
        return Mixture(
            np.append((1 - weight) * self.weights, weight),
            np.vstack([self.means, mean]),
            np.vstack([self.covariances, covariance[None]]),
        )

    def part(self, chosen: Array | slice) -> Mixture:
        """Return some of the components, with their weights scaled to a sum of 1."""
        weights = self.weights[chosen]
        return Mixture(weights / weights.sum(), self.means[chosen], self.covariances[chosen])


def unit_pieces(count: int, spacing: float, deviation: float) -> tuple[Array, Array]:
    """Return the weights and means of narrow Gaussians that add up to about N(0, 1).

    All have the standard deviation `deviation`, and are about `spacing` apart. Their means then
    need the variance 1 - deviation^2, and are scaled so that this holds exactly.
    """
    means = spacing * (np.arange(count) - count // 2)
    weights = np.exp(-(means**2) / (2 * (1 - deviation**2)))
    weights /= weights.sum()
    return weights, means * np.sqrt((1 - deviation**2) / (weights @ means**2))


PIECES_PER_SPLIT = 5  # enough to reach about 2 standard deviations to each side
_PIECE_DEVIATION = 0.5  # Spaced by twice that, neighbours still add up to a smooth curve.
_PIECE_WEIGHTS, _PIECE_MEANS = unit_pieces(PIECES_PER_SPLIT, 2 * _PIECE_DEVIATION, _PIECE_DEVIATION)


def split(mixture: Mixture, cross_covariances: Array) -> Mixture:
    """Split every component along a standard normal u, given c = Cov(x, u), (K, d).

    The piece N(u_j, s^2) of u becomes N(mean + c u_j, P - (1 - s^2) c c'). So the pieces together
    keep the component's mean and covariance, and each is half as wide in u.
    """
    size = mixture.means.shape[1]
    means = mixture.means[:, None] + _PIECE_MEANS[:, None] * cross_covariances[:, None]
    between = (1 - _PIECE_DEVIATION**2) * cross_covariances[:, :, None] * cross_covariances[:, None]
    return Mixture(
        np.outer(mixture.weights, _PIECE_WEIGHTS).ravel(),
        means.reshape(-1, size),
        np.repeat(mixture.covariances - between, PIECES_PER_SPLIT, axis=0),
    )


def with_valid_covariances(mixture: Mixture) -> Mixture:
    """Make the covariances positive semidefinite again, if rounding has spoilt any.

    The update subtracts, so a very sharp reading on a very wide belief can leave an eigenvalue just
    below zero. It is replaced by its absolute value. Correlation matrices are used, so that the
    tolerance of 1e-9 does not depend on the states' units.
    """
    variances = np.abs(np.einsum("kii->ki", mixture.covariances))
    deviations = np.sqrt(np.maximum(variances, 1e-300))  # never 0, as they are divisors
    scales = deviations[:, :, None] * deviations[:, None]
    correlations = symmetric(mixture.covariances) / scales
    try:
        np.linalg.cholesky(correlations + 1e-9 * identity(correlations.shape[1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlations.clip(-1, 1))
        covariances = scales * ((vectors * np.abs(values)[:, None]) @ transpose(vectors))
        return Mixture(mixture.weights, mixture.means, covariances)
    return mixture


def principal_roots(covariances: Array) -> tuple[Array, Array]:
    """Return roots S, with S S' = P, and their inverses, for covariances that may be singular.

    The columns of S are the principal axes times their standard deviations, the longest last.
    """
    if covariances.shape[-1] == 2 and covariances.size > 4 * _MAX_LAPACK_MATRICES:
        values, vectors = _eigh_2x2(covariances)
    else:
        values, vectors = np.linalg.eigh(covariances)
    floor = np.maximum(1e-14 * values[..., -1:], 1e-30)  # Anything less is rounding error.
    deviations = np.sqrt(np.maximum(values, floor))[..., None, :]
    return vectors * deviations, transpose(vectors / deviations)


def _eigh_2x2(covariances: Array) -> tuple[Array, Array]:
    """Return eigenvalues and eigenvectors as `np.linalg.eigh` does, in closed form."""
    xx, xy, yy = covariances[..., 0, 0], covariances[..., 1, 0], covariances[..., 1, 1]
    half_trace = (xx + yy) / 2
    half_difference = (xx - yy) / 2
    radius = np.hypot(half_difference, xy)
    values = np.empty(covariances.shape[:-1])
    values[..., 0] = half_trace - radius
    values[..., 1] = half_trace + radius

    angle = np.arctan2(xy, half_difference) / 2  # of the longer axis
    vectors = np.empty(covariances.shape)  # [[-sin, cos], [cos, sin]]
    vectors[..., 0, 1] = vectors[..., 1, 0] = np.cos(angle)
    vectors[..., 1, 1] = np.sin(angle)
    vectors[..., 0, 0] = -vectors[..., 1, 1]
    return values, vectors


def squared_distances(mixture: Mixture, points: Array) -> Array:
    """Return the squared Mahalanobis distances (K, P) of points (P, d) from each component."""
    _, whiteners = principal_roots(mixture.covariances)
    # W (point - mean) is taken as W point - W mean, so that one matrix product serves all pairs.
    # Measuring both from a nearby origin keeps that difference accurate.
    origin = mixture.means[0]
    whitened = whiteners.reshape(-1, len(origin)).dot((points - origin).T)  # (K d, P)
    whitened -= (whiteners * (mixture.means - origin)[:, None]).sum(axis=2).reshape(-1, 1)
    whitened = whitened.reshape(len(mixture), len(origin), -1)
    return np.einsum("kdp,kdp->kp", whitened, whitened)


def merged(mixture: Mixture, position: Sequence[int], max_components: int) -> Mixture:
    """Merge components whose positions nearly agree, and others until `max_components` are left.

    Some components are chosen as cluster centres, and each of the rest joins the nearest. A cluster
    becomes one Gaussian by moment matching, so the whole keeps its mean and covariance.
    """
    if len(mixture) == 1:
        return mixture
    positions = mixture.marginal(position)
    distances = squared_distances(positions, positions.means)
    distances = np.maximum(distances, distances.T)  # A wide component must not absorb a sharp one.
    # Nor may a moving one absorb a resting one, which has more states without variance.
    exact_states = (np.einsum("kii->ki", mixture.covariances) < _ZERO_VARIANCE).sum(axis=1)
    if exact_states.any():
        distances[exact_states[:, None] != exact_states] = 1e300
    centres = _cluster_centres(distances, mixture.weights, max_components)
    if len(centres) == len(mixture):
        return mixture

    clusters = distances[centres].argmin(axis=0)  # (K,)
    is_member = clusters == np.arange(len(centres))[:, None]  # (clusters, K)
    shares = is_member * mixture.weights
    weights = shares.sum(axis=1)
    shares /= weights[:, None]
    means = shares @ mixture.means
    offsets = mixture.means - means[clusters]
    second_moments = mixture.covariances + offsets[:, :, None] * offsets[:, None]
    covariances = shares @ second_moments.reshape(len(second_moments), -1)
    return Mixture(weights, means, covariances.reshape(-1, *second_moments.shape[1:]))


def _cluster_centres(distances: Array, weights: Array, max_count: int) -> list[int]:
    """Choose centres greedily: the heaviest component, then always the costliest one to merge.

    `distances`, (K, K), are squared Mahalanobis ones. Merging widens a cluster by that distance, so
    the information that it loses is about weight * log(1 + distance).
    """
    pair_costs = weights * np.log1p(distances) * (distances > _MERGE_DISTANCE)  # [centre, member]
    centres = [int(weights.argmax())]
    costs = pair_costs[centres[0]]  # of merging each component into its nearest centre
    while len(centres) < max_count:
        costliest = int(costs.argmax())
        if not costs.item(costliest):
            break
        centres.append(costliest)
        costs = np.minimum(costs, pair_costs[costliest])
    return centres
