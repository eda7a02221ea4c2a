"""A wide field of radios: detection probability that falls with distance, and the noise floor."""

import numpy as np
import pytest
from closed_loop import Loop, rms
from scipy.stats import chi2
from shortcuts import shorten_checks
from sites import write_log

from sensorsel_ros import evaluate, make_problem, parse_scenario, select, simulate

PLACES = 100.0 * np.indices((7, 7)).reshape(2, -1).T
FALLOFF = {"distance": 120, "power": 4}


def field(sensor_keys=None, **keys):
    radio = {"type": "rssi", "reference": -30, "exponent": 3, "noise": 36, "detection": 0.8}
    radio |= {"falloff": FALLOFF, **(sensor_keys or {})}
    return {
        "motion": {"model": "damped_velocity", "dt": 0.25, "q": 100, "time_constant": 2},
        "area": [[-50, 650], [-50, 650]],
        "sensors": [
            {"id": f"a{n}", "position": [*p, 5], **radio} for n, p in enumerate(PLACES.tolist())
        ],
        "selection": {"count": 5},
        **keys,
    }


def heard(path, seed=0, reach=120, floor=-np.inf):
    """Each radio's value in each step, or NaN."""
    random = np.random.default_rng(seed)
    distances = np.hypot(np.linalg.norm(path[:, None] - PLACES, axis=2), 5)
    signals = -30 - 30 * np.log10(distances) + random.normal(0, 6, distances.shape)
    values = 10 * np.log10(10 ** (signals / 10) + 10 ** (floor / 10))
    return np.where(
        random.random(values.shape) < 0.8 / (1 + (distances / reach) ** 4), values, np.nan
    )


def readings_of(row, target=""):
    return [(f"a{n}", value, target) for n, value in enumerate(row) if value < 0]


def run_radios(document, values, path):
    loop = Loop(document)
    for step, (row, position) in enumerate(zip(values, path, strict=True), 1000):
        loop.step(0.25 * step, readings_of(row), {"": position})
    return loop


def errors_of(document, values, path):
    return run_radios(document, values, path).history.errors


@pytest.mark.parametrize("corner", [[20, 30], [580, 310]])
def test_a_cold_start_finds_the_target_and_no_sweep_is_needed(corner):
    path = np.tile(corner, (30, 1)).astype(float)
    errors = errors_of(field(), heard(path), path)
    assert np.sqrt(np.mean(errors[15:] ** 2)) < 45


def with_dead_receivers(dead):
    path = np.tile([330.0, 310], (60, 1))
    values = heard(path)
    values[:, dead] = np.nan
    return run_radios(field(selection={"method": "all"}), values, path)


def test_dead_receivers_do_not_push_the_track_away():
    loop = with_dead_receivers([24, 31])
    assert rms(loop.history.errors[30:]) < 30
    assert loop.selector.silent == ("a24", "a31")


def test_a_sleeping_tag_is_not_taken_to_have_gone_and_is_found_again():
    path = np.tile([330.0, 310], (60, 1))
    values = heard(path)
    values[25:45] = np.nan
    errors = errors_of(field(), values, path)
    assert errors[25:45].max() < errors[24] + 45
    assert errors[50:].mean() < 40


def test_a_target_that_was_driven_away_is_found_again():
    path = np.repeat([[60.0, 80], [540, 500]], 30, axis=0)
    assert errors_of(field(), heard(path), path)[50:].mean() < 45


def test_a_tag_that_is_never_heard_may_be_anywhere():
    """A tag that is off is as likely at one place as another, so its ellipse covers the site."""
    loop = run_radios(field(), np.full((70, len(PLACES)), np.nan), np.zeros((70, 2)))
    (track,) = loop.history.estimates[-1].tracks.values()
    assert track.covariance.trace() > 0.4 * 2 * 700**2 / 12
    offsets = np.random.default_rng(0).uniform(-50, 650, (5000, 2)) - track.position
    nees = np.sum(offsets @ np.linalg.inv(track.covariance) * offsets, axis=1)
    assert np.mean(nees < chi2.ppf(0.99, 2)) > 0.95


def two_tags(steps):
    """Return the loop on two tags at rest. `b` is in a corner, and silent for 20 steps."""
    positions = {"a": np.array([330.0, 310]), "b": np.array([20.0, 590])}
    values = {
        name: heard(np.tile(positions[name], (60, 1)), seed) for seed, name in enumerate(positions)
    }
    values["b"][:20] = np.nan
    loop = Loop(field(targets=["a", "b"]))
    for row in range(steps):
        readings = readings_of(values["a"][row], "a") + readings_of(values["b"][row], "b")
        loop.step(0.25 * (1000 + row), readings, positions)
    return loop


