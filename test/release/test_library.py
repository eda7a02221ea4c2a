"""The Python names of release 0.1.0. Later releases may add to these tables, and change none."""

import inspect
from pathlib import Path

import pytest

import sensorsel_ros
from sensorsel_ros import load_scenario, make_problem, select, simulate

JAMMER = Path(__file__).with_name("stored_0.1.0") / "jammer.yaml"
SIGNATURES = {
    "Belief": "mean, covariance",
    "Plan": "schedule, value, bound, seconds, method, objective",
    "evaluate": "problem, schedule",
    "linear_problem": "*, covariance, transition, process_noise, measurement_matrices, noise, "
    "horizon, ids=None, **selection",
    "load_scenario": "path",
    "make_problem": "scenario",
    "parse_scenario": "document, source='scenario'",
    "predict": "belief, transition, process_noise",
    "select": "problem, method='auto', *, objective=None, time_limit=None, seed=0, samples=None, "
    "start=None",
    "simulate": "scenario, steps=200, seed=0",
    "update": "belief, measurement_matrix, noise, measurement",
}
METHODS = (
    *("auto", "search", "exact", "exhaustive", "greedy", "top_k", "lp", "sdp", "joshi_boyd"),
    *("mo", "liu", "random", "round_robin", "nearest", "all"),
)


def by_position(parameters):
    return [name for name, one in parameters.items() if one.kind == one.POSITIONAL_OR_KEYWORD]


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_released_call_still_binds_as_it_did(name):
    then = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    now = inspect.signature(getattr(sensorsel_ros, name)).parameters
    assert by_position(now)[: len(by_position(then))] == by_position(then)
    for key, one in then.items():
        assert (now[key].kind, now[key].default) == (one.kind, one.default)
    assert all(now[key].default is not inspect.Parameter.empty for key in now.keys() - then.keys())


def test_the_released_names_are_exported_and_errors_keep_their_bases():
    classes = {"InfeasibleError", "InputError", "Problem", "Scenario", "Summary"}
    assert {*SIGNATURES, *classes} <= set(sensorsel_ros.__all__)
    assert issubclass(sensorsel_ros.InfeasibleError, sensorsel_ros.InputError)
    assert issubclass(sensorsel_ros.InputError, ValueError)


def test_the_documented_attributes_hold():
    scenario = load_scenario(JAMMER).with_selection(count=3, horizon=1)
    problem = make_problem(scenario)
    plan = select(problem)
    assert isinstance(scenario, sensorsel_ros.Scenario)
    assert isinstance(problem, sensorsel_ros.Problem)
    assert problem.ids == scenario.sensor_ids == tuple(f"s{n}" for n in range(1, 26))
    assert [len(step) for step in plan.schedule] == [3]
    assert plan.gap == pytest.approx(0, abs=1e-9)
    summary = sensorsel_ros.Summary(1, 2.0, 3.0, 4.0, {"a": 5}, {"late": 6})
    assert (summary.steps, summary.rmse, summary.nees, summary.nis) == (1, 2, 3, 4)
    assert (summary.activations, summary.drops) == ({"a": 5}, {"late": 6})


def test_every_released_method_and_objective_is_accepted():
    scenario = load_scenario(JAMMER)
    for method in METHODS:
        assert scenario.with_selection(method=method).selection.method == method
    for objective in ("average", "final", "logdet", "information"):
        assert select(make_problem(scenario), "greedy", objective=objective).objective == objective


@pytest.mark.parametrize(
    ("seed", "rmse", "nees"),
    [(0, 2.742464751222337, 1.6480579426242725), (7, 3.5830884304545045, 2.856131487433791)],
)
def test_a_linear_scenario_gives_the_released_figures(seed, rmse, nees):
    summary = simulate(load_scenario(JAMMER), 60, seed)
    assert (summary.rmse, summary.nees) == pytest.approx((rmse, nees), rel=1e-6)
