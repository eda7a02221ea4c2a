"""Round scores (N, L) to a feasible schedule, or name the limits that conflict if there is none."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InfeasibleError, UndecidedError, listing
from sensorsel_ros.planning.problem.integer import Allowance, allowance, allowing, solve_integer
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline

_REPAIR_NODES = 100  # of branch and bound. Unlike a limit on time, this gives repeatable results.
_REPAIR_GAP = 0.01  # relative; the scores only approximate the objective anyway
_CONFLICT_TEST_SECONDS = 0.5  # to test one limit; short, as the answer only words an error
_SHORTLIST_FROM = 500  # binary variables, above which a repair first tries a shortlist of sensors


def round_stepwise(limits: Limits, scores: Array, order: Array | None = None) -> Array:
    """Round as Shen and Varshney do: in each step, take the best sensors that have energy left.

    `scores` and the masks returned are (..., N, L), and `order` is that of the steps. The masks may
    be infeasible. Without exact counts, only sensors with a positive score wake.
    """
    masks = np.zeros(scores.shape, dtype=bool)
    counts = limits.per_step
    steps = range(len(limits.caps)) if order is None else order
    for step in steps:
        may_wake = limits.open_for(masks)[..., step, :]
        if limits.counts is None:
            may_wake = may_wake & (scores[..., step, :] > 0)
        if counts is None:
            masks[..., step, :] = may_wake
        elif counts[step]:
            sort_keys = np.where(may_wake, -scores[..., step, :], np.inf)
            best = np.argsort(sort_keys, axis=-1, kind="stable")[..., : counts[step]]
            np.put_along_axis(masks[..., step, :], best, True, axis=-1)
            masks[..., step, :] &= may_wake
    return masks


def heaviest_first(weights: Array) -> Array:
    """Return Shen and Varshney's order of steps: by falling weight, the later of equals first."""
    return np.argsort(weights, kind="stable")[::-1]


def round_scores(limits: Limits, scores: Array, order: Array | None = None) -> Array:
    """Round step by step, or by integer programming where that breaks a limit.

    Raises InfeasibleError, naming the limits that conflict, if no schedule exists, and
    UndecidedError if time runs out before that is known.
    """
    mask = round_stepwise(limits, scores, order)
    return (
        remember_feasible(limits, mask) if limits.admits(mask) else nearest_feasible(limits, scores)
    )


def try_round(limits: Limits, scores: Array) -> Array | None:
    """Do as `round_scores`, but return None if no schedule exists."""
    mask = round_stepwise(limits, scores)
    return mask if limits.admits(mask) else _best_feasible(limits, scores)


def nearest_feasible(limits: Limits, scores: Array) -> Array:
    """Return a feasible mask of high total score. Raises InfeasibleError if none exists."""
    mask = _best_feasible(limits, scores)
    if mask is None:
        raise conflict(limits)
    return remember_feasible(limits, mask)


def remember_feasible(limits: Limits, mask: Array) -> Array:
    """Keep a feasible mask for when an integer program runs out of time, and return it."""
    allowance().known = limits, mask
    return mask


def _best_feasible(limits: Limits, scores: Array) -> Array | None:
    """Return a good mask if one is found in time, and otherwise any, or None if there is none."""
    allowed = allowance()
    if scores.size > _SHORTLIST_FROM and limits.counts is not None:
        sensors = _repair_shortlist(limits, scores)
        deadline = allowed.deadline.share(0.5)
        mask, _ = _repair(limits.restricted(sensors), scores[:, sensors], deadline)
        if mask is not None:
            return limits.widened(sensors, mask)

    mask, bound = _repair(limits, scores, allowed.deadline)
    if mask is not None or bound == -np.inf:
        return mask

    # The repair ran out of time or of nodes, so settle for any feasible mask.
    if allowed.known:
        known_limits, known_mask = allowed.known
        if known_limits is limits:
            return known_mask
    mask, bound = solve_integer(limits.stacked, np.zeros(scores.shape), allowed.last_resort)
    if mask is None and bound > -np.inf:
        raise UndecidedError(
            "no schedule was found in time, and none is ruled out; "
            "constraints with exactly are the hardest, so try at_least and at_most"
        )
    return mask


def _repair(limits: Limits, scores: Array, deadline: Deadline) -> tuple[Array | None, float]:
    return solve_integer(limits.stacked, scores, deadline, gap=_REPAIR_GAP, nodes=_REPAIR_NODES)


def _repair_shortlist(limits: Limits, scores: Array) -> Array:
    """Return the `shortlist`, plus the best sensors of each constraint that demands activations."""
    assert limits.counts is not None
    sensors = shortlist(limits, scores)
    if limits.rows:
        demanding = limits.rows.matrix[(limits.rows.lower > 0) | (limits.rows.upper < 0)]
        for activations in np.split(demanding.indices, demanding.indptr[1:-1]):
            best = activations[np.argsort(-scores.flat[activations])[: limits.counts.sum()]]
            sensors = np.union1d(sensors, best % limits.shape[1])
    return sensors


def shortlist(limits: Limits, scores: Array) -> Array:
    """Return sensors among which the best schedule lies, if counts and caps are the only limits.

    Each step contributes its best sensors, as many as the whole schedule has activations.
    """
    sensor_count = limits.shape[1]
    if limits.counts is None:
        return np.arange(sensor_count)
    depth = max(int(limits.counts.sum()), 1)
    if depth >= sensor_count:
        return np.arange(sensor_count)
    sort_keys = np.where(limits.caps > 0, -scores, np.inf)
    return np.unique(np.argpartition(sort_keys, depth, axis=1)[:, :depth])


def _may_be_feasible(limits: Limits) -> bool:
    """Return False only if a short search proves the limits infeasible."""
    seconds = min(allowance().last_resort.left, _CONFLICT_TEST_SECONDS)
    try:
        with allowing(Allowance(Deadline(0), Deadline(seconds))):
            return try_round(limits, np.zeros(limits.shape)) is not None
    except UndecidedError:
        return True


def conflict(limits: Limits) -> InfeasibleError:
    """Return an error that names an irreducible infeasible subset of the limits.

    This is the deletion filter: each limit in turn is dropped for good if the rest are still
    infeasible. A limit whose test runs out of time stays in the list.
    """
    names = list(dict.fromkeys(limits.rows.names)) if limits.rows else []
    conflicting = []
    for name in names:
        assert limits.rows is not None
        looser = replace(limits, rows=limits.rows.without(name))
        if _may_be_feasible(looser):
            conflicting.append(name)
        else:
            limits = looser
    without_caps = replace(limits, caps=np.full_like(limits.caps, len(limits.caps)))
    if _may_be_feasible(without_caps):
        conflicting.insert(0, "selection.budget (with each sensor's budget and battery)")
    else:
        limits = without_caps
    if _may_be_feasible(replace(limits, counts=None, most=None)):
        conflicting.insert(0, "selection.count")
    advice = " together; relax one of them" if len(conflicting) > 1 else "; relax it"
    return InfeasibleError(f"no schedule meets {listing(conflicting)}{advice}")
