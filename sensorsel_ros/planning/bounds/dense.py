"""The bound of `relaxation.py` for a dense `joint_noise`, computed in the space of the readings.

A fraction w of an activation is a reading whose whitened independent noise has the variance 1 / w.
Let D = diag(sqrt w), and let K and C be the readings' covariance and their cross-covariance with
the states, as in `problem.reading_form`. Then

    L L' = D K D + I,    Z = L^-1 D C.

Minus the cost's derivative in a reading's w is the weighted sum of |W^(1/2) c|^2 over its own and
later steps s. Here c = Cov(x_s, reading | readings up to s), and W is the objective's derivative in
the covariance. Frank-Wolfe keeps few activations above zero, so the matrices stay small.
"""

from dataclasses import replace
from typing import NamedTuple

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

_MAX_VALUES = 700
"""The method stops once more values are in use, as a round takes dozens of such factorisations."""


def dense_bound(
    form: ReadingForm, limits: Limits, mask: Array, deadline: Deadline, rounds: int
) -> float:
    """Return a lower bound on every schedule's cost, starting from a feasible mask (N, L)."""
    return frank_wolfe(_ReadingRelaxation(form, limits), mask, deadline, rounds).bound


class _Posterior(NamedTuple):
    """The result of conditioning on M = N k m values: those of k sensors in each step."""

    cost: float
    scales: Array  # the diagonal of D, (M, 1)
    cholesky: Array  # L, (M, M)
    whitened_cross: Array  # Z, (N, k m, N, n)
    covariances: Array  # of the state after each step, (N, n, n)


class _ReadingRelaxation(Relaxation):
    """A point is w, (N, L). Its gram is w at only the sensors that any point uses, (N, k)."""

    gap = 5e-3

    def __init__(self, form: ReadingForm, limits: Limits) -> None:
        self._form = form
        self._limits = limits
        self._width = form.rows.shape[2]  # m

    def gram(self, point: Array) -> Array:
        return self.grams(point[None], point[:0])[0]

    def grams(self, points: Array, known: Array) -> Array:
        """Compute all grams afresh, as a new point changes which sensors are in use."""
        self._slots = slots_of(points.max(axis=0) > 0)  # (N, k), padded with the index L
        self._value_count = self._slots.size * self._width  # M
        self._kernel, self._cross = self._covariances_with(self._slots)
        padded = np.concatenate([points, np.zeros((*points.shape[:-1], 1))], axis=-1)
        return padded[..., np.arange(len(self._slots))[:, None], self._slots]

    def costs(self, grams: Array) -> Array:
        return np.array([self._posterior(gram).cost for gram in grams])

    def slope(self, gram: Array) -> tuple[float, Array]:
        return self._cost_and_scores(gram, self._kernel, self._cross)

    def tangent(self, point: Array, gram: Array) -> Tangent:
        cost, scores = self._cost_and_scores(gram, *self._covariances_with(self._form.everyone))
        if not np.isfinite(cost):
            return Tangent(cost, -np.inf, None)
        tangent = linear_tangent(self._limits, point, cost, scores)
        return replace(tangent, vertex=None) if self._value_count > _MAX_VALUES else tangent

    def _covariances_with(self, slots: Array) -> tuple[Array, Array]:
        """Return K between the M values in use and the V of some slots, (M, V), and C, (V, N n)."""
        kernel, cross = self._form.between(self._slots, slots)
        return kernel.reshape(self._value_count, -1), cross.reshape(slots.size * self._width, -1)

    def _posterior(self, gram: Array) -> _Posterior:
        form = self._form
        scales = np.repeat(np.sqrt(np.maximum(gram, 0.0)), self._width)[:, None]
        cholesky = factor(scales * self._kernel * scales.T)
        whitened_cross = solved(cholesky, scales * self._cross)
        whitened_cross = whitened_cross.reshape(form.steps, -1, form.steps, len(form.state_weights))
        covariances = form.posteriors(whitened_cross)
        cost = float(form.measure(covariances) @ form.step_weights)
        return _Posterior(cost, scales, cholesky, whitened_cross, covariances)

    def _cost_and_scores(self, gram: Array, kernel: Array, cross: Array) -> tuple[float, Array]:
        """Return the cost, and minus its gradient in w at the slots of `_covariances_with`."""
        form = self._form
        steps = form.steps
        posterior = self._posterior(gram)
        causal_cross = form.causal(posterior.whitened_cross).reshape(self._value_count, -1)
        kalman_gains = posterior.scales * solve_triangular(
            posterior.cholesky, causal_cross, trans="T", lower=True, check_finite=False
        )
        conditional_cross = (cross.T - kalman_gains.T @ kernel).reshape(steps, -1, len(cross))  # c
        weighted_cross = form.weight_roots(posterior.covariances) @ conditional_cross
        # |W^(1/2) c|^2, by the state's step s, the reading's step t <= s, and the slot i
        squares = (weighted_cross**2).sum(axis=1).reshape(steps, steps, -1, self._width).sum(axis=3)
        return posterior.cost, np.einsum("s,st,sti->ti", form.step_weights, np.tri(steps), squares)
