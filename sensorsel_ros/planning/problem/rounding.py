"""From scores to a feasible schedule, and the reason when there is none."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InfeasibleError, UndecidedError, listing
from sensorsel_ros.planning.problem.integer import Allowance, allowance, allowing, solve_integer
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline

_NODES = 100  # of branch and bound for a repair; limited by work, it repeats and cannot run away
_NARROWING = 0.5  # seconds to learn whether one limit is part of a clash; it only words an error
_SHORTLIST_FROM = 500  # decisions


def round_stepwise(limits: Limits, scores: Array, order: Array | None = None) -> Array:
    """The paper's rounding: in each step of `order`, take the best sensors with energy left.

    `scores` is (..., N, L). The result may be infeasible. With no count, positive scores win.
    """
    masks = np.zeros(scores.shape, dtype=bool)
    for step in range(len(limits.caps)) if order is None else order:
        free = limits.open_for(masks)[..., step, :]
        if limits.counts is None:
            free = free & (scores[..., step, :] > 0)
        if (counts := limits.per_step) is None:
            masks[..., step, :] = free
        elif count := counts[step]:
            ranked = np.where(free, -scores[..., step, :], np.inf)
            best = np.argsort(ranked, axis=-1, kind="stable")[..., :count]
            np.put_along_axis(masks[..., step, :], best, True, axis=-1)
            masks[..., step, :] &= free
    return masks


def heaviest_first(weights: Array) -> Array:
    """Return the paper's order of rounding: by falling weight, and the later of equals first."""
    return np.argsort(weights, kind="stable")[::-1]


def round_scores(limits: Limits, scores: Array, order: Array | None = None) -> Array:
    """Round step by step, or by integer programming where that breaks a limit.

    Raises InfeasibleError, naming the limits that clash, if no schedule exists, and UndecidedError
    if time runs out before that is known.
    """
    mask = round_stepwise(limits, scores, order)
    return noted(limits, mask) if limits.admits(mask) else nearest_feasible(limits, scores)


def try_round(limits: Limits, scores: Array) -> Array | None:
    """Do as `round_scores`, but return None if no schedule exists."""
    mask = round_stepwise(limits, scores)
    return mask if limits.admits(mask) else _best_feasible(limits, scores)


def nearest_feasible(limits: Limits, scores: Array) -> Array:
    """Return a feasible mask of high total score. Raises InfeasibleError if none exists."""
    mask = _best_feasible(limits, scores)
    if mask is None:
        raise conflict(limits)
    return noted(limits, mask)


def noted(limits: Limits, mask: Array) -> Array:
    """Return a feasible mask, and keep it for when an integer program runs out of time."""
    allowance().known = limits, mask
    return mask


def _best_feasible(limits: Limits, scores: Array) -> Array | None:
    """Return a good mask if one is found in time, and otherwise any, or None if there is none."""
    allowed = allowance()
    if scores.size > _SHORTLIST_FROM and limits.counts is not None:
        sensors = shortlist(limits, scores)
        if limits.rows:  # The best of what each row demands must be on offer too.
            demanding = limits.rows.matrix[(limits.rows.lower > 0) | (limits.rows.upper < 0)]
            for columns in np.split(demanding.indices, demanding.indptr[1:-1]):
                best = columns[np.argsort(-scores.flat[columns])[: limits.counts.sum()]]
                sensors = np.union1d(sensors, best % limits.shape[1])
        part = _repaired(
            limits.restricted(sensors), scores[:, sensors], allowed.deadline.share(0.5)
        )[0]
        if part is not None:
            return limits.widened(sensors, part)
    found, bound = _repaired(limits, scores, allowed.deadline)
    if found is None and bound > -np.inf:
        if allowed.known and allowed.known[0] is limits:
            return allowed.known[1]
        found, bound = solve_integer(limits.stacked, np.zeros(scores.shape), allowed.last_resort)
    if found is None and bound > -np.inf:
        raise UndecidedError(
            "no schedule was found in time, and none is ruled out; "
            "constraints with exactly are the hardest, so try at_least and at_most"
        )
    return found


def _repaired(limits: Limits, scores: Array, deadline: Deadline) -> tuple[Array | None, float]:
    return solve_integer(limits.stacked, scores, deadline, gap=0.01, nodes=_NODES)


def shortlist(limits: Limits, scores: Array) -> Array:
    """Return the sensors among which the best schedule lies, if counts and caps are all."""
    if limits.counts is None or (depth := max(int(limits.counts.sum()), 1)) >= limits.shape[1]:
        return np.arange(limits.shape[1])
    ranked = np.where(limits.caps > 0, -scores, np.inf)
    return np.unique(np.argpartition(ranked, depth, axis=1)[:, :depth])


def _may_be_feasible(limits: Limits) -> bool:
    seconds = min(allowance().last_resort.left, _NARROWING)
    try:
        with allowing(Allowance(Deadline(0), Deadline(seconds))):
            return try_round(limits, np.zeros(limits.shape)) is not None
    except UndecidedError:
        return True


def conflict(limits: Limits) -> InfeasibleError:
    """Name an irreducible infeasible set of limits, as far as a deletion filter finds in time."""
    names = list(dict.fromkeys(limits.rows.names)) if limits.rows else []
    needed = []
    for name in names:
        assert limits.rows is not None
        looser = replace(limits, rows=limits.rows.without(name))
        if _may_be_feasible(looser):
            needed.append(name)
        else:
            limits = looser
    no_caps = replace(limits, caps=np.full_like(limits.caps, len(limits.caps)))
    if _may_be_feasible(no_caps):
        needed.insert(0, "selection.budget (with each sensor's budget and battery)")
    else:
        limits = no_caps
    if _may_be_feasible(replace(limits, counts=None, most=None)):
        needed.insert(0, "selection.count")
    together = " together; relax one of them" if len(needed) > 1 else "; relax it"
    return InfeasibleError(f"no schedule meets {listing(needed)}{together}")
