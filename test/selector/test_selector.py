"""Limits over what was really commanded, and failing sensors."""

import numpy as np
import pytest
from scenarios import plain, with_faults, worst_window
from simulator import run_simulated


def commanded(document, steps=40):
    return run_simulated(document, steps).history.awake


@pytest.mark.parametrize(
    "method", ["auto", "greedy", "lp", "top_k", "random", "nearest", "round_robin", "sdp"]
)
@pytest.mark.parametrize("sensors", [5, 7])
def test_budgets_hold_over_every_window_even_with_no_slack(method, sensors):
    mask = commanded(plain(sensors, horizon=5, budget=2, method=method), 25)
    assert (mask.sum(axis=1) == 2).all()
    assert worst_window(mask, 5).max() == 2


def test_batteries_run_down_and_the_plan_degrades_to_nothing():
    document = plain(3)
    for sensor, battery in zip(document["sensors"], (4, 6, 20), strict=True):
        sensor["battery"] = battery
    mask = commanded(document)
    assert mask.sum(axis=0).tolist() == [4, 6, 20]
    assert mask[:6].sum(axis=1).tolist() == [2] * 6
    assert not mask[30:].any()


def test_counts_and_constraints_bind_in_the_loop():
    rules = [
        {"coefficients": {"p0": 1, "p1": 1}, "at_most": 3},
        {"coefficients": {"p4": 1}, "at_least": 1},
        {"coefficients": {"p2": [0, 1, 2]}, "exactly": 2},
        {"never_together": ["p0", "p3"]},
    ]
    mask = commanded(plain(5, count=[1, 3, 2], constraints=rules), 30).astype(int)
    windows = np.array([mask[start : start + 3].sum(axis=0) for start in range(28)])
    assert mask.sum(axis=1).tolist() == [1, 3, 2] * 10
    assert (windows[:, 0] + windows[:, 1]).max() == 3
    assert windows[:, 4].min() == 1
    assert (mask[:, 2].reshape(10, 3) @ [0, 1, 2] == 2).all()
    assert not (mask[:, 0] & mask[:, 3]).any()


def test_round_robin_keeps_turning():
    assert commanded(plain(5, method="round_robin"), 20).sum(axis=0).tolist() == [8] * 5


def test_a_silent_sensor_is_planned_around_and_taken_back():
    mask = commanded(
        with_faults(plain(), {"kind": "silent", "sensors": "p0", "from": 5, "to": 50}), 120
    )
    assert mask[:7, 0].all()
    assert 1 <= mask[7:50, 0].sum() <= 5
    assert mask[-15:, 0].all()
    assert (mask.sum(axis=1) == 2).all()
