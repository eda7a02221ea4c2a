"""Robust Gauss-Newton over a path, its sensors' slow errors and some parameters.

Each round does the following:

1. Linearise the sensors over the last round's posterior (iterated posterior linearisation,
   Garcia-Fernandez, Svensson and Sarkka, 2017).
2. Build the whitened rows of all factors (`problem`), and solve them (`least_squares`).
3. Reweight the values by their leave-one-out residuals (`robust`).
4. If the variances are fitted too, take a Newton step in them (`variance_fit`).
5. Move towards the solution, by a step that is damped if the rounds oscillate.

A value is one number of a reading. There are v of them, in T steps, and p parameters. A step has b
unknowns: the sensors' slow errors, r signals that they share (such as a jammer's), and last the
target's n states. A value's row touches those of its step, and the states of the step before.
"""

from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.fitting.least_squares import LinearPosterior, ParameterPrior, Residuals
from sensorsel_ros.fitting.likelihood import Likelihood
from sensorsel_ros.fitting.problem import (
    Block,
    Problem,
    ReadingRows,
    reading_rows,
    signal_residuals,
    volume_gradient,
    wall_residuals,
)
from sensorsel_ros.fitting.robust import Weights, robust_weights
from sensorsel_ros.fitting.truth import Truth
from sensorsel_ros.fitting.variance_fit import Rows, VarianceFit
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections, Parameter

_ROUNDS = 12  # Most fits converge in five. Those that have not by now only oscillate.

# A fit has converged if a round moves the expected values by less than this RMS, in standard
# deviations of their noise. Changes in the logs of the robust weights count too.
_MOVE_TOLERANCE = 0.1
_GAIN_TOLERANCE = 0.2  # and if better variances promise less than this in log likelihood

# The factor by which a halved step grows back in each round. It is below 2, so an oscillation in
# every other round still shrinks the step.
_REGROWTH = 1.2
_NO_TAILS = (0.0, 1.0)  # the share of heavy tails, and their factor

NO_PARAMETERS = ParameterPrior([], np.zeros(0))


@dataclass(frozen=True, eq=False)
class Solution:
    """The posterior of a problem of T steps, v values and p parameters."""

    path: Array  # (T, n)
    covariances: Array  # (T, n, n), given the parameters
    sensitivities: Array  # (T, n, p), of the path to the parameters
    corrections: dict[Parameter, float]
    parameter_covariance: Array  # (p, p)
    likelihood: Likelihood  # what these readings alone say of the parameters
    variances: Variances
    cost: float  # minus the log marginal likelihood, to compare fits of the same readings
    weights: Weights  # of the values
    truth_weights: Weights
    left_out: tuple[Array, Array]
    """Each value's leave-one-out residual, and the variance of its prediction by the others, (v,).
    Both are in units of the value's white noise plus its linearisation error."""
    signals: Array  # (T, r), those that sensors share
    is_at_boundary: (
        bool  # The area's edge constrains the path, whose covariance is too small there.
    )

    def covariances_under(self, parameter_covariance: Array) -> Array:
        """Return the path's covariances (T, n, n), with that of the parameters (p, p) added in."""
        added = self.sensitivities @ parameter_covariance @ transpose(self.sensitivities)
        return self.covariances + added


def solve(
    problem: Problem,
    prior: ParameterPrior = NO_PARAMETERS,
    variances: Variances | VarianceFit | None = None,
    *,
    start: Solution | Corrections | None = None,
    rounds: int = _ROUNDS,
) -> Solution:
    """Fit the path and the parameters, and the variances too if they are a `VarianceFit`.

    It starts from an earlier solution, or else from the guess and any corrections. Raises
    LinAlgError if the normal equations are numerically singular.
    """
    variances = variances or Variances.as_given(problem.network)
    return _Iteration(problem, prior, variances, start).run(rounds)


def filtered(
    problem: Problem, start: Solution | None, rounds: int
) -> tuple[Solution, Array, Array]:
    """Solve without parameters. Also returns the filtered states (T, n) and covariances (T, n, n).

    These use only the readings up to each step, but with the smoother's linearisation and weights.
    """
    variances = Variances.as_given(problem.network)
    iteration = _Iteration(problem, NO_PARAMETERS, variances, start)
    solution = iteration.run(rounds)
    shifts, covariances = iteration.posterior.filtered_estimates()
    states = slice(-solution.path.shape[1], None)
    return solution, solution.path + shifts[:, states], covariances[:, states, states]


