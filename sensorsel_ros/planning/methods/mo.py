"""Mo, Ambrosino and Sinopoli (2011): a sparse estimator close to the all-sensor one.

The all-sensor Kalman filter's estimate at step k is G*_k times all readings so far. The squared
error of any other linear estimator G_k is larger by |(G_k - G*_k) S_k|^2, where S_k is a square
root of the readings' covariance. That is minimised over G and the relaxed activations gamma, with

    gamma_i >= w_i times the 1-norm of the columns of G that use reading i.

The w_i are updated until few columns are left (reweighted l1 minimisation). The method aims at the
summed error, whatever the objective.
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
"""The most measured values over the horizon. The quadratic program is dense in them."""

_ROUNDS = 10  # of reweighting
_EPSILON = 1e-3  # A norm below this counts as zero. It also keeps the weights finite.


def solve(problem: SingleProblem, options: Options) -> Solution:
    return Solution(reweighted(problem, options, as_printed=False))


def reweighted(problem: SingleProblem, options: Options, *, as_printed: bool) -> Array:
    """Round after each reweighting, and return the mask (N, L) with the best true objective.

    With `as_printed` the weights are 1 / gamma, as in their paper. Otherwise they are 1 / norm.
    """
    limits = problem.limits
    steps, sensor_count, width, _ = problem.jacobians.shape
    activations = steps * sensor_count
    if activations * width > MAX_READINGS:
        raise InputError(
            f"method mo is too slow for {activations * width} measured values over the horizon "
            f"(at most {MAX_READINGS}); use search or auto"
        )
    fallback = round_scores(limits, information_scores(problem))  # It raises if limits conflict.

    ideal, quadratic, incidence = _all_sensor_estimator(problem)
    change = cp.Variable(len(ideal))  # G - G*
    gamma = cp.Variable(activations, bounds=[0, 1])
    weights = cp.Parameter(activations, nonneg=True)
    constraints = [cp.multiply(weights, incidence @ cp.abs(ideal + change)) <= gamma]
    rows = limits.stacked
    for sign, side in ((1, rows.upper), (-1, rows.lower)):
        is_finite = np.isfinite(side)
        if is_finite.any():
            constraints.append(sign * rows.matrix[is_finite] @ gamma <= sign * side[is_finite])
    program = cp.Problem(cp.Minimize(cp.quad_form(change, cp.psd_wrap(quadratic))), constraints)

    weights.value = np.ones(activations)
    masks = []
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
        scores = gamma.value if as_printed else incidence @ np.abs(ideal + change.value)
        threshold = 0.5 if as_printed else _EPSILON
        masks.append(round_scores(limits, scores.reshape(steps, sensor_count) - threshold))
        weights.value = 1 / (np.maximum(scores, 0.0) + _EPSILON)
    masks = masks or [fallback]
    return masks[int(problem.costs(np.array(masks)).argmin())]


def _all_sensor_estimator(
    problem: SingleProblem,
) -> tuple[Array, sparse.csc_matrix, sparse.csr_matrix]:
    """Run the Kalman filter with all sensors, as a linear map from all readings to each estimate.

    Returns the E entries of all G*_k as one vector; the quadratic form (E, E) that gives the added
    error of a change in them; and a 0/1 matrix (N L, E) of the activation that each entry needs.
    Only the states with a weight above zero have entries.
    """
    steps, sensor_count, width, size = problem.jacobians.shape
    prior = problem.covariance[:size, :size]
    error_covariance = prior
    state_covariance = prior  # given no readings
    estimator: Array = np.zeros((size, 0))  # G*
    cross: Array = np.zeros((size, 0))  # Cov(state, readings so far)
    reading_covariance: Array = np.zeros((0, 0))
    estimator_rows = []
    blocks = []
    activations_of_rows = []
    for step, noise in enumerate(dense_noise(problem)):
        if step:
            transition = problem.transitions[step]
            process_noise = problem.process_noises[step]
            error_covariance = transition @ error_covariance @ transition.T + process_noise
            state_covariance = transition @ state_covariance @ transition.T + process_noise
            estimator = transition @ estimator
            cross = transition @ cross

        jacobian = problem.jacobians[step].reshape(sensor_count * width, size)
        innovation_covariance = jacobian @ error_covariance @ jacobian.T + noise
        gain = np.linalg.solve(innovation_covariance, jacobian @ error_covariance).T
        error_covariance = symmetric(error_covariance - gain @ jacobian @ error_covariance)
        estimator = np.hstack([estimator - gain @ jacobian @ estimator, gain])

        with_earlier = jacobian @ cross
        within_step = jacobian @ state_covariance @ jacobian.T + noise
        reading_covariance = np.block(
            [[reading_covariance, with_earlier.T], [with_earlier, within_step]]
        )
        cross = np.hstack([cross, state_covariance @ jacobian.T])

        for state in np.flatnonzero(problem.state_weights):
            estimator_rows.append(estimator[state])
            blocks.append(problem.state_weights[state] * symmetric(reading_covariance))
            activations_of_rows.append(np.arange(len(reading_covariance)) // width)
    if not estimator_rows:
        raise InputError("method mo needs a state weight above zero; set selection.state_weights")

    activations = np.concatenate(activations_of_rows)  # (E,)
    entries = np.arange(len(activations))
    incidence = sparse.csr_matrix(
        (np.ones(len(entries)), (activations, entries)), shape=(steps * sensor_count, len(entries))
    )
    quadratic = sparse.block_diag(blocks, format="csc") / np.trace(prior)  # scaled for the solver
    return np.concatenate(estimator_rows), quadratic, incidence
