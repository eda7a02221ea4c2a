"""A problem as the joint covariance of its readings, for noise that would need many states.

The information form carries a state for every drifting value and a column for every shared signal.
Here they only add to K, the covariance of the whitened readings without their own noise. For a
schedule with M = N k m values in the order of their steps, and C = Cov(readings, states),

    L L' = K + I,    Z = L^-1 C,    Cov(x_s | readings up to s) = Cov(x_s) - sum of Z'Z up to s.

So a schedule takes one factorisation of M x M, however many sensors drift or share noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from sensorsel_ros.common.arrays import Array, identity, transpose, whiten
from sensorsel_ros.planning.problem.problem import SingleProblem


@dataclass(frozen=True, eq=False)
class ReadingForm:
    """N steps and L sensors of m values; sensor L is all zeros, and fills empty slots.

    The filter tracks q drift values. `covariance` is that of the N states and of those values in
    the first step, less the values' own steady variances, which `drift_variance` adds back.
    """

    rows: Array  # (N, L + 1, m, n)
    shared: Array  # (N, L + 1, m, r)
    drift_rows: Array  # (N, L + 1, m, m), from a sensor's drift to its readings
    drift_variance: Array  # (L + 1, m)
    decay: Array  # (L + 1,)
    tracked: Array  # (L + 1,), the column of a sensor's first drift value, or -1
    covariance: Array  # (N n + q, N n + q)
    objective: str
    step_weights: Array  # (N,)
    state_weights: Array  # (n,)
    prices: Array  # (L + 1,)

    @property
    def steps(self) -> int:
        return len(self.rows)

    @property
    def nobody(self) -> int:
        return self.rows.shape[1] - 1

    @cached_property
    def priors(self) -> Array:
        """Cov(x_s) before any reading, (N, n, n)."""
        steps, size = self.steps, len(self.state_weights)
        states = self.covariance[: steps * size, : steps * size]
        return np.einsum("sisj->sij", states.reshape(steps, size, steps, size))

    @cached_property
    def everyone(self) -> Array:
        """The slots (N, L) that hold every sensor."""
        return np.tile(np.arange(self.nobody), (self.steps, 1))

    def _shared_of(self, slots: Array) -> Array:
        if slots.shape[1] == self.nobody and np.array_equal(slots, self.everyone):
            return self.shared[:, :-1]  # A copy of them all would take longer than the rest.
        return self.shared[np.arange(self.steps)[:, None], slots]

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """Each reading as a row over `covariance`: its entries and their columns.

        Both are (N, L + 1, m, n + m): its own step's state, then its own drift if that is tracked.
        """
        steps, (width, size) = np.arange(self.steps)[:, None], self.rows.shape[2:]
        is_tracked = self.tracked >= 0
        left = self.drift_rows * (is_tracked * self.decay**steps)[..., None, None]
        entries = np.concatenate([self.rows, left], axis=3)
        columns = np.empty(entries.shape, dtype=np.int32)
        columns[..., :size] = (steps * size + np.arange(size))[:, None, None]
        of_drift = (self.tracked[:, None] + np.arange(width)) * is_tracked[:, None]
        columns[..., size:] = of_drift[:, None]
        return entries, columns

    def _features(self, slots: Array) -> sparse.csr_matrix:
        """Return those rows of the slots (N, k), (N k m, N n + q)."""
        entries, columns = (part[np.arange(self.steps)[:, None], slots] for part in self._entries)
        starts = np.arange(0, entries.size + 1, entries.shape[3], dtype=np.int32)
        shape = len(starts) - 1, len(self.covariance)
        return sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), shape=shape)

    @cached_property
    def _with_states(self) -> Array:
        """Every reading's covariance with all that `covariance` covers, (N, L + 1, m, N n + q)."""
        features = self._features(np.tile(np.arange(self.nobody + 1), (self.steps, 1)))
        return (features @ self.covariance).reshape(*self.rows.shape[:3], -1)

    def between(self, one: Array, other: Array) -> tuple[Array, Array]:
        """Return K of two sets of slots, (N, a, m, N, b, m), and the second's C, (N, b, m, N n)."""
        steps, (width, size) = np.arange(self.steps), self.rows.shape[2:]
        second = self._with_states[steps[:, None], other]
        kernel = self._features(one) @ second.reshape(-1, second.shape[3]).T
        kernel = kernel.reshape(*one.shape, width, *other.shape, width)
        if signals := self.shared.shape[3]:
            mine, theirs = (
                self._shared_of(s).reshape(self.steps, -1, signals) for s in (one, other)
            )
            kernel[steps, :, :, steps] += (mine @ transpose(theirs)).reshape(
                *one.shape, width, -1, width
            )
        is_drifting = self.drift_variance[one].any(axis=2)
        is_same = np.where(is_drifting, one, -1)[..., None, None] == other
        step, slot, later, place = np.unravel_index(np.flatnonzero(is_same), is_same.shape)
        sensors = one[step, slot]
        kept = self.drift_variance[sensors] * (self.decay[sensors] ** np.abs(step - later))[:, None]
        blocks = (
            self.drift_rows[step, sensors]
            * kept[:, None]
            @ transpose(self.drift_rows[later, sensors])
        )
        kernel[step, slot, :, later, place] += blocks
        return kernel, second[..., : self.steps * size]

    @cached_property
    def within(self) -> Array:
        """Each reading's own block of K, (N, L + 1, m, m)."""
        entries, columns = self._entries
        return (
            np.take_along_axis(self._with_states, columns, axis=3) @ transpose(entries)
            + np.einsum("tlir,tljr->tlij", self.shared, self.shared)
            + self.drift_rows * self.drift_variance[:, None] @ transpose(self.drift_rows)
        )

    def costs(self, members: Array) -> Array:
        """Return the costs (...) of schedules given as slots (..., N, k)."""
        schedules, (width, size) = members.reshape(-1, *members.shape[-2:]), self.rows.shape[2:]
        used = [np.unique(schedules[:, step]) for step in range(self.steps)]
        slots = np.full((self.steps, max(map(len, used))), self.nobody)
        places = np.empty_like(schedules)
        for step, own in enumerate(used):
            slots[step, : len(own)] = own
            places[:, step] = step * slots.shape[1] + np.searchsorted(own, schedules[:, step])
        kernel, cross = self.between(slots, slots)
        kernel, cross = (part.reshape(slots.size * width, -1) for part in (kernel, cross))
        picks = (width * places[..., None] + np.arange(width)).reshape(len(places), -1)
        whitened = cross[picks]
        for rows, own in zip(picks, whitened, strict=True):
            own[:] = solved(factor(kernel.take(rows, 0).take(rows, 1)), own)
        after = self.posteriors(whitened.reshape(len(picks), self.steps, -1, self.steps, size))
        return self.costs_given(after, schedules).reshape(members.shape[:-2])

    def costs_given(self, posteriors: Array, members: Array) -> Array:
        """Return the costs (...) of slots (..., N, k) that leave the posteriors (..., N, n, n)."""
        return self.measure(posteriors) @ self.step_weights + self.prices[members].sum((-2, -1))

    def posteriors(self, whitened: Array) -> Array:
        """Return each Cov(x_s) after step s, (..., N, n, n), from Z, (..., N, k m, N, n)."""
        *batch, _, _, steps, size = whitened.shape
        so_far = self.causal(whitened).reshape(*batch, -1, steps * size)
        explained = (transpose(so_far) @ so_far).reshape(*batch, steps, size, steps, size)
        return self.priors - np.einsum("...sisj->...sij", explained)

    def causal(self, whitened: Array) -> Array:
        """Return Z, (..., N, k m, N, n), with no reading telling of an earlier step's state."""
        result = whitened.copy()
        for step in range(1, self.steps):
            result[..., step, :, :step, :] = 0.0
        return result

    def weight_roots(self, covariances: Array) -> Array:
        """Return W^(1/2), where W is the slope of `measure`."""
        if self.objective == "logdet":
            return np.linalg.inv(np.linalg.cholesky(covariances))
        return np.diag(np.sqrt(self.state_weights))

    def measure(self, covariances: Array) -> Array:
        if self.objective == "logdet":
            return np.linalg.slogdet(covariances)[1]
        return np.einsum("...ii,i->...", covariances, self.state_weights)


