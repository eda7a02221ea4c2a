"""The convex relaxation, solved by fully corrective Frank-Wolfe.

With activations between 0 and 1 every cost is convex, so its tangent plane at any point lies
below it. The least of that plane over the limits is a linear program, and a true bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from sensorsel_ros.model.arrays import Array, transpose
from sensorsel_ros.planning.bounds.linear_program import Priced, maximise
from sensorsel_ros.planning.problem.information_form import System
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.objective import costs, projector, quadratic_scores, slopes
from sensorsel_ros.planning.problem.problem import Deadline

MAX_SIGNALS = 300
"""With more shared signals than this, the relaxation leaves them out. It is then weaker."""

_STEP_SIZES = np.geomspace(1e-9, 1.0, 19)


@dataclass(frozen=True, eq=False)
class Tangent:
    """cost >= level - sum over steps of tr(slope J), for any information J."""

    level: float
    slopes: Array  # (N, n, n)
    priced: Priced  # the limits' prices at this tangent


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The best relaxed schedule found, and the best bound with the tangent that gave it."""

    point: Array  # (N, L)
    bound: float
    tangent: Tangent | None


def relax(
    system: System,
    limits: Limits,
    start: Array,
    deadline: Deadline,
    *,
    iterations: int = 40,
    tolerance: float = 1e-3,
    cutoff: float = np.inf,
    on: Array | None = None,
    off: Array | None = None,
) -> Relaxed:
    """Minimise the relaxed cost, with activations `on` forced and `off` barred.

    `start` need not be feasible. It stops early once the bound reaches `cutoff`, and the bound is
    infinite if the limits are infeasible.
    """
    if system.signals > MAX_SIGNALS:
        system = system.without_shared_noise()
    point, bound, best = start.astype(float), -np.inf, None
    is_inside = bool(start.dtype == bool and on is None and off is None and limits.admits(start))
    points, grams = [point], _gram(system, point)[None]
    weights: Array = np.ones(1)
    for _ in deadline.rounds(iterations):
        gains, gain = _reduce(system, np.tensordot(weights, grams, 1))
        cost, slope = slopes(system, gains)
        lift = projector(gain)
        priced = maximise(limits, quadratic_scores(system, lift @ slope @ transpose(lift)), on, off)
        if priced is None:
            return Relaxed(point, np.inf if on is not None else bound, None)
        level = float(cost + (slope * gains).sum())
        candidate = level - float(((gain @ slope) * gain).sum()) - priced.bound
        if candidate > bound:
            bound, best = candidate, Tangent(level, slope, priced)
        scale = 1.0 if system.objective == "logdet" else abs(cost)
        if bound >= cutoff or (is_inside and cost - bound <= tolerance * scale):
            break
        gram = _gram(system, priced.point)[None]
        if is_inside:
            points, grams = [*points, priced.point], np.concatenate([grams, gram])
            weights = _reweigh(system, grams, weights, deadline)
            keep = np.flatnonzero(weights > 1e-12)
            points, grams, weights = [points[k] for k in keep], grams[keep], weights[keep]
        else:
            points, grams, is_inside = [priced.point], gram, True
        point = np.tensordot(weights, np.array(points), 1)
    return Relaxed(point, bound, best)


def _gram(system: System, point: Array) -> Array:
    """Return the information (N, n + r, n + r) of a relaxed schedule, before reduction."""
    used = np.flatnonzero(point.any(axis=0))
    rows = system.rows[:, used] * np.sqrt(np.maximum(point[:, used], 0.0))[..., None, None]
    rows = rows.reshape(system.steps, -1, rows.shape[-1])
    return transpose(rows) @ rows


def _reduce(system: System, gram: Array) -> tuple[Array, Array]:
    """Return J and K as `objective.information` does, from the information over all signals."""
    size = system.size
    if not system.signals:
        return gram, gram[..., size:, :]
    cross = gram[..., size:, :size]
    gain = np.linalg.solve(np.eye(system.signals) + gram[..., size:, size:], cross)
    return gram[..., :size, :size] - transpose(cross) @ gain, gain


def _reweigh(system: System, grams: Array, weights: Array, deadline: Deadline) -> Array:
    """Return the best mixture of the points, of which the last is new."""
    trials = np.column_stack([np.outer(1 - _STEP_SIZES, weights), _STEP_SIZES])
    tried = costs(system, _reduce(system, np.tensordot(trials, grams, 1))[0])
    start, scale = trials[tried.argmin()], abs(tried.min()) or 1.0
    if deadline.passed:
        return start
    # A sliver of a sensor beside a jammer does the work of a whole one: scale by present weights.
    units = np.sqrt(start + 1e-9)

    def cost_and_slope(scaled: Array) -> tuple[float, Array]:
        gains, gain = _reduce(system, np.tensordot(np.maximum(scaled * units, 0.0), grams, 1))
        cost, slope = slopes(system, gains)
        lift = projector(gain)
        falls = np.tensordot(grams, lift @ slope @ transpose(lift), 3)
        return float(cost) / scale, -falls * units / scale

    result = minimize(
        cost_and_slope,
        start / units,
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(start),
        constraints={"type": "eq", "fun": lambda x: x @ units - 1, "jac": lambda _: units},
        options={"maxiter": 12, "ftol": 1e-7},
    )
    better = np.maximum(result.x * units, 0.0)
    return better / better.sum() if result.fun * scale < tried.min() else start
