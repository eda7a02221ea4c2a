"""Learn a site's parameters beside the running filter, by the solver on a window of readings.

As states of the filter, they would be linearised about a track that their own errors have led
astray. So each target's latest readings are fitted in one piece with its path instead, and the
likelihoods of those windows add up. The filter and the planner then use the corrected parameters.

A window is fitted several times as it fills. Until it is full, its likelihood is provisional, and
each fit replaces the last. Only parameters that are shown to be wrong get a correction; see
`likelihood`. Of two explanations, the less usual one must win by `LOG_ODDS`, a hundred to one.

A `bias` is one sensor's. An `offset` is shared by all sensors, as a tag's transmit power is.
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
from sensorsel_ros.fitting.segment import FilteredStep, Segment
from sensorsel_ros.fitting.site import rough_prior
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.fitting.turns import Turns
from sensorsel_ros.fitting.window import Window
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

_ROUNDS = 6  # of the solver; the next window goes on from there
_NOISE_VALUES = 90  # in a window, before the noise is fitted too. Fewer cannot tell it from a bias.
_CLEAN = 0.05  # of the values may be outliers in a fit that needs no second start
_HOPELESS = 0.25  # With more, the fit found a part of the readings that agree by chance.
_FAULT = 8.0  # prior deviations of a bias: 1.2 m of range, or 45 degrees
_UNBOUNDED = 4 * _FAULT  # prior deviations, so that even a fault is measured and not drawn back
_MATERIAL = 0.5  # deviations of the track, by which new corrections must move it
_FLAT = 0.01  # of the sensors' widest variance, is their narrowest if they stand in a line or plane
_RECENT_STEPS = 20  # in which a sensor that has just been called biased may have changed

_PLACE_SHARE = 0.2
"""Of a sensor's noise is taken to belong to the place, and so to last while the target stays there.

