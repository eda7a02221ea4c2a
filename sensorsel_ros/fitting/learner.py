"""Learn sensor parameters online, by running the solver on a window of each target's readings.

The parameters are not states of the filter, which would linearise them about a track that their own
errors have displaced. Instead, each window is fitted jointly with its path:

1. Solve the window, with the earlier windows' likelihood as the prior. Try a second starting path
   if the first may be in a local optimum, and test whether a suspect sensor's bias has jumped.
2. Marginalise the path, and add the window's log likelihood of the parameters to the earlier ones.
3. Correct only the parameters that this shows to be wrong (see `likelihood`). The filter and the
   planner then use the corrections.
4. Test the scenario's noise (see `noise_check`), and give the tracker `LearnerFeedback`.

A window is fitted several times as it fills. Its likelihood is provisional, and each fit replaces
the last, until the window is full or another target's is fitted. It is then committed, and its
readings are dropped. The full window of a target that has not moved only slides on, as it holds
the same local errors as the last.

A cost is a negative log marginal likelihood. Of two explanations, the less usual one must have a
cost that is lower by `LOG_ODDS`, which is a Bayes factor of 100.

A `bias` belongs to one sensor. An `offset` is common to all sensors, as a tag's transmit power is.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.likelihood import LOG_ODDS, Likelihood
from sensorsel_ros.fitting.noise_check import NoiseCheck
from sensorsel_ros.fitting.parameter_posterior import ParameterPosterior
from sensorsel_ros.fitting.parameters import can_learn, prior_variances
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.scheduler import FitScheduler
from sensorsel_ros.fitting.segment import FilteredStep, Segment
from sensorsel_ros.fitting.site import rough_prior
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.fitting.window import Window
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

_ROUNDS = 6  # of the solver in one fit; the next fit starts from this one's corrections
_MIN_NOISE_READINGS = 90  # in a window, to test the noise. Fewer cannot tell it from a bias.
_CLEAN_OUTLIER_SHARE = 0.05  # A fit with no more outliers needs no second start.
_FAILED_OUTLIER_SHARE = 0.25  # With more, the fit found only readings that agree by chance.

# A bias of more prior standard deviations is a fault: 1.2 m of range, or 45 degrees of bearing.
_FAULT_SIGMAS = 8.0
# Factor on the prior standard deviation of a free parameter, so that even a fault is not shrunk.
_FREE_SIGMAS = 4 * _FAULT_SIGMAS
# New corrections are significant if they move the path by so many of its standard deviations.
_SIGNIFICANT_SIGMAS = 0.5
# Sensors are collinear or coplanar if their principal variances have a ratio below this.
_FLATNESS = 0.01
_RECENT_STEPS = 20  # within which a sensor that has just been flagged as biased may have changed

_LOCAL_SHARE = 0.2
"""The share of a sensor's noise variance that depends on the target's location, as multipath does.

It persists while the target stays there, whatever the scenario says, and would pass for a bias.
"""

# The size of the region over which such an error persists, as a share of the distance to the
# sensors. Their directions change by 6 degrees across it.
_REGION_SIZE = 0.1


class LearnerFeedback(NamedTuple):
    """What a fit tells the tracker about its target."""

    shift: Array  # (n,), the fitted path's last state minus the track's
    explained: frozenset[int]  # sensors whose last reading is no outlier under the fit
    is_significant: bool  # the change in the corrections moves the path noticeably
    hidden: float  # m^2 on each axis, that the covariance lacks even with `hidden_error` added


class _Fit(NamedTuple):
    """A solution, and the problem whose guess is the filter's track over the same steps."""

    problem: Problem
    solution: Solution

    @property
    def parameters(self) -> list[Parameter]:
        return self.solution.likelihood.parameters

    @property
    def outlier_share(self) -> float:
        return float(self.solution.weights.outliers.mean())

    def path_under(self, corrections: Corrections) -> Array:
        """Return the path (T, n) under other corrections, to first order."""
        fitted = self.solution.corrections
        changes = [corrections.get(key, 0.0) - value for key, value in fitted.items()]
        return self.solution.path + self.solution.sensitivities @ changes


def learner_for(scenario: Scenario) -> "Learner | None":
    """Return a learner, or None if learning is off or impossible.

    Unlabelled detections give no path to fit, and some sensor types have nothing to learn.
    """
    is_unlabelled = scenario.targets and scenario.targets.is_unlabelled
    learns = scenario.fusion.learn and not is_unlabelled and can_learn(scenario.network)
    return Learner(scenario) if learns else None


