"""The relaxation of `relaxation`, worked out on the readings, for a dense `joint_noise`.

A fraction w of an activation is a reading whose own noise is 1 / w. So with D = diag(sqrt w), and K
and C as in `problem.reading_form`, L L' = D K D + I, and minus the cost's derivative in w is the
weighted sum of |W^(1/2) c|^2 over the later steps s, with c = Cov(x_s, reading | those up to s).
Frank-Wolfe keeps few activations above zero, so the matrices stay small.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.bounds.frank_wolfe import (
    Relaxation,
    Tangent,
    frank_wolfe,
    linear_tangent,
)
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.problem.reading_form import ReadingForm, factor, solved

_MOST_VALUES = 700  # with a fraction above zero; a round takes dozens of factorisations of so many


def dense_bound(
    form: ReadingForm, limits: Limits, mask: Array, deadline: Deadline, rounds: int
) -> float:
    """Return a bound on every schedule's cost, from a feasible mask."""
    return frank_wolfe(_Readings(form, limits), mask, deadline, rounds).bound


class _Readings(Relaxation):
    """A point is w, (N, L). Its gram is its weights (N, k) on the slots that any point uses."""

    gap = 5e-3

    def __init__(self, form: ReadingForm, limits: Limits) -> None:
        self._form, self._limits, self._width = form, limits, form.rows.shape[2]

    def gram(self, point: Array) -> Array:
        return self.grams(point[None], point[:0])[0]

    def grams(self, points: Array, known: Array) -> Array:
        """A new point brings new slots, so nothing that is known is of use."""
        self._slots = slots_of(points.max(axis=0) > 0)
        self._values = self._slots.size * self._width
        self._kernel, self._cross = self._with(self._slots)
        return self._on_slots(points)

    def _with(self, slots: Array) -> tuple[Array, Array]:
        kernel, cross = self._form.between(self._slots, slots)
        return kernel.reshape(self._values, -1), cross.reshape(slots.size * self._width, -1)

    def _on_slots(self, points: Array) -> Array:
        padded = np.concatenate([points, np.zeros((*points.shape[:-1], 1))], axis=-1)
        return padded[..., np.arange(len(self._slots))[:, None], self._slots]

    def costs(self, grams: Array) -> Array:
        return np.array([self._filtered(gram)[0] for gram in grams])

    def slope(self, gram: Array) -> tuple[float, Array]:
        return self._slope(gram, self._kernel, self._cross)

    def tangent(self, point: Array, gram: Array) -> Tangent:
        cost, scores = self._slope(gram, *self._with(self._form.everyone))
        if not np.isfinite(cost):
            return Tangent(cost, -np.inf, None)
        tangent = linear_tangent(self._limits, point, cost, scores)
        return replace(tangent, vertex=None) if self._values > _MOST_VALUES else tangent

    def _filtered(self, point: Array) -> tuple[float, Array, Array, Array, Array]:
        """Return the cost, the diagonal of D, L, Z (N, k m, N, n), and the states' covariances."""
        form, roots = self._form, np.repeat(np.sqrt(np.maximum(point, 0.0)), self._width)[:, None]
        root = factor(roots * self._kernel * roots.T)
        states = solved(root, roots * self._cross).reshape(
            form.steps, -1, form.steps, len(form.state_weights)
        )
        after = form.posteriors(states)
        return float(form.measure(after) @ form.step_weights), roots, root, states, after

    def _slope(self, point: Array, kernel: Array, cross: Array) -> tuple[float, Array]:
        form, steps = self._form, self._form.steps
        cost, roots, root, states, after = self._filtered(point)
        states = form.causal(states).reshape(self._values, -1)
        gains = roots * solve_triangular(root, states, trans="T", lower=True, check_finite=False)
        effects = form.weight_roots(after) @ (cross.T - gains.T @ kernel).reshape(
            steps, -1, len(cross)
        )
        squares = (effects**2).sum(axis=1).reshape(steps, steps, -1, self._width).sum(axis=3)
        return cost, np.einsum("s,st,sti->ti", form.step_weights, np.tri(steps), squares)
