"""A single target's problem in terms of the joint covariance of its readings.

The information form needs a state for every drifting value and a column for every shared signal.
Here, as in Gaussian process regression, they only add to the kernel K: the covariance of the
whitened readings, less their independent noise. For a schedule with M = N k m values in the order
of their steps, and C = Cov(readings, states), a Cholesky factorisation gives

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
    """N steps and L sensors of m values. Sensor L is all zeros, and fills empty slots.

    The filter tracks q drift values. `covariance` is the joint one of the states in all N steps and
    of those values in the first, less their steady-state variances, which `drift_variance` holds.
    """

    rows: Array  # R^(-1/2) H, (N, L + 1, m, n)
    shared: Array  # R^(-1/2) G, (N, L + 1, m, r)
    drift_rows: Array  # (N, L + 1, m, m), from a sensor's drift to its readings
    drift_variance: Array  # (L + 1, m)
    decay: Array  # (L + 1,), the drift's correlation over one step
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
    def empty_slot(self) -> int:
        """L, the index that marks an empty slot."""
        return self.rows.shape[1] - 1

    @cached_property
    def priors(self) -> Array:
        """Cov(x_s) before any reading, (N, n, n)."""
        steps = self.steps
        size = len(self.state_weights)
        states = self.covariance[: steps * size, : steps * size]
        return np.einsum("sisj->sij", states.reshape(steps, size, steps, size))

    @cached_property
    def everyone(self) -> Array:
        """The slots (N, L) that hold every sensor."""
        return np.tile(np.arange(self.empty_slot), (self.steps, 1))

    def _shared_of(self, slots: Array) -> Array:
        if slots.shape[1] == self.empty_slot and np.array_equal(slots, self.everyone):
            return self.shared[:, :-1]  # a view, as a copy would dominate the time
        return self.shared[np.arange(self.steps)[:, None], slots]

    @cached_property
    def _sparse_rows(self) -> tuple[Array, Array]:
        """Each reading as a sparse row over the variables of `covariance`: entries and columns.

        Both are (N, L + 1, m, n + m): the state of its step, then its sensor's drift if tracked.
        """
        steps = np.arange(self.steps)[:, None]
        width, size = self.rows.shape[2:]
        is_tracked = self.tracked >= 0
        decayed_drift = self.drift_rows * (is_tracked * self.decay**steps)[..., None, None]
        entries = np.concatenate([self.rows, decayed_drift], axis=3)
        columns = np.empty(entries.shape, dtype=np.int32)
        columns[..., :size] = (steps * size + np.arange(size))[:, None, None]
        drift_columns = (self.tracked[:, None] + np.arange(width)) * is_tracked[:, None]
        columns[..., size:] = drift_columns[:, None]
        return entries, columns

    def _sparse_matrix(self, slots: Array) -> sparse.csr_matrix:
        """Return the sparse rows of the sensors in slots (N, k) as a matrix, (N k m, N n + q)."""
        entries, columns = (
            part[np.arange(self.steps)[:, None], slots] for part in self._sparse_rows
        )
        starts = np.arange(0, entries.size + 1, entries.shape[3], dtype=np.int32)
        shape = len(starts) - 1, len(self.covariance)
        return sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), shape=shape)

    @cached_property
    def _cross_covariances(self) -> Array:
        """Each reading's covariance with the variables of `covariance`, (N, L + 1, m, N n + q)."""
        matrix = self._sparse_matrix(np.tile(np.arange(self.empty_slot + 1), (self.steps, 1)))
        return (matrix @ self.covariance).reshape(*self.rows.shape[:3], -1)

    def between(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the kernel between two sets of slots, (N, a) and (N, b), and the second's C.

        K is (N, a, m, N, b, m), and C is (N, b, m, N n).
        """
        steps = np.arange(self.steps)
        width, size = self.rows.shape[2:]

        # Through the states and the tracked drift.
        cross = self._cross_covariances[steps[:, None], second]
        kernel = self._sparse_matrix(first) @ cross.reshape(-1, cross.shape[3]).T
        kernel = kernel.reshape(*first.shape, width, *second.shape, width)

        # Shared noise correlates the readings of one step: G G'.
        if signals := self.shared.shape[3]:
            first_shared = self._shared_of(first).reshape(self.steps, -1, signals)
            second_shared = self._shared_of(second).reshape(self.steps, -1, signals)
            products = first_shared @ transpose(second_shared)
            kernel[steps, :, :, steps] += products.reshape(*first.shape, width, -1, width)

        # Drift correlates the readings of one sensor: variance * decay^|lag|.
        is_drifting = self.drift_variance[first].any(axis=2)
        is_same = np.where(is_drifting, first, -1)[..., None, None] == second
        step, slot, second_step, second_slot = np.unravel_index(
            np.flatnonzero(is_same), is_same.shape
        )
        sensors = first[step, slot]
        correlations = self.decay[sensors] ** np.abs(step - second_step)
        autocovariances = self.drift_variance[sensors] * correlations[:, None]
        scaled_rows = self.drift_rows[step, sensors] * autocovariances[:, None]
        blocks = scaled_rows @ transpose(self.drift_rows[second_step, sensors])
        kernel[step, slot, :, second_step, second_slot] += blocks
        return kernel, cross[..., : self.steps * size]

    @cached_property
    def diagonal_blocks(self) -> Array:
        """The block of K between each reading and itself, (N, L + 1, m, m)."""
        entries, columns = self._sparse_rows
        return (
            np.take_along_axis(self._cross_covariances, columns, axis=3) @ transpose(entries)
            + np.einsum("tlir,tljr->tlij", self.shared, self.shared)
            + self.drift_rows * self.drift_variance[:, None] @ transpose(self.drift_rows)
        )

    def costs(self, members: Array) -> Array:
        """Return the costs (...) of schedules given as slots (..., N, k)."""
        schedules = members.reshape(-1, *members.shape[-2:])
        width, size = self.rows.shape[2:]

        # Build one kernel over all the sensors that any of the schedules uses.
        used = [np.unique(schedules[:, step]) for step in range(self.steps)]
        slots = np.full((self.steps, max(map(len, used))), self.empty_slot)
        flat_slots = np.empty_like(schedules)  # where each member stands in `slots`
        for step, sensors in enumerate(used):
            slots[step, : len(sensors)] = sensors
            columns = np.searchsorted(sensors, schedules[:, step])
            flat_slots[:, step] = step * slots.shape[1] + columns
        kernel, cross = self.between(slots, slots)
        kernel = kernel.reshape(slots.size * width, -1)
        cross = cross.reshape(slots.size * width, -1)

        # Each schedule factorises its own rows and columns of it.
        kernel_rows = (width * flat_slots[..., None] + np.arange(width)).reshape(len(schedules), -1)
        whitened = cross[kernel_rows]
        for rows, block in zip(kernel_rows, whitened, strict=True):
            root = factor(kernel.take(rows, 0).take(rows, 1))
            block[:] = solved(root, block)
        whitened = whitened.reshape(len(schedules), self.steps, -1, self.steps, size)
        return self.costs_given(self.posteriors(whitened), schedules).reshape(members.shape[:-2])

    def costs_given(self, posteriors: Array, members: Array) -> Array:
        """Return the costs (...) of slots (..., N, k) that leave the posteriors (..., N, n, n)."""
        return self.measure(posteriors) @ self.step_weights + self.prices[members].sum((-2, -1))

    def posteriors(self, whitened: Array) -> Array:
        """Return each Cov(x_s) after step s, (..., N, n, n), from Z, (..., N, k m, N, n)."""
        *batch, _, _, steps, size = whitened.shape
        causal = self.causal(whitened).reshape(*batch, -1, steps * size)
        explained = (transpose(causal) @ causal).reshape(*batch, steps, size, steps, size)
        return self.priors - np.einsum("...sisj->...sij", explained)

    def causal(self, whitened: Array) -> Array:
        """Return Z, (..., N, k m, N, n), with zeros where a reading is later than the state."""
        causal = whitened.copy()
        for step in range(1, self.steps):
            causal[..., step, :, :step, :] = 0.0
        return causal

    def weight_roots(self, covariances: Array) -> Array:
        """Return W^(1/2), where W is the derivative of `measure` at these covariances."""
        if self.objective == "logdet":
            return np.linalg.inv(np.linalg.cholesky(covariances))
        return np.diag(np.sqrt(self.state_weights))

    def measure(self, covariances: Array) -> Array:
        """Return the weighted traces, or the log determinants, of covariances (..., n, n)."""
        if self.objective == "logdet":
            return np.linalg.slogdet(covariances)[1]
        return np.einsum("...ii,i->...", covariances, self.state_weights)


def factor(kernel: Array) -> Array:
    """Return the Cholesky factor L of K + I, or NaN if rounding has left that indefinite.

    The diagonal is raised by 1e-14 of itself, in case I is rounded away.
    """
    matrix = kernel.copy()
    matrix.flat[:: len(matrix) + 1] = kernel.diagonal() * (1 + 1e-14) + 1
    root, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)  # LAPACK's order needs no copy.
    return np.full_like(root, np.nan) if failed else root


def solved(root: Array, columns: Array) -> Array:
    """Return L^-1 columns, for a lower triangular `root` L."""
    return blas.dtrsm(1.0, root, columns.T, side=1, lower=1, trans_a=1).T


def reading_form(problem: SingleProblem, sensors: Array | None = None) -> ReadingForm:
    """Return the form of all sensors, or of those given. The objective is not `information`."""
    selection: Array | slice = slice(None) if sensors is None else sensors
    jacobians = problem.jacobians[:, selection]
    noise = problem.noise[:, selection]
    _, count, width, size = jacobians.shape
    variance = np.zeros((count, width))
    decay = np.zeros(count)
    loadings = np.zeros((len(jacobians), count, width))
    tracked = np.full(len(problem.ids), -1)
    kept_states = list(range(size))
    if drift := problem.drift:
        variance = drift.variance[selection]
        decay = drift.decay[selection]
        sees_target = np.sign(np.abs(jacobians).sum(axis=(2, 3)))  # 1, or 0 if there is no reading
        loadings = drift.loadings[:, selection] * sees_target[..., None]
        for slot, sensor in enumerate(drift.tracked):
            if sensors is None or sensor in sensors:
                tracked[sensor] = len(jacobians) * size + len(kept_states) - size
                kept_states += range(size + slot * width, size + (slot + 1) * width)
    tracked = tracked[selection]
    covariance = _trajectory_covariance(problem, kept_states)
    for value in range(width):
        columns = tracked[tracked >= 0] + value
        covariance[columns, columns] -= variance[tracked >= 0, value]
    prices = np.zeros(count) if problem.prices is None else problem.prices[selection]
    return ReadingForm(
        rows=_whitened(noise, jacobians),
        shared=_whitened(noise, problem.shared[:, selection]),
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
    """Return R^(-1/2) rows, with a sensor of zeros appended for empty slots."""
    result = np.zeros((len(rows), rows.shape[1] + 1, *rows.shape[2:]))
    whiten(noise, rows, out=result[:, :-1])
    return result


def _trajectory_covariance(problem: SingleProblem, states: list[int]) -> Array:
    """Return the joint prior covariance of x_1 to x_N, and of some drift values in the first step.

    `states` are indices into `problem.covariance`: the target's states, then those drift values.
    """
    steps, size = problem.transitions.shape[:2]
    total_size = (steps - 1) * size + len(states)
    first_step = [*range(size), *range(steps * size, total_size)]
    covariance = np.zeros((total_size, total_size))
    covariance[np.ix_(first_step, first_step)] = problem.covariance[np.ix_(states, states)]
    for step in range(1, steps):
        before = slice((step - 1) * size, step * size)
        now = slice(step * size, (step + 1) * size)
        covariance[now] = problem.transitions[step] @ covariance[before]
        covariance[:, now] = covariance[:, before] @ problem.transitions[step].T
        covariance[now, now] += problem.process_noises[step]
    return covariance
