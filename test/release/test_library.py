"""The Python names of releases 0.1.0 to 0.3.0. Later ones may add to them, and change none."""

import dataclasses
import inspect
from pathlib import Path

import numpy as np
import pytest

import sensorsel_ros
from sensorsel_ros import evaluate, linear_problem, load_scenario, make_problem, select, simulate

JAMMER = Path(__file__).with_name("stored_0.1.0") / "jammer.yaml"
STORED = Path(__file__).with_name("stored_0.2.0")
SIGNATURES = {
    "Belief": "mean, covariance",
    "Plan": "schedule, value, bound, seconds, method, objective, errors=None, holds=None",
    "SmoothedPath": "stamps, targets, positions, covariances, warnings",
    "evaluate": "problem, schedule",
    "linear_problem": "*, covariance, transition, process_noise, measurement_matrices, noise, "
    "horizon, ids=None, position=None, costs=None, **selection",
    "load_scenario": "path",
    "make_problem": "scenario",
    "parse_scenario": "document, source='scenario'",
    "predict": "belief, transition, process_noise",
    "select": "problem, method='auto', *, objective=None, time_limit=None, seed=0, samples=None, "
    "start=None",
    "simulate": "scenario, steps=200, seed=0",
    "smooth": "scenario, recording, *, namespace=None, columns='', where=''",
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


def test_a_summary_keeps_its_fields_in_order():
    summary = sensorsel_ros.Summary(1, 2.0, 3.0, 4.0, {}, {}, {"a": "stuck"}, {"cart": {}}, 5.0)
    assert (summary.faults, summary.targets, summary.gospa) == ({"a": "stuck"}, {"cart": {}}, 5)
    bare = sensorsel_ros.Summary(steps=1, rmse=None, nees=None, nis=None, activations={})
    assert (bare.drops, bare.faults, bare.targets, bare.gospa) == ({}, {}, None, None)
    assert dataclasses.asdict(bare)["steps"] == 1


def test_a_summary_counts_swaps_after_gospa():
    assert sensorsel_ros.Summary(1, 2.0, 3.0, 4.0, {}, {}, {}, None, 5.0, 6).swaps == 6
    assert simulate(load_scenario(STORED / "scans.yaml"), 12).swaps == 0


@pytest.mark.parametrize("name", ["arrival", "crowd", "demo", "jammer", "tags", "paper_1"])
def test_a_shipped_scenario_loads_by_its_bare_name(name):
    assert Path(load_scenario(name).source).name == f"{name}.yaml"


def test_the_filter_takes_and_gives_a_belief():
    belief = sensorsel_ros.Belief(mean=np.array([1.0]), covariance=np.array([[0.5]]))
    ahead = sensorsel_ros.predict(belief, np.array([[2.0]]), np.array([[1.0]]))
    after = sensorsel_ros.update(ahead, np.array([[1.0]]), np.array([[1.0]]), np.array([6.0]))
    assert isinstance(after, sensorsel_ros.Belief)
    assert (after.mean[0], after.covariance[0, 0]) == pytest.approx((5, 0.75))


def test_under_max_error_a_plan_gives_its_energy_and_errors():
    problem = linear_problem(
        covariance=np.eye(2),
        transition=np.eye(2),
        process_noise=np.zeros((2, 2)),
        measurement_matrices=[[[0, 1]], [[0, 1]]],
        noise=0.25 * np.eye(2),
        horizon=1,
        ids=["dear", "cheap"],
        position=[1],
        costs=[3, 2],
        max_error=0.5,
    )
    plan = select(problem)
    assert (plan.schedule, plan.objective, plan.value) == ((("cheap",),), "energy", 2)
    assert (plan.errors, plan.holds) == (pytest.approx([0.2**0.5]), True)
    assert evaluate(problem, [["dear", "cheap"]]) == 5


@pytest.mark.parametrize("name", ["tags", "scans"])
def test_a_problem_of_several_targets_is_planned_and_evaluated_like_any_other(name):
    scenario = load_scenario(STORED / f"{name}.yaml").with_selection(count=2)
    problem = make_problem(scenario)
    assert problem.ids == scenario.sensor_ids
    for method in ("search", "greedy", "nearest", "random", "round_robin", "all", "auto"):
        plan = select(problem, method)
        assert isinstance(plan, sensorsel_ros.Plan)
        assert [len(step) for step in plan.schedule] == [
            len(problem.ids) if method == "all" else 2
        ] * 2
        assert (plan.method, plan.objective, plan.errors) == (method, "average", None)
        assert evaluate(problem, plan.schedule) == pytest.approx(plan.value)
    assert plan.bound <= plan.value < evaluate(problem, [[], []])
    assert plan.gap >= 0
    again = select(problem, "search", objective="final", time_limit=60, seed=1, start=plan.schedule)
    assert again.objective == "final"
    with pytest.raises(sensorsel_ros.InputError):
        evaluate(problem, [["nobody"], []])


def test_the_value_of_named_targets_is_their_weighted_sum_and_their_limit_is_held():
    scenario = load_scenario(STORED / "tags.yaml")
    assert evaluate(make_problem(scenario), [["a1"], []]) == pytest.approx(3.2827, rel=0.01)
    plan = select(make_problem(scenario.with_selection(max_error=0.6)))
    assert (plan.objective, plan.value, plan.holds, len(plan.errors)) == ("energy", 1, True, 2)


def test_a_simulation_of_several_targets_gives_each_ones_errors_or_gospa():
    tags, scans = (simulate(load_scenario(STORED / f"{n}.yaml"), 12) for n in ("tags", "scans"))
    assert (list(tags.targets), tags.gospa, scans.targets) == (["cart", "tag1"], None, None)
    assert tags.targets["cart"].keys() >= {"steps", "rmse", "nees"}
    assert tags.activations == {"a1": 9, "a2": 9, "a3": 9, "a4": 9}
    assert 0 < scans.gospa < 1
    for summary in (tags, scans):
        assert isinstance(summary, sensorsel_ros.Summary)
        assert (summary.steps, summary.faults) == (12, {})
        assert 0 < summary.rmse < 0.3
        assert min(summary.nees, summary.nis) > 0


def test_a_problem_can_be_made_again_from_its_fields():
    problem = make_problem(load_scenario(JAMMER))
    fields = {one.name: getattr(problem, one.name) for one in dataclasses.fields(problem)}
    assert (
        select(sensorsel_ros.Problem(**fields), "greedy").value == select(problem, "greedy").value
    )
