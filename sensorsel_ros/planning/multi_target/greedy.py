"""Greedy scheduling for several targets.

Activations are added or removed one by one, or several at once if they share no target. An
activation is named by its flat index in the mask, step * L + sensor.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.evaluation import SLACK
from sensorsel_ros.planning.minimum_energy.greedy import MIN_USEFUL_GAIN
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.local_search import repair
from sensorsel_ros.planning.search.scoring import JointScores

# Of the round's best gain. A worse activation waits, as a better one may yet need its slot.
_MIN_GAIN_SHARE = 0.5
_BATCH_SIZE = 64  # activations considered in a round, which bounds the round's time
_TIE_BREAK = 1e-9  # the weight of a gain beyond the limit, so that it only breaks ties


def add_greedily(problem: JointProblem, mask: Array, deadline: Deadline) -> Array:
    """Return the mask with the activations added that lower the cost most, as the limits allow."""
    form = problem.form
    limits = problem.limits
    mask = mask.copy()
    gains = np.zeros(mask.shape)
    while (allowed := limits.can_add(mask)).any():
        gains = -form.net_prices[:, :-1]
        for stack, pair_gains in JointScores(form, slots_of(mask)).gains():
            gains = gains + stack.summed(stack.weights[:, None, None] * pair_gains)
        if deadline.passed or gains[allowed].max() <= 0:
            # Keep what is chosen, and let the gains, scaled to within 0.5, rank the rest.
            return round_scores(limits, mask + 0.5 * gains / (np.abs(gains).max() or 1.0))
        _add_best(problem, mask, np.where(allowed, gains, 0.0))
    return repair(limits, mask, gains)


def meet_error_limits(
    problem: JointProblem, mask: Array, energy: Array, deadline: Deadline
) -> Array:
    """Return the mask with activations added to bring each target within its `max_error`.

    The steps are taken in order. Each gets the activations, in it or before it, that remove the
    most excess variance for their `energy`, (L,), until it is within the limits or none helps.
    """
    form = problem.position_form
    max_traces = SLACK * problem.most_variances
    mask = mask.copy()
    for end in range(1, form.steps + 1):
        stacks = tuple(stack.until(end) for stack in form.stacks)
        truncated = replace(form, stacks=stacks, net_prices=form.net_prices[:end])
        while True:
            members = slots_of(mask[:end])
            traces = truncated.traces(members)[:, -1]
            is_over_limit = traces > max_traces
            if not is_over_limit.any():
                break
            scores = np.zeros(mask.shape)
            for stack, gains in JointScores(truncated, members).gains():
                trace = traces[stack.targets, None, None]
                limit = max_traces[stack.targets, None, None]
                is_useful = (gains > MIN_USEFUL_GAIN * trace) & (trace > limit)
                # A gain counts only up to the excess, so the cheapest sensor that suffices wins.
                counted = gains.clip(0, (trace - limit).clip(0)) + _TIE_BREAK * gains
                shares = is_useful * counted / limit
                scores[:end] += stack.summed(stack.weights[:, None, None] * shares)
            scores *= problem.limits.can_add(mask) / energy
            if not scores.any():
                break
            _add_best(problem, mask, scores, is_over_limit, is_late=deadline.passed)
    return mask


def prune(problem: JointProblem, mask: Array, energy: Array, deadline: Deadline) -> Array:
    """Return the mask without needless activations, trying the most expensive first.

    No target may go over its limit, or further over it.
    """
    form = problem.position_form
    limits = problem.limits
    mask = mask.copy()
    max_traces = SLACK * np.maximum(form.traces(slots_of(mask)), problem.most_variances[:, None])
    active = np.flatnonzero(mask)
    pending = active[np.argsort(-energy[active % len(energy)], kind="stable")].tolist()
    while pending and not deadline.passed:
        batch = pending[:_BATCH_SIZE]
        trials = np.repeat(mask[None], len(batch), axis=0)
        trials.reshape(len(batch), -1)[range(len(batch)), batch] = False
        holds = (form.traces(slots_of(trials)) <= max_traces).all(axis=(1, 2))
        removable = np.array(batch)[holds].tolist()
        leaving = _independent(problem, removable)
        for activation in leaving:
            mask.flat[activation] = False
            if limits.rows is not None and not limits.admits(mask):  # A constraint demands it.
                mask.flat[activation] = True
        retry = [activation for activation in removable if activation not in leaving]
        pending = retry + pending[_BATCH_SIZE:]
    return mask


def _add_best(
    problem: JointProblem,
    mask: Array,
    gains: Array,
    is_over_limit: Array | None = None,
    *,
    is_late: bool = False,
) -> None:
    """Add the best activation to the mask in place, and nearly as good ones for other targets.

    Past the deadline they may share targets, and the schedule may double with each call.
    """
    count = 1 + mask.sum() if is_late else _BATCH_SIZE
    best = np.argsort(-gains, axis=None, kind="stable")[:count]
    activations = best[gains.flat[best] > _MIN_GAIN_SHARE * gains.max()].tolist()
    if not is_late:
        activations = _independent(problem, activations, is_over_limit)
    for rank, activation in enumerate(activations):
        # The best is known to fit. It may use up the room of the others.
        mask.flat[activation] = rank == 0 or problem.limits.can_add(mask).flat[activation]


def _independent(
    problem: JointProblem, activations: Iterable[int], is_over_limit: Array | None = None
) -> list[int]:
    """Return the activations that share no target with an earlier one that is returned.

    If `is_over_limit`, (K,), is given, only those targets count.
    """
    views = problem.views
    chosen = []
    taken = set[int]()
    for activation in activations:
        sensor = activation % len(problem.ids)
        seen = views.indices[views.indptr[sensor] : views.indptr[sensor + 1]]
        if is_over_limit is not None:
            seen = seen[is_over_limit[seen]]
        targets = set(seen.tolist())
        if taken.isdisjoint(targets):
            chosen.append(activation)
            taken |= targets
    return chosen
