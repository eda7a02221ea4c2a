"""How a schedule's cost changes when sensors join or leave one step, for many moves at once.

Let u, (n + r,), be the state and the shared signals of the step that changes. For each later step
s that the cost counts, given the readings up to s,

    S = Cov(u), (n + r, n + r),    C = Cov(x_s, u), (n, n + r),    M = C' W C,

where W (n, n) is the cost's slope in Cov(x_s). Stack the whitened rows that change as A,
(j, n + r), with signs D = diag(+1 joins, -1 leaves). By the matrix inversion lemma, Cov(x_s) falls
by C A'(D + A S A')^-1 A C'. So a trace changes by

    -tr((D + A S A')^-1 A M A'),

and a log determinant by log|D + A (S - M) A'| - log|D + A S A'|. No filter is run again. The code
calls S and D + A S A' the spread, and M and A M A' the effect.

The j x j matrices are tiny and the moves many, so each is held as a `Triangle`: entry [i][k], for
k <= i, is an array over all moves, and elimination is written out on those arrays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from sensorsel_ros.common.arrays import Array, identity, transpose
from sensorsel_ros.planning.problem.information_form import (
    InformationForm,
    information,
    plus_identity,
    projector,
)

TERMS = 3
"""The number of terms in a change: one for each step s, from the changed step on.

