"""Learn a site's parameters beside the running filter, by the solver on a window of readings.

As states of the filter, they would be linearised about a track that their own errors have led
astray. So each target's latest readings are fitted in one piece with its path instead, and the
likelihoods of those windows add up. The filter and the planner then use the corrected parameters.

The same fit tells how far the filter really erred, and so what to add to the error that it states.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.fitting.knowledge import Knowledge
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.likelihood import LOG_ODDS, Likelihood
from sensorsel_ros.fitting.parameters import can_learn, prior_variances
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.segment import FilteredStep, Segment
from sensorsel_ros.fitting.site import NOISE, rough_prior
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.fitting.turns import Turns
from sensorsel_ros.fitting.variance_fit import VarianceFit
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.fitting.window import Window
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.scenario.scenario import Scenario

_ROUNDS = 6  # of the solver; the next window goes on from there
_NOISE_VALUES = 90  # in a window, before the noise is fitted too. Fewer cannot tell it from a bias.
_CLEAN = 0.05  # of the values may be outliers in a fit that needs no second start
_HOPELESS = 0.25  # With more, the fit found a part of the readings that agree by chance.
_FAULT = 8.0  # prior deviations of a bias: 1.2 m of range, or 45 degrees
_MATERIAL = 0.5  # deviations of the track, by which new corrections must move it
_FLAT = 0.01  # of the sensors' widest variance, is their narrowest if they stand in a line or plane
_RECENT_STEPS = 20  # in which a sensor that has just been called biased may have changed

_PLACE_SHARE = 0.2
"""Of a sensor's noise is taken to belong to the place, and so to last while the target stays there.

Real errors do, whatever the scenario says. Without it, every such error would pass for a bias.
"""
_PLACE_SIZE = 0.1  # of the distance to the sensors


class Update(NamedTuple):
    """What a fit means for the target's track."""

    shift: Array  # (n,), from the track to the fitted path's end
    explained: frozenset[int]  # sensors whose last reading fits after all
    is_news: bool  # the corrections changed enough to matter
    hidden: float  # m^2 on each axis, by which the track errs more than it states


class _Fit(NamedTuple):
    problem: Problem
    solution: Solution

    @property
    def parameters(self) -> list[Parameter]:
        return self.solution.likelihood.parameters

    @property
    def outliers(self) -> float:
        return float(self.solution.weights.outliers.mean())

    def path_under(self, corrections: Corrections) -> Array:
        """Return the path (T, n) that the readings give with other corrections."""
        fitted = self.solution.corrections
        changes = [corrections.get(key, 0.0) - value for key, value in fitted.items()]
        return self.solution.path + self.solution.sensitivities @ changes


def learner_for(scenario: Scenario) -> "Learner | None":
    is_unlabelled = scenario.targets and scenario.targets.is_unlabelled
    learns = scenario.fusion.learn and not is_unlabelled and can_learn(scenario.network)
    return Learner(scenario) if learns else None


