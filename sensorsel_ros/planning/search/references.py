"""A first schedule beside a jammer, built around each step's noise reference.

A step cancels a jammer through the member that receives it most strongly, its reference. The other
members are chosen to suit that one, so no swap can move a reference to another step: all would have
to change together. Local search therefore keeps the order of references that it starts from.

Here the references are placed first, the strongest earliest, as an early reading serves every later
step. They all but fix K (see `information_form.information`). A sensor that receives less jamming,
with whitened rows [A, G], (m, n + r), then lowers the cost by about

    benefit = tr((A - G K) slope (A - G K)'),    slope = -d cost / d J, (n, n),

whichever others wake. So the other members of all steps follow from one linear assignment, which is
repeated with the K and the slopes of its result.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.planning.problem.information_form import (
    InformationForm,
    information,
    projector,
    slots_of,
)
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import round_stepwise

_ROUNDS = 3  # The second corrects K, and the third the slopes; local search does the rest.


def applies(problem: SingleProblem) -> bool:
    """Tell whether the limits are only counts and caps, with one jammer and sensors of one H.

    Sensors that differ in H, such as ranges, complement each other, so their benefits do not add.
    """
    limits = problem.limits
    _, _, width, size = problem.jacobians.shape
    if limits.counts is None or limits.rows or problem.prices is not None:
        return False
    rows = problem.jacobians.reshape(-1, width * size)
    has_one_source = 0 < problem.shared.shape[3] <= width
    return bool(has_one_source and np.linalg.matrix_rank(rows.T @ rows) == 1)


def around_references(form: InformationForm, limits: Limits, deadline: Deadline) -> Array | None:
    """Return a feasible schedule, or None if none is found. See `applies` for the conditions."""
    counts = limits.counts
    size = form.size
    assert counts is not None
    jamming = _squared_norms(form.rows[:, :-1, :, size:])
    order = np.argsort(-form.step_weights, kind="stable")  # by weight, and then by time
    references = round_stepwise(Limits(np.minimum(counts, 1), limits.caps), jamming, order)
    is_less_jammed = jamming <= (jamming * references).max(axis=1, keepdims=True)
    missing = counts - references.sum(axis=1)
    remaining_caps = limits.caps[-1] - references.sum(axis=0)
    is_open = limits.open_for(references)

    regression = information(form.gather(slots_of(references)), size)[1]
    slopes = _slopes_without_jammer(form, int(counts.max()))
    best = None
    best_cost = np.inf
    for _ in deadline.rounds(_ROUNDS):
        projection = projector(regression)
        projected_slopes = projection @ slopes @ transpose(projection)
        benefits = form.quadratic_scores(projected_slopes) * is_less_jammed
        others = _best_assignment(np.where(is_open, benefits, -np.inf), missing, remaining_caps)
        if others is None:
            break
        mask = references | others
        if not limits.admits(mask):
            break
        gains, regression = information(form.gather(slots_of(mask)), size)
        cost, slopes = form.slopes(gains)
        if not cost < best_cost:
            break
        best = mask
        best_cost = float(cost)
    return best


def _squared_norms(rows: Array) -> Array:
    return np.einsum("tlij,tlij->tl", rows, rows)


def _slopes_without_jammer(form: InformationForm, count: int) -> Array:
    """Return the slopes (N, n, n) if the most precise sensors woke, and shared no noise."""
    unjammed = form.without_shared_noise()
    precisions = _squared_norms(unjammed.rows)
    members = np.argpartition(-precisions, min(count, form.empty_slot), axis=1)[:, :count]
    return unjammed.slopes(unjammed.gains(members))[1]


def _best_assignment(benefits: Array, counts: Array, caps: Array) -> Array | None:
    """Return the mask, (N, L), of most benefit, with `counts` (N,) per step and `caps` (L,).

    A row of the assignment is a slot, and a column is one of a sensor's c activations. Step t may
    take only activation t mod c, so that it has no sensor twice. That allows any c steps in a row,
    as when a moving target passes by. Returns None if the assignment is infeasible.
    """
    steps = np.arange(len(benefits))[:, None]
    depth = min(int(counts.sum()), len(caps) - 1)
    pool = np.unique(np.argpartition(-benefits, depth, axis=1)[:, : depth + 1])
    activations = np.clip(caps[pool], 1, len(benefits))
    table = np.full((len(benefits), activations.sum()), np.inf)
    first_columns = np.cumsum(activations) - activations
    table[steps, first_columns + steps % activations] = -benefits[:, pool]
    step_of_slot = np.repeat(steps, counts)
    try:
        slots, columns = linear_sum_assignment(table[step_of_slot])
    except ValueError:
        return None
    mask = np.zeros(benefits.shape, dtype=bool)
    mask[step_of_slot[slots], np.repeat(pool, activations)[columns]] = True
    return mask
