"""The closed loop with several targets."""

import numpy as np
import pytest
from closed_loop import rms
from scenarios import cameras, hall, worst_window
from simulator import run_simulated

from sensorsel_ros import parse_scenario, simulate

METHODS = ["auto", "auto", "greedy", "nearest", "round_robin"]


def ran(document, steps, seed=0):
    return run_simulated(document, steps, seed).history


def test_planning_tracks_tags_honestly_and_better_than_turns_within_a_budget():
    document = hall("range", side=5, budget=1)
    mask = ran(document, 80).awake
    planned = simulate(parse_scenario(document), 80)
    turns = simulate(parse_scenario(document).with_selection(method="round_robin"), 80)
    assert planned.rmse < 0.75 * turns.rmse
    assert 1.2 < planned.nees < 3
    assert (worst_window(mask, 2).max(), set(mask.sum(axis=1))) == (1, {3})
    target_rmses = [metrics["rmse"] for metrics in planned.targets.values()]
    assert planned.rmse == pytest.approx(np.sqrt(np.mean(np.square(target_rmses))))


def test_a_weight_buys_accuracy_and_no_target_starves():
    document = hall(targets=2, side=6, count=1)
    document["motion"]["q"] = 1e-3
    document["targets"][0]["weight"] = 1e6
    document["targets"][1]["weight"] = 1e-6
    traces = ran(document, 100).variances.reshape(-1, 2)
    assert traces[:, 0].mean() < traces[:, 1].mean() / 10
    assert 3 <= (np.diff(traces[:, 1]) < 0).sum() <= 5


def test_tags_that_nobody_announced_are_found_while_others_are_tracked():
    document = {**hall(targets=["tag*"], side=6), "population": {"count": 6}}
    assert len(ran(document, 80).lifetimes) == 6


def test_a_tag_that_jumps_out_of_view_is_found_again():
    document = {
        **hall(targets=2, side=6),
        "faults": [{"kind": "target_jump", "from": 10, "amount": 25}],
    }
    errors = [rms(pair) for pair in ran(document, 70).errors.reshape(70, 2)]
    assert errors[11] > 5
    assert max(errors[-5:]) < 1


def test_each_tag_keeps_its_limit_and_often_nobody_wakes():
    document = hall(targets=2, count=None, max_error=1.0)
    document["targets"][0]["max_error"] = 0.5
    history = ran(document, 60)
    errors = np.sqrt(history.variances).reshape(-1, 2)
    assert ((errors <= [0.501, 1.001]).mean(axis=0) > 0.95).all()
    assert errors[:, 1].max() > 0.7
    assert (~history.awake.any(axis=1)).mean() > 0.3


def test_batteries_last_a_lifetime_with_several_targets():
    document = hall(targets=3, count=None, lifetime=30)
    document["sensors"][0]["battery"] = 10
    history = ran(document, 120)
    mask = history.awake
    assert mask.sum(axis=0).max() <= 10
    assert min(part.sum() for part in np.split(mask, 4)) >= 10
    assert np.median(history.errors) < 0.5


def test_a_dead_anchor_is_named_and_planned_around():
    document = hall("range", 3, count=4)
    used = simulate(parse_scenario(document), 30).activations
    busiest = max(used, key=used.get)
    history = ran({**document, "faults": [{"kind": "silent", "sensors": [busiest]}]}, 30)
    assert history.silent[-1] == (busiest,)
    assert sum(busiest in command.sensors for command in history.commands) < used[busiest]


def test_unlabelled_targets_are_found_and_tracked_better_than_by_turns():
    scenario = parse_scenario(hall(targets="unlabelled", side=6, count=4))
    planned, turns = (
        simulate(scenario.with_selection(method=m), 100) for m in ("auto", "round_robin")
    )
    assert planned.gospa < 0.75 * turns.gospa
    assert 1.2 < planned.nees < 3


@pytest.mark.parametrize(
    "selection", [{"max_error": 0.6}, {"objective": "logdet"}, {"count": None}]
)
def test_other_aims_find_unlabelled_targets_too(selection):
    summary = simulate(parse_scenario(cameras()).with_selection(**selection), 60)
    assert summary.gospa < 1.1  # No track at all would give 1.4.


@pytest.mark.parametrize("document", [cameras(), hall(targets=2)], ids=["unlabelled", "labelled"])
def test_every_fault_is_survived(document):
    kinds = ["nan", "huge", "outlier", "duplicate", "late", "zero_stamp", "future_stamp"]
    kinds += ["unknown_id", "unknown_frame", "zero_covariance", "silent"]
    faults = [{"kind": kind, "probability": 0.02} for kind in kinds]
    summary = simulate(parse_scenario({**document, "faults": faults}), 80)
    assert summary.rmse < 0.6
    assert {"bad_value", "unknown_id", "zero_stamp"} <= summary.drops.keys()


@pytest.mark.parametrize("dims", [1, 3])
@pytest.mark.parametrize("targets", ["unlabelled", ["tag*"]])
def test_on_a_line_and_in_space(dims, targets):
    sensors = {"grid": [3, 1], "area": [[0, 10], [0, 0]], "type": "position", "noise": 0.01}
    document = {**cameras(), "area": [[0, 10]] * dims, "sensors": [{**sensors, "max_range": 12}]}
    document.update(targets=targets, selection={"count": 1})
    document["motion"]["dims"] = dims
    assert simulate(parse_scenario(document), 40).rmse < 0.6


@pytest.mark.parametrize("seed", range(18))
def test_any_mix_of_features_keeps_the_limits(seed):
    random = np.random.default_rng(seed)

    def some(options):
        return {key: value for key, value in options.items() if random.random() < 0.4}

    targets = [2, ["cart", "tag*"], "unlabelled"][seed % 3]
    kind = random.choice(
        ["position", "range_bearing", "range", "bearing"][: 2 if seed % 3 == 2 else 4]
    )
    rules = [{"never_together": ["s1", "s2", "s5"]}]
    aims = {
        "max_error": 0.7,
        "lifetime": 5,
        "budget": 1,
        "constraints": rules,
        "objective": "logdet",
    }
    document = hall(str(kind), targets, 3, method=str(random.choice(METHODS)), **some(aims))
    sensor = {"drift": {"variance": 0.02, "time_constant": 3}, "tails": {"share": 0.1, "factor": 3}}
    sensor.update(fov=4.0, wake=0.2, detection=0.7, max_range=None)
    document["sensors"][0].update(some(sensor), battery=8)
    document.update(population={"count": 2, "stay": 4})
    mask = ran(document, 20, seed).awake
    assert 0 < mask.sum(axis=1).max() <= 3
    assert mask.sum(axis=0).max() <= 8
    assert worst_window(mask, 2).max() <= document["selection"].get("budget", 2)
    assert mask[:, [0, 1, 4]].sum(axis=1).max() <= (
        1 if "constraints" in document["selection"] else 3
    )