All further steps are averaged into the last term, so that the work per move does not grow with the
horizon. The changes are exact up to this horizon, and close beyond it.
"""

Triangle = list[list[Array]]


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """S and M for every step and term."""

    form: InformationForm
    matrices: Array  # (2, N, terms, n + r, n + r), S then M
    weights: Array  # (N, terms), in the objective
    cost: Array  # of the schedule itself, without prices; (K,) for a stack

    def changes(self, blocks: Sequence[tuple[Array, float]]) -> Array:
        """Return the change in cost, (N, K1, K2, ...), for each choice of one item per block.

        A block is K items of whitened rows, (N, K, rows, n + r), and a sign: +1 if the chosen item
        joins, and -1 if it leaves.
        """
        return changes_from(*self._grams(blocks), self.weights, self.form.objective)

    def gains(self) -> Array:
        """Return the fall in cost, (N, L), as each sensor joins."""
        changes = self.changes([(self.form.rows[:, :-1], 1.0)])
        return np.where(np.isfinite(changes), -changes, 0.0)

    def in_one_term(self) -> "Sensitivity":
        """Return it with the later steps averaged, which makes `changes` rougher and faster."""
        totals = self.weights.sum(axis=1, keepdims=True)
        shares = self.weights / np.where(totals > 0, totals, 1.0)
        mean = np.einsum("ptdij,td->ptij", self.matrices, shares)
        return replace(self, matrices=mean[:, :, None], weights=totals)

    def marginal_gains(self, without: Array | None = None) -> Array:
        """Return roughly what adding each sensor would gain, (N, L), for a shortlist.

        It is tr(A M A') / (1 + tr(A S A') / m), which is exact for a trace, one term and m = 1.
        If rows `without`, (N, m, n + r), are given, it is the gain once those have left.
        """
        spread = self.matrices[0, :, 0]
        effect = np.einsum("tdij,td->tij", self.matrices[1], self.weights)
        if without is not None:
            # Removing rows A multiplies S by I + S A'(I - A S A')^-1 A; 1e-12 allows for rounding.
            inner = (1 + 1e-12) * np.eye(without.shape[1]) - without @ spread @ transpose(without)
            growth = spread @ transpose(without) @ np.linalg.pinv(inner) @ without
            growth += np.eye(len(spread[0]))
            spread = growth @ spread
            effect = growth @ effect @ transpose(growth)
        width = self.form.rows.shape[2]
        saturation = 1 + np.abs(self.form.quadratic_scores(spread)) / width
        return self.form.quadratic_scores(effect) / saturation

    def _grams(self, blocks: Sequence[tuple[Array, float]]) -> tuple[Triangle, Triangle]:
        """Return the lower triangles of D + A S A' and A M A'.

        An entry broadcasts to (N, terms, K1, K2, ...). In the sums, p is S or M, t the step, d the
        term, k the item of a block and i the column.
        """
        # Each row of A: its block's axis, its values (N, 1, K, n + r) for all items, and its sign.
        stacked_rows = [
            (axis, np.ascontiguousarray(rows[:, None, :, index]), sign)
            for axis, (rows, sign) in enumerate(blocks)
            for index in range(rows.shape[2])
        ]
        spread: Triangle = []
        effect: Triangle = []
        for index, (axis, row, sign) in enumerate(stacked_rows):
            weighted = row @ self.matrices
            entries = []
            for earlier_axis, earlier_row, _ in stacked_rows[: index + 1]:
                shape = [*weighted.shape[:3]] + [1] * len(blocks)
                shape[3 + axis] = row.shape[2]
                shape[3 + earlier_axis] = earlier_row.shape[2]
                if earlier_axis == axis:  # Rows of one block belong to the same item.
                    entry = np.einsum("ptdki,tki->ptdk", weighted, earlier_row[:, 0])
                else:
                    entry = earlier_row @ transpose(weighted)
                entries.append(entry.reshape(shape))
            entries[-1][0] += sign  # D, on the diagonal of the spread
            spread.append([entry[0] for entry in entries])
            effect.append([entry[1] for entry in entries])
        return spread, effect


def changes_from(spread: Triangle, effect: Triangle, weights: Array, objective: str) -> Array:
    """Return the changes in cost, (N, ...), from D + A S A' and A M A', each (N, terms, ...).

    A move whose matrix is singular gets an infinite change.
    """
    with np.errstate(all="ignore"):
        if objective == "logdet":
            difference = [
                [s - m for s, m in zip(*rows, strict=True)]
                for rows in zip(spread, effect, strict=True)
            ]
            change = np.log(_determinant(difference) / _determinant(spread))
        else:
            change = -_trace_of_quotient(spread, effect)
        change = np.einsum("td...,td->t...", change, weights)
    return np.where(np.isfinite(change), change, np.inf)


def sensitivity(form: InformationForm, members: Array) -> Sensitivity:
    """Return the sensitivity of the schedule in slots (N, k).

    A stack of K targets has slots (K, N, k), and its sensitivity has K N steps.
    """
    rows = form.gather(members)
    size = form.size
    gains, regression = information(rows, size)
    matrices, weights, cost = _state_terms(form, gains)
    if form.signals:  # Extend S and M from the state to the shared signals.
        projection = projector(regression)[..., None, :, :]
        shared = rows[..., size:]
        matrices = projection @ matrices @ transpose(projection)
        gram = transpose(shared) @ shared
        signal_covariance = np.linalg.inv(plus_identity(gram))
        matrices[0, ..., size:, size:] += signal_covariance[..., None, :, :]
    if members.ndim == 3:  # Lay a stack's targets end to end.
        form = replace(form, rows=form.rows.reshape(-1, *form.rows.shape[2:]))
        matrices = matrices.reshape(2, -1, *matrices.shape[3:])
        weights = np.tile(weights, (len(members), 1))
    return Sensitivity(form, matrices, weights, cost)


def _state_terms(form: InformationForm, gains: Array) -> tuple[Array, Array, Array]:
    """Return S and M of the state alone, (2, ..., N, terms, n, n), the weights, and the cost.

    This is a fixed-point smoother for every step t at once. As step s comes in with information J,
    prediction P and shrink = (I + P J)^-1:

        Cov(x_s, x_t) = shrink F Cov(x_s-1, x_t),
        Cov(x_t) falls by (F Cov(x_s-1, x_t))' J Cov(x_s, x_t).
    """
    steps = form.steps
    shape = form.covariance.shape
    eye = identity(form.size)
    is_stack = len(shape) > 2
    axes = (0, 3, 1, 2, 4, 5) if is_stack else range(5)  # puts a stack's K before the steps
    terms = min(steps, TERMS) if form.objective in ("average", "logdet") else 1
    if form.objective == "information":
        matrices = np.zeros((2, steps, terms, *shape))
        matrices[1] = eye
        return matrices.transpose(axes), form.step_weights[:, None], form.costs_given(gains)
    shares, weights = term_shares(tuple(form.step_weights.tolist()), terms)
    by_later_step = np.zeros((2, steps, steps, *shape))  # S and M for each step t and later step s
    smoothed, cross = np.zeros((2, steps, *shape))  # Cov(x_t), Cov(x_s, x_t), given steps to s
    covariance = form.covariance
    gains = gains.swapaxes(-3, 0)
    posteriors = np.empty_like(smoothed)
    for step, weight in enumerate(form.step_weights):
        if step:
            covariance = form.predicted(step, covariance)
        shrink = _inverse(eye + covariance @ gains[step])
        covariance = shrink @ covariance
        if step:
            predicted_cross = form.transitions[step] @ cross[:step]
            cross[:step] = shrink @ predicted_cross
            smoothed[:step] -= transpose(predicted_cross) @ (gains[step] @ cross[:step])
        smoothed[step] = cross[step] = posteriors[step] = covariance
        if weight:
            past = slice(step + 1)
            by_later_step[0, past, step] = smoothed[past]
            slope = form.measure_slope(covariance)
            by_later_step[1, past, step] = transpose(cross[past]) @ slope @ cross[past]
    matrices = shares @ by_later_step.reshape(2, steps, steps, -1)
    matrices = matrices.reshape(2, steps, terms, *shape)
    return matrices.transpose(axes), weights, form.step_weights @ form.measure(posteriors)


def _inverse(matrices: Array) -> Array:
    """Invert matrices. A single one goes straight to LAPACK, as NumPy's checks take longer."""
    if matrices.ndim == 2:
        *_, inverse, is_singular = lapack.dgesv(matrices, identity(len(matrices)))
        if not is_singular:
            return inverse
    return np.linalg.inv(matrices)


