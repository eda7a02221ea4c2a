"""The residuals of a solution's measured values, and the variances that it assigns to them."""

from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.measurements import Linearised
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.solver import Solution


class Errors(NamedTuple):
    """The residuals of v values. Each field is (v,)."""

    sensors: Array
    columns: Array  # each value's index within its reading
    steps: Array  # of all segments, end to end
    errors: Array  # the white and the slow error together, without what sensors share
    distances: Array  # metres, from sensor to target
    noise: Array  # the variance of the white error, as fitted
    drifts: Array  # the variance of the slow error, as fitted


def linearised_at(problem: Problem, solution: Solution) -> Linearised:
    """Linearise a problem's readings about a solution, without parameter Jacobians."""
    measurements = problem.measurements
    return measurements.linearised(solution.path, solution.covariances, solution.corrections, [])


def shared_errors(problem: Problem, solution: Solution, linearised: Linearised) -> Array:
    """Return what the signals that sensors share add to each of k readings, (k, m)."""
    return np.einsum("kmr,kr->km", linearised.shared, solution.signals[problem.measurements.steps])


def solution_residuals(problem: Problem, solution: Solution, linearised: Linearised) -> Errors:
    """Return the residuals, given the readings as linearised at the solution."""
    variances = solution.variances
    used = problem.readings, problem.columns
    noise = np.einsum("kii->ki", linearised.noise)[used]
    has_drift = problem.network.catalogue.drift_variance.ravel()[problem.channels] > 0
    drifts = np.where(has_drift, linearised.drifts[used], noise)
    return Errors(
        sensors=problem.sensors,
        columns=problem.columns,
        steps=problem.steps,
        errors=(linearised.errors - shared_errors(problem, solution, linearised))[used],
        distances=linearised.distances[problem.readings],
        noise=noise * variances.white.ravel()[problem.channels],
        drifts=drifts * variances.slow.ravel()[problem.channels],
    )
