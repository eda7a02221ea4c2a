"""A lower bound for sensors that drift, by relaxing each sensor's whole pattern of activations.

A fraction of an activation has next to no drift beside its white noise, so the plain relaxation
averages drift away over many sensors. Here sensor i instead has a weight on each pattern p, which
is a set of steps, and a pattern's readings keep their true covariance R_ip. Let u hold the states
and the shared signals of all steps, scaled to a unit prior. Let A_ip be a pattern's rows on u,
whitened by the Cholesky factor of R_ip, which keeps the order of the steps. The information up to
step s,

    J_s = I + sum over i and p of weight_ip A_ip[:s]' A_ip[:s],

is linear in the weights and exact for a whole schedule, and the cost is convex in it. So
`frank_wolfe` gives a bound. Below, a column is one of the C pairs of a sensor and a pattern.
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

# Larger problems would take too much time or memory.
_MAX_STEPS = 6  # There are 2^N patterns.
_MAX_UNKNOWNS = 100  # values of u
_MAX_ENTRIES = 3e7  # in all columns' rows, which is 240 MB

# Column generation trades tightness for time. The bound is valid at any values.
_MAX_PROGRAMS = 4  # linear programs for one tangent
_NEW_COLUMNS = 4  # that join each program, for each activation of the starting schedule
_OPTIMALITY_GAP = 1e-4  # the relative duality gap at which no more join


def applies(problem: SingleProblem) -> bool:
    """Tell whether the problem has drift, and is small enough for this bound.

    The filter must not track any drift yet, as that would correlate the sensors.
    """
    if problem.drift is None or problem.drift.tracked or problem.objective == "information":
        return False
    steps, sensor_count, width, size = problem.jacobians.shape
    if steps > _MAX_STEPS:
        return False
    unknowns = steps * (size + problem.shared.shape[3])
    max_activations = int(problem.limits.caps.max())
    patterns = sum(comb(steps, count) for count in range(1, max_activations + 1))
    entries = sensor_count * patterns * steps * width * unknowns
    return unknowns <= _MAX_UNKNOWNS and entries <= _MAX_ENTRIES


def pattern_bound(problem: SingleProblem, mask: Array, deadline: Deadline, rounds: int) -> float:
    """Return a lower bound on every schedule's cost, starting from a feasible mask (N, L)."""
    relaxation = _PatternRelaxation(reading_form(problem), problem.limits, mask)
    return frank_wolfe(relaxation, relaxation.start, deadline, rounds).bound


