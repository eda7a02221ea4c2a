"""A single target's problem in information form: whitened rows over one linear state.

Drift joins the state, and shared noise adds columns G, so that information adds up exactly over
the awake sensors: it is the sum of A'A with A = R^(-1/2) [H, G]. Marginalising the shared signals
(a Schur complement) leaves the state's information J. A step enters each of the four objectives
only through its J, and each cost is convex in the J's.

Schedules are given as slots: `members`, (N, k), holds the indices of the sensors awake in each
step, padded with L. `gains` are the information gains J, as the paper calls them.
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
    target: int  # the number of the target's states, which come before the drift states
    is_exact: bool = True  # false if some drift is treated as white noise
    prices: Array | None = None  # (L + 1,), that an activation adds to the cost

    @property
    def size(self) -> int:
        """n, the number of states, drift included."""
        return self.covariance.shape[-1]

    @property
    def steps(self) -> int:
        return self.rows.shape[-4]

    @property
    def empty_slot(self) -> int:
        """L, the index that marks an empty slot."""
        return self.rows.shape[-3] - 1

    @property
    def signals(self) -> int:
        """r, the number of noise signals that sensors share."""
        return self.rows.shape[-1] - self.size

    def without_shared_noise(self) -> InformationForm:
        return replace(self, rows=self.rows[..., : self.size])

    def gather(self, members: Array) -> Array:
        """Return the stacked rows (..., N, k m, n + r) of the sensors in slots (..., N, k)."""
        rows = self.rows[np.arange(self.steps)[:, None], members]
        return rows.reshape(*members.shape[:-1], -1, rows.shape[-1])

    def until(self: _Self, steps: int) -> _Self:
        """Return the form of the first steps, whose cost is the trace after the last of them."""
        rows = self.rows[..., :steps, :, :, :]
        weights = np.eye(steps)[-1]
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
        covariance = self.covariance
        traces = np.zeros(gains.shape[:-2])
        for step in range(self.steps):
            prior = self.predicted(step, covariance) if step else covariance
            covariance = self.updated(step, prior, gains[..., step, :, :])[0]
            traces[..., step] = self.measure(covariance)
        return traces

    def predicted(self, step: int, covariance: Array) -> Array:
        """Return F P F' + Q for a step, given the covariances P after the step before."""
        transition = self.transitions[step]
        return transition @ covariance @ transpose(transition) + self.process_noises[step]

    def updated(self, step: int, prior: Array, gains: Array) -> tuple[Array, Array]:
        """Return the posteriors (I + P J)^-1 P of a step, and their weighted costs.

        The objective `information` needs no covariance, so for it the prior P is returned.
        """
        if self.objective == "information":
            return prior, -self.step_weights[step] * np.einsum("...ii->...", gains)
        matrix = identity(self.size) + prior @ gains
        # NumPy 1 would take a right-hand side with one axis fewer for a stack of vectors.
        batch_axes = (None,) * (matrix.ndim - prior.ndim)
        covariance = np.linalg.solve(matrix, prior[batch_axes])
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
        slope = np.zeros_like(covariance)
        size = self.target
        slope[..., :size, :size] = np.linalg.inv(covariance[..., :size, :size])
        return slope

    def slopes(
        self, gains: Array, first: int = 0, prior: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the cost of the steps from `first` on, and -d cost / d J for each of those steps.

        `gains` is (..., N - first, n, n), and `prior` the covariance predicted for step `first`.
        This is reverse-mode differentiation of the Riccati recursion.
        """
        eye = identity(self.size)
        weights = self.step_weights[first:]
        if self.objective == "information":
            slopes = np.broadcast_to(weights[:, None, None] * eye, gains.shape)
            return -np.einsum("...tii,t->...", gains, weights), slopes
        covariance = self.covariance if prior is None else prior
        total = np.zeros(gains.shape[:-3])
        forward_pass = []
        for offset, weight in enumerate(weights):
            if offset:
                covariance = self.predicted(first + offset, covariance)
            shrink = np.linalg.inv(eye + covariance @ gains[..., offset, :, :])  # I - K H
            covariance = shrink @ covariance
            total = total + weight * self.measure(covariance)
            forward_pass.append((covariance, shrink @ self.transitions[first + offset]))

        slopes = np.empty(gains.shape)
        adjoint = np.zeros_like(eye)  # d cost / d posterior
        for offset, (covariance, closed_loop) in reversed(list(enumerate(forward_pass))):
            adjoint = adjoint + weights[offset] * self.measure_slope(covariance)
            slopes[..., offset, :, :] = transpose(covariance) @ adjoint @ covariance
            adjoint = transpose(closed_loop) @ adjoint @ closed_loop
        return total, slopes

    def quadratic_scores(self, matrices: Array) -> Array:
        """Return tr(A M A') for every sensor's rows A, (..., N, L), given one M per step."""
        *leading, count, width, size = self.rows.shape
        flat = self.rows.reshape(*leading, count * width, size)
        products = (flat @ matrices).reshape(*leading, count, width * size)
        return np.einsum("...k,...k->...", products, flat.reshape(products.shape))[..., :-1]


_Self = TypeVar("_Self", bound=InformationForm)


def information(rows: Array, size: int) -> tuple[Array, Array]:
    """Return the information J, (..., n, n), and K, (..., r, n), of stacked whitened rows [A, G].

    `size` is n. J = A'(I + G G')^-1 A is the minimum over K of (A - G K)'(A - G K) + K'K, a ridge
    regression of A on G. As a sum of squares, that form stays accurate beside a jammer a million
    times stronger than the noise.
    """
    state_rows = rows[..., :size]
    shared = rows[..., size:]
    count, signals = shared.shape[-2:]
    if not signals:
        return transpose(state_rows) @ state_rows, np.zeros((*rows.shape[:-2], 0, size))
    shared_transposed = transpose(shared)
    if signals <= count:  # Solve the smaller of two equivalent systems.
        regression = np.linalg.solve(
            plus_identity(shared_transposed @ shared), shared_transposed @ state_rows
        )
    else:
        regression = shared_transposed @ np.linalg.solve(
            plus_identity(shared @ shared_transposed), state_rows
        )
    residual = state_rows - shared @ regression
    return transpose(residual) @ residual + transpose(regression) @ regression, regression


def plus_identity(gram: Array) -> Array:
    """Return gram + I, with the diagonal raised by 1e-15 of itself in case I is rounded away."""
    eye = identity(gram.shape[-1])
    return gram * (1 + 1e-15 * eye) + eye


def projector(regression: Array) -> Array:
    """Return T = [I; -K], (..., n + r, n), which takes a row [A, G] to A - G K."""
    signals, size = regression.shape[-2:]
    projection = np.empty((*regression.shape[:-2], size + signals, size))
    projection[..., :size, :] = identity(size)
    projection[..., size:, :] = -regression
    return projection


def slots_of(masks: Array, spare: int = 0) -> Array:
    """Turn masks (..., N, L) into slots (..., N, k) of sensor indices, padded with L.

    Every step gets at least `spare` empty slots.
    """
    counts = masks.sum(axis=-1)
    width = max(int(counts.max()) + spare, 1)
    members = np.full((*counts.shape, width), masks.shape[-1])
    members[np.arange(width) < counts[..., None]] = np.nonzero(masks)[-1]
    return members


def mask_of(members: Array, total: int) -> Array:
    """Turn slots (N, k) back into a mask (N, L), where L is `total`."""
    mask = np.zeros((len(members), total + 1), dtype=bool)
    mask[np.arange(len(members))[:, None], members] = True
    return mask[:, :-1]
