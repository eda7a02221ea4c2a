"""Beside a jammer, `search` must put each step's noise reference in the right step."""

from itertools import combinations, product

import numpy as np
import pytest
from reference import Reference
from scenarios import jammed

from sensorsel_ros import make_problem, parse_scenario, select
from sensorsel_ros.planning.search.references import _best_assignment

# By seed, what greedy step by step and then plain swaps find: benchmarks/swap_baseline.py.
PLAIN_SWAPS = {
    11: "6 8 9 11 27 46 47, 6 9 11 15 27 46 47, 5 7 20 29 33 44 45, 0 3 5 7 29 33 44, "
    "2 3 16 20 21 26 30",
    27: "0 8 9 12 31 39 41, 0 8 9 12 31 35 39, 1 11 18 27 29 36 44, 1 3 11 18 27 29 36, "
    "3 13 15 20 25 43 44",
    29: "5 8 13 22 39 40 45, 1 11 13 29 39 42 45, 11 14 18 26 34 37 41, 14 18 20 34 37 41 46, "
    "0 4 19 25 31 43 46",
}


def around_the_jammer(seed, sensors=50, **selection):
    document = jammed(**{"count": 7, **selection})
    places = np.random.default_rng(seed).uniform([400, 50], [700, 350], (sensors, 2)).round()
    document["sensors"] = [
        {**document["sensors"][0], "id": f"s{n}", "position": place}
        for n, place in enumerate(places.tolist())
    ]
    return document


@pytest.mark.parametrize("seed", PLAIN_SWAPS)
def test_search_is_no_worse_than_plain_swaps_as_the_target_passes_a_jammer(seed):
    document = around_the_jammer(seed)
    reference, plan = Reference(document), select(make_problem(parse_scenario(document)), "search")
    theirs = [tuple(map(int, step.split())) for step in PLAIN_SWAPS[seed].split(",")]
    ours = reference.indices(plan.schedule)
    assert reference.is_feasible(theirs)
    assert reference.is_feasible(ours)
    assert reference.value(ours) <= 1.0001 * reference.value(theirs)


@pytest.mark.parametrize(
    ("sensors", "selection"),
    [
        (18, {}),  # The budgets are all but spent, which no assignment by residues can do.
        (12, {"count": [12, 0, 1, 12, 9], "budget": 3}),
        (50, {"budget": 1, "objective": "final"}),
        (50, {"objective": "information"}),
        (50, {"objective": "logdet"}),
    ],
)
def test_it_keeps_odd_limits_and_beats_greedy(sensors, selection):
    document = around_the_jammer(0, sensors, **selection)
    problem, reference = make_problem(parse_scenario(document)), Reference(document)
    plan = select(problem, "search")
    assert reference.is_feasible(reference.indices(plan.schedule))
    assert problem.sign * plan.value <= problem.sign * select(problem, "greedy").value


@pytest.mark.parametrize("seed", range(4))
def test_the_assignment_is_the_best_schedule_where_no_budget_lies_between_one_and_all(seed):
    random = np.random.default_rng(seed)
    worths, caps, counts = random.random((3, 5)), np.array([1, 3, 1, 1, 1]), np.array([2, 1, 2])
    best = max(
        sum(worths[step, list(own)].sum() for step, own in enumerate(schedule))
        for schedule in product(*(combinations(range(5), count) for count in counts))
        if (np.bincount(sum(schedule, ()), minlength=5) <= caps).all()
    )
    assert worths[_best_assignment(worths, counts, caps)].sum() == pytest.approx(best)
