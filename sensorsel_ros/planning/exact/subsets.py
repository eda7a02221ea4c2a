"""Tables of every subset of sensors that a step could wake, for problems small enough to list them.

A step has C subsets. The limits that couple the steps are R linear rows, and the `activity` of a
subset, or of a partial schedule, is what it adds to each of those rows.
"""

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
"""The most numbers that the tables of all steps may hold, which is 320 MB."""

_BATCH_CELLS = 2_000_000  # numbers in the sensors' rows that are gathered at once, to bound memory


@dataclass(frozen=True, eq=False)
class Table:
    """The C subsets of one step."""

    members: Array  # (C, k), the sensors, padded with the index L
    information: Array  # (C, n, n), J of their readings
    activity: sparse.csr_matrix  # (C, R)


@dataclass(frozen=True, eq=False)
class Tables:
    """A table for each step, and the rows that a choice of one subset from each must meet."""

    steps: list[Table]
    rows: Rows

    def mask(self, choice: Array, sensor_count: int) -> Array:
        """Return the schedule (N, L), given the index of each step's subset, (N,)."""
        return np.concatenate(
            [
                mask_of(table.members[[subset]], sensor_count)
                for table, subset in zip(self.steps, choice, strict=True)
            ]
        )

    @cached_property
    def ranges(self) -> Array:
        """The least and the most that each step can add to every row, (N, 2, R)."""
        ranges = np.zeros((len(self.steps), 2, len(self.rows)))
        if len(self.rows):
            for step, table in enumerate(self.steps):
                ranges[step, 0] = table.activity.min(axis=0).toarray()[0]
                ranges[step, 1] = table.activity.max(axis=0).toarray()[0]
        return ranges

    def can_complete(self, step: int, activity: Array) -> Array:
        """Tell which activities (B, R), up to a step, later steps could bring within the rows."""
        least, most = self.ranges[step + 1 :].sum(axis=0)
        return self.rows.can_hold(activity, least, most)

    def program(self) -> Rows:
        """Return the rows over one variable per subset: the coupling rows, then one per step."""
        coupling = sparse.vstack([table.activity for table in self.steps]).T
        one_subset_each = sparse.block_diag(
            [np.ones((1, len(table.members))) for table in self.steps]
        )
        ones = np.ones(len(self.steps))
        return Rows(
            sparse.vstack([coupling, one_subset_each], format="csr"),
            np.concatenate([self.rows.lower, ones]),
            np.concatenate([self.rows.upper, ones]),
        )

    def multipliers(self, scores: list[Array]) -> Array:
        """Return the coupling rows' Lagrange multipliers, (R,), for maximising the subsets' scores.

        They are those of the linear relaxation. If that fails they are 0, which bounds validly too.
        """
        if not len(self.rows):
            return np.zeros(0)
        flat_scores = np.concatenate(scores)
        box = np.tile([0.0, np.inf], (len(flat_scores), 1))
        solution = solve_linear(self.program(), flat_scores, box)
        return np.zeros(len(self.rows)) if solution is None else solution[1][: len(self.rows)]


def subset_counts(limits: Limits) -> list[int]:
    """Return how many subsets each step has."""
    sizes = (limits.caps > 0).sum(axis=1).tolist()  # sensors that may wake
    if limits.most is not None:
        return [
            sum(comb(size, count) for count in range(min(max_count, size) + 1))
            for size, max_count in zip(sizes, limits.most.tolist(), strict=True)
        ]
    if limits.counts is None:
        return [2**size for size in sizes]
    return [comb(size, int(count)) for size, count in zip(sizes, limits.counts, strict=True)]


def fits(form: InformationForm, limits: Limits, max_cells: float = MAX_CELLS) -> bool:
    """Tell whether the tables would hold at most this many numbers."""
    members = limits.shape[1] if limits.counts is None else int(limits.counts.max())
    cells_per_subset = form.size**2 + 4 * members + 4  # J, and roughly the members and activity
    return sum(subset_counts(limits)) * cells_per_subset <= max_cells


