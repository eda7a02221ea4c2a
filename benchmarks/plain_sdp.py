"""The paper's relaxation as printed, in one cone of side N L + 1: the baseline for `sdp`."""

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from sensorsel_ros.planning.methods.sdp import surrogate_gains


def plain_relaxation(problem):
    """Return the relaxed maximum of the stand-in, by SCS at its default settings."""
    standin = -block_diag(*surrogate_gains(problem))
    size = len(standin)

    def arrow(block, column):
        return np.block([[block, column[:, None]], [column[None], np.zeros((1, 1))]])

    moments = cp.Variable((size + 1, size + 1), PSD=True)
    constraints = [cp.diag(moments) == 1]
    rows = problem.limits.stacked
    for row, lower, upper in zip(rows.matrix.toarray(), rows.lower, rows.upper, strict=True):
        total = (cp.sum(cp.multiply(arrow(np.diag(row), row), moments)) + row.sum()) / 4
        if lower == upper:
            constraints.append(total == upper)
        else:
            constraints += [total <= upper] if np.isfinite(upper) else []
            constraints += [total >= lower] if np.isfinite(lower) else []
    cost = cp.sum(cp.multiply(arrow(standin, standin.sum(axis=1)), moments))
    program = cp.Problem(cp.Minimize(cost), constraints)
    program.solve(solver=cp.SCS)
    return -(program.value + standin.sum()) / 4
