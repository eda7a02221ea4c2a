"""What a fit leaves of its values: their errors, and the variances that it gives those."""

from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.measurements import Linearised
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.solver import Solution


class Errors(NamedTuple):
    """Those of v values. Each is (v,)."""

    sensors: Array
    columns: Array  # each value's place in its reading
    steps: Array  # of all segments, end to end
    errors: Array  # the white and the slow error together, without what sensors share
    distances: Array
    noise: Array  # the variance of the white error, as fitted
    drifts: Array  # that of the slow error


def linearised_at(problem: Problem, solution: Solution) -> Linearised:
    measurements = problem.measurements
    return measurements.linearised(solution.path, solution.covariances, solution.corrections, [])


def shared_errors(problem: Problem, solution: Solution, seen: Linearised) -> Array:
    """Return what the signals that sensors share add to each of k readings, (k, m)."""
    return np.einsum("kmr,kr->km", seen.shared, solution.signals[problem.measurements.steps])


def errors_left(problem: Problem, solution: Solution, seen: Linearised) -> Errors:
    """`seen` are the readings, linearised at the solution."""
    variances = solution.variances
    used = problem.readings, problem.columns
    noise = np.einsum("kii->ki", seen.noise)[used]
    has_drift = problem.network.catalogue.drift_variance.ravel()[problem.channels] > 0
    drifts = np.where(has_drift, seen.drifts[used], noise)
    return Errors(
        sensors=problem.sensors,
        columns=problem.columns,
        steps=problem.steps,
        errors=(seen.errors - shared_errors(problem, solution, seen))[used],
        distances=seen.distances[problem.readings],
        noise=noise * variances.white.ravel()[problem.channels],
        drifts=drifts * variances.slow.ravel()[problem.channels],
    )