class Learner:
    """Estimates the parameters of one site from the windows of all its targets."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._network = scenario.network
        self._noise_check = NoiseCheck(scenario.network)
        self.resume(ParameterPosterior())

    def resume(self, posterior: ParameterPosterior) -> None:
        """Start from a posterior, such as that of an earlier run."""
        self.posterior = posterior  # includes the provisional likelihood
        self._committed = posterior  # excludes it, and so is the prior of the next fit
        self._provisional: tuple[Window, int] | None = None  # its window, and the step of its fit
        self._scheduler = FitScheduler()
        self.corrections: Corrections = _corrections_of(self._network, posterior)

    def fit_if_due(self, window: Window, step: int, biased: set[int]) -> LearnerFeedback | None:
        """Fit a target's window, if it has enough new readings and it is that target's turn.

        `biased` are the sensors that the fault detector has flagged. A newly flagged one causes a
        fit at once, as a correction may clear it. Returns None unless a fit was made and accepted.
        """
        is_urgent = window.note_biased(biased)
        if not window.steps or not (is_urgent or self._scheduler.has_turn(window, step)):
            return None
        window.fitted = step
        if self._provisional and self._provisional[0] is not window:
            self._commit(*self._provisional)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                feedback = self._fit_and_adopt(window, step, biased)
        except (np.linalg.LinAlgError, FloatingPointError):  # Extreme readings: skip this fit.
            feedback = None
        was_significant = bool(feedback and feedback.is_significant)
        self._scheduler.note_fit(window, was_significant=was_significant)
        if not window.steps:  # All its readings were of faulty sensors, and have been dropped.
            return None
        window.note_fit(was_significant=was_significant)
        if window.is_full and window.has_moved:
            self._commit(window, step)
        return feedback

    def _commit(self, window: Window, step: int) -> None:
        """Make the provisional likelihood final, and drop the readings that it holds."""
        self._committed = self.posterior
        self._provisional = None
        window.drop_through(step)

    def _fit_and_adopt(
        self, window: Window, step: int, suspects: Collection[int]
    ) -> LearnerFeedback | None:
        """Fit a window, and adopt its likelihood provisionally. Returns None if it is rejected.

        A fit that gives some sensor a fault-sized bias is rejected, and that sensor's readings are
        excluded from the window.
        """
        fit = self._best_fit(window, suspects)
        if fit is None:
            return None
        posterior, corrections = _posterior_with(self._network, self._committed, fit)
        faulty = self._faulty_sensors(fit.solution.corrections) | self._faulty_sensors(corrections)
        if faulty:
            window.leave_out(faulty)
            return None

        old_corrections = self.corrections
        self.posterior = posterior
        self.corrections = corrections
        self._provisional = window, step

        problem = fit.problem
        position = problem.network.motion.position
        path = fit.path_under(corrections)
        displacements = (path - fit.path_under(old_corrections))[:, position]  # (T, dims)
        mean_square = (displacements**2).sum(axis=1).mean()
        track_variance = np.median(problem.guess_covariances[:, position, position].sum(axis=1))
        is_significant = bool(mean_square > _SIGNIFICANT_SIGMAS**2 * track_variance)

        missing_variance = 0.0
        if window.count >= _MIN_NOISE_READINGS and not suspects:  # A fault would pass for noise.
            missing_variance = self._noise_check.add(
                problem, corrections, has_new_corrections=is_significant
            )
        missing_variance += self._variance_from_parameters(fit)
        missing_variance -= self._scenario.fusion.hidden_error  # The tracker adds that by itself.

        # The values are in order of time, so the dict keeps each sensor's last.
        outlier_probabilities = fit.solution.weights.outliers
        latest = dict(zip(problem.sensors.tolist(), outlier_probabilities, strict=True))
        explained = frozenset(sensor for sensor, probability in latest.items() if probability < 0.5)
        return LearnerFeedback(
            shift=path[-1] - problem.guess[-1],
            explained=explained,
            is_significant=is_significant,
            hidden=max(missing_variance, 0.0),
        )

    def _best_fit(self, window: Window, suspects: Collection[int]) -> _Fit | None:
        """Fit a window, or only its recent steps if the parameters have changed.

        Returns None if no fit explains the readings. After a change, this also shortens the window,
        and takes the changed parameters out of what is committed.
        """
        steps = list(window.steps.values())
        recent = steps[-_RECENT_STEPS:]
        best = self._fit_without_change(steps, window, has_suspects=bool(suspects))
        if changed := [key for key in best.parameters if key.sensor in suspects]:
            best = self._fit_after_change(recent, window, changed) or best
        if best.outlier_share <= _FAILED_OUTLIER_SHARE:
            return best

        # Neither the track nor what was learnt can be trusted, so the fit starts without both.
        central = self._problem(_with_central_guess(recent), window)
        fresh = self._solve(central, ParameterPosterior())
        if fresh.outlier_share > _CLEAN_OUTLIER_SHARE:
            return None
        self._commit_change(window, self._committed.without(self._network, fresh.parameters))
        return _Fit(self._problem(recent, window), fresh.solution)

    def _fit_without_change(
        self, steps: Sequence[FilteredStep], window: Window, *, has_suspects: bool
    ) -> _Fit:
        """Fit all steps, on the hypothesis that the parameters have not changed."""
        problem = self._problem(steps, window)
        best = self._solve(problem, self._committed)

        # The track may be in a local optimum. Its mirror image in a line of sensors fits well with
        # wrong parameters, and a weak radio passes for a distant one. So try a second start.
        is_new_radio = window.is_new and Parameter("offset", "rssi") in best.parameters
        has_outliers = best.outlier_share > _CLEAN_OUTLIER_SHARE
        starts = [problem]
        if self._adds_corrections(best) or has_suspects or is_new_radio or has_outliers:
            starts.append(self._problem(_with_central_guess(steps), window))
            second = self._solve(starts[-1], self._committed)
            if second.solution.cost + LOG_ODDS < best.solution.cost:
                best = _Fit(problem, second.solution)
        if not self._adds_corrections(best):
            return best

        # A likelihood holds only near where it was linearised. So a new correction must also
        # explain the readings better than the present ones do, about their own best path.
        fixed_prior = self._fixed_prior(problem)
        solutions = [solve(start, fixed_prior, self._noise_check.variances) for start in starts]
        unchanged = min(solutions, key=lambda solution: solution.cost)
        if unchanged.cost < best.solution.cost + LOG_ODDS:
            return _Fit(problem, unchanged)
        return best

    def _fit_after_change(
        self, recent: Sequence[FilteredStep], window: Window, changed: list[Parameter]
    ) -> _Fit | None:
        """Fit the recent steps on the hypothesis that the `changed` biases have jumped.

        Returns None unless that is clearly better than no jump. Unless the jump is a fault, the
        window's earlier steps are then dropped, and what they showed of the other parameters is
        committed.
        """
        problem = self._problem(recent, window)
        without_changed = self.posterior.without(self._network, changed)
        with_jump = self._solve(problem, without_changed, changed)
        without_jump = self._solve(problem, self.posterior)
        if with_jump.solution.cost + LOG_ODDS * len(changed) >= without_jump.solution.cost:
            return None
        if not self._faulty_sensors(with_jump.solution.corrections):
            self._commit_change(window, without_changed)
        return with_jump

    def _commit_change(self, window: Window, posterior: ParameterPosterior) -> None:
        """Commit a posterior after a change of the site, and keep only the recent steps."""
        self._committed = posterior
        window.keep_last(_RECENT_STEPS)

    def _problem(self, steps: Sequence[FilteredStep], window: Window) -> Problem:
        return Problem(self._scenario, [Segment.of(steps, window.target)])

    def _solve(
        self, problem: Problem, posterior: ParameterPosterior, free: Collection[Parameter] = ()
    ) -> _Fit:
        """Solve with a posterior as the prior. The `free` parameters get a nearly flat prior."""
        prior = rough_prior(problem, self.corrections)
        factors = np.where([key in free for key in prior.parameters], _FREE_SIGMAS**2, 1.0)
        known = posterior.of(self._network, prior.parameters)
        prior = replace(prior, variances=factors * prior.variances, known=known)
        variances = self._noise_check.variances
        solution = solve(problem, prior, variances, start=self.corrections, rounds=_ROUNDS)
        return _Fit(problem, solution)

    def _fixed_prior(self, problem: Problem) -> ParameterPrior:
        """Return a prior of zero variance, which fixes the present corrections."""
        parameters = rough_prior(problem, {}).parameters
        values = np.array([self.corrections.get(key, 0.0) for key in parameters])
        return ParameterPrior(parameters, np.zeros(len(values)), values)

    def _adds_corrections(self, fit: _Fit) -> bool:
        """Tell whether a fit would correct a parameter that is not corrected yet."""
        _, corrections = _posterior_with(self._network, self._committed, fit)
        return bool(corrections.keys() - self.corrections.keys())

    def _variance_from_parameters(self, fit: _Fit) -> float:
        """Return the position variance (m^2 on each axis) that errors of the parameters cause.

        It is the mean diagonal of S E S' over the window's second half, for the path's
        sensitivities S and the parameters' mean squared error matrix E. It is 0 until the noise or
        a parameter has proved wrong; from then on, no parameter is taken to be exact.
        """
        if not self._noise_check.is_refuted and self.corrections.keys().isdisjoint(fit.parameters):
            return 0.0
        applied = np.array([self.corrections.get(key, 0.0) for key in fit.parameters])
        variances = np.maximum(prior_variances(self._network, fit.parameters), applied**2)
        mean, covariance = self.posterior.of(self._network, fit.parameters).posterior(variances)
        squared_errors = covariance + np.outer(mean - applied, mean - applied)
        sensitivities = fit.solution.sensitivities[:, fit.problem.network.motion.position]
        sensitivities = sensitivities[len(sensitivities) // 2 :]
        added = sensitivities @ squared_errors @ transpose(sensitivities)
        return float(np.einsum("tii->ti", added).mean())

    def _faulty_sensors(self, corrections: Corrections) -> set[int]:
        """Return the sensors whose bias is so large that it is a fault, and not to be corrected."""
        return {
            key.sensor
            for key, value in corrections.items()
            if key.sensor is not None
            and value**2 > _FAULT_SIGMAS**2 * prior_variances(self._network, [key])[0]
        }


@lru_cache(maxsize=1)  # It is called several times for the winning fit.
def _posterior_with(
    network: Network, committed: ParameterPosterior, fit: _Fit
) -> tuple[ParameterPosterior, Corrections]:
    """Return the posterior with a fit's likelihood added, and the corrections that follow."""
    posterior = committed.after(network, _sitewide_likelihood(fit))
    return posterior, _corrections_of(network, posterior)


