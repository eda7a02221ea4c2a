"""Shen and Varshney's algorithm for correlated noise: a semidefinite relaxation, then sampling.

It maximises a surrogate: the weighted sum over steps of tr(H~' R^-1 H~), where H~ has zero rows for
the sleeping sensors. That gives no bound on the true objective.

With the activations gamma and t = 2 gamma - 1, the paper lifts [t; 1] into one matrix of side
N L + 1. Its data touch only each step's block and the last row (an arrow pattern), so N cones of
side L + 1 give the same value. The cones are written over [gamma; 1], an exact change of variables
in which the solver SCS converges far sooner.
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

_ACCURACY = 1e-4  # of SCS, absolute and relative; the solution is only sampled from
_MAX_ITERATIONS = 20_000  # of SCS, so that a solve without a time limit still ends
_SOLVER_SHARE = 0.7  # of the time left; the rest is for sampling
_INTERRUPTED = -5  # SCS's status after Ctrl-C
_STEP_CORRELATION = 0.9  # between a sensor's draws in different steps; see `randomise`


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The solution of the semidefinite program."""

    moments: Array  # the second moments of [t; 1] in each step, (N, L + 1, L + 1)
    value: float  # the surrogate's relaxed maximum; NaN if the solver failed


def solve(problem: SingleProblem, options: Options) -> Solution:
    return Solution(randomise(problem, options, relaxation(problem, options)))


def surrogate_gains(problem: SingleProblem) -> Array:
    """Return M, (N, L, L), such that the surrogate is the sum over steps of gamma' M gamma.

    M is minus the paper's B, times the step's weight.
    """
    steps, sensor_count, width, size = problem.jacobians.shape
    rows = problem.jacobians.reshape(steps, sensor_count * width, size)
    products = np.linalg.inv(dense_noise(problem)) * (rows @ transpose(rows))
    gains = products.reshape(steps, sensor_count, width, sensor_count, width).sum(axis=(2, 4))
    return problem.weights[:, None, None] * symmetric(gains)


def relaxation(problem: SingleProblem, options: Options) -> Relaxation:
    """Solve the relaxation. If SCS fails, the moments are those of uniformly random schedules."""
    limits = problem.limits
    steps, sensor_count = limits.shape
    side = sensor_count + 1
    if steps * side**2 > MAX_ENTRIES:
        raise InputError(
            f"method sdp is too slow for {sensor_count} sensors over {steps} steps; "
            "use search or auto"
        )
    shape = (steps, sensor_count, limits.counts is not None, len(limits.rows or ()))
    program = options.memory.get("sdp")
    if program is None or program.shape != shape:
        program = _Program(*shape)
        options.memory["sdp"] = program

    gains = surrogate_gains(problem)
    cones = program.solve(gains, limits, options)
    if cones is None:
        if not options.deadline.passed:
            logging.getLogger(__name__).warning(
                "SCS did not solve the relaxation, so sdp tries random schedules"
            )
        return Relaxation(np.repeat(np.eye(side)[None], steps, axis=0), np.nan)
    to_signs = 2 * np.eye(side)  # takes [gamma; 1] to [t; 1]
    to_signs[:, -1] -= 1
    return Relaxation(to_signs @ cones @ to_signs.T, float((gains * cones[:, :-1, :-1]).sum()))


