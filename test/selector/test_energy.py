"""`max_error` and `lifetime` in the closed loop."""

from itertools import groupby

import numpy as np
import pytest
from scenarios import plain, with_faults, worst_window
from simulator import run_simulated
from tables import record

from sensorsel_ros import InputError, parse_scenario

STEPS = 120


def site(battery=None, **selection):
    document = plain(4, dt=1.0, **{"count": None, **selection})
    for sensor in document["sensors"]:
        sensor["battery"] = battery
    return document


def run(document, steps=STEPS):
    """Return who was awake, (steps, L), the expected errors, and the tracks."""
    history = run_simulated(document, steps).history
    return history.awake, np.sqrt(history.variances), history.tracks


def longest_sleep(mask):
    return max((len(list(run)) for awake, run in groupby(mask.any(axis=1)) if not awake), default=0)


@pytest.mark.parametrize("method", ["auto", "round_robin"])
def test_the_limit_holds_with_most_steps_asleep_and_the_track_is_not_called_lost(method):
    mask, errors, tracks = run(site(max_error=12, method=method))
    assert errors.max() <= 12
    assert longest_sleep(mask) >= 5
    assert not any(track.lost for track in tracks)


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
    history = run_simulated(site(max_error=0.01, count=2), 9).history
    assert history.awake.sum() == 18
    assert [command.expected_error > 0.01 for command in history.commands] == [True] * 9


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


def test_an_outage_does_not_drain_the_batteries():
    mask = run(with_faults(site(30, lifetime=STEPS), {"kind": "silent", "from": 10, "to": 70}))[0]
    assert mask[80:].sum() >= 20
    assert longest_sleep(mask[80:]) <= 2


def test_a_lifetime_needs_a_battery():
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
