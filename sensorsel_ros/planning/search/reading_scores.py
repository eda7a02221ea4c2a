"""What would change a schedule's cost, from the covariance of its readings.

`sensitivity` has the formula. For readings a and b of step t, and a later step s that counts, it
needs their covariance, and their effect on the cost, both given the readings up to s. With V = L^-1
K(schedule, .) and Z as in `problem.reading_form`, summed over the steps u up to s:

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
    """b sensors in each step t, beside the schedule."""

    kernel: Array  # (N, k m, b m), K with the schedule's readings of the same step
    whitened: Array  # V, (t, u, k m, b m)
    effects: Array  # W^(1/2) c, (t, s, n, b m)
    own: Array  # (2, N, terms, b, m, m), each one's spread and effect with itself


class ReadingScores:
    """Does for a `ReadingForm` what `scoring.Scores` does."""

    def __init__(self, form: ReadingForm, members: Array) -> None:
        self._form, self._members = form, members
        kernel, cross = form.between(members, members)
        values = members.size * form.rows.shape[2]
        self._root = factor(kernel.reshape(values, values))
        states = solved(self._root, cross.reshape(values, -1))
        # The states are (u, k m, s, n).
        states = states.reshape(form.steps, -1, form.steps, len(form.state_weights))
        posteriors = form.posteriors(states)
        self.cost = float(form.costs_given(posteriors, members))
        self._roots = form.weight_roots(posteriors)
        self._states = form.causal(states).reshape(values, -1)
        self._shares, self._weights = term_shares(tuple(form.step_weights.tolist()), TERMS)
        self._known = self._shares @ np.tri(form.steps)  # (t, term, u), of those that have u
        self._leaving = self._readings(members, kernel, cross)

    def _joining(self, slots: Array) -> _Readings:
        return self._readings(slots, *self._form.between(self._members, slots))

    def _readings(self, slots: Array, kernel: Array, cross: Array) -> _Readings:
        steps, width = self._form.steps, self._form.rows.shape[2]
        kernel = kernel.reshape(steps, -1, steps, slots.shape[1] * width)
        flat = solved(self._root, kernel.reshape(len(self._root), -1))
        effects = cross.reshape(flat.shape[1], -1).T - self._states.T @ flat
        effects = self._roots @ np.moveaxis(effects.reshape(steps, -1, *kernel.shape[2:]), 2, 0)
        whitened = np.moveaxis(flat.reshape(kernel.shape), 2, 0)
        within = self._form.within[np.arange(steps)[:, None], slots]
        spread = within[:, None] - _mixed(self._known, _grams(whitened, width))
        own = np.array([spread, _mixed(self._shares, _grams(effects, width))])
        return _Readings(np.einsum("tatb->tab", kernel), whitened, effects, own)

    def marginal_gains(self) -> Array:
        """Return what adding each sensor would gain, (N, L)."""
        form = self._form
        own = self._joining(form.everyone).own
        spread, effect = _triangle(own[0] + identity(own.shape[-1])), _triangle(own[1])
        changes = changes_from(spread, effect, self._weights, form.objective)
        return np.where(np.isfinite(changes), -changes, 0.0)

    def newcomers(self, is_open: Array, depth: int) -> list[Array]:
        ranked = np.where(is_open, self._form.prices[:-1] - self.marginal_gains(), np.inf)
        return [np.argpartition(ranked, depth, axis=1)[:, :depth].ravel()]

    def swaps(self, pool: Array) -> Array:
        """Return the change, (N, k, P), from giving each slot to each sensor of a pool."""
        form, out, width = self._form, self._leaving, self._form.rows.shape[2]
        new = self._joining(np.tile(pool, (form.steps, 1)))
        across = (
            new.kernel[:, None] - _mixed(self._known, transpose(out.whitened) @ new.whitened),
            _mixed(self._shares, transpose(out.effects) @ new.effects),
        )
        triangles = []
        for both, leaving, joining, unit in zip(
            across, out.own, new.own, (identity(width), 0), strict=True
        ):
            both = both.reshape(*both.shape[:2], -1, width, len(pool), width)
            lower = _triangle((joining + unit)[:, :, None])
            lower = [[*np.moveaxis(both[..., row], 3, 0), *rest] for row, rest in enumerate(lower)]
            triangles.append([*_triangle((leaving - unit)[:, :, :, None]), *lower])
        changes = changes_from(triangles[0], triangles[1], self._weights, form.objective)
        return changes + form.prices[pool] - form.prices[self._members][..., None]


def _grams(columns: Array, width: int) -> Array:
    """Return X'X, (N, N, b, m, m), for each sensor's m columns X of (N, N, rows, b m)."""
    grams = np.empty((*columns.shape[:2], columns.shape[3] // width, width, width))
    for i, j in combinations_with_replacement(range(width), 2):  # m is too short for an inner loop.
        products = np.einsum("turb,turb->tub", columns[..., i::width], columns[..., j::width])
        grams[..., i, j] = grams[..., j, i] = products
    return grams


def _mixed(shares: Array, parts: Array) -> Array:
    """Return sums (N, terms, ...) of parts (N, N, ...) under shares (N, terms, N)."""
    return (shares @ parts.reshape(*parts.shape[:2], -1)).reshape(
        *shares.shape[:2], *parts.shape[2:]
    )


def _triangle(blocks: Array) -> Triangle:
    return [[blocks[..., i, j] for j in range(i + 1)] for i in range(blocks.shape[-1])]
