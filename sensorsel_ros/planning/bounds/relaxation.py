"""The convex relaxation in which each activation may be a fraction, for `frank_wolfe`.

Let the activations w, (N, L), lie between 0 and 1. Let sensor i have the whitened rows [A_i, G_i],
of shape (m, n + r), on the state and on the shared signals. A step's information on the state is

    J(w) = min over K (r, n) of K'K + sum of w_i (A_i - G_i K)'(A_i - G_i K),

where the gain K cancels the shared signals. J is concave in w, so every cost is convex in w. With
slope = -d cost / d J, which is (n, n) for each step, the tangent plane gives

    cost(w) >= level - sum over steps of (tr(K slope K') + sum of w_i score_i),
    score_i = tr((A_i - G_i K) slope (A_i - G_i K)').

Minimising that plane over the limits is a linear program, and gives a valid lower bound.
"""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.planning.bounds.frank_wolfe import Relaxation, Relaxed, Tangent, frank_wolfe
from sensorsel_ros.planning.bounds.linear_program import LinearOptimum, maximise
from sensorsel_ros.planning.problem.information_form import InformationForm, projector
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline

MAX_SIGNALS = 300
"""With more shared signals, the relaxation ignores them, as its time grows with their cube.

Less noise never raises a cost, so the bound is then weaker but still valid.
"""


@dataclass(frozen=True, eq=False)
class InformationTangent(Tangent):
    """The plane cost >= level - sum over steps of tr(slope J), for any information J."""

    level: float
    slopes: Array  # (N, n, n)
    optimum: LinearOptimum  # has the limits' prices at this tangent


def relax(
    form: InformationForm,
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
    """Minimise the relaxed cost, with the activations `on` fixed at 1 and `off` at 0, each (N, L).

    `start`, (N, L), need not be feasible. It stops at a duality gap of `tolerance` times the cost,
    or once the bound reaches `cutoff`. If `on` is given and the limits cannot be met, the bound is
    infinite.
    """
    if form.signals > MAX_SIGNALS:
        form = form.without_shared_noise()
    is_feasible = bool(start.dtype == bool and on is None and off is None and limits.admits(start))
    relaxation = _ActivationRelaxation(form, limits, tolerance, on, off)
    return frank_wolfe(
        relaxation,
        start,
        deadline,
        iterations,
        is_feasible=is_feasible,
        cutoff=cutoff,
        needs_point=True,
    )


@dataclass(eq=False)
class _ActivationRelaxation(Relaxation):
    """A point is w, (N, L). Its gram is the information on state and signals, (N, n + r, n + r)."""

    form: InformationForm
    limits: Limits
    gap: float  # absolute for `logdet`
    on: Array | None
    off: Array | None

    def gram(self, point: Array) -> Array:
        used = np.flatnonzero(point.any(axis=0))
        rows = self.form.rows[:, used] * np.sqrt(np.maximum(point[:, used], 0.0))[..., None, None]
        rows = rows.reshape(self.form.steps, -1, rows.shape[-1])
        return transpose(rows) @ rows

    def costs(self, grams: Array) -> Array:
        information, _ = reduced(self.form, grams)
        return self.form.costs_given(information)

    def slope(self, gram: Array) -> tuple[float, Array]:
        cost, slope = cost_and_slope(self.form, gram)
        return float(cost), slope

    def tangent(self, point: Array, gram: Array) -> Tangent:
        information, gain = reduced(self.form, gram)
        cost, slope = self.form.slopes(information)
        projection = projector(gain)
        scores = self.form.quadratic_scores(projection @ slope @ transpose(projection))
        optimum = maximise(self.limits, scores, self.on, self.off)
        if optimum is None:
            return Tangent(float(cost), -np.inf if self.on is None else np.inf, None)
        level = float(cost + (slope * information).sum())
        bound = level - float(((gain @ slope) * gain).sum()) - optimum.bound
        return InformationTangent(float(cost), bound, optimum.point, level, slope, optimum)

    def tolerance(self, cost: float) -> float:
        return self.gap * (1.0 if self.form.objective == "logdet" else abs(cost))


def reduced(form: InformationForm, gram: Array) -> tuple[Array, Array]:
    """Eliminate the shared signals from grams (..., n + r, n + r), by the Schur complement.

    Returns the information J = A'A - A'G K, (..., n, n), and K = (I + G'G)^-1 G'A, (..., r, n).
    """
    size = form.size
    if not form.signals:
        return gram, gram[..., size:, :]
    cross = gram[..., size:, :size]
    gain = np.linalg.solve(np.eye(form.signals) + gram[..., size:, size:], cross)
    return gram[..., :size, :size] - transpose(cross) @ gain, gain


def cost_and_slope(form: InformationForm, gram: Array) -> tuple[Array, Array]:
    """Return the cost, and minus its gradient with respect to the gram, (..., N, n + r, n + r)."""
    information, gain = reduced(form, gram)
    cost, slope = form.slopes(information)
    projection = projector(gain)
    return cost, projection @ slope @ transpose(projection)
