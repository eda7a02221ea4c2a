"""A bound for several targets, by the same relaxation as `bounds.relaxation`.

Each target's cost is convex in fractional activations, and so is their weighted sum.
"""

from collections.abc import Iterator

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.planning.bounds.frank_wolfe import (
    Relaxation,
    Tangent,
    frank_wolfe,
    linear_tangent,
)
from sensorsel_ros.planning.bounds.relaxation import cost_and_slope, reduced
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.joint_form import JointForm, Stack
from sensorsel_ros.planning.problem.options import Deadline


def joint_bound(problem: JointProblem, mask: Array, deadline: Deadline, rounds: int) -> float:
    """Return a bound on every schedule's cost, from a feasible mask."""
    return frank_wolfe(_Targets(problem), mask, deadline, rounds).bound


class JointRelaxation(Relaxation):
    """Its gram is a vector: all targets' information in each step, and last the price."""

    gap = 1e-3

    def __init__(self, form: JointForm) -> None:
        self.form = form

    @staticmethod
    def information(stack: Stack, shares: Array) -> Array:
        """Return a stack's part of the gram, given the share (K, N, V) of each reading."""
        rows = stack.rows[:, :, :-1] * np.sqrt(np.maximum(shares, 0.0))[..., None, None]
        rows = rows.reshape(*shares.shape[:2], -1, stack.rows.shape[-1])
        return (transpose(rows) @ rows).ravel()

    def split(self, vectors: Array) -> Iterator[tuple[Stack, Array]]:
        """Yield each stack's share of such vectors, (..., K, N, n + r, n + r)."""
        start = 0
        for stack in self.form.stacks:
            shape = (*stack.rows.shape[:2], stack.rows.shape[-1], stack.rows.shape[-1])
            end = start + int(np.prod(shape))
            yield stack, vectors[..., start:end].reshape(*vectors.shape[:-1], *shape)
            start = end

    def costs(self, grams: Array) -> Array:
        total = self.form.constant + grams[..., -1]
        for stack, own in self.split(grams):
            total = total + stack.costs_given(reduced(stack, own)[0]) @ stack.weights
        return total

    def slope(self, gram: Array) -> tuple[float, Array]:
        total, parts = self.form.constant + gram[-1], []
        for stack, own in self.split(gram):
            cost, slope = cost_and_slope(stack, own)
            total += cost @ stack.weights
            parts.append((stack.weights[:, None, None, None] * slope).ravel())
        return float(total), np.concatenate([*parts, [-1.0]])


class _Targets(JointRelaxation):
    """A point is w, (N, L): the share for which each sensor is awake in each step."""

    def __init__(self, problem: JointProblem) -> None:
        super().__init__(problem.form)
        self._limits = problem.limits

    def gram(self, point: Array) -> Array:
        padded = np.pad(np.maximum(point, 0.0), ((0, 0), (0, 1)))
        parts = [
            self.information(stack, padded[:, stack.sensors].swapaxes(0, 1))
            for stack in self.form.stacks
        ]
        return np.concatenate([*parts, [(self.form.net_prices * padded).sum()]])

    def tangent(self, point: Array, gram: Array) -> Tangent:
        cost, slope = self.slope(gram)
        scores = -self.form.net_prices[:, :-1]
        for stack, own in self.split(slope):
            scores = scores + stack.summed(stack.quadratic_scores(own))
        return linear_tangent(self._limits, point, cost, scores)
