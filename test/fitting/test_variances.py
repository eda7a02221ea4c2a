"""Private: fitted variances are those of greatest likelihood, as dense matrices give it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from sensorsel_ros import parse_scenario
from sensorsel_ros.fitting import variance_fit
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.segment import FilteredStep, Segment
from sensorsel_ros.fitting.solver import solve
from sensorsel_ros.fitting.variances import Variances
from sensorsel_ros.model.events import Reading

DT, STEPS, SENSORS = 0.5, 120, 3
TIMES = DT * np.arange(STEPS)
GIVEN = {"white": 0.02, "slow": 0.02, "drift_time": 5.0, "process": 0.1}


def covariance_of_readings(white, slow, drift_time, process):
    """For sensors that read a position on a line, one sensor's steps after another's."""
    earlier = np.minimum.outer(TIMES, TIMES)
    lags = np.abs(np.subtract.outer(TIMES, TIMES))
    of_start = 1 + np.outer(TIMES, TIMES)
    of_path = of_start + process * (earlier**3 / 3 + earlier**2 * lags / 2)
    of_errors = white * np.eye(STEPS) + slow * np.exp(-lags / drift_time)
    return np.kron(np.ones((SENSORS, SENSORS)), of_path) + np.kron(np.eye(SENSORS), of_errors)


def problem_of(values):
    drift = {"variance": GIVEN["slow"], "time_constant": GIVEN["drift_time"]}
    sensor = {"type": "position", "position": [0, 0], "noise": GIVEN["white"], "drift": drift}
    scenario = parse_scenario(
        {
            "motion": {"dims": 1, "dt": DT, "q": GIVEN["process"]},
            "prior": {"mean": [0, 0], "covariance": 1},
            "sensors": [{"id": f"p{n}", **sensor} for n in range(SENSORS)],
            "fusion": {"gate": None},
        }
    )
    steps = []
    for row, column in enumerate(values.T):
        stamp = row * scenario.motion.period
        readings = [Reading(sensor, stamp, (value,)) for sensor, value in enumerate(column)]
        guess = np.array([column.mean(), 0.0])
        steps.append(FilteredStep(stamp, scenario.network, readings, guess, np.eye(2)))
    segment = replace(Segment.of(steps), prior=(np.zeros(2), np.eye(2)))
    return Problem(scenario, [segment])


def test_the_fitted_variances_are_the_optimum_that_a_general_minimiser_finds():
    root = np.linalg.cholesky(covariance_of_readings(0.005, 0.08, 3.0, 0.3))
    values = root @ np.random.default_rng(0).normal(size=len(root))
    deviations = np.array([variance_fit._DEVIATIONS[name] for name in GIVEN])

    def cost(logs):
        covariance = covariance_of_readings(*np.exp(logs) * list(GIVEN.values()))
        of_data = values @ np.linalg.solve(covariance, values) + np.linalg.slogdet(covariance)[1]
        return (of_data + np.sum((logs / deviations) ** 2)) / 2

    best = minimize(cost, np.zeros(len(GIVEN)), method="Powell", options={"ftol": 1e-5})

    problem = problem_of(values.reshape(SENSORS, STEPS))
    fit = variance_fit.VarianceFit(problem, Variances.as_given(problem.network), list(GIVEN))
    fitted = solve(problem, variances=fit).variances
    factors = fitted.white[0, 0], fitted.slow[0, 0], fitted.drift_time[0, 0] / 5, fitted.process
    assert cost(np.log(factors)) == pytest.approx(best.fun, abs=0.05)
    assert cost(np.zeros(len(GIVEN))) > best.fun + 10
