"""Mo, Ambrosino and Sinopoli (2011): a sparse estimator close to the all-sensor one.

The all-sensor filter's estimate at step k is G*_k times all readings so far. Any other linear
estimator G_k errs more by |(G_k - G*_k) S_k|^2, where S_k is a root of the readings' covariance.
That is minimised with gamma_i >= w_i times the 1-norm of the columns of reading i, and the w_i
are reweighted until few columns are left. It aims at the summed error whatever the objective.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

from sensorsel_ros.common.arrays import Array, symmetric
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.planning.problem.options import Options, Solution
from sensorsel_ros.planning.problem.problem import SingleProblem
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.problem.surrogates import dense_noise, information_scores

MAX_READINGS = 400
_ROUNDS = 10
_EPSILON = 1e-3


def solve(problem: SingleProblem, options: Options) -> Solution:
    return Solution(reweighted(problem, options, as_printed=False))


def reweighted(problem: SingleProblem, options: Options, *, as_printed: bool) -> Array:
    """Return the best rounding over the rounds; `as_printed` weighs by 1 / gamma, not 1 / norm."""
    limits = problem.limits
    steps, total, width, _ = problem.jacobians.shape
    if steps * total * width > MAX_READINGS:
        raise InputError(
            f"method mo is too slow for {steps * total * width} measured values over the horizon "
            f"(at most {MAX_READINGS}); use search or auto"
        )
    first = round_scores(limits, information_scores(problem))  # Also names limits that clash.
    ideal, quadratic, owners = _all_sensor_estimator(problem)
    change, gamma = cp.Variable(len(ideal)), cp.Variable(steps * total, bounds=[0, 1])
    weights, rows = cp.Parameter(steps * total, nonneg=True), limits.stacked
    constraints = [cp.multiply(weights, owners @ cp.abs(ideal + change)) <= gamma]
    for sign, side in ((1, rows.upper), (-1, rows.lower)):
        if (finite := np.isfinite(side)).any():
            constraints.append(sign * rows.matrix[finite] @ gamma <= sign * side[finite])
    program = cp.Problem(cp.Minimize(cp.quad_form(change, cp.psd_wrap(quadratic))), constraints)
    weights.value, masks = np.ones(steps * total), []
    for _ in range(_ROUNDS):
        if options.deadline.passed:
            break
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # An inexact answer still ranks the sensors.
                program.solve(solver=cp.CLARABEL, time_limit=options.deadline.left)
        except cp.SolverError:
            break
        if change.value is None or gamma.value is None:
            break
        norms = owners @ np.abs(ideal + change.value)
        scores = gamma.value if as_printed else norms
        threshold = 0.5 if as_printed else _EPSILON
        masks.append(round_scores(limits, scores.reshape(steps, total) - threshold))
        weights.value = 1 / (np.maximum(scores, 0.0) + _EPSILON)
    masks = masks or [first]
    return masks[int(problem.costs(np.array(masks)).argmin())]


def _all_sensor_estimator(
    problem: SingleProblem,
) -> tuple[Array, sparse.csc_matrix, sparse.csr_matrix]:
    """Return all G*_k as one vector, the quadratic form on it, and who owns each entry."""
    steps, total, width, size = problem.jacobians.shape
    covariance = spread = problem.covariance[:size, :size]  # of the error, and of the state
    estimator: Array = np.zeros((size, 0))
    cross: Array = np.zeros((size, 0))  # of the state with the readings so far
    readings: Array = np.zeros((0, 0))
    ideal, blocks, owner = [], [], []
    for step, noise in enumerate(dense_noise(problem)):
        if step:
            transition, process = problem.transitions[step], problem.process_noises[step]
            covariance, spread = (
                transition @ p @ transition.T + process for p in (covariance, spread)
            )
            estimator, cross = transition @ estimator, transition @ cross
        matrix = problem.jacobians[step].reshape(total * width, size)
        gain = np.linalg.solve(matrix @ covariance @ matrix.T + noise, matrix @ covariance).T
        covariance = symmetric(covariance - gain @ matrix @ covariance)
        estimator = np.hstack([estimator - gain @ matrix @ estimator, gain])
        side = matrix @ cross
        readings = np.block([[readings, side.T], [side, matrix @ spread @ matrix.T + noise]])
        cross = np.hstack([cross, spread @ matrix.T])
        for state in np.flatnonzero(problem.state_weights):
            ideal.append(estimator[state])
            blocks.append(problem.state_weights[state] * symmetric(readings))
            owner.append(np.arange(len(readings)) // width)
    if not ideal:
        raise InputError("method mo needs a state weight above zero; set selection.state_weights")
    index = np.concatenate(owner)
    owners = sparse.csr_matrix(
        (np.ones(len(index)), (index, np.arange(len(index)))), shape=(steps * total, len(index))
    )
    scale = np.trace(problem.covariance[:size, :size])
    return np.concatenate(ideal), sparse.block_diag(blocks, format="csc") / scale, owners
