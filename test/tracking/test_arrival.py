"""Times of arrival. The readings here are made with exact decimals, and no code of the package."""

from decimal import Decimal
from itertools import combinations

import numpy as np
import pytest
import yaml
from scipy.optimize import least_squares
from shortcuts import shorten_checks
from sites import DT, HEIGHT, PLACES, site, tour

from sensorsel_ros import (
    InputError,
    Recording,
    Tracker,
    load_scenario,
    make_problem,
    parse_scenario,
    select,
    simulate,
    smooth,
)

LIGHT = 299_792_458  # m/s
EPOCH = 1_700_000_000  # seconds, a Unix time


def array(speed=LIGHT, sensor_keys=None, **keys):
    document = site(**{"selection": {"count": 4}, **keys})
    for sensor in document["sensors"]:
        sensor |= {"type": "arrival", "speed": speed, **(sensor_keys or {})}
    return document


def metres(path, seed=0, bias=0.0):
    points = np.column_stack([path, np.full(len(path), HEIGHT)])
    distances = np.linalg.norm(points[:, None] - PLACES, axis=2)
    return distances + bias + np.random.default_rng(seed).normal(0, 0.1, distances.shape)


def log(folder, paths, speed=LIGHT, form="clock", bias=0.0, column="value"):
    """Each blink leaves just before a step's edge, and its stamps fall on both sides of it."""
    rows = [f"time,sensor,{column},target"]
    truth = ["time,x,y,target"]
    for seed, (name, path) in enumerate(paths.items()):
        for row, distances in enumerate(metres(path, seed, bias)):
            emitted = EPOCH + Decimal(row * DT + DT / 8 - 0.004)
            truth.append(f"{emitted:.6f},{path[row, 0]},{path[row, 1]},{name}")
            for sensor, flight in enumerate(Decimal(distance / speed) for distance in distances):
                values = {
                    "clock": emitted + flight,
                    "difference": flight - Decimal(distances[0] / speed),
                }
                stamp = emitted + flight + Decimal(sensor) / 1000
                rows.append(f"{stamp:.6f},a{sensor},{values[form]:.13f},{name}")
    (folder / "truth.csv").write_text("\n".join(truth), encoding="utf-8")
    (folder / "log.csv").write_text("\n".join(rows), encoding="utf-8")
    return folder / "log.csv", "--truth", folder / "truth.csv"


def test_one_emission_gives_what_least_squares_with_a_free_offset_does():
    (pseudoranges,) = metres(np.array([[5.0, 8]]))
    prior = {"mean": [5.2, 0, 7.9, 0], "covariance": [0.1, 1e-9] * 2}
    motion = {"dt": DT, "q": 0, "height": HEIGHT}
    tracker = Tracker(array(prior=prior, motion=motion))
    for sensor, value in enumerate(pseudoranges):
        tracker.add(DT, f"a{sensor}", 0.123 + value / LIGHT)
    track = tracker.step(DT).tracks[""]

    def residuals(guess):
        ranges = np.linalg.norm(PLACES - [*guess[:2], HEIGHT], axis=1) + guess[2]
        return [*(ranges - pseudoranges) / 0.1, *(guess[:2] - [5.2, 7.9]) / 0.1**0.5]

    fit = least_squares(residuals, [5, 8, 0])
    assert track.position == pytest.approx(fit.x[:2], abs=0.005)
    assert track.covariance == pytest.approx(np.linalg.inv(fit.jac.T @ fit.jac)[:2, :2], abs=1e-4)


@pytest.mark.parametrize("form", ["clock", "difference"])
@pytest.mark.parametrize("speed", [LIGHT, 343])
def test_a_table_is_tracked_across_step_edges_with_every_digit(cli, write, tmp_path, speed, form):
    arguments = log(tmp_path, {"": tour(40)}, speed, form)
    result = cli.json(
        "smooth", *arguments, "--scenario", write(array(speed)), "--out", tmp_path / "a.csv"
    )
    assert result["rmse"] < 0.09
    analysis = cli.json("analyze", *arguments, "--scenario", write(array(speed)), "--method", "all")
    (run,) = analysis["runs"]
    assert {drop["cause"] for drop in run["dropped"]} <= {"outlier"}


def test_differences_need_no_row_of_their_reference_which_then_stays_awake(cli, write, tmp_path):
    path, *truth = log(tmp_path, {"": tour(40)}, form="difference")
    path.write_text("\n".join(row for row in path.read_text().split("\n") if ",a0," not in row))
    document = array(sensor_keys={"relative_to": "a0"}, selection={"count": 3})
    analysis = cli.json("analyze", path, *truth, "--scenario", write(document), "--method", "auto")
    run = analysis["runs"][0]
    assert run["rmse"] < 0.3
    assert run["activations"]["a0"] == run["steps"]
    assert simulate(parse_scenario(document), steps=30).activations["a0"] == 30