Real errors do, whatever the scenario says. Without it, every such error would pass for a bias.
"""
_PLACE_SIZE = 0.1  # of the distance to the sensors; their directions then change by 6 degrees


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
    """Detections that do not say whose they are give no path to fit, and so teach nothing."""
    is_unlabelled = scenario.targets and scenario.targets.is_unlabelled
    learns = scenario.fusion.learn and not is_unlabelled and can_learn(scenario.network)
    return Learner(scenario) if learns else None


class Learner:
    """One site's, which all its targets share."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._network = scenario.network
        self._noise = NoiseCheck(scenario.network)
        self.resume(ParameterPosterior())

    def resume(self, posterior: ParameterPosterior) -> None:
        """Go on from what an earlier run had learnt."""
        self.posterior = posterior  # with the provisional likelihood
        self._kept = posterior  # without it, and so the prior of the next fit
        self._provisional: tuple[Window, int] | None = None  # its window, and the step of its fit
        self._turns = Turns()
        self.corrections: Corrections = _corrections_of(self._network, posterior)

    def study(self, window: Window, step: int, biased: set[int]) -> Update | None:
        """Fit a target's window, if it has enough new readings and is next among the targets.

        `biased` are the sensors that the fault detector calls so. A new one is looked into at once,
        as a correction may clear it. Returns None unless a fit was made and accepted.
        """
        is_urgent = window.note_biased(biased)
        if not window.steps or not (is_urgent or self._turns.is_for(window, step)):
            return None
        window.fitted = step
        if self._provisional and self._provisional[0] is not window:
            self._keep(*self._provisional)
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
        """Make the provisional likelihood final, and drop the readings that it holds."""
        self._kept = self.posterior
        self._provisional = None
        window.use_up(step)

    def _update(self, window: Window, step: int, suspects: Collection[int]) -> Update | None:
        fit = self._best_fit(window, suspects)
        if fit is None:
            return None
        posterior, corrections = _after(self._network, self._kept, fit)
        if faulty := self._faulty(fit.solution.corrections) | self._faulty(corrections):
            window.leave_out(faulty)
            return None

        before = self.corrections
        self.posterior = posterior
        self.corrections = corrections
        self._provisional = window, step
        problem = fit.problem
        position = problem.network.motion.position
        path = fit.path_under(corrections)
        moves = ((path - fit.path_under(before))[:, position] ** 2).sum(axis=1).mean()
        variance = np.median(problem.guess_covariances[:, position, position].sum(axis=1))
        is_news = bool(moves > _MATERIAL**2 * variance)

        lacking = 0.0
        if window.count >= _NOISE_VALUES and not suspects:  # A fault would pass for noise.
            lacking = self._noise.add(problem, corrections, has_new_corrections=is_news)
        lacking += self._variance_from_parameters(fit)
        lacking -= self._scenario.fusion.hidden_error  # The tracker adds that by itself.

        chances = fit.solution.weights.outliers
        last_chances = dict(zip(problem.sensors.tolist(), chances, strict=True))
        return Update(
            shift=path[-1] - problem.guess[-1],
            explained=frozenset(sensor for sensor, chance in last_chances.items() if chance < 0.5),
            is_news=is_news,
            hidden=max(lacking, 0.0),
        )

    def _best_fit(self, window: Window, suspects: Collection[int]) -> _Fit | None:
        """Fit a window, or only its end if the site has changed. The guess is the track."""
        steps = list(window.steps.values())
        recent = steps[-_RECENT_STEPS:]
        best = self._fit_of_same_site(steps, window, has_suspects=bool(suspects))
        if changed := [key for key in best.parameters if key.sensor in suspects]:
            best = self._fit_after_change(recent, window, changed) or best
        if best.outliers <= _HOPELESS:
            return best

        # Neither the track nor what was learnt can be trusted, so the fit starts without both.
        fresh = self._fitted(self._problem(_among_sensors(recent), window), ParameterPosterior())
        if fresh.outliers > _CLEAN:
            return None
        self._start_over(window, self._kept.without(self._network, fresh.parameters))
        return _Fit(self._problem(recent, window), fresh.solution)

    def _fit_of_same_site(
        self, steps: Sequence[FilteredStep], window: Window, *, has_suspects: bool
    ) -> _Fit:
        problem = self._problem(steps, window)
        best = self._fitted(problem, self._kept)

        # The track may be in the wrong optimum. Its mirror image in a line of sensors fits well
        # with wrong parameters, and a weak radio passes for a far one. So a second start is tried.
        is_new_radio = window.is_new and Parameter("offset", "rssi") in best.parameters
        starts = [problem]
        if self._adds_corrections(best) or has_suspects or is_new_radio or best.outliers > _CLEAN:
            starts.append(self._problem(_among_sensors(steps), window))
            other = self._fitted(starts[-1], self._kept)
            if other.solution.cost + LOG_ODDS < best.solution.cost:
                best = _Fit(problem, other.solution)
        if not self._adds_corrections(best):
            return best

        # A likelihood holds only near where it was linearised. So a new correction must also
        # explain the readings better than the present ones do, about their own best path.
        held = self._held(problem)
        solutions = [solve(start, held, self._noise.variances) for start in starts]
        present = min(solutions, key=lambda solution: solution.cost)
        return _Fit(problem, present) if present.cost < best.solution.cost + LOG_ODDS else best

    def _fit_after_change(
        self, recent: Sequence[FilteredStep], window: Window, changed: list[Parameter]
    ) -> _Fit | None:
        """Fit the recent steps as if some biases had jumped, as a knocked sensor's does.

        Returns None unless that is clearly better. The window's earlier steps are then dropped, so
        what they showed of the other parameters is kept.
        """
        problem = self._problem(recent, window)
        forgotten = self.posterior.without(self._network, changed)
        anew = self._fitted(problem, forgotten, changed)
        as_known = self._fitted(problem, self.posterior)
        if anew.solution.cost + LOG_ODDS * len(changed) >= as_known.solution.cost:
            return None
        if not self._faulty(anew.solution.corrections):
            self._start_over(window, forgotten)
        return anew

    def _start_over(self, window: Window, posterior: ParameterPosterior) -> None:
        """The site has changed, and only the recent steps are of the new one."""
        self._kept = posterior
        window.keep_last(_RECENT_STEPS)

    def _problem(self, steps: Sequence[FilteredStep], window: Window) -> Problem:
        return Problem(self._scenario, [Segment.of(steps, window.target)])

    def _fitted(
        self, problem: Problem, posterior: ParameterPosterior, free: Collection[Parameter] = ()
    ) -> _Fit:
        """Solve a window under what is known. The `free` parameters may be anything."""
        prior = rough_prior(problem, self.corrections)
        factors = np.where([key in free for key in prior.parameters], _UNBOUNDED**2, 1.0)
        known = posterior.of(self._network, prior.parameters)
        prior = replace(prior, variances=factors * prior.variances, known=known)
        variances = self._noise.variances
        solution = solve(problem, prior, variances, start=self.corrections, rounds=_ROUNDS)
        return _Fit(problem, solution)

    def _held(self, problem: Problem) -> ParameterPrior:
        """Return the prior that keeps the corrections as they are."""
        parameters = rough_prior(problem, {}).parameters
        values = np.array([self.corrections.get(key, 0.0) for key in parameters])
        return ParameterPrior(parameters, np.zeros(len(values)), values)

    def _adds_corrections(self, fit: _Fit) -> bool:
        _, corrections = _after(self._network, self._kept, fit)
        return bool(corrections.keys() - self.corrections.keys())

    def _variance_from_parameters(self, fit: _Fit) -> float:
        """Return the variance on each axis that the parameters' errors add, late in the window.

        Once the noise or any parameter has proved wrong, none is taken to be exact.
        """
        if not self._noise.is_refuted and self.corrections.keys().isdisjoint(fit.parameters):
            return 0.0
        used = np.array([self.corrections.get(key, 0.0) for key in fit.parameters])
        variances = np.maximum(prior_variances(self._network, fit.parameters), used**2)
        mean, covariance = self.posterior.of(self._network, fit.parameters).posterior(variances)
        errors = covariance + np.outer(mean - used, mean - used)
        slopes = fit.solution.sensitivities[:, fit.problem.network.motion.position]
        slopes = slopes[len(slopes) // 2 :]
        return float(np.einsum("tii->ti", slopes @ errors @ transpose(slopes)).mean())

    def _faulty(self, corrections: Corrections) -> set[int]:
        """Return the sensors whose biases are no want of calibration, but a fault to be named."""
        return {
            key.sensor
            for key, value in corrections.items()
            if key.sensor is not None
            and value**2 > _FAULT**2 * prior_variances(self._network, [key])[0]
        }


@lru_cache(maxsize=1)  # The fit that wins is asked about several times.
def _after(
    network: Network, kept: ParameterPosterior, fit: _Fit
) -> tuple[ParameterPosterior, Corrections]:
    """Return what would be known with a window's fit, and the corrections then."""
    posterior = kept.after(network, _lasting_likelihood(fit))
    return posterior, _corrections_of(network, posterior)


def _corrections_of(network: Network, posterior: ParameterPosterior) -> Corrections:
    return {key: value for key, (value, _) in posterior.corrections(network).items()}


def _among_sensors(steps: Sequence[FilteredStep]) -> list[FilteredStep]:
    """Return the steps with another guess: at rest amid the sensors that were heard."""
    network = steps[-1].network
    motion = network.motion
    sensors = list({reading.sensor for step in steps for reading in step.readings})
    points = network.positions[sensors, : motion.dims]
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return list(steps)
    variance = points.var(axis=0).mean() / 4  # Two deviations then reach the sensors.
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
    """Return what a window says of the parameters, beyond the errors of the places that it saw.

    Each place adds an error of its own to a sensor's readings, and their mean passes for a bias.
    A path that spreads over n places leaves 1 / n of that variance.
    """
    problem = fit.problem
    network = problem.network
    solution = fit.solution
    path = solution.path[:, network.motion.position]
    apart = network.positions[np.unique(problem.sensors), : path.shape[1]] - path.mean(axis=0)
    place_size = _PLACE_SIZE * np.sqrt(np.nan_to_num(apart**2).sum(axis=1).mean())
    places = 1 + np.sqrt(path.var(axis=0).sum()) / max(place_size, 1e-9)

    variances = np.zeros(len(fit.parameters))
    for index, key in enumerate(fit.parameters):
        if key.sensor is not None:  # Of a single sensor, only biases are learnt.
            column = network.catalogue.sensors[key.sensor].value_names.index(key.quantity)
            variances[index] = _PLACE_SHARE * network.noise[key.sensor, column, column] / places

    # Readings that scatter more than the fit assumed are worth so much less.
    errors, others = solution.left_out
    misfit = np.average(errors**2 / (1 + others), weights=1 - solution.weights.outliers + 1e-9)
    return (solution.likelihood * (1 / max(misfit, 1.0))).marginalised(variances)[0]
