"""A weighted sum of Gaussians: a belief that can have several modes, or a bent one.

Nothing here is drawn at random, so a step that is done again gives the same result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, symmetric, transpose

_ALIKE = 1.0
"""Components within this squared Mahalanobis distance of each other merge.

The halves of a split are 4 apart, so they stay apart until they have grown into each other.
"""

SURE = 1e-200  # a variance that is 0, but for what `mended` leaves
_MANY = 16  # matrices of 2 x 2, from which a closed form is faster than LAPACK

MOST_KEPT = 40
"""Components carried from step to step: enough to follow the ring that one range leaves."""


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
        """Lay their components end to end, with the weights as they are."""
        if len(mixtures) == 1:
            return mixtures[0]
        return cls(
            np.concatenate([mixture.weights for mixture in mixtures]),
            np.concatenate([mixture.means for mixture in mixtures]),
            np.concatenate([mixture.covariances for mixture in mixtures]),
        )

    def __getitem__(self, chosen: Array | slice) -> Mixture:
        """Return some of the components, with the weights as they are."""
        return Mixture(self.weights[chosen], self.means[chosen], self.covariances[chosen])

    def __len__(self) -> int:
        return len(self.weights)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean (d,) and the covariance (d, d) of the whole."""
        mean = self.weights @ self.means
        apart = self.means - mean
        within = self.covariances.T @ self.weights
        return mean, symmetric(within + (apart.T * self.weights) @ apart)

    def predicted(self, transition: Array, noise: Array) -> Mixture:
        """Move each component on. Q may be each one's. Further states of F and Q are left out."""
        size = self.means.shape[1]
        transition, noise = transition[:size, :size], noise[..., :size, :size]
        covariances = symmetric(transition @ self.covariances @ transition.T + noise)
        return Mixture(self.weights, self.means @ transition.T, covariances)

    def at_rest(self, velocity: Sequence[int]) -> Array:
        """Tell which components, (K,), are sure that the velocity is 0; see `resting.py`."""
        return self.covariances[:, velocity[0], velocity[0]] < SURE

    def marginal(self, states: Sequence[int]) -> Mixture:
        """Return the belief in some of the states."""
        places = np.array(states)
        covariances = self.covariances.take(places, 1).take(places, 2)
        return Mixture(self.weights, self.means.take(places, 1), covariances)

    def leading(self, states: int) -> Mixture:
        """Return the belief in the first so many states, or in all if it has no more."""
        return Mixture(self.weights, self.means[:, :states], self.covariances[:, :states, :states])

    def with_component(self, weight: float, mean: Array, covariance: Array) -> Mixture:
        """Return it with one more component, for whose weight the others make room."""
        return Mixture(
            np.append((1 - weight) * self.weights, weight),
            np.vstack([self.means, mean]),
            np.vstack([self.covariances, covariance[None]]),
        )

    def part(self, keep: Array | slice) -> Mixture:
        """Return some of the components, with their weights scaled to a sum of 1."""
        weights = self.weights[keep]
        return Mixture(weights / weights.sum(), self.means[keep], self.covariances[keep])


