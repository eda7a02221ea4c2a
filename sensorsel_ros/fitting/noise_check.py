"""Test the scenario's noise online, and estimate what the filter's covariance lacks."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.likelihood import LOG_ODDS
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.site import NOISE
from sensorsel_ros.fitting.solver import solve
from sensorsel_ros.fitting.variance_fit import VarianceFit
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.network import Network

_ROUNDS = 6  # of the solver, for the variances
_LATER_ROUNDS = 2  # for a second solve, which starts from the path of the first
# The cap on the evidence against the given noise. A few consistent windows can then overturn the
# verdict, but a single one cannot.
_MAX_LOG_ODDS = 3 * LOG_ODDS


class NoiseCheck:
    """A sequential test, which sums the windows' log Bayes factors of fitted to given noise."""

    def __init__(self, network: Network) -> None:
        self._given = Variances.as_given(network)
        self._rough = Variances.rough(network)
        self._log_odds = -LOG_ODDS
        self.variances = self._rough
        """For fits of parameters. They always include slow errors, which else pass for biases."""

    @property
    def is_refuted(self) -> bool:
        """Whether the scenario's noise is more likely wrong than right."""
        return self._log_odds >= 0

    def add(
        self, problem: Problem, corrections: Corrections, *, has_new_corrections: bool
    ) -> float:
        """Test a window, whose guess is the filter's track, under the present `corrections`.

        Returns the variance (m^2 on each axis) that the filter's covariance lacks, or 0 while the
        given noise is not refuted. The smoothed path uses more readings than the filter had. So the
        filter's mean squared error is its squared distance from that path, plus the path's
        variance.
        """
        fixed_prior = ParameterPrior([], np.zeros(0), fixed=corrections)
        variance_fit = VarianceFit(problem, self._rough, (*NOISE, "process"))
        fitted = solve(problem, fixed_prior, variance_fit, rounds=_ROUNDS)
        given = replace(self._given, process=fitted.variances.process)
        as_given = solve(problem, fixed_prior, given, start=fitted, rounds=_LATER_ROUNDS)
        log_odds = self._log_odds + as_given.cost - fitted.cost
        self._log_odds = float(np.clip(log_odds, -LOG_ODDS, _MAX_LOG_ODDS))
        self.variances = self._rough
        if not self.is_refuted:
            return 0.0

        # A short window hides a part of the slow errors, so they stay at least as large as usual.
        slow = np.maximum(self._rough.slow, fitted.variances.slow)
        self.variances = replace(self._rough, slow=slow)
        position = list(problem.network.motion.position)
        missing = (fitted.covariances - problem.guess_covariances)[:, position, position]
        if not has_new_corrections:  # New corrections have just removed that distance.
            missing += (fitted.path - problem.guess)[:, position] ** 2
        second_half = missing[len(missing) // 2 :]  # A new track needs the first half to converge.
        return max(float(second_half.mean()), 0.0)
