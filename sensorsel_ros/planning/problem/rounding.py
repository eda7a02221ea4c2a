"""From scores to a feasible schedule, and the reason when there is none."""

from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.errors import InfeasibleError, listing
from sensorsel_ros.planning.problem.limits import Limits, Rows
from sensorsel_ros.planning.problem.problem import Deadline

_INFEASIBLE = 2
_SHORTLIST_FROM = 500  # decisions


def round_stepwise(limits: Limits, scores: Array, order: Array | None = None) -> Array:
    """The paper's rounding: in each step of `order`, take the best sensors with energy left.

    `scores` is (..., N, L). The result may be infeasible. With no count, positive scores win.
    """
    masks = np.zeros(scores.shape, dtype=bool)
    for step in range(len(limits.caps)) if order is None else order:
        free = limits.open_for(masks)[..., step, :]
        if limits.counts is None:
            masks[..., step, :] = free & (scores[..., step, :] > 0)
        elif count := limits.counts[step]:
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

    Raises InfeasibleError, naming the limits that clash, if no schedule exists.
    """
    mask = round_stepwise(limits, scores, order)
    return mask if limits.admits(mask) else nearest_feasible(limits, scores)


def try_round(limits: Limits, scores: Array) -> Array | None:
    """Do as `round_scores`, but return None if no schedule exists."""
    mask = round_stepwise(limits, scores)
    return mask if limits.admits(mask) else _best_feasible(limits, scores)


def nearest_feasible(limits: Limits, scores: Array) -> Array:
    """Return a feasible mask of high total score. Raises InfeasibleError if none exists."""
    mask = _best_feasible(limits, scores)
    if mask is None:
        raise clash(limits)
    return mask


def _best_feasible(limits: Limits, scores: Array) -> Array | None:
    if scores.size > _SHORTLIST_FROM and limits.counts is not None:
        sensors = shortlist(limits, scores)
        if limits.rows:  # The best of what each row demands must be on offer too.
            demanding = limits.rows.matrix[(limits.rows.lower > 0) | (limits.rows.upper < 0)]
            for columns in np.split(demanding.indices, demanding.indptr[1:-1]):
                best = columns[np.argsort(-scores.flat[columns])[: limits.counts.sum()]]
                sensors = np.union1d(sensors, best % limits.shape[1])
        part = solve_integer(limits.restricted(sensors).stacked, scores[:, sensors], gap=0.01)[0]
        if part is not None:
            mask = np.zeros(scores.shape, dtype=bool)
            mask[:, sensors] = part
            return mask
    return solve_integer(limits.stacked, scores, gap=0.01)[0]


def shortlist(limits: Limits, scores: Array) -> Array:
    """Return the sensors among which the best schedule lies, if counts and caps are all."""
    if limits.counts is None or (depth := max(int(limits.counts.sum()), 1)) >= limits.shape[1]:
        return np.arange(limits.shape[1])
    ranked = np.where(limits.caps > 0, -scores, np.inf)
    return np.unique(np.argpartition(ranked, depth, axis=1)[:, :depth])


def solve_integer(
    rows: Rows, scores: Array, *, gap: float = 0.0, deadline: Deadline | None = None
) -> tuple[Array | None, float]:
    """Maximise scores over binary variables. Returns the best found, if any, and an upper bound.

    The bound is minus infinity if the rows are infeasible.
    """
    scale = (float(np.abs(scores).max(initial=0.0)) or 1.0) / 1e4  # HiGHS stops at a gap of 1e-6.
    options: dict[str, float] = {"mip_rel_gap": gap}
    if deadline and deadline.left < np.inf:
        options["time_limit"] = deadline.left
    # HiGHS lets a row miss by 1e-6; stretching the rows keeps that inside our own tolerance.
    stretched = LinearConstraint(100 * rows.matrix, 100 * rows.lower, 100 * rows.upper)
    result = milp(
        -scores.ravel() / scale,
        integrality=np.ones(scores.size),
        bounds=Bounds(0, 1),
        constraints=[stretched] if len(rows) else [],
        options=options,
    )
    if result.x is None:
        return None, -np.inf if result.status == _INFEASIBLE else np.inf
    bound = result.fun if result.mip_dual_bound is None else result.mip_dual_bound
    return result.x.reshape(scores.shape) > 0.5, -bound * scale


def is_feasible(limits: Limits) -> bool:
    """Tell whether any schedule meets the limits."""
    return try_round(limits, np.zeros(limits.shape)) is not None


def clash(limits: Limits) -> InfeasibleError:
    """Name limits that cannot hold together, none of which could be left out."""
    names = list(dict.fromkeys(limits.rows.names)) if limits.rows else []
    needed = []
    for name in names:
        assert limits.rows is not None
        looser = replace(limits, rows=limits.rows.without(name))
        if is_feasible(looser):
            needed.append(name)
        else:
            limits = looser
    no_caps = replace(limits, caps=np.full_like(limits.caps, len(limits.caps)))
    if is_feasible(no_caps):
        needed.insert(0, "selection.budget (with each sensor's budget and battery)")
    else:
        limits = no_caps
    if is_feasible(replace(limits, counts=None)):
        needed.insert(0, "selection.count")
    together = " together; relax one of them" if len(needed) > 1 else "; relax it"
    return InfeasibleError(f"no schedule meets {listing(needed)}{together}")
