"""The covariance of the readings gives what filtering with drift states gives."""

from dataclasses import replace

import numpy as np
import pytest
from scenarios import jammed, mixed

from sensorsel_ros import make_problem, parse_scenario, select
from sensorsel_ros.loop import Loop
from sensorsel_ros.planning.bounds.dense import dense_bound
from sensorsel_ros.planning.bounds.patterns import pattern_bound
from sensorsel_ros.planning.bounds.relaxation import relax
from sensorsel_ros.planning.problem.information_form import mask_of
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.problem.reading_form import reading_form
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.reading_scores import ReadingScores
from sensorsel_ros.planning.search.scoring import scores_at
from sensorsel_ros.simulation.field import SimulatedField

MEMBERS = np.array([[0, 2, 8], [2, 4, 6], [0, 1, 3]])


@pytest.fixture(params=["average", "final", "logdet"])
def problem(request):
    """Every sensor type, a jammer, and drift of which the filter already knows some."""
    document = mixed()
    for sensor in document["sensors"][:5]:
        sensor["drift"] = {"variance": np.mean(sensor["noise"]), "time_constant": 0.5}
    loop = Loop(scenario := parse_scenario(document).with_selection(horizon=3, count=1))
    loop.run(field := SimulatedField(scenario, 0, 3))
    problem = loop.selector.request(field.step + 1).problem
    assert len(problem.drift.tracked) == 3
    return replace(problem, objective=request.param)


def test_costs_of_all_sensors_and_of_some(problem):
    masks = np.array([mask_of(MEMBERS, 8), mask_of(MEMBERS[::-1], 8)])
    expected = problem.costs(masks)
    assert reading_form(problem).costs(np.array([MEMBERS, MEMBERS[::-1]])) == pytest.approx(
        expected
    )
    some = np.array([1, 2, 3, 4, 6])
    masks[..., 0] = False
    local_slots = np.where(np.isin(MEMBERS, some), np.searchsorted(some, MEMBERS), len(some))
    assert reading_form(problem, some).costs(local_slots) == pytest.approx(problem.costs(masks[0]))


def test_swaps_and_marginal_gains_are_what_scoring_each_gives(problem):
    form = reading_form(problem)
    scores = ReadingScores(form, MEMBERS)
    cost = problem.costs(mask_of(MEMBERS, 8))
    assert scores.cost == pytest.approx(cost)
    assert scores_at(problem.form, MEMBERS).cost == pytest.approx(cost)
    table = scores.swaps(np.arange(9))
    gains = scores.marginal_gains()
    for step, slot, sensor in np.ndindex(table.shape):
        if sensor not in MEMBERS[step]:
            trial = MEMBERS.copy()
            trial[step, slot] = sensor
            change = problem.costs(mask_of(trial, 8)) - cost
            assert table[step, slot, sensor] == pytest.approx(change, rel=1e-5, abs=1e-9)
            if MEMBERS[step, slot] == 8:
                assert gains[step, sensor] == pytest.approx(-change, rel=1e-5, abs=1e-9)


def smooth(sensors, seed, **selection):
    """Range sensors whose noise is shared over some tens of metres."""
    positions = np.random.default_rng(seed).uniform(0, 100, (sensors, 2))
    return {
        "motion": {"dt": 1, "q": 1},
        "prior": {"mean": [50, 0, 50, 0], "covariance": 10},
        "sensors": [
            {"id": f"s{n}", "type": "range", "position": at, "noise": 1}
            for n, at in enumerate(positions.tolist())
        ],
        "joint_noise": np.exp(
            -np.linalg.norm(positions[:, None] - positions, axis=2) / 20
        ).tolist(),
        "selection": {"horizon": 3, "count": 2, "budget": 2, **selection},
    }


@pytest.mark.parametrize("objective", ["average", "final", "logdet"])
@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_for_drift_and_dense_noise_lie_just_below_the_optimum(objective, seed):
    rules = [{"never_together": ["s0", "s1"]}, {"group": ["s2", "s3"], "at_least": 1}][:seed]
    document = smooth(5, seed, objective=objective, constraints=rules)
    for sensor in document["sensors"]:
        sensor["drift"] = {"variance": 2, "time_constant": 1 + 5 * seed}
    problem = make_problem(parse_scenario(document))
    best = select(problem, "exhaustive").value
    start = round_scores(problem.limits, np.ones((3, 5)))
    plain = dense_bound(reading_form(problem), problem.limits, start, Deadline(), 40)
    tight = pattern_bound(problem, start, Deadline(), 40)
    assert plain < tight <= best + 1e-9
    relaxed = relax(problem.form, problem.limits, start, Deadline()).bound
    assert plain == pytest.approx(relaxed, rel=0.01, abs=0.02)


def test_a_field_of_dense_noise_and_one_of_drift_are_certified_within_five_percent():
    assert 0 < select(make_problem(parse_scenario(smooth(80, 0, count=10)))).gap < 0.05
    document = jammed(10, 0.1, count=6)
    for sensor in document["sensors"]:
        sensor["drift"] = {"variance": 20, "time_constant": 2}
    assert 0 < select(make_problem(parse_scenario(document))).gap < 0.05
