"""Linear programs over the limits, with bounds that do not depend on the solver's accuracy.

The limits are lower <= C w <= upper for activations w, (N L,). Take any Lagrange multipliers y, one
for each row. Let `prices` = C'y, and let `dual_value` be the sum of y upper where y > 0 and of
y lower where y < 0. Then, by weak duality, every feasible w has

    scores . w <= dual_value + (scores - prices) . w,

and the right side is largest at the best `count` sensors of each step. So the solver only suggests
y, and the bound is computed here.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.limits import Limits, Rows
from sensorsel_ros.planning.problem.rounding import shortlist

_MAX_PROGRAMS = 6  # solved on a growing shortlist of sensors; the last one takes every sensor
_OPTIMALITY_GAP = 1e-7  # relative; at this duality gap, no sensor outside the shortlist would help
_LARGEST_SCORE = 1e3  # Scores are scaled to this, as the solver's tolerances are absolute.


@dataclass(frozen=True, eq=False)
class LinearOptimum:
    """The outcome of maximising scores over the relaxed limits.

    For every feasible mask, the sum of `prices` over its activations is at most `dual_value`.
    """

    point: Array  # (N, L), the maximiser
    prices: Array  # (N, L)
    dual_value: float
    bound: float  # no feasible mask scores more


def solve_linear(rows: Rows, scores: Array, box: Array) -> tuple[Array, Array] | None:
    """Maximise scores . x over V variables, subject to R rows and to the bounds `box`, (V, 2).

    Returns x, (V,), and the Lagrange multipliers, (R,), or None if no optimum is found. A positive
    multiplier belongs to a row's upper bound, and a negative one to its lower bound.
    """
    scale = float(np.abs(scores).max(initial=0.0)) or 1.0
    is_equality = rows.lower == rows.upper
    has_upper = np.isfinite(rows.upper) & ~is_equality
    has_lower = np.isfinite(rows.lower) & ~is_equality
    inequalities = rows.matrix[has_upper]
    if has_lower.any():
        inequalities = sparse.vstack([inequalities, -rows.matrix[has_lower]])
    result = linprog(
        -scores / scale * _LARGEST_SCORE,
        A_ub=inequalities,
        b_ub=np.concatenate([rows.upper[has_upper], -rows.lower[has_lower]]),
        A_eq=rows.matrix[is_equality],
        b_eq=rows.upper[is_equality],
        bounds=box,
        method="highs-ds",
        options={"presolve": False},
    )
    if result.status:
        return None

    inequality_multipliers = np.maximum(-result.ineqlin.marginals, 0.0)
    upper_count = has_upper.sum()
    multipliers = np.zeros(len(rows))
    multipliers[is_equality] = -result.eqlin.marginals
    multipliers[has_upper] += inequality_multipliers[:upper_count]
    multipliers[has_lower] -= inequality_multipliers[upper_count:]
    return result.x, multipliers * scale / _LARGEST_SCORE


def dual_value(rows: Rows, multipliers: Array) -> float:
    """Return the largest y . (C w) that the rows' bounds allow, for multipliers y, (R,)."""
    sides = np.where(multipliers > 0, rows.upper, np.where(multipliers < 0, rows.lower, 0.0))
    return float(multipliers @ sides)


def maximise(
    limits: Limits, scores: Array, on: Array | None = None, off: Array | None = None
) -> LinearOptimum | None:
    """Maximise scores (N, L) over the relaxed limits. Returns None if they are infeasible.

    The masks `on` and `off`, (N, L), fix activations at 1 and at 0. This is column generation: the
    program is solved on a shortlist, which takes in the sensors whose scores exceed their prices.
    """
    if on is None:
        on = np.zeros(scores.shape, dtype=bool)
    off = limits.caps == 0 if off is None else off | (limits.caps == 0)
    best = _best_per_step(limits, scores, on, off)
    if best is None:
        return None
    if limits.admits(best):  # Only the counts bind, so no solver is needed.
        return LinearOptimum(
            point=best.astype(float),
            prices=np.zeros(scores.shape),
            dual_value=0.0,
            bound=float(scores[best].sum()),
        )

    sensor_count = scores.shape[1]
    allowed_scores = np.where(off, -np.inf, scores)
    sensors = np.union1d(shortlist(limits, allowed_scores), np.flatnonzero(on.any(axis=0)))
    for attempt in range(_MAX_PROGRAMS):
        optimum = _maximise_over(limits, scores, on, off, sensors)
        if len(sensors) == sensor_count:
            break
        if optimum is None or attempt == _MAX_PROGRAMS - 2:
            sensors = np.arange(sensor_count)
            continue
        duality_gap = optimum.bound - (scores * optimum.point).sum()
        if duality_gap <= _OPTIMALITY_GAP * abs(optimum.bound):
            break
        sensors = np.union1d(sensors, shortlist(limits, allowed_scores - optimum.prices))
    return optimum


def _best_per_step(limits: Limits, scores: Array, on: Array, off: Array) -> Array | None:
    """Return the best mask under the counts alone, or None if those contradict `on` and `off`."""
    priorities = np.where(on, np.inf, np.where(off, -np.inf, scores))
    if limits.counts is None:
        return priorities > 0
    mask = np.zeros(scores.shape, dtype=bool)
    for step, count in enumerate(limits.counts):
        if count:
            mask[step, np.argpartition(-priorities[step], count - 1)[:count]] = True
    if (on & ~mask).any() or (off & mask).any():
        return None
    return mask


def _maximise_over(
    limits: Limits, scores: Array, on: Array, off: Array, sensors: Array
) -> LinearOptimum | None:
    """Solve the program with only some sensors. The prices and the bound hold for all sensors."""
    steps = len(scores)
    rows = limits.restricted(sensors).stacked
    box = np.stack([on[:, sensors].ravel(), ~off[:, sensors].ravel()], axis=1).astype(float)
    solution = solve_linear(rows, scores[:, sensors].ravel(), box)
    if solution is None:
        return None
    activations, multipliers = solution
    point = np.zeros(scores.shape)
    point[:, sensors] = activations.reshape(steps, -1)

    if limits.counts is not None:  # They are the first rows, and `_best_per_step` enforces them.
        multipliers[: len(limits.counts)] = 0.0
    prices = np.zeros(scores.shape)
    if limits.rows:  # The general constraints are the last rows. They price the other sensors too.
        prices += (limits.rows.matrix.T @ multipliers[-len(limits.rows) :]).reshape(scores.shape)
    prices[:, sensors] = (rows.matrix.T @ multipliers).reshape(steps, -1)

    value = dual_value(rows, multipliers)
    reduced_scores = scores - prices
    bound = value + reduced_scores[_best_per_step(limits, reduced_scores, on, off)].sum()
    return LinearOptimum(point, prices, value, float(bound))