def test_tags_that_blink_at_once_are_kept_apart(cli, write, tmp_path):
    arguments = log(tmp_path, {"one": tour(30), "two": tour(30, 2.0)})
    scenario = write(array(targets=["one", "two"]))
    analysis = cli.json("analyze", *arguments, "--scenario", scenario, "--method", "all")
    assert analysis["runs"][0]["rmse"] < 0.12


def test_a_float_that_has_lost_the_nanoseconds_is_refused_and_a_lone_reading_tells_nothing(caplog):
    tracker = Tracker(array())
    tracker.add(DT, "a0", EPOCH + 0.5)
    tracker.add(DT, "a1", 0.5)
    track = tracker.step(DT).tracks[""]
    unheard = Tracker(array()).step(DT).tracks[""]
    assert "holds only to 71 m" in caplog.messages[0]
    assert tracker.drops["alone"] == 1
    np.testing.assert_array_equal(track.position, unheard.position)
    np.testing.assert_array_equal(track.covariance, unheard.covariance)


def test_the_planner_finds_the_best_set_though_one_sensor_is_worth_nothing():
    prior = {"mean": [3, 0, 4, 0], "covariance": [0.01, 1e-9, 0.02, 1e-9]}
    motion = {"dt": DT, "q": 0, "height": HEIGHT}
    plan = select(
        make_problem(parse_scenario(array(prior=prior, motion=motion, selection={"count": 3})))
    )
    apart = [3, 4, HEIGHT] - PLACES
    slopes = (apart / np.linalg.norm(apart, axis=1)[:, None])[:, :2]

    def error(chosen):
        rows = slopes[list(chosen)] - slopes[list(chosen)].mean(axis=0)
        return np.trace(np.linalg.inv(np.diag([100, 50]) + rows.T @ rows / 0.01))

    best = min(map(error, combinations(range(8), 3)))
    assert error([int(name[1]) for name in plan.schedule[0]]) == pytest.approx(best, rel=0.01)


def test_two_arrivals_put_a_vague_belief_on_their_hyperbola():
    """The belief is split then, and takes its values one at a time."""
    truth = np.array([[11.0, 4.0]])
    distances = metres(truth)[0]
    tracker = Tracker(array())
    for sensor in (0, 2):
        tracker.add(1.0, f"a{sensor}", distances[sensor] / LIGHT)
    track = tracker.step(1.0).tracks[""]

    grid = np.stack(np.meshgrid(np.arange(0, 16, 0.02), np.arange(0, 12, 0.02)), -1).reshape(-1, 2)
    points = np.column_stack([grid, np.full(len(grid), HEIGHT)])
    differences = np.linalg.norm(points[:, None] - PLACES[[0, 2]], axis=2) @ [1, -1]
    weights = np.exp(-((differences - distances[0] + distances[2]) ** 2) / (4 * 0.1**2))
    across = np.linalg.eigh(np.cov(grid.T, aweights=weights))[1][:, 0]
    assert abs((track.position - np.average(grid, axis=0, weights=weights)) @ across) < 0.2
    assert across @ track.covariance[:2, :2] @ across < 0.5**2


@pytest.mark.parametrize("keys", [{}, {"targets": ["p", "q"]}], ids=["one target", "tags"])
@pytest.mark.parametrize("battery", [8, 30])
def test_under_a_lifetime_the_plan_keeps_up_with_taking_turns(keys, battery):
    selection = {"horizon": 2, "count": 4, "lifetime": 60 * DT}
    scenario = parse_scenario(array(sensor_keys={"battery": battery}, selection=selection, **keys))
    planned, by_turns = (
        simulate(scenario.with_selection(method=method), 60).rmse
        for method in ("auto", "round_robin")
    )
    assert planned < 1.1 * by_turns


def test_a_looser_max_error_spends_less():
    scenario = parse_scenario(array(selection={"horizon": 2, "count": 4}))
    tight, loose = (simulate(scenario.with_selection(max_error=limit), 80) for limit in (0.35, 1.5))
    assert sum(loose.activations.values()) < sum(tight.activations.values()) / 2
    assert loose.rmse < 1.5


def test_the_shipped_scenario_is_consistent_and_beats_taking_turns():
    scenario = load_scenario("arrival")
    planned, turns = (
        simulate(scenario.with_selection(method=m), 80) for m in ("auto", "round_robin")
    )
    assert planned.rmse < 0.7 * turns.rmse
    assert 1.2 < planned.nees < 3


BIASES = 0.4 * np.array([1, -1, 0.5, -0.5, 0, 0.8, -0.8, 0])


