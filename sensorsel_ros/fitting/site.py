"""Test a scenario's noise, process noise and parameters against readings, without ground truth.

The scenario's values are kept unless the readings refute them. Real errors are correlated over
seconds, and treating them as white would make any parameter look certain. So the noise model is
tested first (`likeliest_noise`), and then the parameters under it (`select_corrections`).
"""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.likelihood import LOG_ODDS, Likelihood, selected_variances
from sensorsel_ros.fitting.parameters import learnable, prior_variances
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.residuals import linearised_at
from sensorsel_ros.fitting.robust import has_positive_skew
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.fitting.variance_fit import VarianceFit
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.model.network import Network

NOISE = ("white", "slow", "drift_time")
"""The fields of `Variances` that describe the sensors."""

# A scale correction below this marks a degenerate fit, as no scenario's scale or path loss exponent
# is twice the true one.
_COLLAPSED_SCALE = -0.5


def rough_prior(problem: Problem, start: Corrections) -> ParameterPrior:
    """Return a wide prior over all the parameters that a problem's readings can correct.

    A parameter whose correction in `start` exceeds its usual standard deviation gets that
    correction as its deviation, so that the prior does not pull a known large error back to 0.
    """
    with_repeats: list[Parameter] = []
    for segment in problem.segments:
        with_repeats += learnable(segment.network, segment.sensors, segment.target or None)
    parameters = list(dict.fromkeys(with_repeats))
    variances = prior_variances(problem.network, parameters)
    start_values = np.array([start.get(key, 0.0) for key in parameters])
    return ParameterPrior(parameters, np.maximum(variances, start_values**2))


def has_collapsed(solution: Solution) -> bool:
    """Tell whether a fit without ground truth is degenerate, with a scale that falls towards 0.

    That happens where the errors are nearly as large as the changes that the target's motion makes
    in the readings. Slow errors alone can then explain the readings, whatever the path.
    """
    return any(
        key.kind == "scale" and value < _COLLAPSED_SCALE
        for key, value in solution.corrections.items()
    )


def needs_nlos_model(problem: Problem, solution: Solution) -> bool:
    """Tell whether ranges without an NLOS model (`blocked`) need one, as their errors skew long."""
    catalogue = problem.network.catalogue
    sensors = problem.measurements.sensors
    is_distance = np.array([sensor.kind_definition.is_distance for sensor in catalogue.sensors])
    is_gaussian_range = (is_distance & ~catalogue.shapes.is_blocked)[sensors]
    if not is_gaussian_range.any():
        return False
    linearised = linearised_at(problem, solution)
    return has_positive_skew(
        linearised.errors[is_gaussian_range, 0], sensors[is_gaussian_range], against_truth=False
    )


def likeliest_noise(
    problem: Problem, prior: ParameterPrior, start: Corrections
) -> tuple[Solution, bool]:
    """Solve under the simplest noise model that the readings do not clearly reject.

    The candidates have all variances fitted, only the process noise fitted, or all as given. One
    with more freedom wins only if its cost is lower by `LOG_ODDS`. Returns the solution, and
    whether the sensors' given noise was rejected.
    """
    given_variances = Variances.as_given(problem.network)
    free_variances = VarianceFit(problem, Variances.rough(problem.network), (*NOISE, "process"))
    all_fitted = solve(problem, prior, free_variances, start=start)
    if has_collapsed(all_fitted):
        return solve(problem, prior, Variances.rough(problem.network), start=start), True

    free_process_noise = VarianceFit(problem, given_variances, ["process"])
    free_process_noise.logs[:] = np.log(all_fitted.variances.process)
    motion_fitted = solve(problem, prior, free_process_noise, start=all_fitted)
    if all_fitted.cost + LOG_ODDS < motion_fitted.cost:
        return all_fitted, True

    as_given = solve(problem, prior, given_variances, start=motion_fitted)
    if motion_fitted.cost + LOG_ODDS < as_given.cost:
        return motion_fitted, False
    return as_given, False


@dataclass(frozen=True, eq=False)
class Corrected:
    """The corrections to make to p parameters, and the covariance of the errors that are left."""

    parameters: list[Parameter]
    values: Array  # (p,), 0 for those that stay as given
    covariance: Array  # (p, p)

    def over(self, parameters: list[Parameter]) -> "Corrected":
        """Return the marginal over `parameters`. Any that is absent gets 0, with no variance."""
        index_of = {key: index for index, key in enumerate(self.parameters)}
        indices = [index_of.get(key, -1) for key in parameters]  # -1 picks the appended zeros.
        values = np.append(self.values, 0.0)[indices]
        covariance = np.pad(self.covariance, (0, 1))[np.ix_(indices, indices)]
        return Corrected(parameters, values, covariance)


def select_corrections(network: Network, likelihood: Likelihood, *, is_rough: bool) -> Corrected:
    """Correct the parameters that a spike-and-slab test finds wrong, and keep the others as given.

    Once any parameter has proved wrong, or if the scenario `is_rough` anyway, no parameter is taken
    to be exact. The covariance is then the mean squared error of the corrections c under the
    posterior N(m, P) in which every parameter may be off: P + (m - c)(m - c)'.
    """
    slab_variances = prior_variances(network, likelihood.parameters)
    selected = selected_variances(likelihood, slab_variances)
    values, covariance = likelihood.posterior(selected)
    if is_rough or selected.any():
        mean, covariance = likelihood.posterior(np.maximum(slab_variances, selected))
        covariance = covariance + np.outer(mean - values, mean - values)
    return Corrected(likelihood.parameters, values, covariance)
