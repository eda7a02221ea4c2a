"""A first schedule beside a jammer, built around each step's noise reference.

A step cancels a jammer through the member that hears it loudest, its reference. The other members
suit that one, so no swap can move a reference to another step: all would have to change together.
Local search therefore keeps the order of references that it starts from.

Here they are placed first, and the loudest earliest, as an early reading serves every later step.
They all but fix K (see `information_form.information`). A quieter sensor with whitened rows [A, G],
(m, n + r), then lowers the cost by about

    worth = tr((A - G K) slope (A - G K)'),    slope = -d cost / d J, (n, n),

whoever else wakes. So the other members of all steps are one linear assignment, which is repeated
at its own K and slopes.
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


def suits(problem: SingleProblem) -> bool:
    """Tell whether there are plain counts and one source, and all sensors measure the same thing.

    Unlike sensors, such as ranges, complete each other, so none has a worth of its own.
    """
    limits, (_, _, width, size) = problem.limits, problem.jacobians.shape
    if limits.counts is None or limits.rows or problem.prices is not None:
        return False
    rows = problem.jacobians.reshape(-1, width * size)
    return bool(0 < problem.shared.shape[3] <= width and np.linalg.matrix_rank(rows.T @ rows) == 1)


def around_references(form: InformationForm, limits: Limits, deadline: Deadline) -> Array | None:
    """Return a feasible schedule for a problem that it `suits`, or None if it finds none."""
    counts, size = limits.counts, form.size
    assert counts is not None
    loudness = _squares(form.rows[:, :-1, :, size:])
    order = np.argsort(-form.step_weights, kind="stable")
    references = round_stepwise(Limits(np.minimum(counts, 1), limits.caps), loudness, order)
    is_quieter = loudness <= (loudness * references).max(axis=1, keepdims=True)
    wanted, left = counts - references.sum(axis=1), limits.caps[-1] - references.sum(axis=0)
    is_open = limits.open_for(references)

    gain = information(form.gather(slots_of(references)), size)[1]
    slopes = _slopes_without_jammer(form, int(counts.max()))
    best, least = None, np.inf
    for _ in deadline.rounds(_ROUNDS):
        lift = projector(gain)
        worths = form.quadratic_scores(lift @ slopes @ transpose(lift)) * is_quieter
        others = _assigned(np.where(is_open, worths, -np.inf), wanted, left)
        if others is None or not limits.admits(mask := references | others):
            break
        gains, gain = information(form.gather(slots_of(mask)), size)
        cost, slopes = form.slopes(gains)
        if not cost < least:
            break
        best, least = mask, float(cost)
    return best


def _squares(rows: Array) -> Array:
    return np.einsum("tlij,tlij->tl", rows, rows)


def _slopes_without_jammer(form: InformationForm, count: int) -> Array:
    """Return the slopes (N, n, n) if the most precise sensors woke, and shared no noise."""
    quiet = form.without_shared_noise()
    members = np.argpartition(-_squares(quiet.rows), min(count, form.nobody), axis=1)[:, :count]
    return quiet.slopes(quiet.gains(members))[1]


def _assigned(worths: Array, counts: Array, caps: Array) -> Array | None:
    """Return the mask of most worth, (N, L), with `counts` (N,) a step and `caps` (L,) a sensor.

    A row of the assignment is a slot, and a column one of a sensor's c activations. Step t may take
    only activation t mod c, so that it has no sensor twice. That allows any c steps in a row, which
    is when a moving target is nearest. Returns None if it allows no schedule.
    """
    steps, depth = np.arange(len(worths))[:, None], min(int(counts.sum()), len(caps) - 1)
    pool = np.unique(np.argpartition(-worths, depth, axis=1)[:, : depth + 1])
    copies = np.clip(caps[pool], 1, len(worths))
    table = np.full((len(worths), copies.sum()), np.inf)
    table[steps, np.cumsum(copies) - copies + steps % copies] = -worths[:, pool]
    step_of_slot = np.repeat(steps, counts)
    try:
        slots, columns = linear_sum_assignment(table[step_of_slot])
    except ValueError:
        return None
    mask = np.zeros(worths.shape, dtype=bool)
    mask[step_of_slot[slots], np.repeat(pool, copies)[columns]] = True
    return mask
