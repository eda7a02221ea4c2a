"""The paper's algorithm for correlated noise: a semidefinite relaxation, then randomisation.

It maximises the stand-in sum of w tr(H~' R^-1 H~), which gives no bound on the true objective.
With t = 2 gamma - 1, the paper lifts [t; 1] into one matrix of side N L + 1. Its data touch only
each step's block and the last row, an arrow, so N cones of side L + 1 give the same value. The
cones are written over [gamma; 1], an exact change of variables in which SCS converges far sooner.
"""

import logging
import signal
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from sensorsel_ros.common.arrays import Array, symmetric, transpose
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.randomise import best_sample
from sensorsel_ros.planning.problem.surrogates import dense_noise

MAX_ENTRIES = 30_000
"""The most entries that the cones may have together: 76 sensors over 5 steps, or 172 over one."""

_ACCURACY = 1e-4
_INTERRUPTED = -5  # SCS's status after Ctrl-C
_BETWEEN_STEPS = 0.9  # the correlation of a sensor's draws


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The moments of [t; 1] in each step, (N, L + 1, L + 1), and the stand-in's relaxed maximum."""

    moments: Array
    value: float


def solve(problem: SingleProblem, options: Options) -> Solution:
    return Solution(randomise(problem, options, relaxation(problem, options)))


def surrogate_gains(problem: SingleProblem) -> Array:
    """Return minus the paper's B, weighted, (N, L, L): the stand-in is the sum of g' B g."""
    steps, total, width, size = problem.jacobians.shape
    rows = problem.jacobians.reshape(steps, total * width, size)
    products = np.linalg.inv(dense_noise(problem)) * (rows @ transpose(rows))
    gains = products.reshape(steps, total, width, total, width).sum(axis=(2, 4))
    return problem.weights[:, None, None] * symmetric(gains)


def relaxation(problem: SingleProblem, options: Options) -> Relaxation:
    """Solve the relaxation. If SCS fails outright, the samples are drawn blind, with a warning."""
    limits = problem.limits
    steps, total = limits.shape
    if steps * (total + 1) ** 2 > MAX_ENTRIES:
        raise InputError(
            f"method sdp is too slow for {total} sensors over {steps} steps; use search or auto"
        )
    shape = (steps, total, limits.counts is not None, len(limits.rows or ()))
    program = options.memory.get("sdp")
    if program is None or program.shape != shape:
        program = options.memory["sdp"] = _Program(*shape)
    gains = surrogate_gains(problem)
    cones = program.solve(gains, limits, options)
    if cones is None:
        if not options.deadline.passed:
            logging.getLogger(__name__).warning(
                "SCS gave no answer, so sdp draws its samples blind"
            )
        return Relaxation(np.repeat(np.eye(total + 1)[None], steps, axis=0), np.nan)
    signs = 2 * np.eye(total + 1)  # [t; 1] from [gamma; 1]
    signs[:, -1] -= 1
    return Relaxation(signs @ cones @ signs.T, float((gains * cones[:, :-1, :-1]).sum()))


def randomise(problem: SingleProblem, options: Options, relaxed: Relaxation) -> Array:
    """Draw from the Gaussian with the relaxation's moments, scoring each sample and its negative.

    The cones leave the moments between steps open, and any choice is an optimum of the paper's
    single cone. Closely correlated steps are taken, so that one lucky draw serves several steps.
    """
    means = relaxed.moments[:, :-1, -1]
    spread = relaxed.moments[:, :-1, :-1] - means[..., None] * means[:, None]
    values, vectors = np.linalg.eigh(spread)
    values = np.maximum(values, 0.0)  # SCS can be slightly indefinite.
    roots = (vectors * np.sqrt(values)[:, None]) @ transpose(vectors)
    normal = options.random.standard_normal

    def draw(count: int) -> Array:
        noise = np.sqrt(_BETWEEN_STEPS) * normal((count, 1, means.shape[1], 1))
        noise = noise + np.sqrt(1 - _BETWEEN_STEPS) * normal((count, *means.shape, 1))
        samples = normal((count, 1, 1)) * means + (roots @ noise)[..., 0]
        return np.concatenate([samples, -samples])

    return best_sample(problem, options, draw)


class _Program:
    """The cvxpy problem of one shape. Only its parameters change from plan to plan."""

    def __init__(self, steps: int, total: int, has_counts: bool, rows: int) -> None:
        self.shape = (steps, total, has_counts, rows)
        side = total + 1
        self._cones = [cp.Variable((side, side), PSD=True) for _ in range(steps)]
        self._gains = [cp.Parameter((total, total)) for _ in range(steps)]
        self._counts, self._caps = cp.Parameter(steps), cp.Parameter((steps, total))
        self._rows = cp.Parameter((2 * rows or 1, steps * total))
        self._sides = cp.Parameter(2 * rows or 1)
        gamma = cp.vstack([cone[-1, :-1] for cone in self._cones])
        constraints = [cp.diag(cone)[:-1] == cone[-1, :-1] for cone in self._cones]
        constraints += [cone[-1, -1] == 1 for cone in self._cones]
        constraints.append(np.tri(steps) @ gamma <= self._caps)
        if has_counts:
            constraints.append(gamma @ np.ones(total) == self._counts)
        if rows:
            constraints.append(self._rows @ cp.vec(gamma, order="C") <= self._sides)
        pairs = zip(self._gains, self._cones, strict=True)
        objective = cp.Maximize(
            sum(cp.sum(cp.multiply(gain, cone[:-1, :-1])) for gain, cone in pairs)
        )
        self._problem = cp.Problem(objective, constraints)

    def solve(self, gains: Array, limits: Limits, options: Options) -> Array | None:
        scale = np.abs(gains).max() or 1.0
        for parameter, gain in zip(self._gains, gains, strict=True):
            parameter.value = gain / scale
        self._caps.value = np.where(limits.binding, limits.caps, len(gains) + 1)
        self._counts.value = np.zeros(len(gains)) if limits.counts is None else limits.counts
        if rows := limits.rows:
            matrix = np.vstack([rows.matrix.toarray(), -rows.matrix.toarray()])
            sides = np.concatenate([rows.upper, -rows.lower])
            self._rows.value = matrix
            self._sides.value = np.minimum(sides, np.abs(matrix).sum(axis=1) + 1)
        left = 0.7 * options.deadline.left
        settings = {"eps_abs": _ACCURACY, "eps_rel": _ACCURACY, "max_iters": 20_000}
        settings.update({"time_limit_secs": max(left, 1e-3)} if left < np.inf else {})
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # An early stop is still worth sampling from.
                data, chain, inverse = self._problem.get_problem_data(
                    cp.SCS, ignore_dpp=not options.in_loop, solver_opts=settings
                )
                result = chain.solve_via_data(self._problem, data, True, False, settings)
                if result["info"]["status_val"] == _INTERRUPTED:
                    signal.raise_signal(signal.SIGINT)  # SCS took it; pass it to whom it was for.
                self._problem.unpack_results(result, chain, inverse)
        except cp.SolverError:
            return None
        values = [cone.value for cone in self._cones]
        if any(value is None or not np.isfinite(value).all() for value in values):
            return None
        return np.array(values)
