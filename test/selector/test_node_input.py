"""Private: what only the node can tell the selector, such as reports and new parameters."""

import numpy as np
import pytest
from scenarios import plain, worst_window
from selector.test_energy import STEPS, longest_sleep, site

from sensorsel_ros import parse_scenario
from sensorsel_ros.loop import Loop
from sensorsel_ros.model.events import NoiseReport
from sensorsel_ros.selector.selector import Selector
from sensorsel_ros.simulation.field import SimulatedField


def awake_under(document, change):
    """Return who was awake, (steps, 4), with `change(selector, step)` called before each plan."""
    scenario = parse_scenario(document)
    loop = Loop(scenario)
    field = SimulatedField(scenario, 0, STEPS)
    while (step := field.next_step()) is not None:
        change(loop.selector, len(loop.history))
        loop.step(step, field.frame)
    return np.array([np.isin(range(4), awake) for awake in loop.history.active()])


def test_more_is_spent_where_a_reading_gains_more():
    def roughen(selector, step):  # The sensors are ten times as noisy in every other window.
        for sensor in range(4):
            selector.report(NoiseReport(sensor, np.eye(2).ravel() * (1 if step // 10 % 2 else 0.1)))

    mask = awake_under(site(60, lifetime=STEPS, horizon=1), roughen)
    easy, hard = mask.sum(axis=1).reshape(-1, 2, 10)[2:].mean(axis=(0, 2))
    assert hard > 1.5 * easy


def test_limits_and_batteries_change_while_it_runs():
    def change(selector, step):
        if step == 20:
            selector.scenario = selector.scenario.with_selection(max_error=None, lifetime=STEPS)
        for sensor in range(4) if step in (50, 80) else ():
            selector.recharge(sensor, 0.1 if step == 50 else 1.0)

    mask = awake_under(site(60, max_error=3), change)
    paces = [
        mask[span].sum(axis=1).mean()
        for span in (slice(20), slice(25, 50), slice(52, 80), slice(85, None))
    ]
    assert paces == pytest.approx([0.4, 2.3, 0.35, 4], rel=0.35)
    assert longest_sleep(mask[20:]) <= 5


def test_with_too_few_sensors_counts_give_way_evenly_and_budgets_never():
    selector = Selector(parse_scenario(plain(6, horizon=5, budget=2)))
    selector.disabled = [0, 1, 2]
    assert selector.request(1).feasible.degraded
    mask = [np.isin(range(6), selector.plan(step).active[0]) for step in range(1, 21)]
    assert worst_window(mask, 5).tolist() == [0, 0, 0, 2, 2, 2]
    assert np.sum(mask, axis=1).min() == 1
    selector.disabled = []
    assert [len(selector.plan(step).active[0]) for step in range(21, 31)][-5:] == [2] * 5


def test_a_demand_on_a_disabled_sensor_gives_way_but_a_ban_does_not():
    selector = Selector(
        parse_scenario(plain(constraints=[{"always_on": "p3"}, {"never_together": ["p0", "p1"]}]))
    )
    selector.disabled = [3]
    assert selector.plan(1).active[0] == (0, 2)
