"""The simpler noise models of the published methods: white, and either dense or uncorrelated."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array, block_diagonal, transpose
from sensorsel_ros.planning.problem.problem import SingleProblem


def decorrelated(problem: SingleProblem) -> SingleProblem:
    """Return the problem in which each sensor keeps its whole variance but shares none of it."""
    noise = problem.noise + problem.shared @ transpose(problem.shared)
    return replace(problem, noise=noise, shared=problem.shared[..., :0])


def white_noise(problem: SingleProblem) -> Array:
    """Return each sensor's independent noise, (N, L, m, m), with its drift counted as white."""
    if problem.drift is None:
        return problem.noise
    return problem.noise + problem.drift.as_white


def dense_noise(problem: SingleProblem) -> Array:
    """Return the noise covariance R of all sensors' stacked values, (N, L m, L m)."""
    steps, sensor_count, width, signals = problem.shared.shape
    shared = problem.shared.reshape(steps, sensor_count * width, signals)
    independent = np.array([block_diagonal(blocks) for blocks in white_noise(problem)])
    return independent + shared @ transpose(shared)


def information_scores(problem: SingleProblem) -> Array:
    """Return tr(H' R^-1 H) of every sensor and step, (N, L)."""
    weighted_jacobians = np.linalg.solve(white_noise(decorrelated(problem)), problem.jacobians)
    return (problem.jacobians * weighted_jacobians).sum(axis=(2, 3))


def is_additive(problem: SingleProblem) -> bool:
    """Tell whether the objective is just the weighted sum of the `information_scores`."""
    return problem.objective == "information" and not problem.shared.any()