def influences(problem: Problem, prior: ParameterPrior, solution: Solution) -> Array:
    """Return the derivatives (v, p) of a solution's `likelihood.vector` in the values' errors."""
    iteration = _Iteration(problem, prior, solution.variances, solution)
    iteration.round()
    rows = iteration.rows.readings
    return iteration.posterior.influences_of(rows) / iteration.deviations[:, None]


class _Iteration:
    """The state between rounds: the linearisation point, the robust weights and the variances."""

    # Of the last round:
    rows: Rows
    deviations: Array  # (v,), by which the readings' rows were divided
    posterior: LinearPosterior

    def __init__(
        self,
        problem: Problem,
        prior: ParameterPrior,
        variances: Variances | VarianceFit,
        start: Solution | Corrections | None,
    ) -> None:
        self._problem = problem
        self._prior = prior
        self._truth = Truth(problem)
        self._variance_fit: VarianceFit | None = None
        if isinstance(variances, VarianceFit):
            self._variance_fit = variances
            variances = variances.variances
        self._variances = variances
        self._slow = problem.slow_errors(self._variances)

        earlier = start if isinstance(start, Solution) else None
        self._path = earlier.path if earlier else problem.guess
        self._covariances = earlier.covariances if earlier else problem.guess_covariances
        self._inflations = None  # (v,), the factors on the variances by which outliers count less
        if earlier and len(earlier.weights.inflations) == len(problem.sensors):
            self._inflations = earlier.weights.inflations
        self._truth_inflations = np.ones(self._truth.count)
        if earlier and len(earlier.truth_weights.inflations) == self._truth.count:
            self._truth_inflations = earlier.truth_weights.inflations

        corrections = start.corrections if isinstance(start, Solution) else (start or {})
        means = prior.means + np.zeros(len(prior.parameters))
        initial = np.array(
            [corrections.get(key, mean) for key, mean in zip(prior.parameters, means, strict=True)]
        )
        self._parameters = np.where(prior.variances > 0, initial, means)  # (p,), their corrections
        self._step_size = 1.0  # the share of each round's step that is taken
        self._last_moves = np.zeros(2 * len(problem.sensors))
        self._bisection = _Bisection(prior.parameters)

    def run(self, rounds: int) -> Solution:
        for _ in range(rounds):
            solution, has_converged = self.round()
            if has_converged:
                break
        return solution

    def round(self) -> tuple[Solution, bool]:
        """Do one round. Returns its solution, and whether the fit has converged."""
        problem = self._problem
        variances = self._variances
        path = self._path
        parameters = self._prior.parameters
        corrections = dict(zip(parameters, self._parameters.tolist(), strict=True))

        applied = {**self._prior.fixed, **corrections}
        linearised = problem.measurements.linearised(path, self._covariances, applied, parameters)
        readings, block = reading_rows(problem, linearised, self._slow, variances)
        white = readings.noise * variances.white.ravel()[problem.channels]  # (v,), as fitted
        noise = white + readings.misfits  # The linearisation error counts as white too.
        if self._inflations is None:
            self._inflations = self._first_inflations(readings, noise)
        inflated_noise = noise * self._inflations
        rows = Rows(
            readings=readings.residuals(inflated_noise),
            slow_errors=self._slow.residuals(variances, block.size),
            signals=signal_residuals(problem, block, variances.shared),
            motion=self._motion_rows(block, corrections),
            truth=self._truth.residuals(block, path, corrections, self._truth_inflations),
            walls=wall_residuals(problem, block, path),  # of the scenario's area
        )

        def gradient(blocks: Array) -> Array:
            total = self._warp_gradient(readings, block)
            of_path = volume_gradient(problem, readings, block, inflated_noise, blocks)
            total[: len(of_path)] += of_path
            return total

        shape = len(path), block.size
        posterior = LinearPosterior(rows, shape, self._prior, self._parameters, gradient)
        solution = self._solution(posterior, rows, block)
        self.rows = rows
        self.deviations = np.sqrt(inflated_noise)
        self.posterior = posterior

        moves = self._moves(posterior, readings, block) / self.deviations
        weight_changes = np.log(solution.weights.inflations / self._inflations)
        has_converged = np.mean((moves**2).sum(axis=0) + weight_changes**2) < _MOVE_TOLERANCE**2
        self._adapt_step_size(moves.ravel())
        if self._variance_fit:
            # An outlier says nothing about its sensor's noise variance.
            white_shares = white / noise * (solution.weights.outliers < 0.5)
            gain = self._variance_fit.step(posterior, rows, block, self._slow, white_shares)
            self._variances = self._variance_fit.variances
            has_converged &= gain < _GAIN_TOLERANCE
            if gain < _GAIN_TOLERANCE:  # So near the optimum, Newton's step all but reaches it.
                solution = replace(solution, variances=self._variances)
        self._move_towards(solution)
        return solution, bool(has_converged)

    def _adapt_step_size(self, moves: Array) -> None:
        """Halve the step size if a round reverses more than half of the last one's moves.

        The whole path is damped alike. Damping only a part would distort it, and make parameters
        seem observable that are not.
        """
        is_oscillating = moves @ self._last_moves < -(self._last_moves @ self._last_moves) / 2
        if is_oscillating:
            self._step_size /= 2
        else:
            self._step_size = min(self._step_size * _REGROWTH, 1.0)
        self._last_moves = moves

    def _solution(self, posterior: LinearPosterior, rows: Rows, block: Block) -> Solution:
        """Read a round's solution off its linear posterior, and compute the new robust weights."""
        problem = self._problem
        assert self._inflations is not None
        errors, prediction_variances = _leave_one_out(posterior, rows.readings, self._inflations)
        weights = self._weights(errors, prediction_variances)
        truth_errors, truth_variances = _leave_one_out(
            posterior, rows.truth, self._truth_inflations
        )
        truth_weights = robust_weights(
            truth_errors, truth_variances, *_NO_TAILS, problem.outlier_share
        )

        # The linear problem's cost is that of Gaussians. The mixture's is put in their place.
        cost = posterior.cost + (self._variance_fit.cost if self._variance_fit else 0.0)
        cost += weights.extra_cost(errors, prediction_variances + self._inflations)
        cost += truth_weights.extra_cost(truth_errors, truth_variances + self._truth_inflations)
        states = slice(block.size - block.states, block.size)
        return Solution(
            path=self._path + posterior.step[:, states],
            covariances=posterior.blocks[:, states, states].copy(),
            sensitivities=posterior.sensitivity[:, states].copy(),
            corrections=dict(zip(self._prior.parameters, posterior.values.tolist(), strict=True)),
            parameter_covariance=posterior.covariance,
            likelihood=posterior.likelihood,
            variances=self._variances,
            cost=cost,
            weights=weights,
            truth_weights=truth_weights,
            left_out=(errors, prediction_variances),
            signals=posterior.step[:, block.slots : block.slots + block.signals],
            is_at_boundary=bool(len(rows.walls.errors)),
        )

    def _weights(self, errors: Array, prediction_variances: Array) -> Weights:
        """Weight leave-one-out residuals by their sensors' `tails`, and for outliers."""
        problem = self._problem
        shapes = problem.network.catalogue.shapes
        tails = shapes.tail_share[problem.sensors], shapes.tail_factor[problem.sensors]
        return robust_weights(errors, prediction_variances, *tails, problem.outlier_share)

    def _move_towards(self, solution: Solution) -> None:
        step_size = self._step_size
        changes = np.array(list(solution.corrections.values())) - self._parameters
        self._path = self._path + step_size * (solution.path - self._path)
        self._covariances = self._covariances + step_size * (
            solution.covariances - self._covariances
        )
        self._parameters = self._parameters + self._bisection.limited(step_size * changes)
        # Take the geometric mean, or the weights of two contradicting values would oscillate.
        self._inflations = np.sqrt(self._inflations * solution.weights.inflations)
        self._truth_inflations = np.sqrt(self._truth_inflations * solution.truth_weights.inflations)

    def _moves(self, posterior: LinearPosterior, readings: ReadingRows, block: Block) -> Array:
        """Return how far a round moves each expected value, by path and by parameters: (2, v)."""
        states = slice(-2 * block.states, None)
        path_steps = posterior.step.ravel()[readings.columns[:, states]]
        of_path = (readings.slopes[:, states] * path_steps).sum(axis=1)
        of_parameters = readings.parameter_slopes @ (posterior.values - self._parameters)
        return np.array([of_path, of_parameters])

    def _state_variances(self, readings: ReadingRows) -> Array:
        """Return the variance (v,) that the path's uncertainty gives each expected value."""
        size = self._path.shape[1]
        slopes = readings.slopes[:, -2 * size : -size] + readings.slopes[:, -size:]
        covariances = self._covariances[self._problem.steps]
        return np.einsum("vi,vij,vj->v", slopes, covariances, slopes)

    def _first_inflations(self, readings: ReadingRows, noise: Array) -> Array:
        """Weight the values by their residuals at the guess, before any round.

        The prediction's variance has four parts: states, parameters, slow errors and shared noise.
        """
        problem = self._problem
        catalogue = problem.network.catalogue
        variances = self._state_variances(readings)
        variances += readings.parameter_slopes**2 @ self._prior.variances
        variances += (readings.slopes[:, : catalogue.width] ** 2).sum(axis=1)
        variances += problem.network.shared_variances[problem.sensors, problem.columns]
        errors = readings.errors.copy()
        # The arrivals of a step share an unknown time of emission.
        timed = np.flatnonzero(catalogue.is_timed[problem.sensors])
        if timed.size:
            errors[timed] -= _medians_by_step(errors[timed], problem.steps[timed])
        return self._weights(errors / np.sqrt(noise), variances / noise).inflations

    def _warp_gradient(self, readings: ReadingRows, block: Block) -> Array:
        """Return the gradient (T b + p,) of the log Jacobian of the NLOS warp.

        The error of an NLOS range is warped into a normal score; see `robust`. Its density then has
        the warp's Jacobian as a factor, whose logarithm is not a square and so has no row.
        """
        assert self._inflations is not None
        states = slice(-2 * block.states, None)
        weighted_slopes = readings.jacobian_slopes / self._inflations
        of_path = np.bincount(
            readings.columns[:, states].ravel(),
            (weighted_slopes[:, None] * readings.slopes[:, states]).ravel(),
            minlength=len(self._problem.guess) * block.size,
        )
        return np.concatenate([of_path, weighted_slopes @ readings.parameter_slopes])

    def _motion_rows(self, block: Block, corrections: Corrections) -> Residuals:
        """Return the motion's rows, made invariant to the sensors' scale parameters.

        A larger scale explains the same readings by a smaller path with less process noise. That is
        no evidence for the scale, as q is never known so well, and it would shrink the path onto
        the sensors. So in steps without truth, each row's error e is taken to grow as (1 +
        scale)^f, where f is the share of the values that the scale acts on. Its derivative in the
        scale is e f / (1 + scale).
        """
        problem = self._problem
        rows = problem.motion_prior.residuals(
            self._path, self._covariances, self._variances.process, block.size
        )
        quantities = problem.network.catalogue.quantities[problem.sensors, problem.columns]
        log_derivatives = np.zeros(len(corrections))
        for index, (key, value) in enumerate(corrections.items()):
            if key.kind == "scale":
                is_scaled = quantities == key.quantity
                is_scaled &= key.sensor is None or problem.sensors == key.sensor
                log_derivatives[index] = is_scaled.mean() / (1 + value)
        is_free = ~problem.motion_prior.is_start
        is_free[self._truth.steps] = False
        errors = rows.errors * is_free.repeat(block.states)
        return replace(rows, parameter_slopes=-np.outer(errors, log_derivatives))