def test_one_of_two_tags_is_found_by_the_plan_alone_once_it_is_switched_on():
    history = two_tags(steps=60).history
    assert history.estimates[19].tracks["b"].lost
    assert list(history.estimates[-1].tracks) == ["a", "b"]
    assert history.errors[-2:].max() < 60


def test_a_weak_tag_is_tracked_though_few_hear_it():
    path = np.tile([330.0, 310], (40, 1))
    errors = errors_of(field(selection={"method": "all"}), heard(path, reach=60), path)
    assert errors[20:].mean() < 30


def test_the_plan_spreads_over_a_wide_belief_and_closes_in_on_a_narrow_one():
    def spread(variance):
        prior = {"mean": [300, 0, 300, 0], "covariance": [variance, 1, variance, 1]}
        (awake,) = select(make_problem(parse_scenario(field(prior=prior)))).schedule
        return np.linalg.norm(PLACES[[int(name[1:]) for name in awake]] - 300, axis=1).mean()

    assert spread(400) < 110 < 180 < spread(200**2)


@pytest.mark.parametrize("drift", [None, {"variance": 0.01, "time_constant": 5}])
@pytest.mark.parametrize(
    "shape", [{"blocked": {"excess": 1, "power": 0}}, {"tails": {"share": 0.1, "factor": 30}}]
)
def test_a_falloff_far_beyond_the_site_leaves_a_range_its_worth(shape, drift):
    def value(falloff):
        sensor = {"type": "range", "position": [0, 0], "noise": 0.01, "drift": drift}
        sensor |= {"id": "a", **shape, "falloff": falloff}
        prior = {"mean": [50, 0, 0, 0], "covariance": [1, 1e-6, 1e-6, 1e-6]}
        document = {"motion": {"dt": 1, "q": 0}, "prior": prior, "sensors": [sensor]}
        return evaluate(make_problem(parse_scenario(document)), [["a"]])

    assert value({"distance": 1e6, "power": 4}) == pytest.approx(value(None), rel=0.02)


def test_planning_beats_taking_turns_in_the_simulator():
    """One run's ratio turns on where the target starts, so three are pooled."""
    scenario = parse_scenario(field())
    planned, turns = (
        [simulate(scenario.with_selection(method=method), 80, seed) for seed in range(3)]
        for method in ("auto", "round_robin")
    )
    assert rms([run.rmse for run in planned]) < 0.75 * rms([run.rmse for run in turns])
    assert max(run.nees for run in planned) < 4


@pytest.fixture
def calibrated(cli, write, tmp_path, monkeypatch):
    def calibrated(sensor_keys, **keys):
        shorten_checks(monkeypatch, 1)
        path = 300 + np.array([300, 200]) * np.sin(np.arange(400)[:, None] * [0.05, 0.083])
        log, truth = write_log(tmp_path, {"": heard(path, **keys).round()}, {"": path})
        scenario = write(field({"falloff": None, **sensor_keys}))
        arguments = log, "--truth", truth, "--scenario", scenario, "--out", tmp_path / "a.yaml"
        return cli.json("calibrate", *arguments)["scenario"]["sensors"]

    return calibrated


def test_calibrate_fits_the_falloff_and_drops_a_range_that_readings_pass(calibrated):
    sensors = calibrated({"max_range": 150, "detection": 0.3})
    assert sensors[24]["falloff"] == pytest.approx(FALLOFF, rel=0.1)
    assert np.median([sensor["detection"] for sensor in sensors]) == pytest.approx(0.8, abs=0.1)
    assert not {"max_range", "floor"} & sensors[24].keys()


@pytest.mark.long
def test_calibrate_fits_a_floor_and_the_exponent_above_it(calibrated):
    sensors = calibrated({"exponent": 2}, reach=1e5, floor=-95)
    assert [sensor["floor"] for sensor in sensors] == pytest.approx([-95] * 49, abs=1.5)
    assert sensors[0]["exponent"] == pytest.approx(3, abs=0.25)
    assert "falloff" not in sensors[0]


def test_whole_decibels_at_the_floor_are_not_dropped_as_repeats():
    path = 300 + 200 * np.sin(np.arange(120)[:, None] * [0.02, 0.03])
    document = field({"falloff": None, "floor": -95}, selection={"method": "all"})
    document["sensors"] = document["sensors"][:16]
    loop = run_radios(document, heard(path, reach=1e5, floor=-95).round(), path)
    assert not loop.tracker.drops.keys() - {"outlier"}
