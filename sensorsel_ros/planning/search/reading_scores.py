"""The changes in a schedule's cost from swaps, for a problem in `ReadingForm`.

`sensitivity.py` has the formula. For readings a and b of step t, and each later step s that counts,
it needs their covariance and their effect on the cost, both given the readings up to s. With
V = L^-1 K(schedule, .) and Z as in `problem/reading_form.py`, and sums over the steps u up to s:

    spread = K(a, b) - sum of V_u(a)' V_u(b),
    effect = c(a)' W c(b),    c(a) = Cov(x_s, a) - sum of Z_u(s)' V_u(a).
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose
from sensorsel_ros.planning.problem.reading_form import ReadingForm, factor, solved
from sensorsel_ros.planning.search.sensitivity import TERMS, Triangle, changes_from, term_shares


@dataclass(frozen=True, eq=False)
class _Readings:
    """The readings of b sensors in each step t, conditioned on the schedule's."""

    kernel: Array  # (N, k m, b m), K with the schedule's readings of the same step
    whitened: Array  # V, (t, u, k m, b m)
    effects: Array  # W^(1/2) c, (t, s, n, b m)
    diagonal: Array  # (2, N, terms, b, m, m), each reading's spread and effect with itself


class ReadingScores:
    """The counterpart of `scoring.Scores` for a `ReadingForm`, at a schedule in slots (N, k)."""

    def __init__(self, form: ReadingForm, members: Array) -> None:
        self._form = form
        self._members = members
        kernel, cross = form.between(members, members)
        values = members.size * form.rows.shape[2]
        self._cholesky = factor(kernel.reshape(values, values))
        states = solved(self._cholesky, cross.reshape(values, -1))
        # Z, as (u, k m, s, n).
        states = states.reshape(form.steps, -1, form.steps, len(form.state_weights))
        posteriors = form.posteriors(states)
        self.cost = float(form.costs_given(posteriors, members))
        self._weight_roots = form.weight_roots(posteriors)
        self._states = form.causal(states).reshape(values, -1)
        self._shares, self._weights = term_shares(tuple(form.step_weights.tolist()), TERMS)
        # (t, term, u): the share of a term whose steps s come at or after step u
        self._reading_shares = self._shares @ np.tri(form.steps)
        self._leaving = self._conditioned(members, kernel, cross)

    def _joining(self, slots: Array) -> _Readings:
        return self._conditioned(slots, *self._form.between(self._members, slots))

    def _conditioned(self, slots: Array, kernel: Array, cross: Array) -> _Readings:
        """Condition the sensors in slots (N, b), given what `ReadingForm.between` says of them."""
        steps = self._form.steps
        width = self._form.rows.shape[2]
        kernel = kernel.reshape(steps, -1, steps, slots.shape[1] * width)
        whitened_columns = solved(self._cholesky, kernel.reshape(len(self._cholesky), -1))
        effects = cross.reshape(whitened_columns.shape[1], -1).T - self._states.T @ whitened_columns
        effects = np.moveaxis(effects.reshape(steps, -1, *kernel.shape[2:]), 2, 0)
        effects = self._weight_roots @ effects
        whitened = np.moveaxis(whitened_columns.reshape(kernel.shape), 2, 0)
        prior_blocks = self._form.diagonal_blocks[np.arange(steps)[:, None], slots]
        explained = _sum_into_terms(self._reading_shares, _grams(whitened, width))
        spread = prior_blocks[:, None] - explained
        diagonal = np.array([spread, _sum_into_terms(self._shares, _grams(effects, width))])
        return _Readings(np.einsum("tatb->tab", kernel), whitened, effects, diagonal)

    def marginal_gains(self) -> Array:
        """Return what adding each sensor would gain, (N, L)."""
        form = self._form
        diagonal = self._joining(form.everyone).diagonal
        spread = _lower_triangle(diagonal[0] + identity(diagonal.shape[-1]))
        effect = _lower_triangle(diagonal[1])
        changes = changes_from(spread, effect, self._weights, form.objective)
        return np.where(np.isfinite(changes), -changes, 0.0)

    def newcomers(self, is_open: Array, depth: int) -> list[Array]:
        """Return the `depth` most promising sensors of each step, among those open, (N, L)."""
        ranked = np.where(is_open, self._form.prices[:-1] - self.marginal_gains(), np.inf)
        return [np.argpartition(ranked, depth, axis=1)[:, :depth].ravel()]

    def swaps(self, pool: Array) -> Array:
        """Return the change, (N, k, P), from giving each slot to each sensor of a pool."""
        form = self._form
        leaving = self._leaving
        joining = self._joining(np.tile(pool, (form.steps, 1)))

        explained = _sum_into_terms(
            self._reading_shares, transpose(leaving.whitened) @ joining.whitened
        )
        cross_spread = joining.kernel[:, None] - explained
        cross_effect = _sum_into_terms(self._shares, transpose(leaving.effects) @ joining.effects)

        # D is -I for the rows that leave, and I for those that join.
        signs = identity(form.rows.shape[2])
        spread = _swap_triangle(
            leaving.diagonal[0] - signs, cross_spread, joining.diagonal[0] + signs
        )
        effect = _swap_triangle(leaving.diagonal[1], cross_effect, joining.diagonal[1])
        changes = changes_from(spread, effect, self._weights, form.objective)
        return changes + form.prices[pool] - form.prices[self._members][..., None]


def _swap_triangle(leaving: Array, cross: Array, joining: Array) -> Triangle:
    """Return the lower triangle of [[leaving, cross], [cross', joining]] for every swap.

    `leaving` is (N, terms, k, m, m), `joining` (N, terms, P, m, m) and `cross`
    (N, terms, k m, P m). The entries broadcast to (N, terms, k, P).
    """
    pool_size, width = joining.shape[2:4]
    cross = cross.reshape(*cross.shape[:2], -1, width, pool_size, width)
    triangle = _lower_triangle(leaving[:, :, :, None])
    for row, entries in enumerate(_lower_triangle(joining[:, :, None])):
        triangle.append([*np.moveaxis(cross[..., row], 3, 0), *entries])
    return triangle


def _grams(columns: Array, width: int) -> Array:
    """Return X'X, (N, N, b, m, m), for each sensor's m columns X of (N, N, rows, b m)."""
    grams = np.empty((*columns.shape[:2], columns.shape[3] // width, width, width))
    for i, j in combinations_with_replacement(range(width), 2):  # m is too short for an inner loop.
        products = np.einsum("turb,turb->tub", columns[..., i::width], columns[..., j::width])
        grams[..., i, j] = grams[..., j, i] = products
    return grams


def _sum_into_terms(shares: Array, parts: Array) -> Array:
    """Return the sums (N, terms, ...) of parts (N, N, ...), weighted by shares (N, terms, N)."""
    sums = shares @ parts.reshape(*parts.shape[:2], -1)
    return sums.reshape(*shares.shape[:2], *parts.shape[2:])


def _lower_triangle(blocks: Array) -> Triangle:
    return [[blocks[..., i, j] for j in range(i + 1)] for i in range(blocks.shape[-1])]
