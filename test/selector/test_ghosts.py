"""The closed loop never settles on a ghost, and names the sensor that is at fault."""

import numpy as np
import pytest
from closed_loop import Loop, rms
from rooms import TROUBLES, run_room
from scenarios import plain, with_faults
from simulator import run_simulated

from sensorsel_ros import parse_scenario, simulate

CORNERS = [[0, 0], [10, 0], [10, 10], [0, 10]]


def room(positions=CORNERS, start=(8, 5), **selection):
    return {
        "motion": {"dims": len(start), "dt": 0.2, "q": 0.5},
        "prior": {"mean": [value for x in start for value in (x, 0)], "covariance": 1},
        "sensors": [
            {"id": f"a{i}", "type": "range", "position": position, "noise": 0.01}
            for i, position in enumerate(positions)
        ],
        "selection": {"count": 2, **selection},
    }


def circle(steps):
    angles = 0.06 * np.arange(steps)
    return 5 + 3 * np.column_stack([np.cos(angles), np.sin(angles)])


def follow(document, path, spoil=lambda step, sensor, values: values, steps=None):
    """Return the loop, run on readings of a path. `spoil` gives other values, or None for none."""
    loop = Loop(document)
    random = np.random.default_rng(0)
    for number, (step, position) in enumerate(zip(steps or range(len(path)), path, strict=True)):
        readings = []
        for i, sensor in enumerate(document["sensors"]):
            values = position
            if sensor["type"] == "range":
                values = [
                    np.linalg.norm(position - np.pad(sensor["position"], (0, len(position) - 2)))
                ]
            values = spoil(number, i, random.normal(values, sensor["noise"] ** 0.5))
            if values is not None:
                readings.append((sensor["id"], values))
        loop.step(0.2 * (1000 + step), readings, {"": position})
    return loop


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("trouble", TROUBLES[:-1])
def test_a_troubled_room_ends_on_the_target_and_blames_no_honest_anchor(trouble, seed):
    loop, faults = run_room(seed, trouble)
    named = loop.history.faults
    assert np.median(loop.history.errors[-20:]) < 0.3
    assert named.items() <= faults.items()
    assert bool(named) == bool(faults)


@pytest.mark.parametrize(("trouble", "seed"), [("cold start", 33), ("frozen", 30)])
def test_neither_a_close_pass_nor_a_frozen_anchor_teaches_a_false_parameter(trouble, seed):
    loop, _ = run_room(seed, trouble)
    assert not loop.tracker.learnt
    assert np.median(loop.history.errors[-20:]) < 0.3


LINES = {"two anchors": [0, 1], "three in a line": [0, 1, 4]}


def sure_of_the_mirror_image(line):
    document = room([*CORNERS, [5, 0]], (8, -5), count=len(line))
    document["prior"]["covariance"] = 0.01
    for index, sensor in enumerate(document["sensors"]):
        sensor["noise"] = 0.01 if index in line else 0.25  # The plan would never wake these.
    return follow(document, circle(60))


@pytest.mark.parametrize("line", LINES)
def test_a_track_that_is_sure_of_the_mirror_image_is_found_out(line):
    history = sure_of_the_mirror_image(LINES[line]).history
    assert history.errors[30:].max() < 0.6
    assert history.estimates[-1].faults == {}


def test_two_anchors_that_send_zeros_never_throw_the_track():
    loop = follow(room(), circle(150), lambda t, i, z: 0 * z if t > 25 and i < 2 else z)
    assert loop.history.errors.max() < 0.6
    assert loop.history.estimates[-1].faults == {"a0": "zero", "a1": "zero"}


def three_of_a_kind():
    document = {**room(count=1), "sensors": plain(3)["sensors"]}
    for sensor, noise in zip(document["sensors"], (1e-4, 0.01, 0.02), strict=True):
        sensor["noise"] = noise
    return document


@pytest.mark.parametrize("since", [0, 50])
def test_the_best_sensor_freezes_and_thaws(since):
    path = circle(260)
    frozen = path[since] + 0.003
    loop = follow(
        three_of_a_kind(), path, lambda t, i, z: frozen if i == 0 and since <= t < 150 else z
    )
    assert rms(loop.history.errors[100:150]) < 0.3
    assert loop.history.estimates[149].faults == {"p0": "stuck"}
    assert loop.history.estimates[-1].faults == {}
    assert [command.sensors for command in loop.history.commands[-20:]].count(("p0",)) >= 19


def test_the_only_awake_sensor_slides_away_and_a_cross_check_finds_it():
    path = circle(200)
    loop = follow(
        three_of_a_kind(), path, lambda t, i, z: z + (i == 0) * np.clip(0.05 * (t - 30), 0, 3)
    )
    assert rms(loop.history.errors[100:]) < 0.3
    assert loop.history.estimates[-1].faults == {"p0": "biased"}


