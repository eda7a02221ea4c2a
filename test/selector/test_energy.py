"""`max_error` and `lifetime` in the closed loop."""

from itertools import groupby

import numpy as np
import pytest
from scenarios import plain, with_faults, worst_window
from tables import record

from sensorsel_ros import InputError, parse_scenario
from sensorsel_ros.loop import Loop
from sensorsel_ros.model.events import NoiseReport
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.selector.selector import Selector
from sensorsel_ros.simulation.field import SimulatedField

STEPS = 120


def site(battery=None, **selection):
    document = plain(4, dt=1.0, **{"count": None, **selection})
    for sensor in document["sensors"]:
        sensor["battery"] = battery
    return document


def run(document, steps=STEPS, each=None):
    """Return who was awake, (steps, L), the expected errors, and the estimates."""
    scenario = parse_scenario(document)
    loop, field, estimates = Loop(scenario), SimulatedField(scenario, 0, steps), []
    while (step := field.next_step()) is not None:
        if each:
            each(loop.selector, len(estimates))
        estimates.append(loop.step(step, field.frame).targets[""])
    mask = np.array([np.isin(range(4), awake) for awake in loop.history.active()])
    return mask, np.sqrt(np.einsum("tii->t", loop.history.covariances)), estimates


def longest_sleep(mask):
    return max((len(list(run)) for awake, run in groupby(mask.any(axis=1)) if not awake), default=0)


@pytest.mark.parametrize("method", ["auto", "round_robin"])
def test_the_limit_holds_with_most_steps_asleep_and_the_track_is_not_called_lost(method):
    mask, errors, estimates = run(site(max_error=12, method=method))
    assert errors.max() <= 12
    assert longest_sleep(mask) >= 5
    assert not any(estimate.lost for estimate in estimates)


def test_it_keeps_budgets_constraints_and_the_count_and_prefers_what_is_cheap():
    rules = [{"always_on": ["p3"]}, {"never_together": ["p0", "p1"]}]
    document = site(max_error=0.5, count=3, budget=2, constraints=rules)
    document["sensors"][3]["budget"] = 3
    mask, errors, _ = run(document, 40)
    assert mask[:, 3].all()
    assert not (mask[:, 0] & mask[:, 1]).any()
    assert (worst_window(mask[:, :3], 3).max(), errors[5:].max() <= 0.5) == (2, True)
    dear = site(max_error=1.0)
    dear["sensors"][0]["cost"] = 10
    assert run(site(max_error=1.0), 40)[0][:, 0].sum() > 30 > 5 > run(dear, 40)[0][:, 0].sum()


def test_a_limit_out_of_reach_is_reported():
    scenario = parse_scenario(site(max_error=0.01, count=2))
    loop = Loop(scenario)
    assert sum(loop.run(SimulatedField(scenario, 0, 9)).activations.values()) == 18
    assert loop.unreached == 9


@pytest.mark.parametrize("battery", [30, 60, 75])
def test_a_lifetime_is_served_to_its_end_at_least_as_well_as_by_the_count_that_lasts(battery):
    mask, errors, _ = run(site(battery, lifetime=STEPS))
    fixed = run(site(battery, count=4 * battery // STEPS))[1]
    assert longest_sleep(mask) <= 1
    assert (mask.sum(axis=0) <= battery).all()
    assert (errors**2).mean() < (fixed**2).mean()


@pytest.mark.parametrize(
    "extra",
    [{}, {"method": "round_robin"}, {"method": "lp"}, {"max_error": 0.3}, {"objective": "final"}],
)
def test_a_third_of_a_sensor_a_step_lasts_with_no_blind_stretch(extra):
    mask = run(site(10, lifetime=STEPS, **extra))[0]
    assert longest_sleep(mask) <= 6
    assert mask.sum() >= 38


def test_a_loose_limit_leaves_the_batteries_that_a_lifetime_would_spend():
    mask, errors, _ = run(site(60, lifetime=STEPS, max_error=3))
    assert errors.max() <= 3
    assert mask.sum() < STEPS / 2


def test_more_is_spent_where_a_reading_gains_more():
    def roughen(selector, step):  # The sensors are ten times as noisy in every other stretch.
        for sensor in range(4):
            selector.report(NoiseReport(sensor, np.eye(2).ravel() * (1 if step // 10 % 2 else 0.1)))

    mask = run(site(60, lifetime=STEPS, horizon=1), each=roughen)[0]
    easy, hard = mask.sum(axis=1).reshape(-1, 2, 10)[2:].mean(axis=(0, 2))
    assert hard > 1.5 * easy


def test_an_outage_does_not_drain_the_batteries():
    mask = run(with_faults(site(30, lifetime=STEPS), {"kind": "silent", "from": 10, "to": 70}))[0]
    assert mask[80:].sum() >= 20
    assert longest_sleep(mask[80:]) <= 2


def test_limits_and_batteries_change_while_it_runs():
    def change(selector, step):
        if step == 20:
            selector.scenario = selector.scenario.with_selection(max_error=None, lifetime=STEPS)
        for sensor in range(4) if step in (50, 80) else ():
            selector.recharge(sensor, 0.1 if step == 50 else 1.0)

    mask = run(site(60, max_error=3), each=change)[0]
    paces = [
        mask[span].sum(axis=1).mean()
        for span in (slice(20), slice(25, 50), slice(52, 80), slice(85, None))
    ]
    assert paces == pytest.approx([0.4, 2.3, 0.35, 4], rel=0.35)
    assert longest_sleep(mask[20:]) <= 5


def test_the_time_served_survives_a_restart_with_another_step(tmp_path):
    selector = Selector(parse_scenario(site(60, lifetime=STEPS)))
    for step in range(1, 42):
        selector.plan(step)
    selector.ledger.save(tmp_path / "energy.json")
    assert Ledger.load(tmp_path / "energy.json", parse_scenario(plain(4, dt=0.1))).served == 40
    with pytest.raises(InputError, match="no sensor has one"):
        parse_scenario(site(lifetime=5))


@pytest.mark.long
def test_analyze_sets_limits_beside_counts(cli, write, tmp_path):
    document = site(1000)
    readings, truth = record(document, tmp_path, 60)
    source = (readings, "--truth", truth, "--scenario", write(document), "--count", "1,2")
    result = cli.json("analyze", *source, "--max-error", "0.01,4", "--report", tmp_path / "r.html")
    runs = {(run["method"], run["count"], run["max_error"]): run for run in result["runs"]}
    loose, fixed = runs["auto", 2, 4], runs["auto", 1, None]
    assert (fixed["battery_life"], runs["all", None, None]["battery_life"]) == (4000, 1000)
    assert loose["battery_life"] == pytest.approx(4000 * 60 / loose["energy"])
    assert runs["auto", 2, 0.01]["limit_kept"] < 0.1 < 0.6 < loose["limit_kept"]
    assert (
        f"{1 - loose['energy'] / 60:.0%} less energy than 1 a step" in result["verdict"]["text"][2]
    )
    assert "within 0.01 m was out of reach in 100% of the steps" in " ".join(result["notes"])
