"""A lower bound for several targets, by the convex relaxation of `bounds/relaxation.py`.

Each target's cost is convex in fractional activations, and so is their weighted sum. The
Frank-Wolfe method minimises that sum, and its duality gap gives the bound.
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
    """Return a lower bound on the optimal cost, by `rounds` iterations from a feasible mask."""
    return frank_wolfe(_ActivationRelaxation(problem), mask, deadline, rounds).bound


class JointRelaxation(Relaxation):
    """A relaxation whose `gram` is one flat vector.

    It holds the Gram matrix of every target's whitened rows in every step, then the total price.
    """

    gap = 1e-3  # the relative duality gap at which to stop

    def __init__(self, form: JointForm) -> None:
        self.form = form

    @staticmethod
    def information(stack: Stack, shares: Array) -> Array:
        """Return a stack's part of the gram, given the share (K, N, V) of each reading."""
        rows = stack.rows[:, :, :-1] * np.sqrt(np.maximum(shares, 0.0))[..., None, None]
        rows = rows.reshape(*shares.shape[:2], -1, stack.rows.shape[-1])
        return (transpose(rows) @ rows).ravel()

    def split(self, vectors: Array) -> Iterator[tuple[Stack, Array]]:
        """Yield each stack with its part of such vectors, (..., K, N, n + r, n + r)."""
        start = 0
        for stack in self.form.stacks:
            shape = (*stack.rows.shape[:2], stack.rows.shape[-1], stack.rows.shape[-1])
            end = start + int(np.prod(shape))
            yield stack, vectors[..., start:end].reshape(*vectors.shape[:-1], *shape)
            start = end

    def costs(self, grams: Array) -> Array:
        total = self.form.constant + grams[..., -1]
        for stack, stack_grams in self.split(grams):
            total = total + stack.costs_given(reduced(stack, stack_grams)[0]) @ stack.weights
        return total

    def slope(self, gram: Array) -> tuple[float, Array]:
        """Return the cost, and minus its derivative in each entry of the gram."""
        total = self.form.constant + gram[-1]
        parts = []
        for stack, stack_gram in self.split(gram):
            cost, slope = cost_and_slope(stack, stack_gram)
            total += cost @ stack.weights
            parts.append((stack.weights[:, None, None, None] * slope).ravel())
        return float(total), np.concatenate([*parts, [-1.0]])


class _ActivationRelaxation(JointRelaxation):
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
        for stack, stack_slope in self.split(slope):
            scores = scores + stack.summed(stack.quadratic_scores(stack_slope))
        return linear_tangent(self._limits, point, cost, scores)
