"""Every subset that a step could wake, tabulated, for problems small enough to list them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations
from math import comb

import numpy as np
from scipy import sparse

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.bounds.linear_program import dual_value, solve_linear
from sensorsel_ros.planning.problem.information_form import InformationForm, information, mask_of
from sensorsel_ros.planning.problem.integer import solve_integer
from sensorsel_ros.planning.problem.limits import Limits, Rows
from sensorsel_ros.planning.problem.options import Deadline, Solution
from sensorsel_ros.planning.search.local_search import Candidate

MAX_CELLS = 4e7
"""The most numbers that the tables of all steps may hold."""


@dataclass(frozen=True, eq=False)
class Table:
    """The C subsets of one step."""

    members: Array  # (C, k), padded with the index of nobody
    gains: Array  # (C, n, n)
    activity: sparse.csr_matrix  # (C, R), what each adds to the rows that couple the steps


@dataclass(frozen=True, eq=False)
class Tables:
    """A table per step, and the rows that a choice of one subset from each must meet."""

    steps: list[Table]
    rows: Rows

    def mask(self, choice: Array, total: int) -> Array:
        parts = zip(self.steps, choice, strict=True)
        return np.concatenate([mask_of(table.members[[one]], total) for table, one in parts])

    @cached_property
    def ranges(self) -> Array:
        """The least and the most that each step can add to every row, (N, 2, R)."""
        ranges = np.zeros((len(self.steps), 2, len(self.rows)))
        for own, table in zip(ranges, self.steps, strict=True) if len(self.rows) else ():
            own[:] = [end(axis=0).toarray()[0] for end in (table.activity.min, table.activity.max)]
        return ranges

    def can_complete(self, step: int, activity: Array) -> Array:
        """Tell which activities (B, R), up to a step, later steps could bring within the rows."""
        return self.rows.can_hold(activity, *self.ranges[step + 1 :].sum(axis=0))

    def program(self) -> Rows:
        """Return the rows over one variable per subset: the coupling rows, then one per step."""
        picks = sparse.block_diag([np.ones((1, len(table.gains))) for table in self.steps])
        coupling = sparse.vstack([table.activity for table in self.steps]).T
        ones = np.ones(len(self.steps))
        return Rows(
            sparse.vstack([coupling, picks], format="csr"),
            np.concatenate([self.rows.lower, ones]),
            np.concatenate([self.rows.upper, ones]),
        )

    def price(self, scores: list[Array]) -> Array:
        """Return multipliers of the coupling rows for maximising the subsets' scores."""
        flat = np.concatenate(scores)
        box = np.tile([0.0, np.inf], (len(flat), 1))
        solved = solve_linear(self.program(), flat, box) if len(self.rows) else None
        return np.zeros(len(self.rows)) if solved is None else solved[1][: len(self.rows)]


def subset_counts(limits: Limits) -> list[int]:
    """Return how many subsets each step has."""
    sizes = (limits.caps > 0).sum(axis=1).tolist()
    if limits.most is not None:
        pairs = zip(sizes, limits.most.tolist(), strict=True)
        return [sum(comb(size, k) for k in range(min(most, size) + 1)) for size, most in pairs]
    if limits.counts is None:
        return [2**size for size in sizes]
    return [comb(size, int(count)) for size, count in zip(sizes, limits.counts, strict=True)]


def fits(form: InformationForm, limits: Limits, most: float = MAX_CELLS) -> bool:
    """Tell whether the tables would hold at most this many numbers."""
    members = limits.shape[1] if limits.counts is None else int(limits.counts.max())
    return sum(subset_counts(limits)) * (form.size**2 + 4 * members + 4) <= most


def tabulate(form: InformationForm, limits: Limits) -> Tables:
    """List each step's subsets, leaving out those that break a row whatever other steps do."""
    total = limits.shape[1]
    rows = Limits(None, limits.caps, limits.rows).stacked
    tables = []
    for step in range(form.steps):
        members = _subsets(limits, step)
        starts = np.arange(len(members) + 1) * members.shape[1]
        incidence = sparse.csr_matrix(
            (np.ones(members.size), members.ravel(), starts), shape=(len(members), total + 1)
        )
        block = rows.matrix[:, step * total : (step + 1) * total]
        activity = sparse.csr_matrix(incidence[:, :-1] @ block.T)
        if general := limits.rows:  # They are the last of the rows.
            others = general.matrix[:, np.arange(limits.caps.size) // total != step]
            least, most = (np.ravel(end(0).sum(axis=1)) for end in (others.minimum, others.maximum))
            able = general.can_hold(activity[:, -len(general) :].toarray(), least, most)
            members, activity = members[able], activity[able]
        batches = np.array_split(members, 1 + members.size * form.rows[0, 0].size // 2_000_000)
        width = members.shape[1] * form.rows.shape[2], form.rows.shape[3]
        gains = [
            information(form.rows[step, part].reshape(len(part), *width), form.size)[0]
            for part in batches
        ]
        tables.append(Table(members, np.concatenate(gains), activity))
    return Tables(tables, rows)


def _subsets(limits: Limits, step: int) -> Array:
    sensors, nobody = np.flatnonzero(limits.caps[step] > 0), limits.shape[1]
    if not len(sensors) or (limits.counts is not None and not limits.counts[step]):
        return np.array([[nobody]])
    if limits.most is not None:
        most = min(int(limits.most[step]), len(sensors))
        found = (one for k in range(most + 1) for one in combinations(sensors.tolist(), k))
        return np.array([[*one, *[nobody] * (max(most, 1) - len(one))] for one in found])
    if limits.counts is None:
        bits = np.arange(2 ** len(sensors))[:, None] >> np.arange(len(sensors)) & 1
        return np.where(bits, sensors, nobody)
    count = int(limits.counts[step])
    flat = np.fromiter(chain.from_iterable(combinations(sensors.tolist(), count)), dtype=int)
    return flat.reshape(-1, count)


def most_information(
    form: InformationForm, tables: Tables, start: Candidate, deadline: Deadline
) -> Solution:
    """Solve `information` as an integer program over subsets, from a feasible schedule.

    Its linear relaxation is nearly tight, so prices rule out most subsets before the search.
    """
    mask, cost = start.mask, start.cost
    scores = [
        weight * np.einsum("cii->c", table.gains)
        for weight, table in zip(form.step_weights, tables.steps, strict=True)
    ]
    multipliers = tables.price(scores)
    reduced = [s - t.activity @ multipliers for s, t in zip(scores, tables.steps, strict=True)]
    bound = dual_value(tables.rows, multipliers) + sum(part.max() for part in reduced)
    if bound + cost <= 1e-10 * abs(cost) or deadline.passed:
        return Solution(mask, -bound)
    regret = np.concatenate([part.max() - part for part in reduced])
    keep = np.flatnonzero(regret <= bound + cost + 1e-9 * abs(cost))
    program, flat = tables.program(), np.concatenate(scores)
    narrowed = Rows(program.matrix[:, keep], program.lower, program.upper)
    chosen, proven = solve_integer(narrowed, flat[keep], deadline)
    if chosen is not None and -flat[keep[chosen]].sum() < cost:
        offsets = np.cumsum([0, *map(len, scores[:-1])])
        mask = tables.mask(keep[chosen] - offsets, form.nobody)
    return Solution(mask, -min(bound, max(proven, -cost)))