@lru_cache(maxsize=16)
def term_shares(step_weights: tuple[float, ...], terms: int) -> tuple[Array, Array]:
    """Return each later step's share of each term, (t, term, s), and the terms' weights, (t, term).

    A term without weight takes the last step, so that it is never singular.
    """
    steps = np.arange(len(step_weights))
    term = np.minimum(steps - steps[:, None], terms - 1)[:, None]  # (t, 1, s), below 0 before t
    shares = np.array(step_weights) * (term == steps[:terms, None])
    weights = shares.sum(axis=2)
    shares = np.where(weights[..., None] > 0, shares, steps == steps[-1])
    return shares / shares.sum(axis=2, keepdims=True), weights


def _eliminate(matrix: Triangle) -> tuple[list[Array], Triangle]:
    """Do one step of symmetric Gaussian elimination: return multipliers and Schur complement."""
    factors = [row[0] / matrix[0][0] for row in matrix[1:]]
    complement = [
        [row[j + 1] - factor * matrix[j + 1][0] for j in range(len(row) - 1)]
        for row, factor in zip(matrix[1:], factors, strict=True)
    ]
    return factors, complement


def _determinant(matrix: Triangle) -> Array:
    product = matrix[0][0]
    while len(matrix) > 1:
        matrix = _eliminate(matrix)[1]
        product = product * matrix[0][0]
    return product


def _trace_of_quotient(matrix: Triangle, numerator: Triangle) -> Array:
    """Return tr(matrix^-1 numerator), by the congruence that makes `matrix` diagonal."""
    total = numerator[0][0] / matrix[0][0]
    while len(matrix) > 1:
        factors, matrix = _eliminate(matrix)
        # Apply the same row and column operations to the numerator, as one symmetric update.
        half = numerator[0][0] / 2
        column = [
            row[0] - factor * half for row, factor in zip(numerator[1:], factors, strict=True)
        ]
        numerator = [
            [row[j + 1] - factors[i] * column[j] - factors[j] * column[i] for j in range(i + 1)]
            for i, row in enumerate(numerator[1:])
        ]
        total = total + numerator[0][0] / matrix[0][0]
    return total
