"""What readings alone say of a site: whether its noise, its motion and its parameters are as given.

A scenario is kept until the readings refute it. Real errors last for seconds, though, and counted
as white they make any parameter look certain. So the noise is tested first, and the parameters
under the noise that stood.
"""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import ParameterPrior
from sensorsel_ros.fitting.leftovers import linearised_at
from sensorsel_ros.fitting.likelihood import LOG_ODDS, Likelihood, selected_variances
from sensorsel_ros.fitting.parameters import learnable, prior_variances
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.robust import is_lopsided
from sensorsel_ros.fitting.solver import Solution, solve
from sensorsel_ros.fitting.variance_fit import VarianceFit
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.model.network import Network

NOISE = ("white", "slow", "drift_time")
"""The fields of `Variances` that describe the sensors."""

_COLLAPSED = -0.5  # No scenario's scale or path loss exponent is twice the true one.


def rough_prior(problem: Problem, start: Corrections) -> ParameterPrior:
    """Return the prior of a rough scenario, for all that a problem's readings can correct."""
    each = (learnable(one.network, one.sensors, one.target or None) for one in problem.segments)
    parameters = list(dict.fromkeys(key for own in each for key in own))
    variances = prior_variances(problem.network, parameters)
    # An error that was found to be larger than usual is not drawn back.
    found = np.array([start.get(key, 0.0) for key in parameters])
    return ParameterPrior(parameters, np.maximum(variances, found**2))


def has_collapsed(solution: Solution) -> bool:
    """Tell whether a fit without truth has given up on the path.

    Where the errors are nearly as large as what the target's moves do to the readings, slow errors
    can explain those alone, and a scale then falls towards 0.
    """
    return any(k.kind == "scale" and v < _COLLAPSED for k, v in solution.corrections.items())


def lacks_blocked_paths(problem: Problem, solution: Solution) -> bool:
    """Tell whether ranges that the scenario has as Gaussian read long much more than short."""
    catalogue = problem.network.catalogue
    sensors = problem.measurements.sensors
    is_distance = np.array([sensor.traits.is_distance for sensor in catalogue.sensors])
    is_plain = (is_distance & ~catalogue.shapes.is_blocked)[sensors]
    if not is_plain.any():
        return False
    seen = linearised_at(problem, solution)
    return is_lopsided(seen.errors[is_plain, 0], sensors[is_plain], against_truth=False)


def likeliest_noise(
    problem: Problem, prior: ParameterPrior, start: Corrections
) -> tuple[Solution, bool]:
    """Solve with the given variances, or with fitted ones if those are clearly likelier.

    Also tells whether the sensors' noise was refuted.
    """
    given = Variances.as_given(problem.network)
    freed = VarianceFit(problem, Variances.rough(problem.network), (*NOISE, "process"))
    all_fitted = solve(problem, prior, freed, start=start)
    if has_collapsed(all_fitted):
        return solve(problem, prior, Variances.rough(problem.network), start=start), True
    only_motion = VarianceFit(problem, given, ["process"])
    only_motion.logs[:] = np.log(all_fitted.variances.process)
    motion_fitted = solve(problem, prior, only_motion, start=all_fitted)
    if all_fitted.cost + LOG_ODDS < motion_fitted.cost:
        return all_fitted, True
    as_given = solve(problem, prior, given, start=motion_fitted)
    return (motion_fitted if motion_fitted.cost + LOG_ODDS < as_given.cost else as_given), False


@dataclass(frozen=True, eq=False)
class Corrected:
    """The corrections to make to p parameters, and the covariance of the errors that are left."""

    parameters: list[Parameter]
    values: Array  # (p,), 0 for those that stay as given
    covariance: Array  # (p, p)

    def over(self, parameters: list[Parameter]) -> "Corrected":
        """Return it for some parameters. Those that it lacks are exactly as given."""
        index = {key: place for place, key in enumerate(self.parameters)}
        places = [index.get(key, -1) for key in parameters]  # -1 picks the zeros that are appended.
        covariance = np.pad(self.covariance, (0, 1))[np.ix_(places, places)]
        return Corrected(parameters, np.append(self.values, 0.0)[places], covariance)


def corrections_shown(network: Network, likelihood: Likelihood, *, is_rough: bool) -> Corrected:
    """Correct the parameters that are shown to be wrong, and keep the others as given.

    Once anything in a scenario has proved wrong, or it `is_rough` anyway, no parameter is taken to
    be exact. The errors are then those of a posterior under which each may be off.
    """
    slabs = prior_variances(network, likelihood.parameters)
    selected = selected_variances(likelihood, slabs)
    values, covariance = likelihood.posterior(selected)
    if is_rough or selected.any():
        mean, covariance = likelihood.posterior(np.maximum(slabs, selected))
        covariance = covariance + np.outer(mean - values, mean - values)
    return Corrected(likelihood.parameters, values, covariance)
