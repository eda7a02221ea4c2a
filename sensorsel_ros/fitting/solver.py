"""The solver: robust Gauss-Newton over a path, its sensors' slow errors and some parameters.

Each round linearises the sensors over the posterior of the last (iterated posterior linearisation,
Garcia-Fernandez, Svensson and Sarkka, 2017), and solves one banded least-squares problem. It then
weighs the values anew for outliers, and may improve the variances too.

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
from sensorsel_ros.fitting.robust import Weights, weights_of
from sensorsel_ros.fitting.truth import Truth
from sensorsel_ros.fitting.variance_fit import Rows, VarianceFit
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections, Parameter

_ROUNDS = 12  # Most fits settle in five. Those that have not by now only swing about the answer.
_SETTLED = 0.1  # deviations of the noise, by which a round still moves the expected values
_SETTLED_GAIN = 0.2  # in the log likelihood, that better variances still promise
_REGROWTH = 1.2  # of a step that was halved, each round; a swing every other round still shrinks it
_NO_TAILS = (0.0, 1.0)  # their share, and their factor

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
    """Each value's error from what all others predict, and that prediction's variance, (v,). Both
    are in units of the value's white noise, with what linearisation adds to that."""
    signals: Array  # (T, r), those that sensors share
    touches_walls: bool  # of the area. The covariances are too small there.

    def covariances_under(self, parameter_covariance: Array) -> Array:
        """Return the path's covariances (T, n, n), if the parameters are so uncertain."""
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
    LinAlgError if the numbers are absurd.
    """
    variances = variances or Variances.as_given(problem.network)
    return _Iteration(problem, prior, variances, start).run(rounds)


def filtered(
    problem: Problem, start: Solution | None, rounds: int
) -> tuple[Solution, Array, Array]:
    """Solve without parameters. Also returns each step's state and covariance given only the past.

    That is what a filter would give, if it linearised and weighed its readings with hindsight.
    """
    variances = Variances.as_given(problem.network)
    iteration = _Iteration(problem, NO_PARAMETERS, variances, start)
    solution = iteration.run(rounds)
    shifts, covariances = iteration.posterior.given_the_past()
    states = slice(-solution.path.shape[1], None)
    return solution, solution.path + shifts[:, states], covariances[:, states, states]


def influences(problem: Problem, prior: ParameterPrior, solution: Solution) -> Array:
    """Return the slopes (v, p) of a solution's `likelihood.vector` in the values' errors."""
    iteration = _Iteration(problem, prior, solution.variances, solution)
    iteration.round()
    rows = iteration.rows.readings
    return iteration.posterior.influences_of(rows) / iteration.deviations[:, None]


class _Iteration:
    """Where a fit is linearised, and how its values are weighed."""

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
        self._variance_fit = variances if isinstance(variances, VarianceFit) else None
        self._variances = variances.variances if isinstance(variances, VarianceFit) else variances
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

        given = start.corrections if isinstance(start, Solution) else start or {}
        means = prior.means + np.zeros(len(prior.parameters))
        first = np.array([given.get(*pair) for pair in zip(prior.parameters, means, strict=True)])
        self._parameters = np.where(prior.variances > 0, first, means)  # (p,), their corrections
        self._rate = 1.0  # the share of each round's step that is taken
        self._last_moves = np.zeros(2 * len(problem.sensors))
        self._bisection = _Bisection(prior.parameters)

    def run(self, rounds: int) -> Solution:
        for _ in range(rounds):
            solution, is_settled = self.round()
            if is_settled:
                break
        return solution

    def round(self) -> tuple[Solution, bool]:
        """Solve about the present estimate, and move that. Also tells whether it has settled."""
        problem = self._problem
        variances = self._variances
        path = self._path
        parameters = self._prior.parameters
        corrections = dict(zip(parameters, self._parameters.tolist(), strict=True))

        applied = {**self._prior.fixed, **corrections}
        seen = problem.measurements.linearised(path, self._covariances, applied, parameters)
        readings, block = reading_rows(problem, seen, self._slow, variances)
        white = readings.noise * variances.white.ravel()[problem.channels]  # (v,), by its factor
        noise = white + readings.misfits  # What linearisation misses counts as white too.
        if self._inflations is None:
            self._inflations = self._first_inflations(readings, noise)
        rows = Rows(
            readings=readings.residuals(noise * self._inflations),
            slow_errors=self._slow.residuals(variances, block.size),
            signals=signal_residuals(problem, block, variances.shared),
            motion=self._motion_rows(block, corrections),
            truth=self._truth.residuals(block, path, corrections, self._truth_inflations),
            walls=wall_residuals(problem, block, path),  # of the scenario's area
        )
        variances_of_rows = noise * self._inflations

        def gradient(blocks: Array) -> Array:
            total = self._warp_gradient(readings, block)
            of_path = volume_gradient(problem, readings, block, variances_of_rows, blocks)
            total[: len(of_path)] += of_path
            return total

        shape = len(path), block.size
        posterior = LinearPosterior(rows, shape, self._prior, self._parameters, gradient)
        solution = self._solution(posterior, rows, block)
        self.rows = rows
        self.deviations = np.sqrt(noise * self._inflations)
        self.posterior = posterior

        moves = self._moves(posterior, readings, block) / self.deviations
        reweighing = np.log(solution.weights.inflations / self._inflations)
        is_settled = np.mean((moves**2).sum(axis=0) + reweighing**2) < _SETTLED**2
        self._adapt_rate(moves.ravel())
        if self._variance_fit:
            # An outlier's variance is its own, whatever the sensor's noise is.
            white_shares = white / noise * (solution.weights.outliers < 0.5)
            gain = self._variance_fit.step(posterior, rows, block, self._slow, white_shares)
            self._variances = self._variance_fit.variances
            is_settled &= gain < _SETTLED_GAIN
            if gain < _SETTLED_GAIN:  # So near the optimum, Newton's step all but reaches it.
                solution = replace(solution, variances=self._variances)
        self._move_towards(solution)
        return solution, bool(is_settled)

    def _adapt_rate(self, moves: Array) -> None:
        """Halve the rate if a round takes back most of the last one.

        All steps of the path are damped alike. A path that is bent out of shape would show
        parameters that the real one hides.
        """
        is_swing = moves @ self._last_moves < -(self._last_moves @ self._last_moves) / 2
        self._rate = self._rate / 2 if is_swing else min(self._rate * _REGROWTH, 1.0)
        self._last_moves = moves

    def _solution(self, posterior: LinearPosterior, rows: Rows, block: Block) -> Solution:
        problem = self._problem
        assert self._inflations is not None
        errors, others = _left_out(posterior, rows.readings, self._inflations)
        weights = self._weights(errors, others)
        truth_errors, truth_others = _left_out(posterior, rows.truth, self._truth_inflations)
        truth_weights = weights_of(truth_errors, truth_others, *_NO_TAILS, problem.outlier_share)

        # The linear problem's cost is that of Gaussians. The mixture's is put in their place.
        cost = posterior.cost + (self._variance_fit.cost if self._variance_fit else 0.0)
        cost += weights.cost_beside(errors, others + self._inflations)
        cost += truth_weights.cost_beside(truth_errors, truth_others + self._truth_inflations)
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
            left_out=(errors, others),
            signals=posterior.step[:, block.slots : block.slots + block.signals],
            touches_walls=bool(len(rows.walls.errors)),
        )

    def _weights(self, errors: Array, others: Array) -> Weights:
        """Weigh the values by their sensors' `tails`, and for outliers beyond those."""
        problem = self._problem
        shapes = problem.network.catalogue.shapes
        tails = shapes.outlier_share[problem.sensors], shapes.outlier_factor[problem.sensors]
        return weights_of(errors, others, *tails, problem.outlier_share)

    def _move_towards(self, solution: Solution) -> None:
        rate = self._rate
        changes = np.array(list(solution.corrections.values())) - self._parameters
        self._path = self._path + rate * (solution.path - self._path)
        self._covariances = self._covariances + rate * (solution.covariances - self._covariances)
        self._parameters = self._parameters + self._bisection.limited(rate * changes)
        # All weights change at once, and two values that contradict each other would swing.
        self._inflations = np.sqrt(self._inflations * solution.weights.inflations)
        self._truth_inflations = np.sqrt(self._truth_inflations * solution.truth_weights.inflations)

    def _moves(self, posterior: LinearPosterior, readings: ReadingRows, block: Block) -> Array:
        """Return how far a round's path moves each expected value, and its parameters, (2, v)."""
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
        """Weigh the values by the guess, allowing for all that is not known yet."""
        problem = self._problem
        catalogue = problem.network.catalogue
        others = self._state_variances(readings)
        others += readings.parameter_slopes**2 @ self._prior.variances
        others += (readings.slopes[:, : catalogue.width] ** 2).sum(axis=1)
        others += problem.network.shared_variances[problem.sensors, problem.columns]
        errors = readings.errors.copy()
        # The arrivals of a step share an unknown time of emission.
        if (timed := np.flatnonzero(catalogue.is_timed[problem.sensors])).size:
            errors[timed] -= _medians_by_step(errors[timed], problem.steps[timed])
        return self._weights(errors / np.sqrt(noise), others / noise).inflations

    def _warp_gradient(self, readings: ReadingRows, block: Block) -> Array:
        """Return the part of the log likelihood's slope (T b + p,) that no row holds.

        The error of a range without a line of sight is warped into a normal score; see `robust`.
        Its density then has the warp's Jacobian as a factor, whose logarithm is no square.
        """
        assert self._inflations is not None
        states = slice(-2 * block.states, None)
        pulls = readings.jacobian_slopes / self._inflations
        of_path = np.bincount(
            readings.columns[:, states].ravel(),
            (pulls[:, None] * readings.slopes[:, states]).ravel(),
            minlength=len(self._problem.guess) * block.size,
        )
        return np.concatenate([of_path, pulls @ readings.parameter_slopes])

    def _motion_rows(self, block: Block, corrections: Corrections) -> Residuals:
        """Return the motion's rows, for the path as the sensors' scale makes it look.

        A larger scale explains the same readings with a smaller and calmer path. That is no
        evidence for it, as q is never known so well, and it would shrink the path onto the sensors.
        So in the steps that no truth pins, each row's error e is multiplied by (1 + scale)^f, where
        f is the share of the values that the scale acts on. Its slope is then e f / (1 + scale).
        """
        problem = self._problem
        rows = problem.motion_prior.residuals(
            self._path, self._covariances, self._variances.process, block.size
        )
        quantities = problem.network.catalogue.quantities[problem.sensors, problem.columns]
        growths = np.zeros(len(corrections))
        for place, (key, value) in enumerate(corrections.items()):
            if key.kind == "scale":
                is_scaled = quantities == key.quantity
                is_scaled &= key.sensor is None or problem.sensors == key.sensor
                growths[place] = is_scaled.mean() / (1 + value)
        is_free = ~problem.motion_prior.is_start
        is_free[self._truth.steps] = False
        errors = rows.errors * is_free.repeat(block.states)
        return replace(rows, parameter_slopes=-np.outer(errors, growths))


class _Bisection:
    """Halves the steps of a position or a height each time that they turn back.

    Above a flat path fits as well as below. If the best height is level with the path, the slope is
    0 there, and Gauss-Newton's steps would leap to and fro across it ever further.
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


def _left_out(
    posterior: LinearPosterior, rows: Residuals, inflations: Array
) -> tuple[Array, Array]:
    """Return each row's error from what all other rows predict, and that prediction's variance.

    Both are in units of the row's noise before it was inflated.
    """
    span = posterior.spans[rows]
    kept = np.maximum(1 - posterior.leverages_of(rows), 1e-9)
    return posterior.errors[span] * np.sqrt(inflations) / kept, inflations * np.abs(1 / kept - 1)


def _medians_by_step(errors: Array, steps: Array) -> Array:
    """Return for each error the median of its step's."""
    ordered = errors[np.lexsort((errors, steps))]
    _, firsts, places, counts = np.unique(
        steps, return_index=True, return_inverse=True, return_counts=True
    )
    return ((ordered[firsts + (counts - 1) // 2] + ordered[firsts + counts // 2]) / 2)[places]