def test_coarse_sensors_of_a_target_at_rest_are_not_called_stuck():
    path = np.minimum(0.1 * np.arange(120)[:, None], [3, 3]) + 2
    loop = follow(
        room(count=4), path, lambda t, i, z: np.linalg.norm([path[t] - CORNERS[i]], axis=1).round(2)
    )
    assert loop.history.faults == {}
    assert loop.history.errors[-20:].max() < 0.05


@pytest.mark.parametrize("count", [2, 4])
def test_rounded_ranges_of_a_resting_tag_are_all_used_though_some_flicker(count):
    path = np.minimum(0.1 * np.arange(200)[:, None], [3, 2.45]) + 2
    distances = np.linalg.norm(path[:, None] - CORNERS, axis=2)
    ranges = np.random.default_rng(1).normal(distances, 0.01).round(1)
    loop = follow(room(start=(2, 2), count=count), path, lambda t, i, z: ranges[t, i, None])
    assert (loop.history.faults, loop.tracker.drops) == ({}, {})
    assert loop.history.errors[60:].max() < 0.15


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("parks", [True, False], ids=["the cart parks", "the sensor freezes"])
def test_a_repeat_is_a_fault_only_if_a_coarse_sensor_contradicts_it(parks, count):
    document = {**room(count=count), "sensors": plain(2)["sensors"]}
    document["sensors"][0]["noise"] = 0.0025
    document["sensors"][1]["noise"] = 1.0
    path = circle(250)
    path[40:] = path[40] if parks else path[40:]
    loop = follow(document, path, lambda t, i, z: path[40] if t >= 40 and not i else z)
    assert loop.history.estimates[-1].faults == ({} if parks else {"p0": "stuck"})
    assert rms(loop.history.errors[120:]) < (0.03 if parks else 1.0)


def test_a_height_is_found_from_a_start_in_the_plane_of_the_anchors():
    path = np.column_stack([circle(120), np.minimum(0.06 * np.arange(120), 2.5)])
    heights = follow(room(start=(8, 5, 0)), path).history.positions[-50:, 2]
    assert rms(np.abs(heights) - 2.5) < 0.3
    assert len(set(np.sign(heights))) == 1


def test_after_a_day_it_starts_afresh():
    path = np.vstack([circle(30), circle(80)[50:]])
    loop = follow(room(), path, steps=[*range(30), *range(432_000, 432_030)])
    errors = loop.history.errors
    assert errors.max() < 15
    assert errors[33:].max() < 0.5


def test_with_an_area_and_no_prior_it_finds_the_target_and_never_coasts_out():
    document = {**room(), "area": [[0, 10], [0, 10]]}
    del document["prior"]
    loop = follow(document, circle(200), lambda t, i, z: None if 40 < t < 150 else z)
    assert (np.abs(loop.history.positions - 5) < 5).all()
    assert loop.history.errors[np.r_[2:40, 155:200]].max() < 0.5


def use_of(document, steps):
    return simulate(parse_scenario(document), steps).activations


def test_a_sensor_that_seldom_answers_is_passed_over_whether_known_or_learnt():
    known = plain(3, count=1)
    learnt = with_faults(plain(3, count=1), {"kind": "silent", "sensors": "p0", "probability": 0.8})
    known["sensors"][0]["detection"] = 0.2
    assert use_of(plain(3, count=1), 200)["p0"] >= 190
    assert use_of(known, 200)["p0"] <= 10
    assert use_of(learnt, 200)["p0"] <= 40


def test_sensors_that_miss_as_often_as_all_do_are_seldom_called_silent():
    document = with_faults(plain(6, count=3), {"kind": "silent", "probability": 0.4})
    flagged = sum(map(bool, run_simulated(document, 400).history.silent))
    assert flagged < 40  # Three misses in a row come about 45 times, for five steps or more each.


def test_sensors_that_start_late_are_tried_again_and_cleared():
    silent = run_simulated(with_faults(plain(8), {"kind": "silent", "to": 100}), 130).history.silent
    assert len(silent[99]) >= 4
    assert silent[-1] == ()


def radios(**keys):
    document = room([[x, y] for x in (0, 6, 12) for y in (0, 6, 12)], count=2)
    document["motion"]["q"] = 0.01
    document["area"] = [[0, 12], [0, 12]]
    for sensor in document["sensors"]:
        sensor.update(type="rssi", reference=-60, exponent=2, noise=30, **keys)
    return document


def test_signal_strength_without_a_drift_is_not_trusted_to_be_white():
    """Errors that last average out more slowly, so the same readings tell less."""
    white = radios(drift={"variance": 0, "time_constant": 1})
    wary, trusting = (run_simulated(white, 30, assumed=told).history for told in (radios(), white))
    assert wary.variances[-1] > trusting.variances[-1]
