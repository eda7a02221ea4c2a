"""One schedule for several targets, beside each target's own problem and brute force."""

from itertools import combinations, product

import numpy as np
import pytest
from scenarios import hall, mixed

from sensorsel_ros import InputError, Problem, evaluate, make_problem, parse_scenario, select
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.search.local_search import descend
from sensorsel_ros.planning.search.scoring import JointScores
from sensorsel_ros.scenario.selection import OBJECTIVES


def small(seed, **selection):
    """Five sensors of which some drift, a jammer, and three targets that only some sensors see."""
    random = np.random.default_rng(seed)
    sensors = [
        {"id": f"s{n}", "type": "position", "position": [20.0 * n, 0], "max_range": 35}
        | {"noise": random.uniform(0.1, 2, 2).tolist(), "cost": 1 + n % 2}
        | ({"drift": {"variance": 0.3, "time_constant": 3}} if n % 2 else {})
        for n in range(5)
    ]
    targets = [
        {"id": f"t{n}", "weight": random.uniform(0.5, 3)}
        | {"prior": {"mean": [x, 0, 0, 0], "covariance": random.uniform(0.05, 0.3)}}
        for n, x in enumerate([-10, 30, 70])  # Each is far from the edge of every view.
    ]
    return {
        "motion": {"dt": 0.5, "q": 0.2},
        "targets": targets,
        "sensors": sensors,
        "interference": [{"position": [40, 10], "power": 300}],
        "selection": {"horizon": 2, "count": 2, **selection},
    }


def alone(document, **selection):
    """Return each target's weight and its problem without the others."""
    rest = {key: value for key, value in document.items() if key != "targets"}
    return [
        (
            target["weight"],
            make_problem(
                parse_scenario({**rest, "prior": target["prior"]}).with_selection(**selection)
            ),
        )
        for target in document["targets"]
    ]


def schedules(sizes=(2,)):
    steps = [c for size in sizes for c in combinations([f"s{n}" for n in range(5)], size)]
    return list(product(steps, repeat=2))


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(2))
def test_the_value_is_the_weighted_sum_and_auto_finds_and_bounds_its_best(objective, seed):
    document = small(seed, objective=objective, budget=1 + seed)
    problem = make_problem(parse_scenario(document))
    singles = alone(document)
    feasible = [
        schedule for schedule in schedules() if seed or not set(schedule[0]) & set(schedule[1])
    ]
    values = [
        sum(weight * evaluate(single, schedule) for weight, single in singles)
        for schedule in feasible
    ]
    assert [evaluate(problem, schedule) for schedule in feasible[::7]] == pytest.approx(
        values[::7], rel=1e-4
    )
    sign = -1 if objective == "information" else 1
    plan = select(problem)
    assert plan.schedule in feasible
    assert plan.value == pytest.approx(sign * min(sign * np.array(values)), rel=1e-4)
    assert sign * plan.bound <= sign * plan.value


def test_it_is_a_public_problem_as_that_of_one_target_is():
    assert isinstance(make_problem(parse_scenario(small(0))), Problem)
    assert isinstance(alone(small(0))[0][1], Problem)


def test_the_table_of_swaps_is_what_scoring_each_gives():
    form = make_problem(parse_scenario(hall(targets=6, count=4))).form
    members = slots_of(np.arange(32).reshape(2, 16) % 4 == [[0], [1]])
    pool = np.array([2, 3, 6, 7, 10, 11, 16])
    table = JointScores(form, members).swaps(pool)
    assert JointScores(form, members).cost == pytest.approx(form.costs(members))
    for step, slot, column in np.ndindex(table.shape):
        trial = members.copy()
        trial[step, slot] = pool[column]
        assert table[step, slot, column] == pytest.approx(
            form.costs(trial) - form.costs(members), abs=1e-9
        )


@pytest.mark.parametrize("method", ["auto", "search", "greedy", "random", "round_robin", "nearest"])
def test_every_method_keeps_the_limits_and_the_bound_lies_below_it(method):
    rules = [{"never_together": ["s6", "s7", "s10"]}, {"always_on": ["s1"]}]
    document = hall("range", 5, horizon=3, count=4, constraints=rules)
    problem = make_problem(parse_scenario(document))
    plan = select(problem, method)
    for step in plan.schedule:
        assert (len(step), "s1" in step, len({"s6", "s7", "s10"} & set(step)) < 2) == (
            4,
            True,
            True,
        )
    assert 0 < select(problem).bound <= plan.value