class _PatternRelaxation(Relaxation):
    """A point is the columns' weights, (C,). Its gram is each step's A'A, (N, u, u)."""

    gap = 2e-3

    def __init__(self, form: ReadingForm, limits: Limits, mask: Array) -> None:
        self._form = form
        self._limits = limits

        all_patterns = np.array(list(product([False, True], repeat=form.steps))[1:])  # not empty
        keeps_caps = (all_patterns.cumsum(axis=1) <= limits.caps.T[:, None]).all(axis=2)
        self._sensors, pattern_indices = np.nonzero(keeps_caps)  # (C,)
        self._patterns = all_patterns[pattern_indices]  # (C, N)
        self.start = (self._patterns == mask.T[self._sensors]).all(axis=1)  # `mask` as a point
        self._first_columns = np.flatnonzero(self.start)  # of the next linear program
        self._new_columns = _NEW_COLUMNS * int(mask.sum())

        self._state_rows, sensor_rows = _rows_on_unknowns(form)
        self._rows = _whitened_patterns(form, sensor_rows, self._sensors, self._patterns)

    def gram(self, point: Array) -> Array:
        columns = np.flatnonzero(point)
        rows = self._rows[:, columns] * np.sqrt(point[columns])[:, None, None]
        rows = rows.reshape(len(rows), -1, rows.shape[3])
        return transpose(rows) @ rows

    def _cross_covariances(self, grams: Array) -> Array:
        """Return Cov(u, x_s) given the readings up to each step s, (..., N, u, n)."""
        information = plus_identity(grams.cumsum(axis=-3))
        shape = (*information.shape[:-1], self._state_rows.shape[1])
        return np.linalg.solve(information, np.broadcast_to(transpose(self._state_rows), shape))

    def costs(self, grams: Array) -> Array:
        covariances = self._state_rows @ self._cross_covariances(grams)
        return self._form.measure(covariances) @ self._form.step_weights

    def slope(self, gram: Array) -> tuple[float, Array]:
        form = self._form
        cross = self._cross_covariances(gram)
        covariances = self._state_rows @ cross
        cost = float(form.measure(covariances) @ form.step_weights)
        weighted = form.weight_roots(covariances) @ transpose(cross)
        slopes = form.step_weights[:, None, None] * (transpose(weighted) @ weighted)  # in each J_s
        return cost, slopes[::-1].cumsum(axis=0)[::-1]  # A step's gram is in all later J_s too.

    def tangent(self, point: Array, gram: Array) -> Tangent:
        cost, slope = self.slope(gram)
        rows = self._rows.reshape(len(slope), -1, slope.shape[1])
        scores = np.einsum("tci,tci->c", rows @ slope, rows).reshape(len(point), -1).sum(axis=1)
        optimum = self._maximise(scores)
        if optimum is None:
            return Tangent(cost, -np.inf, None)
        vertex, score_bound = optimum
        self._first_columns = np.flatnonzero(self.start | (vertex > 0))
        return Tangent(cost, cost + float((slope * gram).sum()) - score_bound, vertex)

    def _maximise(self, scores: Array) -> tuple[Array, float] | None:
        """Return the best weights for scores (C,), and an upper bound on any schedule's score.

        This is column generation. The first columns hold a feasible schedule, and those with the
        best reduced scores join them. The bound comes from the multipliers, as in `linear_program`.
        """
        rows, matrix = self._limits_on_columns()
        columns = self._first_columns
        reduced_scores = scores
        optimum = None
        for _ in range(_MAX_PROGRAMS):
            columns = np.union1d(columns, np.argsort(-reduced_scores)[: self._new_columns])
            sensors, sensor_of_column = np.unique(self._sensors[columns], return_inverse=True)
            one_pattern_each = sparse.csr_matrix(
                (np.ones(len(columns)), (sensor_of_column, np.arange(len(columns))))
            )
            program = Rows(
                sparse.vstack([matrix[:, columns], one_pattern_each], format="csr"),
                np.append(rows.lower, np.full(len(sensors), -np.inf)),
                np.append(rows.upper, np.ones(len(sensors))),
            )
            solution = solve_linear(program, scores[columns], np.array([0, np.inf]))
            if solution is None:
                break
            weights, multipliers = solution
            multipliers = multipliers[: len(rows)]

            reduced_scores = scores - matrix.T @ multipliers
            best_by_sensor = np.zeros(self._limits.shape[1])  # 0 is the score of staying asleep.
            np.maximum.at(best_by_sensor, self._sensors, reduced_scores)
            bound = dual_value(rows, multipliers) + float(best_by_sensor.sum())
            vertex = np.bincount(columns, weights * (weights > 1e-12), len(scores))
            optimum = vertex, bound
            if bound - scores[columns] @ weights <= _OPTIMALITY_GAP * abs(bound):
                break
        return optimum

    def _limits_on_columns(self) -> tuple[Rows, sparse.csc_matrix]:
        """Return the R rows of the limits, and what each column adds to them, (R, C).

        The caps are left out, as every pattern keeps them.
        """
        limits = self._limits
        steps, sensor_count = limits.shape
        rows = replace(limits, caps=np.full_like(limits.caps, steps)).stacked
        columns, awake_steps = np.nonzero(self._patterns)
        activations = awake_steps * sensor_count + self._sensors[columns]
        incidence = sparse.csr_matrix(
            (np.ones(len(columns)), (activations, columns)),
            shape=(limits.caps.size, len(self._patterns)),
        )
        return rows, (rows.matrix @ incidence).tocsc()


def _rows_on_unknowns(form: ReadingForm) -> tuple[Array, Array]:
    """Return the matrices from u to the states, (N, n, u), and the readings, (N, L + 1, m, u)."""
    steps = form.steps
    signals = form.shared.shape[3]
    prior_root = psd_root(form.covariance).reshape(steps, form.rows.shape[3], -1)
    state_rows = np.pad(prior_root, ((0, 0), (0, 0), (0, steps * signals)))
    sensor_rows = form.rows @ state_rows[:, None]
    for step in range(steps):
        first_signal = prior_root.shape[2] + step * signals
        sensor_rows[step, ..., first_signal : first_signal + signals] = form.shared[step]
    return state_rows, sensor_rows


def _whitened_patterns(
    form: ReadingForm, sensor_rows: Array, sensors: Array, patterns: Array
) -> Array:
    """Return the rows A_ip, (N, C, m, u), of the columns' sensors (C,) and patterns (C, N)."""
    steps, _, width, unknowns = sensor_rows.shape
    values = steps * width
    lags = np.abs(np.arange(steps) - np.arange(steps)[:, None])
    correlations = form.decay[:, None, None] ** lags  # of a Gauss-Markov process, (L + 1, N, N)
    drift_noise = np.einsum(
        "tiav,iv,sibv,its->itasb",
        form.drift_rows,
        form.drift_variance,
        form.drift_rows,
        correlations,
    )

    is_awake = np.repeat(patterns, width, axis=1)[..., None]  # (C, N m, 1)
    drift_noise = drift_noise.reshape(-1, values, values)[sensors] * is_awake * transpose(is_awake)
    rows = sensor_rows.swapaxes(0, 1).reshape(-1, values, unknowns)[sensors] * is_awake
    rows = np.linalg.inv(np.linalg.cholesky(drift_noise + identity(values))) @ rows
    return np.ascontiguousarray(rows.reshape(len(rows), steps, width, -1).swapaxes(0, 1))
