"""A problem as the information filter sees it: whitened rows over one linear state.

Drift joins the state and shared noise joins the rows, so that information adds up sensor by
sensor, exactly: J = J0 + sum of A'A with A = R^(-1/2) [H, G]. A step enters the four
objectives only through its information J, and each of them is a cost that is convex in the J's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose


@dataclass(frozen=True, eq=False)
class InformationForm:
    """N steps, L sensors of m rows each, n states and r shared signals."""

    rows: Array  # (N, L + 1, m, n + r); the last sensor is all zeros and fills empty slots
    covariance: Array  # (n, n), predicted for the first step
    transitions: Array  # (N, n, n)
    process_noises: Array  # (N, n, n)
    objective: str
    step_weights: Array  # (N,)
    state_weights: Array  # (n,), zero for drift states
    target: int  # the first this many states are the target's
    is_exact: bool = True  # false if some drift is taken for white noise
    prices: Array | None = None  # (L + 1,)

    @property
    def size(self) -> int:
        return self.covariance.shape[-1]

    @property
    def steps(self) -> int:
        return self.rows.shape[-4]

    @property
    def nobody(self) -> int:
        """The index that stands for an empty slot."""
        return self.rows.shape[-3] - 1

    @property
    def signals(self) -> int:
        return self.rows.shape[-1] - self.size

    def without_shared_noise(self) -> InformationForm:
        return replace(self, rows=self.rows[..., : self.size])

    def gather(self, members: Array) -> Array:
        """Return the stacked rows (..., N, k m, n + r) of the sensors in slots (..., N, k)."""
        rows = self.rows[np.arange(self.steps)[:, None], members]
        return rows.reshape(*members.shape[:-1], -1, rows.shape[-1])

    def until(self: _Self, steps: int) -> _Self:
        """Return the form of the first steps, whose cost is the trace after the last of them."""
        rows, weights = self.rows[..., :steps, :, :, :], np.eye(steps)[-1]
        return replace(self, rows=rows, objective="final", step_weights=weights)

    def gains(self, members: Array) -> Array:
        """Return the information (..., N, n, n) of schedules given as slots (..., N, k)."""
        return information(self.gather(members), self.size)[0]

    def costs(self, members: Array) -> Array:
        """Return the costs (...) of schedules given as slots (..., N, k)."""
        total = self.costs_given(self.gains(members))
        return total if self.prices is None else total + self.prices[members].sum(axis=(-2, -1))

    def costs_given(self, gains: Array) -> Array:
        """Return the costs (...) of schedules with information (..., N, n, n)."""
        covariance, total = self.updated(0, self.covariance, gains[..., 0, :, :])
        for step in range(1, self.steps):
            prior = self.predicted(step, covariance)
            covariance, cost = self.updated(step, prior, gains[..., step, :, :])
            total = total + cost
        return total

    def traces(self, members: Array) -> Array:
        """Return the weighted trace after each step, (..., N), of slots (..., N, k)."""
        gains = self.gains(members)
        covariance, result = self.covariance, np.zeros(gains.shape[:-2])
        for step in range(self.steps):
            prior = self.predicted(step, covariance) if step else covariance
            covariance = self.updated(step, prior, gains[..., step, :, :])[0]
            result[..., step] = self.measure(covariance)
        return result

    def predicted(self, step: int, covariance: Array) -> Array:
        """Carry covariances into a step from the one before."""
        transition = self.transitions[step]
        return transition @ covariance @ transpose(transition) + self.process_noises[step]

    def updated(self, step: int, prior: Array, gains: Array) -> tuple[Array, Array]:
        """Return the covariances after a step with information `gains`, and that step's costs."""
        if self.objective == "information":
            return prior, -self.step_weights[step] * np.einsum("...ii->...", gains)
        matrix = identity(self.size) + prior @ gains
        covariance = np.linalg.solve(matrix, prior[(None,) * (matrix.ndim - prior.ndim)])
        return covariance, self.step_weights[step] * self.measure(covariance)

    def measure(self, covariance: Array) -> Array:
        """Return the weighted trace, or the log determinant, of the target's covariances."""
        if self.objective == "logdet":
            return np.linalg.slogdet(covariance[..., : self.target, : self.target])[1]
        return np.einsum("...ii,i->...", covariance, self.state_weights)

    def measure_slope(self, covariance: Array) -> Array:
        """Return the derivative of `measure` with respect to the covariance."""
        if self.objective != "logdet":
            return identity(len(self.state_weights)) * self.state_weights
        slope, size = np.zeros_like(covariance), self.target
        slope[..., :size, :size] = np.linalg.inv(covariance[..., :size, :size])
        return slope

    def slopes(
        self, gains: Array, first: int = 0, prior: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the costs of the steps from `first` on, and minus their derivative in each J.

        `gains` is (..., N - first, n, n), and `prior` the covariance predicted for step `first`.
        """
        unit, weights = identity(self.size), self.step_weights[first:]
        if self.objective == "information":
            result = np.broadcast_to(weights[:, None, None] * unit, gains.shape)
            return -np.einsum("...tii,t->...", gains, weights), result
        covariance = self.covariance if prior is None else prior
        total, trail = np.zeros(gains.shape[:-3]), []
        for place, weight in enumerate(weights):
            if place:
                covariance = self.predicted(first + place, covariance)
            shrink = np.linalg.inv(unit + covariance @ gains[..., place, :, :])
            covariance = shrink @ covariance
            total = total + weight * self.measure(covariance)
            trail.append((covariance, shrink @ self.transitions[first + place]))
        result, later = np.empty(gains.shape), np.zeros_like(unit)
        for place, (covariance, carry) in reversed(list(enumerate(trail))):
            later = later + weights[place] * self.measure_slope(covariance)
            result[..., place, :, :] = transpose(covariance) @ later @ covariance
            later = transpose(carry) @ later @ carry
        return total, result

    def quadratic_scores(self, matrices: Array) -> Array:
        """Return tr(A M A') for every sensor's rows A, (..., N, L), given one M per step."""
        *steps, count, width, size = self.rows.shape
        flat = self.rows.reshape(*steps, count * width, size)
        products = (flat @ matrices).reshape(*steps, count, width * size)
        return np.einsum("...k,...k->...", products, flat.reshape(products.shape))[..., :-1]


_Self = TypeVar("_Self", bound=InformationForm)


def information(rows: Array, size: int) -> tuple[Array, Array]:
    """Return J (..., n, n) and K (..., r, n) of stacked whitened rows [A, G].

    J = A'(I + G G')^-1 A is the least, over K, of (A - G K)'(A - G K) + K'K. That form is a sum
    of squares, so it survives a jammer a million times stronger than the noise.
    """
    direct, shared = rows[..., :size], rows[..., size:]
    count, signals = shared.shape[-2:]
    if not signals:
        return transpose(direct) @ direct, np.zeros((*rows.shape[:-2], 0, size))
    across = transpose(shared)
    if signals <= count:
        gain = np.linalg.solve(plus_identity(across @ shared), across @ direct)
    else:
        gain = across @ np.linalg.solve(plus_identity(shared @ across), direct)
    rest = direct - shared @ gain
    return transpose(rest) @ rest + transpose(gain) @ gain, gain


def plus_identity(gram: Array) -> Array:
    """Add I, and a hair more where the diagonal is so large that I would be rounded away."""
    unit = identity(gram.shape[-1])
    return gram * (1 + 1e-15 * unit) + unit


def projector(gain: Array) -> Array:
    """Return T = [I; -K], (..., n + r, n), which takes a row [A, G] to A - G K."""
    signals, size = gain.shape[-2:]
    lift = np.empty((*gain.shape[:-2], size + signals, size))
    lift[..., :size, :], lift[..., size:, :] = identity(size), -gain
    return lift


def slots_of(masks: Array, spare: int = 0) -> Array:
    """Turn masks (..., N, L) into slots (..., N, k) of sensor indices, padded with L."""
    counts = masks.sum(axis=-1)
    width = max(int(counts.max()) + spare, 1)
    members = np.full((*counts.shape, width), masks.shape[-1])
    members[np.arange(width) < counts[..., None]] = np.nonzero(masks)[-1]
    return members


def mask_of(members: Array, total: int) -> Array:
    """Turn slots (N, k) back into a mask (N, L)."""
    mask = np.zeros((len(members), total + 1), dtype=bool)
    mask[np.arange(len(members))[:, None], members] = True
    return mask[:, :-1]