def _corrections_of(network: Network, posterior: ParameterPosterior) -> Corrections:
    return {key: value for key, (value, _) in posterior.corrections(network).items()}


def _with_central_guess(steps: Sequence[FilteredStep]) -> list[FilteredStep]:
    """Return the steps with a second guess: at rest at the centroid of their sensors."""
    network = steps[-1].network
    motion = network.motion
    sensors = list({reading.sensor for step in steps for reading in step.readings})
    points = network.positions[sensors, : motion.dims]
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return list(steps)
    variance = points.var(axis=0).mean() / 4  # Two sigmas then reach the sensors.
    covariance = steps[0].covariance.copy()
    covariance[motion.position, motion.position] += variance
    centre = points.mean(axis=0)
    # Within the sensors' line or plane, no reading has a gradient that leads out of it. So start
    # off it, on the track's side.
    spreads, axes = np.linalg.eigh((points - centre).T @ (points - centre))
    if spreads[0] < _FLATNESS * spreads[-1]:
        normal = axes[:, 0]
        side = (steps[-1].mean.take(motion.position) - centre) @ normal
        centre = centre + np.copysign(np.sqrt(variance), side) * normal
    mean = motion.at_rest(centre)
    return [step._replace(mean=mean, covariance=covariance) for step in steps]


