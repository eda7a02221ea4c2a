"""The convex relaxation of single activations, for `frank_wolfe`.

Let activations w (N, L) lie between 0 and 1, and let sensor i have whitened rows [A_i, G_i], of
shape (m, n + r). A step's information is

    J(w) = least over K (r, n) of K'K + sum of w_i (A_i - G_i K)'(A_i - G_i K),

which is concave in w, so every cost is convex in it. With slope = -d cost / d J, (n, n) a step,

    cost(w) >= level - sum over steps of (tr(K slope K') + sum of w_i score_i),
    score_i = tr((A_i - G_i K) slope (A_i - G_i K)').

The least of that plane over the limits is a linear program, and a true bound.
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
"""With more shared signals than this, the relaxation leaves them out. It is then weaker."""


@dataclass(frozen=True, eq=False)
class InformationTangent(Tangent):
    """cost >= level - sum over steps of tr(slope J), for any information J."""

    level: float
    slopes: Array  # (N, n, n)
    optimum: LinearOptimum  # the limits' prices at this tangent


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
    """Minimise the relaxed cost, with activations `on` forced and `off` barred.

    `start` need not be feasible. It stops early once the bound reaches `cutoff`, and the bound is
    infinite if the limits are infeasible.
    """
    if form.signals > MAX_SIGNALS:
        form = form.without_shared_noise()
    is_feasible = bool(start.dtype == bool and on is None and off is None and limits.admits(start))
    relaxation = _Activations(form, limits, tolerance, on, off)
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
class _Activations(Relaxation):
    """A point is w, (N, L). Its gram is the information (N, n + r, n + r) before reduction."""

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
        return self.form.costs_given(reduced(self.form, grams)[0])

    def slope(self, gram: Array) -> tuple[float, Array]:
        cost, slope = cost_and_slope(self.form, gram)
        return float(cost), slope

    def tangent(self, point: Array, gram: Array) -> Tangent:
        gains, gain = reduced(self.form, gram)
        cost, slope = self.form.slopes(gains)
        lift = projector(gain)
        scores = self.form.quadratic_scores(lift @ slope @ transpose(lift))
        if (optimum := maximise(self.limits, scores, self.on, self.off)) is None:
            return Tangent(float(cost), -np.inf if self.on is None else np.inf, None)
        level = float(cost + (slope * gains).sum())
        bound = level - float(((gain @ slope) * gain).sum()) - optimum.bound
        return InformationTangent(float(cost), bound, optimum.point, level, slope, optimum)

    def tolerance(self, cost: float) -> float:
        return self.gap * (1.0 if self.form.objective == "logdet" else abs(cost))


def reduced(form: InformationForm, gram: Array) -> tuple[Array, Array]:
    """Return J and K as `information` does, from the information over all signals."""
    size = form.size
    if not form.signals:
        return gram, gram[..., size:, :]
    cross = gram[..., size:, :size]
    gain = np.linalg.solve(np.eye(form.signals) + gram[..., size:, size:], cross)
    return gram[..., :size, :size] - transpose(cross) @ gain, gain


def cost_and_slope(form: InformationForm, gram: Array) -> tuple[Array, Array]:
    """Return the cost, and minus its derivative in the information before reduction."""
    gains, gain = reduced(form, gram)
    cost, slope = form.slopes(gains)
    lift = projector(gain)
    return cost, lift @ slope @ transpose(lift)