def unit_pieces(count: int, spacing: float, deviation: float) -> tuple[Array, Array]:
    """Return the weights and means of narrow Gaussians that add up to about N(0, 1).

    Each has the given deviation. The means are stretched so that the variance is exactly 1.
    """
    means = spacing * (np.arange(count) - count // 2)
    weights = np.exp(-(means**2) / (2 * (1 - deviation**2)))
    weights /= weights.sum()
    return weights, means * np.sqrt((1 - deviation**2) / (weights @ means**2))


PIECES = 5
_PIECE_DEVIATION = 0.5  # Spaced by twice that, neighbours still add up to a smooth curve.
_PIECE_WEIGHTS, _PIECE_MEANS = unit_pieces(PIECES, 2 * _PIECE_DEVIATION, _PIECE_DEVIATION)


def split(mixture: Mixture, columns: Array) -> Mixture:
    """Cut every component into pieces along a unit normal u, given Cov(x, u), (K, d).

    The pieces keep the component's mean and covariance, and are half as wide in u.
    """
    size = mixture.means.shape[1]
    means = mixture.means[:, None] + _PIECE_MEANS[:, None] * columns[:, None]
    taken = (1 - _PIECE_DEVIATION**2) * columns[:, :, None] * columns[:, None]
    return Mixture(
        np.outer(mixture.weights, _PIECE_WEIGHTS).ravel(),
        means.reshape(-1, size),
        np.repeat(mixture.covariances - taken, PIECES, axis=0),
    )


def mended(mixture: Mixture) -> Mixture:
    """Undo what rounding does when a very sharp reading meets a very wide belief.

    The update subtracts, and can leave a variance just below zero. That is turned positive.
    """
    scales = np.sqrt(np.maximum(np.abs(np.einsum("kii->ki", mixture.covariances)), 1e-300))
    outer = scales[:, :, None] * scales[:, None]
    unit = symmetric(mixture.covariances) / outer
    try:
        np.linalg.cholesky(unit + 1e-9 * identity(unit.shape[1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(unit.clip(-1, 1))
        covariances = outer * ((vectors * np.abs(values)[:, None]) @ transpose(vectors))
        return Mixture(mixture.weights, mixture.means, covariances)
    return mixture


def principal_roots(covariances: Array) -> tuple[Array, Array]:
    """Return roots S, with S S' = P, and their inverses, for covariances that may be singular."""
    is_many_planes = covariances.shape[-1] == 2 and covariances.size > 4 * _MANY
    values, vectors = (_eigh_in_a_plane if is_many_planes else np.linalg.eigh)(covariances)
    floor = np.maximum(1e-14 * values[..., -1:], 1e-30)  # Anything less is rounding error.
    deviations = np.sqrt(np.maximum(values, floor))[..., None, :]
    return vectors * deviations, transpose(vectors / deviations)


def _eigh_in_a_plane(covariances: Array) -> tuple[Array, Array]:
    a, b, c = covariances[..., 0, 0], covariances[..., 1, 0], covariances[..., 1, 1]
    middle, half = (a + c) / 2, (a - c) / 2
    radius, angle = np.hypot(half, b), np.arctan2(b, half) / 2  # of the longer axis
    values, vectors = np.empty(covariances.shape[:-1]), np.empty(covariances.shape)
    values[..., 0], values[..., 1] = middle - radius, middle + radius
    vectors[..., 0, 1] = vectors[..., 1, 0] = np.cos(angle)
    vectors[..., 1, 1] = np.sin(angle)
    vectors[..., 0, 0] = -vectors[..., 1, 1]
    return values, vectors


def squared_distances(mixture: Mixture, points: Array) -> Array:
    """Return the squared Mahalanobis distances (K, P) of points (P, d) from each component."""
    whiteners, centre = principal_roots(mixture.covariances)[1], mixture.means[0]
    whitened = whiteners.reshape(-1, len(centre)).dot((points - centre).T)  # (K d, P)
    whitened -= (whiteners * (mixture.means - centre)[:, None]).sum(axis=2).reshape(-1, 1)
    whitened = whitened.reshape(len(mixture), len(centre), -1)
    return np.einsum("kdp,kdp->kp", whitened, whitened)


def merged(mixture: Mixture, position: Sequence[int], most: int) -> Mixture:
    """Merge components that stand at one place, and then others until `most` are left.

    The heaviest component leads a group of those near it, then the heaviest of the rest, and so
    on. A group becomes one Gaussian with its moments, so the whole keeps its mean and covariance.
    """
    if len(mixture) == 1:
        return mixture
    places = mixture.marginal(position)
    apart = squared_distances(places, places.means)
    apart = np.maximum(apart, apart.T)  # A wide component must not swallow a sharp one.
    sure = (np.einsum("kii->ki", mixture.covariances) < SURE).sum(axis=1)
    if sure.any():
        apart[sure[:, None] != sure] = 1e300  # nor a moving one a resting one
    leaders = _leaders(apart, mixture.weights, most)
    if len(leaders) == len(mixture):
        return mixture
    group = apart[leaders].argmin(axis=0)
    shares = (group == np.arange(len(leaders))[:, None]) * mixture.weights  # (groups, K)
    weights = shares.sum(axis=1)
    shares /= weights[:, None]
    means = shares @ mixture.means
    offsets = mixture.means - means[group]
    spreads = mixture.covariances + offsets[:, :, None] * offsets[:, None]
    return Mixture(
        weights, means, (shares @ spreads.reshape(len(spreads), -1)).reshape(-1, *spreads.shape[1:])
    )


def _leaders(apart: Array, weights: Array, most: int) -> list[int]:
    """Choose leaders one by one, each where the most weight is worst served by those so far."""
    # The logarithm is about what merging would lose: it widens the group by that distance.
    losses = weights * np.log1p(apart) * (apart > _ALIKE)
    leaders = [int(weights.argmax())]
    loss = losses[leaders[0]]
    while len(leaders) < most and loss.item(worst := int(loss.argmax())):
        leaders.append(worst)
        loss = np.minimum(loss, losses[worst])
    return leaders