def randomise(problem: SingleProblem, options: Options, relaxed: Relaxation) -> Array:
    """Draw from the Gaussian with the relaxation's moments, and return the best mask (N, L).

    Each sample and its negative are scored. The cones leave the moments between steps open, and any
    choice is an optimum of the paper's single cone. Closely correlated steps are taken, so that one
    lucky draw serves several steps.
    """
    means = relaxed.moments[:, :-1, -1]  # of t, (N, L)
    covariances = relaxed.moments[:, :-1, :-1] - means[..., None] * means[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    eigenvalues = np.maximum(eigenvalues, 0.0)  # SCS's answer can be slightly indefinite.
    roots = (eigenvectors * np.sqrt(eigenvalues)[:, None]) @ transpose(eigenvectors)
    steps, sensor_count = means.shape
    normal = options.random.standard_normal

    def draw(count: int) -> Array:
        common = np.sqrt(_STEP_CORRELATION) * normal((count, 1, sensor_count, 1))
        by_step = np.sqrt(1 - _STEP_CORRELATION) * normal((count, steps, sensor_count, 1))
        last_entry = normal((count, 1, 1))  # of [t; 1], which the Gaussian draws too
        samples = last_entry * means + (roots @ (common + by_step))[..., 0]
        return np.concatenate([samples, -samples])

    return best_sample(problem, options, draw)


class _Program:
    """The cvxpy problem of one shape. Only its parameters change from plan to plan."""

    def __init__(self, steps: int, sensor_count: int, has_counts: bool, row_count: int) -> None:
        self.shape = (steps, sensor_count, has_counts, row_count)
        side = sensor_count + 1
        self._cones = [cp.Variable((side, side), PSD=True) for _ in range(steps)]
        self._gains = [cp.Parameter((sensor_count, sensor_count)) for _ in range(steps)]
        self._counts = cp.Parameter(steps)
        self._caps = cp.Parameter((steps, sensor_count))
        inequalities = max(2 * row_count, 1)  # A row has two sides, and no parameter may be empty.
        self._rows = cp.Parameter((inequalities, steps * sensor_count))
        self._sides = cp.Parameter(inequalities)

        gamma = cp.vstack([cone[-1, :-1] for cone in self._cones])
        # A binary activation equals its square.
        constraints = [cp.diag(cone)[:-1] == cone[-1, :-1] for cone in self._cones]
        constraints += [cone[-1, -1] == 1 for cone in self._cones]
        constraints.append(np.tri(steps) @ gamma <= self._caps)
        if has_counts:
            constraints.append(gamma @ np.ones(sensor_count) == self._counts)
        if row_count:
            constraints.append(self._rows @ cp.vec(gamma, order="C") <= self._sides)
        surrogate = sum(
            cp.sum(cp.multiply(gain, cone[:-1, :-1]))
            for gain, cone in zip(self._gains, self._cones, strict=True)
        )
        self._problem = cp.Problem(cp.Maximize(surrogate), constraints)

    def solve(self, gains: Array, limits: Limits, options: Options) -> Array | None:
        """Return the second moments of [gamma; 1], (N, L + 1, L + 1), or None if SCS fails."""
        self._set_parameters(gains, limits)
        settings = {"eps_abs": _ACCURACY, "eps_rel": _ACCURACY, "max_iters": _MAX_ITERATIONS}
        seconds = _SOLVER_SHARE * options.deadline.left
        if seconds < np.inf:
            settings["time_limit_secs"] = max(seconds, 1e-3)  # To SCS, 0 means no limit.
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # An early stop is still worth sampling from.
                # Compiling with parameters (DPP) only pays off if more plans follow.
                data, chain, inverse = self._problem.get_problem_data(
                    cp.SCS, ignore_dpp=not options.in_loop, solver_opts=settings
                )
                result = chain.solve_via_data(
                    self._problem, data, warm_start=True, verbose=False, solver_opts=settings
                )
                if result["info"]["status_val"] == _INTERRUPTED:
                    signal.raise_signal(signal.SIGINT)  # SCS caught the signal, so pass it on.
                self._problem.unpack_results(result, chain, inverse)
        except cp.SolverError:
            return None
        values = [cone.value for cone in self._cones]
        if any(value is None or not np.isfinite(value).all() for value in values):
            return None
        return np.array(values)

    def _set_parameters(self, gains: Array, limits: Limits) -> None:
        """A bound that is infinite, or cannot bind, gets a finite value that is out of reach."""
        steps = len(gains)
        scale = np.abs(gains).max() or 1.0
        for parameter, gain in zip(self._gains, gains, strict=True):
            parameter.value = gain / scale
        self._caps.value = np.where(limits.binding, limits.caps, steps + 1)
        self._counts.value = np.zeros(steps) if limits.counts is None else limits.counts
        if rows := limits.rows:
            matrix = np.vstack([rows.matrix.toarray(), -rows.matrix.toarray()])
            sides = np.concatenate([rows.upper, -rows.lower])
            self._rows.value = matrix
            self._sides.value = np.minimum(sides, np.abs(matrix).sum(axis=1) + 1)