def test_every_sensor_type_together():
    document = {**mixed(), "targets": ["a", {"id": "b", "weight": 2}]}
    schedule = [["010", "r-1", "w"], ["no", "b", "all"]] * 2
    problem = make_problem(parse_scenario(document))
    single = evaluate(make_problem(parse_scenario(mixed())), schedule)
    assert evaluate(problem, schedule) == pytest.approx(3 * single, rel=0.02)


@pytest.mark.parametrize("method", ["sdp", "lp", "exact", "exhaustive", "liu", "mo", "top_k"])
def test_a_method_for_one_target_says_so(method):
    with pytest.raises(InputError, match=f"{method} plans for one target.*auto"):
        select(make_problem(parse_scenario(small(0))), method)


@pytest.mark.parametrize("seed", range(3))
def test_each_target_keeps_its_own_limit_at_about_the_least_energy(seed):
    document = small(seed, count=3, max_error=0.8)
    limits = [0.5, 0.8, 0.8]
    document["targets"][0]["max_error"] = limits[0]
    two_step_problems = [
        single
        for _, single in alone(
            document, max_error=None, objective="final", state_weights=[1, 0, 1, 0]
        )
    ]
    one_step_problems = [
        single
        for _, single in alone(document, max_error=None, horizon=1, state_weights=[1, 0, 1, 0])
    ]

    def holds(schedule):
        return all(
            max(evaluate(first_step, schedule[:1]), evaluate(both_steps, schedule))
            <= limit**2 * 1.0001
            for first_step, both_steps, limit in zip(
                one_step_problems, two_step_problems, limits, strict=True
            )
        )

    problem = make_problem(parse_scenario(document))
    plan = select(problem)
    least = next(
        filter(holds, sorted(schedules(range(4)), key=lambda option: evaluate(problem, option))),
        None,
    )
    assert plan.holds == holds(plan.schedule) == (least is not None)
    assert least is None or 0 < plan.value <= evaluate(problem, least) + 1


def test_one_targets_limit_comes_before_the_others_weights():
    document = small(0, count=1, state_weights=[1, 0, 1, 0])
    document["targets"][2]["weight"] = 1000
    assert not {"s0", "s1"} & {*sum(select(make_problem(parse_scenario(document))).schedule, ())}
    document["targets"][0]["max_error"] = 0.5
    assert {"s0", "s1"} & {*sum(select(make_problem(parse_scenario(document))).schedule, ())}


def test_without_any_track_the_plan_spreads_over_the_area():
    scenario = parse_scenario(hall(targets="unlabelled", count=2))
    plan = select(make_problem(scenario))
    positions = scenario.network.positions[
        [scenario.sensor_ids.index(n) for n in sum(plan.schedule, ())]
    ]
    assert min(np.linalg.norm(a - b) for a, b in combinations(positions, 2)) > 11


def test_schedules_that_differ_a_little_cost_together_what_each_costs_alone():
    document = hall(targets=6, count=4)
    for sensor in document["sensors"]:
        sensor["max_range"] = 12
    form = make_problem(parse_scenario(document)).form
    random = np.random.default_rng(0)
    assert (
        form.stacks[0].places == form.stacks[0].empty_slot
    ).mean() > 0.5  # Most see few targets.
    masks = np.tile(np.arange(32).reshape(2, 16) % 4 == [[0], [1]], (9, 1, 1))
    masks ^= random.random(masks.shape) < 0.05
    separate_costs = [form.costs(slots_of(mask)) for mask in masks]
    assert form.costs(slots_of(masks)) == pytest.approx(separate_costs, rel=1e-12)


def test_one_round_among_many_targets_serves_them_all():
    document = hall(targets=1, count=12, horizon=1)
    positions = [[x, y] for x in range(0, 600, 100) for y in (0, 100)]
    document.pop("area", None)
    document["targets"] = [
        {"id": f"t{n}", "prior": {"mean": [x, 0, y, 0], "covariance": 1}}
        for n, (x, y) in enumerate(positions)
    ]
    document["sensors"] = [
        {"id": f"s{n}_{noise}", "type": "position", "position": at, "noise": noise, "max_range": 20}
        for n, at in enumerate(positions)
        for noise in (1, 100)
    ]
    problem = make_problem(parse_scenario(document))
    poor = np.broadcast_to(np.arange(24) % 2 == 1, problem.limits.shape)
    result = descend(problem.form, problem.limits, poor, Deadline(), moves=1)
    assert (result.mask == ~poor).all()  # Each target has traded its poor sensor for its good one.
