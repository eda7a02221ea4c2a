"""Solve binary integer programs with HiGHS, against a deadline.

Running out of time is always told apart from a proof of infeasibility.
"""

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

_DEFAULT_SECONDS = 60.0  # for one program, so that a solve without a time limit still ends
_LARGEST_SCORE = 1e4  # Scores are scaled to this, as HiGHS stops at an absolute gap of 1e-6.
_ROW_SCALE = 100  # HiGHS lets a row miss by 1e-6. Scaled, that is within `limits.TOLERANCE`.
_INFEASIBLE = 2  # a status of `milp`


@dataclass
class Allowance:
    """The time that the integer programs of one solve have, and what they may fall back on."""

    deadline: Deadline  # for finding a good schedule
    last_resort: Deadline  # for finding any
    known: tuple[Limits, Array] | None = None  # some limits, and a mask that meets them


_ALLOWANCE: ContextVar[Allowance] = ContextVar("allowance")


@contextmanager
def allowing(allowance: Allowance) -> Iterator[None]:
    """Apply an allowance to every integer program in the block, however deep in a method."""
    token = _ALLOWANCE.set(allowance)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


def allowance() -> Allowance:
    """Return the allowance of the enclosing `allowing` block, or else one without a time limit."""
    return _ALLOWANCE.get(None) or Allowance(Deadline(), Deadline(FEASIBILITY_SECONDS))


def solve_integer(
    rows: Rows, scores: Array, deadline: Deadline, *, gap: float = 0.0, nodes: int | None = None
) -> tuple[Array | None, float]:
    """Maximise scores over binary variables, down to a relative `gap` or for so many `nodes`.

    Returns the best solution found, in the shape of `scores`, or None; and an upper bound on the
    total score. The bound is minus infinity only if the rows are proven infeasible.
    """
    if deadline.passed:
        return None, np.inf
    scale = (float(np.abs(scores).max(initial=0.0)) or 1.0) / _LARGEST_SCORE
    seconds = deadline.left if deadline.left < np.inf else _DEFAULT_SECONDS
    options = {"mip_rel_gap": gap, "time_limit": seconds}
    if nodes:
        options["node_limit"] = nodes
    constraint = LinearConstraint(
        _ROW_SCALE * rows.matrix, _ROW_SCALE * rows.lower, _ROW_SCALE * rows.upper
    )
    result = milp(
        -scores.ravel() / scale,
        integrality=np.ones(scores.size),
        bounds=Bounds(0, 1),
        constraints=[constraint] if len(rows) else [],
        options=options,
    )
    if result.x is None:
        return None, (-np.inf if result.status == _INFEASIBLE else np.inf)
    bound = result.fun if result.mip_dual_bound is None else result.mip_dual_bound
    return result.x.reshape(scores.shape) > 0.5, -bound * scale
