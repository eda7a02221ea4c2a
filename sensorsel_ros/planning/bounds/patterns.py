"""A bound for sensors that drift, by relaxing each sensor's whole pattern of activations.

A fraction of an activation has next to no drift beside its own noise, so the plain relaxation
averages drift away over many sensors. Here sensor i instead has a weight on each pattern p of
steps, and a pattern's readings keep their true covariance R_ip. Let u hold the states and the
shared signals of all steps, in units of their prior. Whiten a pattern's rows on u by the Cholesky
factor of R_ip, which keeps the order of the steps. The information up to step s,

    J_s = I + sum over i and p of weight_ip A_ip[:s]' A_ip[:s],

is linear in the weights and exact for a whole schedule, and the cost is convex in it. `frank_wolfe`
gives a bound.
"""

from dataclasses import replace
from itertools import product
from math import comb

import numpy as np
from scipy import sparse

from sensorsel_ros.common.arrays import Array, identity, psd_root, transpose
from sensorsel_ros.planning.bounds.frank_wolfe import Relaxation, Tangent, frank_wolfe
from sensorsel_ros.planning.bounds.linear_program import dual_value, solve_linear
from sensorsel_ros.planning.problem.information_form import plus_identity
from sensorsel_ros.planning.problem.limits import Limits, Rows
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.reading_form import ReadingForm, reading_form

_LONGEST = 6  # steps; there are 2^N patterns
_WIDEST = 100  # values of u
_MOST_ENTRIES = 3e7  # in all patterns' rows
_WIDENINGS = 4
_COLUMNS = 4  # patterns in the linear program, for each activation of a schedule, and each round


def applies(problem: SingleProblem) -> bool:
    """The filter must know nothing of the drift yet, as that would tie the sensors together."""
    steps, total, width, size = problem.jacobians.shape
    if problem.drift is None or problem.drift.tracked or problem.objective == "information":
        return False
    columns = steps * (size + problem.shared.shape[3])
    most = int(problem.limits.caps.max())
    patterns = sum(comb(steps, n) for n in range(1, most + 1)) if steps <= _LONGEST else np.inf
    return bool(columns <= _WIDEST and total * patterns * steps * width * columns <= _MOST_ENTRIES)


def pattern_bound(problem: SingleProblem, mask: Array, deadline: Deadline, rounds: int) -> float:
    """Return a bound on every schedule's cost, from a feasible mask."""
    relaxation = _Patterns(reading_form(problem), problem.limits, mask)
    return frank_wolfe(relaxation, relaxation.start, deadline, rounds).bound