def tabulate(form: InformationForm, limits: Limits) -> Tables:
    """List each step's subsets, except those that break a constraint whatever other steps do."""
    sensor_count = limits.shape[1]
    rows = Limits(None, limits.caps, limits.rows).stacked
    tables = []
    for step in range(form.steps):
        members = _subsets(limits, step)
        starts = np.arange(len(members) + 1) * members.shape[1]
        incidence = sparse.csr_matrix(
            (np.ones(members.size), members.ravel(), starts), shape=(len(members), sensor_count + 1)
        )
        step_columns = rows.matrix[:, step * sensor_count : (step + 1) * sensor_count]
        activity = sparse.csr_matrix(incidence[:, :-1] @ step_columns.T)

        if constraints := limits.rows:  # They are the last of the rows.
            is_other_step = np.arange(limits.caps.size) // sensor_count != step
            other_columns = constraints.matrix[:, is_other_step]
            least = np.ravel(other_columns.minimum(0).sum(axis=1))
            most = np.ravel(other_columns.maximum(0).sum(axis=1))
            can_hold = constraints.can_hold(activity[:, -len(constraints) :].toarray(), least, most)
            members = members[can_hold]
            activity = activity[can_hold]
        tables.append(Table(members, _information_of(form, step, members), activity))
    return Tables(tables, rows)


def _subsets(limits: Limits, step: int) -> Array:
    """Return the members (C, k) of all subsets that a step's count allows, padded with L."""
    sensors = np.flatnonzero(limits.caps[step] > 0)
    padding = limits.shape[1]
    if not len(sensors) or (limits.counts is not None and not limits.counts[step]):
        return np.array([[padding]])
    if limits.most is not None:
        max_count = min(int(limits.most[step]), len(sensors))
        padded = []
        for count in range(max_count + 1):
            tail = (padding,) * (max(max_count, 1) - count)
            padded += [subset + tail for subset in combinations(sensors.tolist(), count)]
        return np.array(padded)
    if limits.counts is None:
        bits = (np.arange(2 ** len(sensors))[:, None] >> np.arange(len(sensors))) & 1
        return np.where(bits, sensors, padding)
    count = int(limits.counts[step])
    flat = np.fromiter(chain.from_iterable(combinations(sensors.tolist(), count)), dtype=int)
    return flat.reshape(-1, count)


def _information_of(form: InformationForm, step: int, members: Array) -> Array:
    """Return the information (C, n, n) of a step's subsets (C, k)."""
    width, columns = form.rows.shape[2:]
    batches = np.array_split(members, 1 + members.size * width * columns // _BATCH_CELLS)
    parts = []
    for batch in batches:
        rows = form.rows[step, batch].reshape(len(batch), members.shape[1] * width, columns)
        parts.append(information(rows, form.size)[0])
    return np.concatenate(parts)


def most_information(
    form: InformationForm, tables: Tables, start: Candidate, deadline: Deadline
) -> Solution:
    """Maximise the objective `information` by an integer program over subsets, from a schedule.

    Its linear relaxation is nearly tight, so reduced-cost fixing rules out most subsets before the
    search. Scores are maximised here, and a cost is minus a score.
    """
    start_score = -start.cost
    scores = [
        weight * np.einsum("cii->c", table.information)
        for weight, table in zip(form.step_weights, tables.steps, strict=True)
    ]
    multipliers = tables.multipliers(scores)
    reduced_scores = [
        step_scores - table.activity @ multipliers
        for step_scores, table in zip(scores, tables.steps, strict=True)
    ]
    bound = dual_value(tables.rows, multipliers) + sum(step.max() for step in reduced_scores)
    gap = bound - start_score
    if gap <= 1e-10 * abs(start_score) or deadline.passed:  # So small a gap is rounding error.
        return Solution(start.mask, -bound)

    # A subset that falls short of its step's best by more than the gap is in no better schedule.
    shortfalls = np.concatenate([step.max() - step for step in reduced_scores])
    kept = np.flatnonzero(shortfalls <= gap + 1e-9 * abs(start_score))
    program = tables.program()
    narrowed = Rows(program.matrix[:, kept], program.lower, program.upper)
    flat_scores = np.concatenate(scores)
    is_chosen, integer_bound = solve_integer(narrowed, flat_scores[kept], deadline)

    mask = start.mask
    if is_chosen is not None and flat_scores[kept[is_chosen]].sum() > start_score:
        first_of_step = np.cumsum([0, *map(len, scores[:-1])])
        mask = tables.mask(kept[is_chosen] - first_of_step, form.empty_slot)
    return Solution(mask, -min(bound, max(integer_bound, start_score)))
