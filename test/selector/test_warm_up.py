"""Sensors with a `wake` are switched on early enough, and no earlier."""

import numpy as np
import pytest
from scenarios import plain, worst_window
from simulator import run_simulated

from sensorsel_ros import InputError, Selector, parse_scenario

WAKES = (0.2, 0.15, 0.3, 0.1, 0.2, 0.3)  # seconds, at 0.1 a step


def slow(**selection):
    document = plain(6, **{"horizon": 4, **selection})
    for sensor, wake in zip(document["sensors"], WAKES, strict=True):
        sensor["wake"] = wake
    return document


def run(document, steps=60):
    """Return who was on and who measured, each (steps, sensors)."""
    history = run_simulated(document, steps).history
    warming = [np.isin(history.sensor_ids, command.warming) for command in history.commands]
    return history.awake | warming, history.awake


@pytest.mark.parametrize("method", ["auto", "lp", "random", "round_robin", "nearest", "all"])
def test_no_sensor_measures_before_it_has_been_on_for_its_wake(method):
    on, measuring = run(slow(method=method, budget=2))
    for step, sensor in np.argwhere(measuring):
        since = max([-1, *np.flatnonzero(~on[:step, sensor])]) + 1
        assert 0.1 * (step - since) >= WAKES[sensor] - 1e-9
    assert (measuring[8:].sum(axis=1) == (6 if method == "all" else 2)).all()
    assert method == "all" or worst_window(measuring, 4).max() == 2


def test_sensors_that_are_not_needed_stay_off():
    on, measuring = run(slow())
    assert on[10:].tolist() == measuring[10:].tolist() == [[True] * 2 + [False] * 4] * 50


def test_a_cold_sensor_is_warmed_for_a_cross_check():
    assert 1 <= run(slow(count=1), 50)[1][10:, 1:].sum() <= 3


def test_the_horizon_covers_the_slowest_wake():
    document = slow()
    del document["selection"]["horizon"]
    assert len(Selector(document).plan(0.1).schedule) == 4
    with pytest.raises(InputError, match="give at least 4"):
        parse_scenario(slow(horizon=3))
