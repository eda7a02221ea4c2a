"""The cheapest schedule that holds a limit on the error, by beam search over steps' subsets.

After a step, a partial schedule is its energy, its covariance and what it has used of the other
limits. Those that broke a limit, or cost as much as a known schedule, are dropped. If more are left
than the beam is wide, each level of energy keeps those that will coast best. A search that never
had to choose so is a proof.
"""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.evaluation import SLACK
from sensorsel_ros.planning.exact.subsets import Tables
from sensorsel_ros.planning.minimum_energy.greedy import EnergyProblem
from sensorsel_ros.planning.problem.options import Deadline

_COASTED = 2  # steps, over which the doubt in a velocity shows in the position


def beam_search(
    task: EnergyProblem, tables: Tables, below: float, width: int, deadline: Deadline
) -> tuple[Array | None, bool]:
    """Return the best mask found that costs less than `below`, and whether none is better."""
    form, energy, is_proof = task.form, np.append(task.energy, 0.0), True
    activities = [table.activity.toarray() for table in tables.steps]
    if not all(map(len, activities)):
        return None, True
    choices, spent = np.zeros((1, 0), dtype=int), np.zeros(1)
    prior, activity = form.covariance[None], np.zeros((1, len(tables.rows)))
    for step, table in enumerate(tables.steps):
        if deadline.passed:
            return None, False
        totals = spent[:, None] + energy[table.members].sum(axis=1)
        parent, subset = np.nonzero(totals < below * (1 - 1e-9))
        used = activity[parent] + activities[step][subset]
        able = tables.can_complete(step, used)
        parent, subset, used = parent[able], subset[able], used[able]
        covariance = form.updated(step, prior[parent], table.gains[subset])[0]
        keep = np.flatnonzero(form.measure(covariance) <= SLACK * task.most_variance)
        if not len(keep):
            return None, is_proof
        costs, coasted = totals[parent[keep], subset[keep]], covariance[keep]
        for _ in range(_COASTED):
            coasted = form.predicted(min(step + 1, form.steps - 1), coasted)
        if step == form.steps - 1:
            keep = keep[np.lexsort((form.measure(coasted), costs.round(9)))[:1]]
        elif len(keep) > width:
            levels = np.round(2 * costs / task.energy.min())
            keep, is_proof = keep[_interleaved(levels, form.measure(coasted))[:width]], False
        choices = np.column_stack([choices[parent[keep]], subset[keep]])
        spent, activity = totals[parent[keep], subset[keep]], used[keep]
        prior = form.predicted(min(step + 1, form.steps - 1), covariance[keep])
    return tables.mask(choices[0], form.nobody), is_proof


def _interleaved(levels: Array, scores: Array) -> Array:
    """Order nodes so that each level's best comes first, then each one's second, and so on."""
    order = np.lexsort((scores, levels))
    ranks = np.arange(len(order)) - np.searchsorted(levels[order], levels[order])
    return order[np.argsort(ranks, kind="stable")]
