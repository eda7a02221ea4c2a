"""The solver beside GTSAM, on the same path from four ranges: the answers and the time.

GTSAM's motion factors are its own linear ones. The readings' call back into Python, once a step, as
they would have to for the sensor model.
"""

from dataclasses import replace
from functools import partial

from common import table, timed

import gtsam
import numpy as np
from gtsam.symbol_shorthand import D, X

from sensorsel_ros import parse_scenario
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.segment import FilteredStep, Segment
from sensorsel_ros.fitting.solver import solve
from sensorsel_ros.model.events import Reading

STEPS, DT, Q = 3000, 0.1, 0.2
NOISE, DRIFT, DRIFT_TIME = 0.1, 0.07, 5.0  # deviations in metres, and seconds
ANCHORS = np.array([[0.0, 0], [20, 0], [20, 15], [0, 15]])
START_VARIANCE = 1.0


def with_our_solver(ranges, guess, has_drift):
    """Return the path (T, 2) and its variances (T, 2)."""
    sensor = {"type": "range", "noise": NOISE**2}
    if has_drift:
        sensor["drift"] = {"variance": DRIFT**2, "time_constant": DRIFT_TIME}
    sensors = [{"id": f"a{n}", "position": at, **sensor} for n, at in enumerate(ANCHORS.tolist())]
    scenario = parse_scenario(
        {
            "motion": {"dt": DT, "q": Q},
            "prior": {"mean": [0, 0, 0, 0], "covariance": 1},
            "sensors": sensors,
            "fusion": {"gate": None},
        }
    )
    states = scenario.motion.at_rest(guess)
    steps = []
    for row, values in enumerate(ranges.tolist()):
        stamp = row * scenario.motion.period
        readings = [Reading(sensor, stamp, (value,)) for sensor, value in enumerate(values)]
        steps.append(FilteredStep(stamp, scenario.network, readings, states[row], np.eye(4) / 10))
    segment = replace(Segment.of(steps), prior=(states[0], START_VARIANCE * np.eye(4)))
    solution = solve(Problem(scenario, [segment]))
    return solution.path[:, [0, 2]], solution.covariances[:, [0, 2], [0, 2]]


def markov_factor(keys, transition, noise, zeros):
    """Says that the second variable is the transition times the first, plus the noise."""
    whitener = np.linalg.inv(np.linalg.cholesky(noise))
    unit = gtsam.noiseModel.Unit.Create(4)
    earlier, later = keys
    rows = gtsam.JacobianFactor(earlier, -whitener @ transition, later, whitener, np.zeros(4), unit)
    return gtsam.LinearContainerFactor(rows, zeros)


def range_errors(measured, factor, values, slopes):
    state, *drift = map(values.atVector, factor.keys())
    apart = state[::2] - ANCHORS
    distances = np.linalg.norm(apart, axis=1)
    if slopes is not None:
        slopes[0] = np.kron(apart / distances[:, None], [1, 0])
        if drift:
            slopes[1] = np.eye(4)
    return distances + sum(drift) - measured


def with_gtsam(ranges, guess, has_drift):
    """X is the target's state, and D the four anchors' slow errors."""
    transition = np.kron(np.eye(2), [[1, DT], [0, 1]])
    process_noise = Q * np.kron(np.eye(2), [[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]])
    decay = np.exp(-DT / DRIFT_TIME) * np.eye(4)
    drift_noise = DRIFT**2 * (np.eye(4) - decay**2)
    noise = gtsam.noiseModel.Isotropic

    zeros = gtsam.Values()
    start = gtsam.Values()
    graph = gtsam.NonlinearFactorGraph()
    for step, measured in enumerate(ranges):
        keys = [X(step), D(step)] if has_drift else [X(step)]
        for key, value in zip(keys, [np.kron(guess[step], [1, 0]), np.zeros(4)], strict=False):
            start.insert(key, value)
            zeros.insert(key, np.zeros(4))
        graph.add(gtsam.CustomFactor(noise.Sigma(4, NOISE), keys, partial(range_errors, measured)))
        if step:
            graph.add(markov_factor((X(step - 1), X(step)), transition, process_noise, zeros))
        if step and has_drift:
            graph.add(markov_factor((D(step - 1), D(step)), decay, drift_noise, zeros))
    graph.add(
        gtsam.PriorFactorVector(X(0), start.atVector(X(0)), noise.Variance(4, START_VARIANCE))
    )
    if has_drift:
        graph.add(gtsam.PriorFactorVector(D(0), np.zeros(4), noise.Sigma(4, DRIFT)))

    result = gtsam.GaussNewtonOptimizer(graph, start).optimize()
    marginals = gtsam.Marginals(graph, result)
    keys = [X(step) for step in range(len(guess))]
    states = np.array([result.atVector(key) for key in keys])
    variances = np.array([np.diag(marginals.marginalCovariance(key)) for key in keys])
    return states[:, ::2], variances[:, ::2]


def row(has_drift):
    random = np.random.default_rng(0)
    walk = ANCHORS[2] * (0.5 + 0.4 * np.sin(DT * np.arange(STEPS)[:, None] * [0.07, 0.11]))
    ranges = random.normal(np.linalg.norm(walk[:, None] - ANCHORS, axis=2), NOISE)
    guess = random.normal(walk, 0.3)
    (path, variances), seconds = timed(with_our_solver, ranges, guess, has_drift)
    (peer_path, peer_variances), peer_seconds = timed(with_gtsam, ranges, guess, has_drift)
    return [
        "white and slow" if has_drift else "white",
        f"{1e3 * np.linalg.norm(path - peer_path, axis=1).max():.2f}",
        f"{np.abs(variances / peer_variances - 1).max():.2%}",
        f"{peer_seconds / seconds:.1f}",
    ]


if __name__ == "__main__":
    header = ["Errors", "Paths differ by, mm", "Variances differ by", "GTSAM's time over ours"]
    table(f"{STEPS} steps", header, [row(False), row(True)])
