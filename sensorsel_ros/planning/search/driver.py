"""Iterated local search, for one target or several.

It constructs a schedule and descends to a local optimum. Then it repeatedly perturbs the best
schedule at random, which is called a kick, and descends again.
"""

from collections.abc import Callable, Iterable

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline, Options
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.local_search import Candidate, better, descend
from sensorsel_ros.planning.search.scoring import Form, scores_at

_LOOP_ROUNDS = 8  # of descent in the running selector, whose next plan carries on from there
_CONSTRUCTION_SHARE = 0.5  # of the time, so that some is left to descend
_KEEP_PROBABILITY = 0.8  # that a kick keeps an activation, so that it stays near the optimum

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

    first = construct(deadline.share(_CONSTRUCTION_SHARE))
    best = descend(form, limits, first, deadline)
    if options.start is not None:  # The caller's schedule wins a tie.
        best = better(descend(form, limits, options.start, deadline), best)
    if options.in_loop:
        return best

    starts, kicks = restarts(best)
    for start in starts:
        best = better(best, descend(form, limits, start, deadline))
    for _ in deadline.rounds(kicks):
        kicked = _kicked(form, limits, best.mask, options.random)
        candidate = descend(form, limits, kicked, deadline, thorough=False)
        if better(best, candidate) is candidate:
            best = descend(form, limits, candidate.mask, deadline)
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
    """Return a feasible schedule with one whole step and some other activations drawn anew."""
    steps = len(mask)
    kept = mask & (random.random(mask.shape) < _KEEP_PROBABILITY)
    kept[random.integers(steps)] = False

    # Random scores below 1 that fall exponentially with a sensor's rank by gain. Their scale is
    # four times the sensors of a step, so that there is a real choice. What is kept scores over 2.
    gains = scores_at(form, slots_of(kept)).marginal_gains()
    ranks = gains.argsort(axis=1).argsort(axis=1)
    rank_scale = 4 * max(int(mask.sum(axis=1).max()), 3)
    preference = np.exp((ranks - ranks.max()) / rank_scale)
    scores = 2.0 * kept + random.random(mask.shape) * preference
    return round_scores(limits, scores, random.permutation(steps))
