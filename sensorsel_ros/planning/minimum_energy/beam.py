"""The cheapest schedule that meets a limit on the error, by beam search over the steps' subsets.

A node is a partial schedule: its energy, its covariance and what it has used of the other limits.
Nodes that break a limit, or cost as much as a known schedule, are dropped. If more are left than
the beam is wide, each level of energy keeps those whose error would grow least without readings.
A search that never had to drop nodes for that reason is exhaustive, and so proves its result.
"""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.evaluation import SLACK
from sensorsel_ros.planning.exact.subsets import Tables
from sensorsel_ros.planning.minimum_energy.greedy import EnergyProblem
from sensorsel_ros.planning.problem.options import Deadline

_COASTING_STEPS = 2  # predicted to rank nodes, so that the velocity's uncertainty counts too
_ROUNDING_ERROR = 1e-9  # relative; a schedule must save more energy than this


def beam_search(
    task: EnergyProblem, tables: Tables, energy_to_beat: float, width: int, deadline: Deadline
) -> tuple[Array | None, bool]:
    """Return the cheapest mask (N, L) found, if any, and whether the search was exhaustive."""
    form = task.form
    energy = np.append(task.energy, 0.0)  # The index that pads subsets costs nothing.
    subset_activities = [table.activity.toarray() for table in tables.steps]
    if not all(map(len, subset_activities)):  # A step has no feasible subset.
        return None, True

    # The beam's B nodes
    choices = np.zeros((1, 0), dtype=int)  # (B, steps so far), each step's subset
    spent = np.zeros(1)  # (B,)
    prior = form.covariance[None]  # (B, n, n), predicted for the next step
    activity = np.zeros((1, len(tables.rows)))  # (B, R), on the rows that couple the steps
    is_exhaustive = True
    for step, table in enumerate(tables.steps):
        if deadline.passed:
            return None, False
        totals = spent[:, None] + energy[table.members].sum(axis=1)
        parents, subsets = np.nonzero(totals < energy_to_beat * (1 - _ROUNDING_ERROR))
        child_activity = activity[parents] + subset_activities[step][subsets]
        can_complete = tables.can_complete(step, child_activity)
        parents = parents[can_complete]
        subsets = subsets[can_complete]
        child_activity = child_activity[can_complete]

        covariance, _ = form.updated(step, prior[parents], table.information[subsets])
        kept = np.flatnonzero(form.measure(covariance) <= SLACK * task.max_variance)
        if not len(kept):
            return None, is_exhaustive

        next_step = min(step + 1, form.steps - 1)  # Past the horizon, the last model goes on.
        costs = totals[parents[kept], subsets[kept]]
        confined_while_coasting = covariance[kept]
        for _ in range(_COASTING_STEPS):
            confined_while_coasting = form.predicted(next_step, confined_while_coasting)
        if step == form.steps - 1:  # Take the cheapest, and among equals the one that coasts best.
            kept = kept[np.lexsort((form.measure(confined_while_coasting), costs.round(9)))[:1]]
        elif len(kept) > width:
            levels = np.round(2 * costs / task.energy.min())  # half of the cheapest activation each
            kept = kept[_interleaved(levels, form.measure(confined_while_coasting))[:width]]
            is_exhaustive = False

        choices = np.column_stack([choices[parents[kept]], subsets[kept]])
        spent = totals[parents[kept], subsets[kept]]
        prior = form.predicted(next_step, covariance[kept])
        activity = child_activity[kept]
    return tables.mask(choices[0], form.empty_slot), is_exhaustive


def _interleaved(levels: Array, variances: Array) -> Array:
    """Order nodes so that each level's least variance comes first, then its second, and so on."""
    order = np.lexsort((variances, levels))
    ranks_in_level = np.arange(len(order)) - np.searchsorted(levels[order], levels[order])
    return order[np.argsort(ranks_in_level, kind="stable")]
