"""Integer programs, each against a deadline. "Not found in time" is never "infeasible"."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.limits import Limits, Rows
from sensorsel_ros.planning.problem.options import Deadline

FEASIBILITY_SECONDS = 10.0
"""How long the search for any schedule at all may take, whatever the time limit."""

_LONGEST = 60.0  # seconds for a program in a solve that has no time limit
_INFEASIBLE = 2


@dataclass
class Allowance:
    """The time that the integer programs of one solve have, and what they may fall back on."""

    deadline: Deadline  # for finding a good schedule
    last_resort: Deadline  # for finding any
    known: tuple[Limits, Array] | None = None  # a mask that meets these limits


_ALLOWANCE: ContextVar[Allowance] = ContextVar("allowance")


@contextmanager
def allowing(allowance: Allowance) -> Iterator[None]:
    """Hold every integer program in the block, however deep in a method, to an allowance."""
    token = _ALLOWANCE.set(allowance)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


def allowance() -> Allowance:
    return _ALLOWANCE.get(None) or Allowance(Deadline(), Deadline(FEASIBILITY_SECONDS))


def solve_integer(
    rows: Rows, scores: Array, deadline: Deadline, *, gap: float = 0.0, nodes: int | None = None
) -> tuple[Array | None, float]:
    """Maximise scores over binary variables. Returns the best found, if any, and an upper bound.

    The bound is minus infinity only if the rows are proven infeasible.
    """
    if deadline.passed:
        return None, np.inf
    scale = (float(np.abs(scores).max(initial=0.0)) or 1.0) / 1e4  # HiGHS stops at a gap of 1e-6.
    seconds = deadline.left if deadline.left < np.inf else _LONGEST
    options = {"mip_rel_gap": gap, "time_limit": seconds}
    if nodes:
        options["node_limit"] = nodes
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