class _Patterns(Relaxation):
    """A point weighs the C pairs of a sensor and a pattern in its caps. A gram is each A'A."""

    gap = 2e-3

    def __init__(self, form: ReadingForm, limits: Limits, mask: Array) -> None:
        steps, (width, size), signals = form.steps, form.rows.shape[2:], form.shared.shape[3]
        every = np.array(list(product([False, True], repeat=steps))[1:])
        self.sensors, numbers = np.nonzero(
            (every.cumsum(axis=1) <= limits.caps.T[:, None]).all(axis=2)
        )
        self.patterns, self._form = every[numbers], form  # (C, N)
        self.start = (self.patterns == mask.T[self.sensors]).all(axis=1)
        self._limits, self._more = limits, _COLUMNS * int(mask.sum())
        self._columns = np.flatnonzero(self.start)  # of the next linear program
        states = psd_root(form.covariance).reshape(steps, size, -1)
        self._states = np.pad(states, ((0, 0), (0, 0), (0, steps * signals)))  # x_s on u, (N, n, u)
        rows = form.rows @ self._states[:, None]
        for step in range(steps):
            start = states.shape[2] + step * signals
            rows[step, ..., start : start + signals] = form.shared[step]
        lags = np.abs(np.arange(steps) - np.arange(steps)[:, None])
        kept = form.decay[:, None, None] ** lags
        noise = np.einsum(
            "tiav,iv,sibv,its->itasb", form.drift_rows, form.drift_variance, form.drift_rows, kept
        )
        on = np.repeat(self.patterns, width, axis=1)[..., None]  # (C, N m, 1)
        noise = noise.reshape(-1, steps * width, steps * width)[self.sensors] * on * transpose(on)
        rows = rows.swapaxes(0, 1).reshape(-1, steps * width, rows.shape[3])[self.sensors] * on
        rows = np.linalg.inv(np.linalg.cholesky(noise + identity(steps * width))) @ rows
        self._rows = np.ascontiguousarray(rows.reshape(len(rows), steps, width, -1).swapaxes(0, 1))

    def gram(self, point: Array) -> Array:
        columns = np.flatnonzero(point)
        rows = self._rows[:, columns] * np.sqrt(point[columns])[:, None, None]
        rows = rows.reshape(len(rows), -1, rows.shape[3])
        return transpose(rows) @ rows

    def _cross(self, grams: Array) -> Array:
        """Return Cov(u, x_s) given the readings up to s, (..., N, u, n)."""
        known = plus_identity(grams.cumsum(axis=-3))
        return np.linalg.solve(
            known,
            np.broadcast_to(transpose(self._states), (*known.shape[:-1], self._states.shape[1])),
        )

    def costs(self, grams: Array) -> Array:
        return self._form.measure(self._states @ self._cross(grams)) @ self._form.step_weights

    def slope(self, gram: Array) -> tuple[float, Array]:
        form, cross = self._form, self._cross(gram)
        after = self._states @ cross
        effects = form.weight_roots(after) @ transpose(cross)
        each = form.step_weights[:, None, None] * (transpose(effects) @ effects)
        return float(form.measure(after) @ form.step_weights), each[::-1].cumsum(axis=0)[::-1]

    def tangent(self, point: Array, gram: Array) -> Tangent:
        cost, slope = self.slope(gram)
        rows = self._rows.reshape(len(slope), -1, slope.shape[1])
        scores = np.einsum("tci,tci->c", rows @ slope, rows).reshape(len(point), -1).sum(axis=1)
        if (best := _maximise(self, self._limits, scores, self._columns, self._more)) is None:
            return Tangent(cost, -np.inf, None)
        vertex, most = best
        self._columns = np.flatnonzero(self.start | (vertex > 0))
        return Tangent(cost, cost + float((slope * gram).sum()) - most, vertex)


def _maximise(
    model: _Patterns, limits: Limits, scores: Array, columns: Array, more: int
) -> tuple[Array, float] | None:
    """Return the best weights, (C,), and a bound on any schedule's score, by column generation.

    The program is solved on `columns`, which hold a feasible schedule, and on ever more of those
    that its prices favour. The bound is added up from the prices, as in `linear_program`.
    """
    no_caps = np.full_like(limits.caps, len(limits.caps))  # The patterns keep them.
    rows, total = replace(limits, caps=no_caps).stacked, limits.shape[1]
    pairs, steps = np.nonzero(model.patterns)
    ones = np.ones(len(pairs)), (steps * total + model.sensors[pairs], pairs)
    matrix = (rows.matrix @ sparse.csr_matrix(ones, shape=(limits.caps.size, len(scores)))).tocsc()
    gains, result = scores, None
    for _ in range(_WIDENINGS):
        columns = np.union1d(columns, np.argsort(-gains)[:more])
        sensors, owners = np.unique(model.sensors[columns], return_inverse=True)
        once = sparse.csr_matrix((np.ones(len(columns)), (owners, np.arange(len(columns)))))
        program = Rows(
            sparse.vstack([matrix[:, columns], once], format="csr"),
            np.append(rows.lower, np.full(len(sensors), -np.inf)),
            np.append(rows.upper, np.ones(len(sensors))),
        )
        if (solution := solve_linear(program, scores[columns], np.array([0, np.inf]))) is None:
            break
        shares, prices = solution[0], solution[1][: len(rows)]
        gains, best = scores - matrix.T @ prices, np.zeros(total)
        np.maximum.at(best, model.sensors, gains)
        most = dual_value(rows, prices) + float(best.sum())
        result = np.bincount(columns, shares * (shares > 1e-12), len(scores)), most
        if most - scores[columns] @ shares <= 1e-4 * abs(most):
            break
    return result