def factor(kernel: Array) -> Array:
    """Return L with L L' = K + I, or NaN if rounding has left K indefinite."""
    matrix = kernel.copy()
    matrix.flat[:: len(matrix) + 1] = kernel.diagonal() * (1 + 1e-14) + 1
    root, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)  # LAPACK's order needs no copy.
    return np.full_like(root, np.nan) if failed else root


def solved(root: Array, columns: Array) -> Array:
    """Return L^-1 times some columns."""
    return blas.dtrsm(1.0, root, columns.T, side=1, lower=1, trans_a=1).T


def reading_form(problem: SingleProblem, sensors: Array | None = None) -> ReadingForm:
    """Return the form of all sensors, or of some. The objective must be one of the covariance."""
    part: Array | slice = slice(None) if sensors is None else sensors
    jacobians, noise = problem.jacobians[:, part], problem.noise[:, part]
    _, count, width, size = jacobians.shape
    variance, decay = np.zeros((count, width)), np.zeros(count)
    loadings = np.zeros((len(jacobians), count, width))
    tracked, states = np.full(len(problem.ids), -1), list(range(size))
    if drift := problem.drift:
        variance, decay = drift.variance[part], drift.decay[part]
        loadings = drift.loadings[:, part] * np.sign(np.abs(jacobians).sum(axis=(2, 3)))[..., None]
        for place, sensor in enumerate(drift.tracked):
            if sensors is None or sensor in sensors:
                tracked[sensor] = len(jacobians) * size + len(states) - size
                states += range(size + place * width, size + (place + 1) * width)
    tracked, covariance = tracked[part], _over_all_steps(problem, states)
    for value in range(width):
        columns = tracked[tracked >= 0] + value
        covariance[columns, columns] -= variance[tracked >= 0, value]
    prices = np.zeros(count) if problem.prices is None else problem.prices[part]
    return ReadingForm(
        rows=_whitened(noise, jacobians),
        shared=_whitened(noise, problem.shared[:, part]),
        drift_rows=_whitened(noise, loadings[..., None] * identity(width)),
        drift_variance=np.vstack([variance, np.zeros(width)]),
        decay=np.append(decay, 0.0),
        tracked=np.append(tracked, -1),
        covariance=covariance,
        objective=problem.objective,
        step_weights=problem.step_weights,
        state_weights=problem.state_weights,
        prices=np.append(prices, 0.0),
    )


def _whitened(noise: Array, rows: Array) -> Array:
    result = np.zeros((len(rows), rows.shape[1] + 1, *rows.shape[2:]))
    whiten(noise, rows, out=result[:, :-1])
    return result


def _over_all_steps(problem: SingleProblem, states: list[int]) -> Array:
    """Return the covariance of x_1 to x_N and of some drift values of the first step."""
    steps, size = problem.transitions.shape[:2]
    first = [*range(size), *range(steps * size, (steps - 1) * size + len(states))]
    covariance = np.zeros(((steps - 1) * size + len(states),) * 2)
    covariance[np.ix_(first, first)] = problem.covariance[np.ix_(states, states)]
    for step in range(1, steps):
        before, now = (slice(n * size, (n + 1) * size) for n in (step - 1, step))
        covariance[now] = problem.transitions[step] @ covariance[before]
        covariance[:, now] = covariance[:, before] @ problem.transitions[step].T
        covariance[now, now] += problem.process_noises[step]
    return covariance
