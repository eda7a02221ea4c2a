"""The running filter mends a rough scenario, and leaves a right one alone."""

import numpy as np
import pytest
from scenarios import plain
from sites import PLACES, measured, run, site, tour

from sensorsel_ros import parse_scenario, simulate
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.learning import knowledge
from sensorsel_ros.learning.evidence import Evidence
from sensorsel_ros.model.corrections import Figure, corrected
from sensorsel_ros.selector.selector import Selector
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate

PATH = tour(240)
OFF = {"fusion": {"learn": False}}
SPREAD = np.array([1.0, -1.2, 0.3, 0.8, -0.6, 1.4, -0.9, 0.1])


def tracked(document, values, path=PATH):
    loop, blamed = run(document, {"": values}, {"": path})
    return loop.history.summary({}), blamed, loop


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
def test_wrong_figures_are_learnt_and_no_sensor_is_blamed(kind, errors, share):
    values = measured(PATH, kind, **errors)
    before, (after, blamed, _) = tracked(site(kind, **OFF), values)[0], tracked(site(kind), values)
    assert after.rmse < share * before.rmse
    assert after.nees < 4
    assert not blamed


@pytest.mark.parametrize("kind", ["range", "bearing", "rssi"])
def test_right_figures_give_the_very_same_track(kind):
    values = measured(PATH[:100], kind)
    off, on = (tracked(site(kind, **keys), values, PATH[:100])[2] for keys in (OFF, {}))
    np.testing.assert_array_equal(on.history.positions, off.history.positions)


def test_lasting_detours_are_not_taken_for_biases():
    document = site()
    for sensor in document["sensors"]:
        sensor["drift"] = {"variance": 0.01, "time_constant": 5}
        sensor["blocked"] = {"excess": 0.05, "slow": 0.8}
    values = measured(PATH[:60], bias=1.0 * (SPREAD > 0))
    assert not tracked(document, values, PATH[:60])[2].tracker.learnt


def test_a_linear_scenario_has_nothing_to_learn():
    truth = plain()
    assert simulate(parse_scenario(truth), 40) == simulate(parse_scenario({**truth, **OFF}), 40)


def test_the_selector_plans_with_what_was_learnt():
    """A steep path loss makes a radio worth more than a blunt range."""
    document = site("rssi", 2, selection={"count": 1, "horizon": 1})
    document["sensors"][1] = {"id": "r", "type": "range", "position": [16, 0], "noise": 1}
    scenario, chosen = parse_scenario(document), []
    own = TargetEstimate(Track(10**9, np.array([8.0, 0, 6, 0]), np.eye(4)))
    for learnt in ({}, {Figure("scale", "rssi"): 5.0}):
        selector = Selector(scenario)
        selector.observe(Estimate.of_single(own, learnt))
        chosen.append(selector.plan(5).active[0])
    assert chosen == [(1,), (0,)]


def test_a_target_at_rest_teaches_no_error_of_its_place_for_good():
    still = tour(300, reach=0)
    values = measured(still, bias=0.04 * SPREAD)
    assert not tracked(site(), values, still)[2].tracker.learnt


@pytest.mark.parametrize(("kind", "offset"), [("range", 0.5), ("rssi", -12.0)])
def test_one_tags_offset_is_its_own(kind, offset):
    paths = {"one": PATH[:120], "two": tour(120, 2.0)}
    values = {"one": measured(paths["one"], kind), "two": measured(paths["two"], kind, bias=offset)}
    loop, blamed = run(site(kind, targets=["one", "two"]), values, paths)
    learnt = loop.tracker.learnt
    assert learnt[Figure("offset", kind, target="two")] == pytest.approx(offset, rel=0.2)
    assert not blamed
    assert not [key for key in learnt if key.target == "one" or key.kind == "bias"]


def test_a_tags_given_offset_and_height_are_used():
    low = PLACES + np.array([0, 0, 0.9])  # as if the tag were that much lower
    paths, own = {"one": PATH[:60]}, {"id": "one", "offset": {"range": 2}, "height": 0.1}
    values = {"one": measured(paths["one"], places=low, bias=2.0)}
    loop, blamed = run(site(targets=[own], **OFF), values, paths)
    assert loop.history.summary({}).rmse < 0.15
    assert not blamed


def test_a_sensor_that_leaps_by_metres_is_named_and_not_learnt():
    values = measured(PATH)
    values[100:, 1] += 3.0
    summary, blamed, loop = tracked(site(sensors=5, selection={"count": 5}), values)
    assert (blamed, loop.tracker.learnt) == ({1}, {})
    assert summary.rmse < 0.15


@pytest.mark.parametrize("leap", [0.8, 3.0])
@pytest.mark.parametrize("start", [0, 10, 60])
@pytest.mark.long
def test_a_bias_that_comes_and_goes_leaves_nothing_behind(leap, start):
    values = measured(PATH)
    values[start : start + 60, 1] += leap
    loop = tracked(site(sensors=6, selection={"count": 6}), values)[2]
    assert not loop.tracker.last_steps[""].biased
    assert abs(loop.tracker.learnt.get(Figure("bias", "range", 1), 0)) < 0.15
    assert np.sqrt(np.mean(loop.history.errors()[0][-40:] ** 2)) < 0.12


def test_allowing_for_figures_is_gaussian_conditioning():
    random, figures = np.random.default_rng(0), [Figure("bias", "range", n) for n in range(4)]
    design, seen, variances = random.normal(size=(9, 4)), random.normal(size=9), [0.5, 0, 2, 1]
    evidence, prior = Evidence(figures, design.T @ design, design.T @ seen), np.diag(variances)
    spread = np.eye(9) + design @ prior @ design.T
    gain = prior @ design.T @ np.linalg.inv(spread)
    mean, covariance = evidence.posterior(np.array(variances))
    np.testing.assert_allclose(mean, gain @ seen, atol=1e-12)
    np.testing.assert_allclose(covariance, prior - gain @ design @ prior, atol=1e-12)
    odds = seen @ seen - seen @ np.linalg.solve(spread, seen) - np.linalg.slogdet(spread)[1]
    assert evidence.allowing(np.array(variances))[1] == pytest.approx(odds / 2)


def test_names_that_keep_changing_fill_a_bounded_memory(monkeypatch):
    monkeypatch.setattr(knowledge, "MOST_OPEN", 6)
    monkeypatch.setattr(knowledge, "MOST_TARGET_FIGURES", 10)
    network, known = parse_scenario(site()).network, knowledge.Knowledge()
    for number in range(40):
        own = [Figure("offset", "range", target=f"tag{number}")]
        known = known.after(network, Evidence(own, np.array([[1e4]]), np.array([5e3])))
    found = known.corrections(network)
    assert {key.target for key in found} == {f"tag{number}" for number in range(24, 40)}
    assert [value for value, _ in found.values()] == pytest.approx([0.5] * 16, abs=0.01)


def test_a_height_shifts_no_other_kind_of_value():
    document = site(sensors=3)
    document["sensors"].append({"id": "m", "type": "linear", "H": [[1, 0, 0, 0]], "noise": 1})
    network = corrected(parse_scenario(document).network, {Figure("height"): 1.5})
    values = network.expect(np.array([[3.0, 0, 4, 0]]), np.array([0, 3]))[0]
    assert values[:, 0] == pytest.approx([5, 3])
