"""The fully corrective Frank-Wolfe method, which solves every convex relaxation here.

A relaxed schedule w is a convex combination of vertices of the limits, and its cost is convex. So

    cost(v) >= cost(w) - scores . (v - w),    scores = minus the gradient at w,

for every schedule v. Each round minimises that tangent by a linear program. The minimum is a valid
lower bound, and its vertex joins the combination, whose weights are then all optimised again.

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
"""The weights that the line search tries for a new vertex.

They reach so low because a tiny fraction of a sensor can cancel a jammer as well as a whole one.
"""

_NEGLIGIBLE_WEIGHT = 1e-12  # A vertex with no more is dropped, which keeps the combination small.
_SQP_OPTIONS = {"maxiter": 12, "ftol": 1e-7}  # Inexact weights only loosen the next bound.


@dataclass(frozen=True, eq=False)
class Tangent:
    """The cost at a point, and the minimum of its tangent over the limits."""

    cost: float
    bound: float
    vertex: Array | None  # where that minimum lies; None ends the method


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The best relaxed schedule found, and the best bound with the tangent that gave it."""

    point: Array
    bound: float
    tangent: Tangent | None


class Relaxation(ABC):
    """A convex cost, which depends on a point only through a linear function of it, its `gram`.

    That is usually the Gram matrix A'A of the whitened rows, which is the readings' information.
    The gram of a combination of points is the same combination of their grams, so the weights can
    be optimised without going back to the sensors.
    """

    gap: float  # the duality gap at which to stop, as a fraction of the cost

    @abstractmethod
    def gram(self, point: Array) -> Array:
        """Return the gram of one point."""

    def grams(self, points: Array, known: Array) -> Array:
        """Return the grams of B points, (B, ...), given those of all but the last."""
        return np.concatenate([known, self.gram(points[-1])[None]])

    @abstractmethod
    def costs(self, grams: Array) -> Array:
        """Return the costs (B,) of a batch of grams (B, ...)."""

    @abstractmethod
    def slope(self, gram: Array) -> tuple[float, Array]:
        """Return the cost, and minus its gradient with respect to the gram."""

    @abstractmethod
    def tangent(self, point: Array, gram: Array) -> Tangent:
        """Linearise the cost at a point with this gram, and minimise that over the limits."""

    def tolerance(self, cost: float) -> float:
        """Return the absolute duality gap at which to stop."""
        return self.gap * abs(cost)


def linear_tangent(limits: Limits, point: Array, cost: float, scores: Array) -> Tangent:
    """Return the tangent at activations (N, L), given the cost and minus its gradient there."""
    optimum = maximise(limits, scores)
    if optimum is None:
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

    A start that is not feasible is only used for the first tangent. The last round's vertex cannot
    raise the bound, so it joins the combination only if the caller `needs_point`.
    """
    point = start.astype(float)
    bound = -np.inf
    best_tangent = None
    vertices = point[None]
    grams = relaxation.gram(point)[None]
    weights: Array = np.ones(1)
    for round_number in deadline.rounds(rounds):
        tangent = relaxation.tangent(point, np.tensordot(weights, grams, 1))
        if tangent.bound > bound:
            bound = float(tangent.bound)
            best_tangent = tangent
        has_converged = is_feasible and tangent.cost - bound <= relaxation.tolerance(tangent.cost)
        is_last = round_number == rounds - 1 and not needs_point
        if tangent.vertex is None or has_converged or is_last or bound >= cutoff:
            break

        if is_feasible:
            vertices = np.concatenate([vertices, tangent.vertex[None]])
            grams = relaxation.grams(vertices, grams)
            weights = _optimised_weights(relaxation, grams, weights, deadline)
            is_kept = weights > _NEGLIGIBLE_WEIGHT
            vertices = vertices[is_kept]
            grams = grams[is_kept]
            weights = weights[is_kept]
        else:
            vertices = tangent.vertex[None]
            grams = relaxation.gram(tangent.vertex)[None]
            is_feasible = True
        point = np.tensordot(weights, vertices, 1)
    return Relaxed(point, bound, best_tangent)


def _optimised_weights(
    relaxation: Relaxation, grams: Array, weights: Array, deadline: Deadline
) -> Array:
    """Return the best weights (B,) of B vertices, given the weights (B - 1,) before the last came.

    A line search towards the new vertex gives a start for sequential quadratic programming (SQP).
    """
    trials = np.column_stack([np.outer(1 - _STEP_SIZES, weights), _STEP_SIZES])
    trial_costs = relaxation.costs(np.tensordot(trials, grams, 1))
    start = trials[trial_costs.argmin()]
    if deadline.passed:
        return start

    # Useful weights differ by orders of magnitude, so each variable is scaled by its present size.
    units = np.sqrt(start + 1e-9)
    cost_scale = abs(trial_costs.min()) or 1.0

    def scaled_cost_and_gradient(scaled_weights: Array) -> tuple[float, Array]:
        gram = np.tensordot(np.maximum(scaled_weights * units, 0.0), grams, 1)
        cost, slope = relaxation.slope(gram)
        return cost / cost_scale, -np.tensordot(grams, slope, slope.ndim) * units / cost_scale

    result = minimize(
        scaled_cost_and_gradient,
        start / units,
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(start),
        constraints={"type": "eq", "fun": lambda x: x @ units - 1, "jac": lambda _: units},
        options=_SQP_OPTIONS,
    )
    if result.fun * cost_scale < trial_costs.min():
        improved = np.maximum(result.x * units, 0.0)
        return improved / improved.sum()
    return start
