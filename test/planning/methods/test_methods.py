"""Every method against brute force, on seeded problems that mix all that the file can say."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from reference import Reference, random_document
from scenarios import jammed, plain

from sensorsel_ros import (
    InfeasibleError,
    InputError,
    evaluate,
    make_problem,
    parse_scenario,
    select,
)
from sensorsel_ros.planning.bounds.cancellation import cancellation_bound
from sensorsel_ros.planning.exact.branching import branch_and_bound
from sensorsel_ros.planning.methods.auto import certify
from sensorsel_ros.planning.problem.options import Deadline, Options
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.local_search import Candidate, evaluated
from sensorsel_ros.scenario.selection import METHODS

OPTIMAL = ("auto", "exact", "exhaustive")


@cache
def case(seed):
    document = random_document(seed, 4, 3) if seed % 3 == 0 else random_document(seed, 5, 2)
    if "count" not in document["selection"]:
        document = random_document(seed, 4, 2)
    reference = Reference(document)
    return make_problem(parse_scenario(document)), reference, reference.optimum()


def close(value):
    return pytest.approx(value, rel=1e-6, abs=1e-9)


def assert_bounds(problem, bound, optimum):
    assert problem.sign * (bound - optimum) <= 1e-7 * abs(optimum) + 1e-9


@pytest.mark.parametrize("method", [name for name in METHODS if name != "all"])
def test_feasible_truly_valued_and_never_bounded_wrongly(method):
    for seed in range(60 if method in OPTIMAL else 24):
        problem, reference, optimum = case(seed)
        if optimum is None:
            with pytest.raises(InfeasibleError):
                select(problem, method)
            continue
        plan = select(problem, method)
        schedule = reference.indices(plan.schedule)
        assert reference.is_feasible(schedule), seed
        assert plan.value == close(reference.value(schedule)), seed
        if plan.bound is not None:
            assert_bounds(problem, plan.bound, optimum)
        if method in OPTIMAL:
            assert plan.bound == close(optimum), seed
        if method in (*OPTIMAL, "search"):
            assert plan.value == close(optimum), seed


@pytest.mark.parametrize("seed", range(60))
def test_the_relaxation_and_cancellation_bounds_hold_from_any_schedule(seed):
    problem, _, optimum = case(seed)
    if optimum is not None:
        random, form = np.random.default_rng(seed), problem.form
        start = evaluated(form, round_scores(problem.limits, random.random(problem.limits.shape)))
        bound = certify(problem, start, Options(Deadline(), random)).bound
        assert np.isfinite(bound)
        assert_bounds(problem, problem.sign * bound, optimum)
    else:
        with pytest.raises(InfeasibleError):
            round_scores(problem.limits, np.ones(problem.limits.shape))


@pytest.mark.parametrize("objective", ["average", "information", "logdet", "final"])
def test_the_cancellation_bound_holds_with_many_sensors_to_a_band(objective):
    document = jammed(horizon=1, count=3, objective=objective)
    document["sensors"] = [
        {**document["sensors"][0], "random": 90, "area": [[0, 600], [-100, 500]]}
    ]
    del document["sensors"][0]["position"]
    problem = make_problem(parse_scenario(document))
    optimum, form = select(problem, "exhaustive"), problem.form
    start = evaluated(form, round_scores(problem.limits, np.ones(problem.limits.shape)))
    bound = certify(problem, start, Options(Deadline(), np.random.default_rng(0))).bound
    assert_bounds(problem, problem.sign * bound, optimum.value)


@pytest.mark.parametrize("seed", [1, 2, 4, 7, 10, 11, 14, 19])
def test_branching_on_activations_reaches_the_optimum_even_with_drift_left_out(seed):
    problem, _, optimum = case(seed)
    mask = round_scores(problem.limits, np.ones(problem.limits.shape))
    start = Candidate(mask, float(problem.costs(mask)))
    optimistic = problem if problem.objective == "information" else replace(problem, drift=None)
    solution = branch_and_bound(problem, optimistic.form, start, -np.inf, Deadline())
    assert problem.sign * float(problem.costs(solution.mask)) == close(optimum)
    assert problem.sign * solution.bound == close(optimum)


@pytest.mark.parametrize("seed", range(8))
def test_auto_equals_exhaustive_at_ten_sensors_and_three_steps(seed):
    document = random_document(100 + seed, 10, 3, constrained=False, drift=False)
    rules = [
        {"never_together": ["s0", "s1"]},
        {"coefficients": {"s2": [1, 2, 1], "s3": 1}, "exactly": 2},
    ]
    document["selection"].update(count=[2, 3, 2], budget=2, constraints=rules)
    problem = make_problem(parse_scenario(document))
    assert select(problem).value == close(select(problem, "exhaustive").value)


@pytest.mark.parametrize("seed", range(3, 60, 4))
def test_the_papers_theorems_for_independent_noise(seed):
    document = random_document(seed, 5, 2, independent=True, constrained=False)
    for sensor in document["sensors"]:
        sensor.pop("battery", None)
    assert select(make_problem(parse_scenario(document)), "top_k").value == close(
        Reference(document).optimum()
    )
    document["selection"]["budget"] = 1
    plan = select(make_problem(parse_scenario(document)), "lp")
    assert plan.value == close(Reference(document).optimum())
    assert plan.gap == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("method", ["top_k", "lp", "sdp", "greedy", "nearest", "search"])
def test_rounding_finds_a_schedule_where_step_by_step_runs_out(method):
    problem = make_problem(parse_scenario(plain(3, budget=2, objective="information")))
    assert sorted(sum(select(problem, method).schedule, ())) == ["p0", "p0", "p1", "p1", "p2", "p2"]


def test_the_value_uses_the_pseudo_inverse_and_not_the_papers_stand_in():
    document = plain(2, horizon=1, count=1, objective="information")
    document["sensors"] = [{"id": name, "type": "linear", "H": [[1, 0, 0, 0]]} for name in "ab"]
    document["joint_noise"] = [[1, 0.75], [0.75, 1]]
    assert select(make_problem(parse_scenario(document)), "sdp").value == close(1)


def test_search_escapes_greedys_trap_and_is_repeatable():
    problem = make_problem(parse_scenario(jammed()))
    plan = select(problem, "search")
    assert plan.value < 0.9 * select(problem, "greedy").value
    assert select(problem, "search").schedule == plan.schedule


def test_a_big_field_gets_a_tight_certified_gap():
    document = jammed(20, count=10)
    problem = make_problem(parse_scenario(document))
    plan, reference, form = select(problem), Reference(document), problem.form
    assert 0 <= plan.gap < 0.001
    best = np.array([np.isin(problem.ids, names) for names in plan.schedule])
    for mask in (best, round_scores(problem.limits, np.ones(best.shape))):
        assert_bounds(
            problem, cancellation_bound(form, problem.limits, mask, Deadline(), 30), plan.value
        )
    assert reference.is_feasible(reference.indices(plan.schedule))


def test_a_big_field_with_drift_is_truly_valued_and_spreads_its_load():
    document = jammed(8, count=3, budget=5)
    white = select(make_problem(parse_scenario(document)), "search")
    for sensor in document["sensors"]:
        sensor["drift"] = {"variance": 100, "time_constant": 20}
    problem, reference = make_problem(parse_scenario(document)), Reference(document)
    plan = select(problem)
    assert plan.value == close(reference.value(reference.indices(plan.schedule)))
    assert plan.bound <= plan.value < 0.9 * evaluate(problem, white.schedule)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("all", "exhaustive")])
def test_with_no_time_at_all_a_plan_is_still_feasible(method):
    document = jammed(3, constraints=[{"never_together": ["s0", "s3"]}])
    plan, reference = (
        select(make_problem(parse_scenario(document)), method, time_limit=1e-6),
        Reference(document),
    )
    assert reference.is_feasible(reference.indices(plan.schedule))


@pytest.mark.parametrize("method", ["exhaustive", "sdp", "mo", "liu"])
def test_too_large_a_problem_is_refused_with_a_method_that_suits(method):
    with pytest.raises(InputError, match=r"use \w+ or auto"):
        select(make_problem(parse_scenario(jammed(20, count=10))), method)


def test_an_infeasible_request_names_just_the_constraints_that_clash():
    rules = [
        {"always_on": ["p0", "p1"]},
        {"group": "p*", "at_most": 3},
        {"never_together": ["p0", "p1"], "name": "radio"},
    ]
    with pytest.raises(InfeasibleError) as caught:
        select(make_problem(parse_scenario(plain(constraints=rules))))
    assert (
        "meets selection.constraints[0] (always_on), selection.constraints[2] (radio) together"
        in str(caught.value)
    )
    with pytest.raises(InfeasibleError, match=r"selection\.count, selection\.budget"):
        select(make_problem(parse_scenario(plain(budget=1))))


def test_a_covariance_that_collapses_is_an_error_and_not_a_value():
    document = plain(objective="logdet")
    document["motion"] = {"model": "linear", "dt": 1, "F": np.zeros((4, 4)).tolist(), "Q": 0}
    with pytest.raises(InputError, match="singular or overflows"):
        select(make_problem(parse_scenario(document)))


def test_baselines_do_what_their_names_say():
    problem = make_problem(parse_scenario(plain(5)))
    assert select(problem, "round_robin").schedule == (("p0", "p1"), ("p2", "p3"), ("p0", "p4"))
    assert select(problem, "nearest").schedule == (("p0", "p1"),) * 3
    assert select(problem, "all").schedule == (problem.ids,) * 3
    assert len({select(problem, "random", seed=seed).schedule for seed in range(5)}) == 5