def _sitewide_likelihood(fit: _Fit) -> Likelihood:
    """Return a window's likelihood of the parameters, with location-dependent errors marginalised.

    Each region adds an independent error to a sensor's readings, and their mean passes for a bias.
    A path that crosses n regions leaves 1 / n of that error's variance.
    """
    problem = fit.problem
    network = problem.network
    solution = fit.solution
    path = solution.path[:, network.motion.position]
    sensor_positions = network.positions[np.unique(problem.sensors), : path.shape[1]]
    to_sensors = sensor_positions - path.mean(axis=0)
    rms_distance = np.sqrt(np.nan_to_num(to_sensors**2).sum(axis=1).mean())
    path_spread = np.sqrt(path.var(axis=0).sum())
    regions = 1 + path_spread / max(_REGION_SIZE * rms_distance, 1e-9)

    variances = np.zeros(len(fit.parameters))
    for index, key in enumerate(fit.parameters):
        if key.sensor is not None:  # Of a single sensor, only biases are learnt.
            column = network.catalogue.sensors[key.sensor].value_names.index(key.quantity)
            variances[index] = _LOCAL_SHARE * network.noise[key.sensor, column, column] / regions

    # If the inliers scatter more than the fit assumed, temper the likelihood by that factor.
    errors, prediction_variances = solution.left_out
    inlier_weights = 1 - solution.weights.outliers + 1e-9
    dispersion = np.average(errors**2 / (1 + prediction_variances), weights=inlier_weights)
    tempered = solution.likelihood * (1 / max(dispersion, 1.0))
    return tempered.marginalised(variances)[0]
