"""Iterated local search, for one target or several: construct, descend, kick, and descend again."""

from collections.abc import Callable, Iterable

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline, Options
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.local_search import Candidate, better, descend
from sensorsel_ros.planning.search.scoring import Form, scores_at

_LOOP_ROUNDS = 8

Restarts = Callable[[Candidate], tuple[Iterable[Array], int]]
"""Given the best schedule so far, returns further ones to descend from, and a number of kicks."""


def iterated_search(
    form: Form,
    limits: Limits,
    options: Options,
    construct: Callable[[Deadline], Array],
    restarts: Restarts,
) -> Candidate:
    """Return a good schedule. `construct` makes a first feasible one within a deadline.

    In the running loop, only the last plan is improved. There are no `restarts` there.
    """
    deadline = options.deadline
    if options.in_loop and options.start is not None:
        return refine(form, limits, options.start, options)

    best = descend(form, limits, construct(deadline.share(0.5)), deadline)
    if options.start is not None:  # The caller's schedule wins a tie.
        best = better(descend(form, limits, options.start, deadline), best)
    if options.in_loop:
        return best

    starts, kicks = restarts(best)
    for start in starts:
        best = better(best, descend(form, limits, start, deadline))
    for _ in deadline.rounds(kicks):
        kicked = _kicked(form, limits, best.mask, options.random)
        found = descend(form, limits, kicked, deadline, thorough=False)
        if better(best, found) is found:
            best = descend(form, limits, found.mask, deadline)
    return best


def refine(form: Form, limits: Limits, last: Array, options: Options) -> Candidate:
    """Improve the last plan by a few moves, as a new plan follows in the next step."""
    return descend(
        form,
        limits,
        last,
        options.deadline,
        moves=_LOOP_ROUNDS,
        thorough=False,
        enough=options.enough,
        log=options.so_far.append,
    )


def _kicked(form: Form, limits: Limits, mask: Array, random: np.random.Generator) -> Array:
    """Return a feasible schedule that keeps part of this one and draws the rest at random."""
    steps = len(mask)
    kept = mask & (random.random(mask.shape) < 0.8)
    kept[random.integers(steps)] = False
    gains = scores_at(form, slots_of(kept)).marginal_gains()
    ranks = gains.argsort(axis=1).argsort(axis=1)
    reach = 4 * max(int(mask.sum(axis=1).max()), 3)
    scores = 2.0 * kept + random.random(mask.shape) * np.exp((ranks - ranks.max()) / reach)
    return round_scores(limits, scores, random.permutation(steps))
