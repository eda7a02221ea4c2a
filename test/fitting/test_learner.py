"""Online learning corrects a rough scenario, and leaves a right one alone."""

import re

import numpy as np
import pytest
from scenarios import plain
from sites import PLACES, measured, run, site, tour

from sensorsel_ros import parse_scenario, simulate

PATH = tour(240)
OFF = {"fusion": {"learn": False}}
SPREAD = np.array([1.0, -1.2, 0.3, 0.8, -0.6, 1.4, -0.9, 0.1])


def tracked(document, values, path=PATH):
    loop, _ = run(document, {"": values}, {"": path})
    return loop


def amount_after(words, learnt):
    """Return the number after the words that begin a learnt phrase, or 0 if none has them."""
    matches = [re.match(rf"{words} (\S+)", phrase) for phrase in learnt]
    return sum(float(match[1]) for match in matches if match)


@pytest.mark.parametrize(
    ("kind", "errors", "share"),
    [
        ("range", {"scale": 1.07}, 0.35),
        ("range", {"bias": 0.5}, 0.35),
        ("range", {"bias": 0.25 * SPREAD}, 0.7),
        ("bearing", {"bias": 0.08 * SPREAD}, 0.6),
        ("rssi", {"bias": 10.0}, 0.7),
    ],
    ids=["scale", "offset", "biases", "yaws", "loud tag"],
)
def test_wrong_parameters_are_learnt_and_no_sensor_is_blamed(kind, errors, share):
    values = measured(PATH, kind, **errors)
    before = tracked(site(kind, **OFF), values).history
    after = tracked(site(kind), values).history
    assert after.rmse < share * before.rmse
    assert after.nees.mean() < 4
    assert not after.faults


@pytest.mark.parametrize("kind", ["range", "bearing", "rssi"])
def test_right_parameters_give_the_very_same_track(kind):
    values = measured(PATH[:100], kind)
    off, on = (tracked(site(kind, **keys), values, PATH[:100]) for keys in (OFF, {}))
    np.testing.assert_array_equal(on.history.positions, off.history.positions)


def test_persistent_excess_ranges_are_not_taken_for_biases():
    document = site()
    for sensor in document["sensors"]:
        sensor["drift"] = {"variance": 0.01, "time_constant": 5}
        sensor["blocked"] = {"excess": 0.05, "slow": 0.8}
    values = measured(PATH[:60], bias=1.0 * (SPREAD > 0))
    assert not tracked(document, values, PATH[:60]).tracker.learnt


def test_a_linear_scenario_has_nothing_to_learn():
    truth = plain()
    assert simulate(parse_scenario(truth), 40) == simulate(parse_scenario({**truth, **OFF}), 40)


def test_a_target_at_rest_does_not_make_local_errors_look_like_biases():
    still = tour(300, reach=0)
    values = measured(still, bias=0.04 * SPREAD)
    assert not tracked(site(), values, still).tracker.learnt


@pytest.mark.parametrize(("kind", "offset"), [("range", 0.5), ("rssi", -12.0)])
def test_one_tags_offset_is_its_own(kind, offset):
    paths = {"one": PATH[:120], "two": tour(120, 2.0)}
    values = {"one": measured(paths["one"], kind), "two": measured(paths["two"], kind, bias=offset)}
    loop, flagged = run(site(kind, targets=["one", "two"]), values, paths)
    learnt = loop.tracker.learnt
    learnt_offset = amount_after("two's [a-z ]+ share a bias of", learnt)
    assert learnt_offset == pytest.approx(offset, rel=0.2)
    assert not flagged
    assert not [phrase for phrase in learnt if re.search(r"\bone\b|has a bias", phrase)]


def test_a_tags_given_offset_and_height_are_used():
    low = PLACES + np.array([0, 0, 0.9])  # as if the tag were that much lower
    paths = {"one": PATH[:60]}
    tag = {"id": "one", "offset": {"range": 2}, "height": 0.1}
    values = {"one": measured(paths["one"], places=low, bias=2.0)}
    loop, flagged = run(site(targets=[tag], **OFF), values, paths)
    assert loop.history.rmse < 0.15
    assert not flagged


def test_a_sensor_that_jumps_by_metres_is_named_and_not_learnt():
    values = measured(PATH)
    values[100:, 1] += 3.0
    loop = tracked(site(sensors=5, selection={"count": 5}), values)
    assert list(loop.history.faults) == ["a1"]
    assert not loop.tracker.learnt
    assert loop.history.rmse < 0.15


@pytest.mark.parametrize("jump", [0.8, 3.0])
@pytest.mark.parametrize("start", [0, 10, 60])
@pytest.mark.long
def test_a_bias_that_comes_and_goes_leaves_nothing_behind(jump, start):
    values = measured(PATH)
    values[start : start + 60, 1] += jump
    loop = tracked(site(sensors=6, selection={"count": 6}), values)
    assert not loop.history.estimates[-1].faults
    assert abs(amount_after("a1's range has a bias of", loop.tracker.learnt)) < 0.15
    assert np.sqrt(np.mean(loop.history.errors[-40:] ** 2)) < 0.12


def test_an_error_that_the_filter_understates_reaches_the_covariance_and_max_error():
    """Each anchor has a slow error of 0.25 m, of which the scenario says nothing."""
    times = 0.25 * np.arange(len(PATH))
    root = np.linalg.cholesky(0.25**2 * np.exp(-np.abs(times[:, None] - times) / 5))
    values = measured(PATH) + root @ np.random.default_rng(1).normal(size=(len(PATH), 8))
    selection = {"max_error": 0.3, "horizon": 1}
    unaware, aware = (
        tracked(site(selection=selection, **keys), values).history for keys in (OFF, {})
    )
    late = slice(len(PATH) // 2, None)
    assert unaware.nees[late].mean() > 6
    assert aware.nees[late].mean() < 4
    assert aware.awake[late].sum() > 1.5 * unaware.awake[late].sum()


def test_with_unknown_biases_the_plan_is_no_worse_than_taking_turns():
    """A plan that kept to the best two anchors would never see that they disagree with the rest."""
    errors = {"auto": [], "round_robin": []}
    for seed in range(3):
        biases = np.random.default_rng(seed).normal(0, 0.25, len(PLACES))
        values = measured(PATH[:160], bias=biases, seed=seed)
        for method, rmses in errors.items():
            document = site(selection={"count": 2, "horizon": 2, "method": method})
            rmses.append(tracked(document, values, PATH[:160]).history.rmse)
    assert np.mean(errors["auto"]) < 1.1 * np.mean(errors["round_robin"])