@pytest.mark.parametrize("has_truth", [True, False])
def test_calibrate_finds_delays_and_noise(cli, write, tmp_path, monkeypatch, has_truth):
    shorten_checks(monkeypatch, 1)
    arguments = log(tmp_path, {"": tour(160)}, bias=BIASES)[: 3 if has_truth else 1]
    scenario = write(array(sensor_keys={"noise": 0.05}))
    result = cli.json("calibrate", *arguments, "--scenario", scenario, "--out", tmp_path / "a.yaml")
    fitted = result["scenario"]
    biases = np.array([sensor["bias"] for sensor in fitted["sensors"]])
    assert biases - biases.mean() == pytest.approx(BIASES, abs=0.05 if has_truth else 0.12)
    assert [sensor["noise"] for sensor in fitted["sensors"]] == pytest.approx([0.01] * 8, rel=0.3)
    assert "joint_noise" not in fitted


@pytest.mark.parametrize(
    ("speed", "form", "column"),
    [(LIGHT, "clock", "value"), (LIGHT, "difference", "tdoa"), (343, "clock", "toa")],
)
def test_init_knows_arrivals_and_asks_for_the_speed_of_sound(cli, tmp_path, speed, form, column):
    path = log(tmp_path, {"": tour(40)}, speed, form, column=column)[0]
    cli.text("init", path, "--out", tmp_path / "a.yaml")
    sensors = yaml.safe_load((tmp_path / "a.yaml").read_text())["sensors"]
    assert {(sensor["type"], sensor.get("speed")) for sensor in sensors} == {
        ("arrival", "unknown" if speed == 343 else None)
    }


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"speed": 343}, "differ in speed"),
        ({"relative_to": "b"}, "relative_to 'b'"),
        ({"clock": {"rate": 1e-5}}, "clock.since"),
        ({"clock": {"rate": 20, "since": 0}}, "clock.rate"),
    ],
)
def test_an_array_that_cannot_be_is_refused(change, words):
    document = array()
    document["sensors"][1] |= change
    with pytest.raises(InputError, match=words):
        parse_scenario(document)


@pytest.mark.parametrize("seed", range(4))
def test_a_path_far_outside_a_small_array_is_not_drawn_in_and_its_error_is_stated(seed):
    positions = np.array([[0, 0], [3, 0], [3, 2], [0, 2]])
    sensors = [
        {"id": f"h{n}", "type": "arrival", "position": position, "speed": 343, "noise": 0.0036}
        for n, position in enumerate(positions.tolist())
    ]
    document = {"motion": {"dt": 1, "q": 0.02}, "area": [[-40, 40], [-40, 40]], "sensors": sensors}
    times = np.arange(1.0, 51)
    path = [-12, 14] + 2 * np.column_stack([np.cos(0.1 * times), np.sin(0.07 * times)])
    distances = np.linalg.norm(path[:, None] - positions, axis=2)
    arrivals = times[:, None] + np.random.default_rng(seed).normal(distances, 0.06) / 343
    readings = {"time": times} | {f"h{n}": column for n, column in enumerate(arrivals.T)}

    smoothed = smooth(document, Recording(readings))
    error = np.sqrt(((smoothed.positions - path) ** 2).sum(axis=1).mean())
    stated = np.sqrt(np.einsum("tii->t", smoothed.covariances).mean())
    assert error < 2.5 * stated
    assert np.linalg.norm(smoothed.positions, axis=1).min() > 10


@pytest.mark.long
def test_real_hydrophones_are_smoothed_about_as_well_as_by_yaps(cli, data, tmp_path):
    folder = data / "hydrophones"
    arguments = (
        folder / "readings.csv",
        "--truth",
        folder / "truth.csv",
        "--scenario",
        folder / "scenario.yaml",
    )
    assert cli.json("smooth", *arguments, "--out", tmp_path / "a.csv")["rmse"] < 4.7


def test_live_nodes_track_arrivals_and_their_bag_plays_back(cli, tmp_path):
    pytest.importorskip("rclpy")
    live = cli.json("sim", "arrival", "--steps", 25, "--rate", "max", "--record", tmp_path / "bag")
    assert live["rmse"] == pytest.approx(simulate(load_scenario("arrival"), 25).rmse, rel=1e-6)
    again = cli.json("analyze", tmp_path / "bag", "--scenario", "arrival", "--method", "recorded")
    assert again["runs"][0]["rmse"] == pytest.approx(live["rmse"], rel=1e-3)
    cli.text("init", tmp_path / "bag", "--out", tmp_path / "a.yaml")
    sensors = yaml.safe_load((tmp_path / "a.yaml").read_text())["sensors"]
    assert {sensor["type"] for sensor in sensors} == {"arrival"}