class _Bisection:
    """Halves the limit on a position's or height's step each time that the step changes sign.

    A height above a flat path fits as well as one below. If the best height is level with the path,
    the Jacobian is 0 there, and plain Gauss-Newton steps would diverge from side to side.
    """

    def __init__(self, parameters: list[Parameter]) -> None:
        self._applies = np.array([key.kind in ("position", "height") for key in parameters], bool)
        self._limits = np.full(len(parameters), np.inf)
        self._last_steps = np.zeros(len(parameters))

    def limited(self, steps: Array) -> Array:
        turns_back = self._applies & (steps * self._last_steps < 0)
        self._limits = np.where(turns_back, np.abs(self._last_steps) / 2, _REGROWTH * self._limits)
        self._last_steps = steps.clip(-self._limits, self._limits)
        return self._last_steps


def _leave_one_out(
    posterior: LinearPosterior, rows: Residuals, inflations: Array
) -> tuple[Array, Array]:
    """Return each row's leave-one-out residual, and the variance of its prediction by the others.

    For a residual r and a leverage h they are r / (1 - h) and h / (1 - h), converted to units of
    the row's noise before it was inflated.
    """
    span = posterior.spans[rows]
    redundancies = np.maximum(1 - posterior.leverages_of(rows), 1e-9)
    errors = posterior.errors[span] * np.sqrt(inflations) / redundancies
    variances = inflations * np.abs(1 / redundancies - 1)
    return errors, variances


def _medians_by_step(errors: Array, steps: Array) -> Array:
    """Return, for each error, the median of the errors in its step."""
    ordered = errors[np.lexsort((errors, steps))]
    _, firsts, groups, counts = np.unique(
        steps, return_index=True, return_inverse=True, return_counts=True
    )
    lower = ordered[firsts + (counts - 1) // 2]
    upper = ordered[firsts + counts // 2]
    return ((lower + upper) / 2)[groups]
