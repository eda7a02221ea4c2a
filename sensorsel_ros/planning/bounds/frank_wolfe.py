"""The fully corrective Frank-Wolfe method, which solves every convex relaxation here.

A relaxed schedule w is a mixture of vertices of the limits, and its cost is convex in it. So

    cost(v) >= cost(w) - scores . (v - w),    scores = minus the derivative at w,

for every schedule v. Each round finds the least of that tangent by a linear program. Its value is
a true bound, and its vertex joins the mixture, whose weights are then all optimised again.

For a survey, see Bomze, Rinaldi and Zeffiro, "Frank-Wolfe and friends" (arXiv 2106.10261).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.bounds.linear_program import maximise
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline

_STEP_SIZES = np.geomspace(1e-9, 1.0, 19)


@dataclass(frozen=True, eq=False)
class Tangent:
    """The cost at a point, and the least of its tangent over the limits."""

    cost: float
    bound: float
    vertex: Array | None  # where that lies; None ends the method


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The best relaxed schedule found, and the best bound with the tangent that gave it."""

    point: Array
    bound: float
    tangent: Tangent | None


class Relaxation(ABC):
    """A convex cost, which depends on a point through a linear image of it, its `gram`."""

    gap: float  # the duality gap at which to stop, as a share of the cost

    @abstractmethod
    def gram(self, point: Array) -> Array: ...

    def grams(self, points: Array, known: Array) -> Array:
        """Return the grams of all points, given those of all but the last."""
        return np.concatenate([known, self.gram(points[-1])[None]])

    @abstractmethod
    def costs(self, grams: Array) -> Array: ...

    @abstractmethod
    def slope(self, gram: Array) -> tuple[float, Array]:
        """Return the cost, and minus its derivative in the gram."""

    @abstractmethod
    def tangent(self, point: Array, gram: Array) -> Tangent: ...

    def tolerance(self, cost: float) -> float:
        return self.gap * abs(cost)


def linear_tangent(limits: Limits, point: Array, cost: float, scores: Array) -> Tangent:
    """Return the tangent at activations (N, L), given the scores (N, L) there."""
    if (optimum := maximise(limits, scores)) is None:
        return Tangent(cost, -np.inf, None)
    return Tangent(cost, cost + (scores * point).sum() - optimum.bound, optimum.point)


def frank_wolfe(
    relaxation: Relaxation,
    start: Array,
    deadline: Deadline,
    rounds: int,
    *,
    is_feasible: bool = True,
    cutoff: float = np.inf,
    needs_point: bool = False,
) -> Relaxed:
    """Minimise from `start`, until the duality gap is small or the bound reaches `cutoff`.

    An infeasible start only gives the first tangent. The last round's vertex cannot raise the
    bound, so it joins only if the caller `needs_point`.
    """
    point, bound, best = start.astype(float), -np.inf, None
    points, grams = point[None], relaxation.gram(point)[None]
    weights: Array = np.ones(1)
    for number in deadline.rounds(rounds):
        tangent = relaxation.tangent(point, np.tensordot(weights, grams, 1))
        if tangent.bound > bound:
            bound, best = float(tangent.bound), tangent
        is_settled = is_feasible and tangent.cost - bound <= relaxation.tolerance(tangent.cost)
        is_last = number == rounds - 1 and not needs_point
        if tangent.vertex is None or is_settled or is_last or bound >= cutoff:
            break
        if is_feasible:
            points = np.concatenate([points, tangent.vertex[None]])
            grams = relaxation.grams(points, grams)
            weights = _corrected(relaxation, grams, weights, deadline)
            keep = weights > 1e-12
            points, grams, weights = points[keep], grams[keep], weights[keep]
        else:
            points, grams = tangent.vertex[None], relaxation.gram(tangent.vertex)[None]
            is_feasible = True
        point = np.tensordot(weights, points, 1)
    return Relaxed(point, bound, best)


def _corrected(relaxation: Relaxation, grams: Array, weights: Array, deadline: Deadline) -> Array:
    """Return the best weights of the points, of which the last is new: a line search, then SQP."""
    trials = np.column_stack([np.outer(1 - _STEP_SIZES, weights), _STEP_SIZES])
    tried = relaxation.costs(np.tensordot(trials, grams, 1))
    start, scale = trials[tried.argmin()], abs(tried.min()) or 1.0
    if deadline.passed:
        return start
    # A sliver of a sensor beside a jammer does the work of a whole one: scale by present weights.
    units = np.sqrt(start + 1e-9)

    def scaled_cost(scaled: Array) -> tuple[float, Array]:
        cost, slope = relaxation.slope(np.tensordot(np.maximum(scaled * units, 0.0), grams, 1))
        return cost / scale, -np.tensordot(grams, slope, slope.ndim) * units / scale

    result = minimize(
        scaled_cost,
        start / units,
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(start),
        constraints={"type": "eq", "fun": lambda x: x @ units - 1, "jac": lambda _: units},
        options={"maxiter": 12, "ftol": 1e-7},
    )
    better = np.maximum(result.x * units, 0.0)
    return better / better.sum() if result.fun * scale < tried.min() else start