class Learner:
    """One site's, which all its targets share."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._network = scenario.network
        self._given = Variances.as_given(scenario.network)
        self._rough = Variances.rough(scenario.network)
        self._variances = self._rough
        self._log_odds = -LOG_ODDS  # that the sensors' noise is not as given
        self.resume(Knowledge())

    def resume(self, knowledge: Knowledge) -> None:
        """Go on from what an earlier run had learnt."""
        self.knowledge = knowledge
        self._kept = knowledge  # without the fit of `_open`
        self._open: tuple[Window, int] | None = None  # may be fitted again; its last step so far
        self._turns = Turns()
        self.corrections: Corrections = self._corrections_of(knowledge)

    def study(self, window: Window, step: int, biased: set[int]) -> Update | None:
        """Fit a window in its turn, or at once if a further sensor is about to be called biased."""
        is_urgent = window.note_biased(biased)
        if not window.steps or not (is_urgent or self._turns.is_for(window, step)):
            return None
        window.fitted = step
        if self._open and self._open[0] is not window:
            self._keep(*self._open)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                update = self._update(window, step, biased)
        except (np.linalg.LinAlgError, FloatingPointError):  # Absurd readings teach nothing.
            update = None
        was_news = bool(update and update.is_news)
        self._turns.note_fit(window, was_news=was_news)
        if not window.steps:
            return None
        window.note_fit(was_news=was_news)
        if window.is_full and window.has_moved:
            self._keep(window, step)
        return update

    def _keep(self, window: Window, step: int) -> None:
        self._kept = self.knowledge
        self._open = None
        window.use_up(step)

    def _update(self, window: Window, step: int, suspects: Collection[int]) -> Update | None:
        fit = self._best_fit(window, suspects)
        if fit is None:
            return None
        knowledge, corrections = self._after(fit)
        if faulty := self._beyond_belief(fit.solution.corrections) | self._beyond_belief(
            corrections
        ):
            window.leave_out(faulty)
            return None

        before = self.corrections
        self.knowledge = knowledge
        self.corrections = corrections
        self._open = window, step
        problem = fit.problem
        position = problem.network.motion.position
        path = fit.path_under(corrections)
        moves = ((path - fit.path_under(before))[:, position] ** 2).sum(axis=1).mean()
        variance = np.median(problem.guess_covariances[:, position, position].sum(axis=1))
        is_news = bool(moves > _MATERIAL**2 * variance)

        lacking = 0.0
        if window.count >= _NOISE_VALUES and not suspects:
            lacking = self._test_noise(problem, is_news)
        outliers = dict(zip(problem.sensors.tolist(), fit.solution.weights.outliers, strict=True))
        return Update(
            shift=path[-1] - problem.guess[-1],
            explained=frozenset(sensor for sensor, chance in outliers.items() if chance < 0.5),
            is_news=is_news,
            hidden=max(
                lacking + self._of_parameters(fit) - self._scenario.fusion.hidden_error, 0.0
            ),
        )

    def _best_fit(self, window: Window, suspects: Collection[int]) -> _Fit | None:
        """Fit a window from the filter's track, and try what else could explain its readings."""
        steps = list(window.steps.values())
        problem = self._problem(steps, window)
        best = self._fitted(problem, self._kept)

        # A mirror image fits well with wrong parameters, and so does a weak tag far away with the
        # given ones. So a second start is tried.
        is_new_radio = window.is_new and Parameter("offset", "rssi") in best.parameters
        starts = [problem]
        if self._adds_corrections(best) or suspects or is_new_radio or best.outliers > _CLEAN:
            starts.append(self._problem(_among_sensors(steps), window))
            other = self._fitted(starts[-1], self._kept)
            if other.solution.cost + LOG_ODDS < best.solution.cost:
                best = _Fit(problem, other.solution)

        # A likelihood holds only near where it was linearised. So a new correction must also
        # explain the readings better than the present ones do, about their own best path.
        if self._adds_corrections(best):
            held = self._held(problem)
            solutions = [solve(start, held, self._variances) for start in starts]
            present = _Fit(problem, min(solutions, key=lambda solution: solution.cost))
            if present.solution.cost < best.solution.cost + LOG_ODDS:
                best = present

        recent = steps[-_RECENT_STEPS:]
        if changed := [key for key in best.parameters if key.sensor in suspects]:
            # A sensor that has just been called biased may have been knocked, or mended.
            of_recent = self._problem(recent, window)
            forgotten = self.knowledge.without(self._network, changed)
            anew = self._fitted(of_recent, forgotten, changed)
            as_known = self._fitted(of_recent, self.knowledge)
            if anew.solution.cost + LOG_ODDS * len(changed) < as_known.solution.cost:
                best = anew
                if not self._beyond_belief(anew.solution.corrections):
                    self._start_over(window, forgotten)

        if best.outliers > _HOPELESS:
            best = self._fitted(self._problem(_among_sensors(recent), window), Knowledge())
            if best.outliers > _CLEAN:
                return None
            self._start_over(window, self._kept.without(self._network, best.parameters))
        return best

    def _start_over(self, window: Window, knowledge: Knowledge) -> None:
        """The site has changed, and only the recent steps are of the new one."""
        self._kept = knowledge
        window.keep_last(_RECENT_STEPS)

    def _problem(self, steps: Sequence[FilteredStep], window: Window) -> Problem:
        return Problem(self._scenario, [Segment.of(steps, window.target)])

    def _fitted(
        self, problem: Problem, knowledge: Knowledge, free: Collection[Parameter] = ()
    ) -> _Fit:
        """Solve a window under what is known. The `free` parameters may be anything."""
        prior = rough_prior(problem, self.corrections)
        widths = np.where([key in free for key in prior.parameters], (4 * _FAULT) ** 2, 1.0)
        known = knowledge.of(self._network, prior.parameters)
        prior = replace(prior, variances=widths * prior.variances, known=known)
        solution = solve(problem, prior, self._variances, start=self.corrections, rounds=_ROUNDS)
        return _Fit(problem, solution)

    def _held(self, problem: Problem) -> ParameterPrior:
        """Return the prior that keeps the corrections as they are."""
        parameters = rough_prior(problem, {}).parameters
        values = np.array([self.corrections.get(key, 0.0) for key in parameters])
        return ParameterPrior(parameters, np.zeros(len(values)), values)

    def _after(self, fit: _Fit) -> tuple[Knowledge, Corrections]:
        """Return what would be known with a window's fit, and the corrections then."""
        knowledge = self._kept.after(self._network, _lasting_likelihood(fit))
        return knowledge, self._corrections_of(knowledge)

    def _adds_corrections(self, fit: _Fit) -> bool:
        return bool(self._after(fit)[1].keys() - self.corrections.keys())

    def _test_noise(self, problem: Problem, is_news: bool) -> float:
        """Test the given noise. Return what the filter's variance lacks on each axis if that fails.

        The fit has seen more than the filter had. So the filter's mean squared error is its squared
        distance from the fitted path, plus that path's variance.
        """
        held = self._held(problem)
        variance_fit = VarianceFit(problem, self._rough, (*NOISE, "process"))
        fitted = solve(problem, held, variance_fit, rounds=_ROUNDS)
        given = replace(self._given, process=fitted.variances.process)
        log_odds = (
            self._log_odds + solve(problem, held, given, start=fitted, rounds=2).cost - fitted.cost
        )
        # Bounds on the odds let a few windows overturn any verdict.
        self._log_odds = float(np.clip(log_odds, -LOG_ODDS, 3 * LOG_ODDS))
        self._variances = self._rough
        if self._log_odds < 0:
            return 0.0

        # A short window hides a part of the slow errors. So their variance is only ever raised.
        slow = np.maximum(self._variances.slow, fitted.variances.slow)
        self._variances = replace(self._variances, slow=slow)
        position = list(problem.network.motion.position)
        lacking = (fitted.covariances - problem.guess_covariances)[:, position, position]
        if not is_news:  # Otherwise the distance is that of corrections which have now been made.
            lacking += (fitted.path - problem.guess)[:, position] ** 2
        return max(float(lacking[len(lacking) // 2 :].mean()), 0.0)

    def _of_parameters(self, fit: _Fit) -> float:
        """Return the variance on each axis that the parameters' errors add, late in the window.

        Once the noise or any parameter has proved wrong, none is taken to be exact.
        """
        if self._log_odds < 0 and self.corrections.keys().isdisjoint(fit.parameters):
            return 0.0
        used = np.array([self.corrections.get(key, 0.0) for key in fit.parameters])
        slabs = np.maximum(prior_variances(self._network, fit.parameters), used**2)
        mean, covariance = self.knowledge.of(self._network, fit.parameters).posterior(slabs)
        errors = covariance + np.outer(mean - used, mean - used)
        slopes = fit.solution.sensitivities[:, fit.problem.network.motion.position]
        slopes = slopes[len(slopes) // 2 :]
        return float(np.einsum("tii->ti", slopes @ errors @ transpose(slopes)).mean())

    def _beyond_belief(self, corrections: Corrections) -> set[int]:
        """Return the sensors whose biases are no want of calibration, but a fault to be named."""
        biases = [key for key in corrections if key.kind == "bias"]
        limits = _FAULT * np.sqrt(prior_variances(self._network, biases))
        each = zip(biases, limits, strict=True)
        return {key.sensor or 0 for key, limit in each if abs(corrections[key]) > limit}

    def _corrections_of(self, knowledge: Knowledge) -> Corrections:
        return {key: value for key, (value, _) in knowledge.corrections(self._network).items()}


def _among_sensors(steps: Sequence[FilteredStep]) -> list[FilteredStep]:
    """Return the steps with another guess: at rest amid the sensors that were heard."""
    network = steps[-1].network
    motion = network.motion
    sensors = list({reading.sensor for step in steps for reading in step.readings})
    points = network.positions[sensors, : motion.dims]
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return list(steps)
    variance = points.var(axis=0).mean() / 4
    covariance = steps[0].covariance.copy()
    covariance[motion.position, motion.position] += variance
    centre = points.mean(axis=0)
    # In the line or plane of the sensors, no reading has a slope that leads out of it.
    spreads, axes = np.linalg.eigh((points - centre).T @ (points - centre))
    if spreads[0] < _FLAT * spreads[-1]:
        side = (steps[-1].mean.take(motion.position) - centre) @ axes[:, 0]
        centre = centre + np.copysign(np.sqrt(variance), side) * axes[:, 0]
    mean = motion.at_rest(centre)
    return [step._replace(mean=mean, covariance=covariance) for step in steps]


def _lasting_likelihood(fit: _Fit) -> Likelihood:
    """Return what a window says of the parameters, beyond the errors of the places that it saw."""
    problem = fit.problem
    network = problem.network
    solution = fit.solution
    path = solution.path[:, network.motion.position]
    apart = network.positions[np.unique(problem.sensors), : path.shape[1]] - path.mean(axis=0)
    place_size = _PLACE_SIZE * np.sqrt(np.nan_to_num(apart**2).sum(axis=1).mean())
    places = 1 + np.sqrt(path.var(axis=0).sum()) / max(place_size, 1e-9)

    variances = np.zeros(len(fit.parameters))
    for place, key in enumerate(fit.parameters):
        if key.sensor is not None:
            column = network.catalogue.sensors[key.sensor].value_names.index(key.quantity)
            variances[place] = _PLACE_SHARE * network.noise[key.sensor, column, column] / places

    # Readings that scatter more than the fit assumed are worth so much less.
    errors, others = solution.left_out
    misfit = np.average(errors**2 / (1 + others), weights=1 - solution.weights.outliers + 1e-9)
    return (solution.likelihood * (1 / max(misfit, 1.0))).marginalised(variances)[0]
