"""People as radars and cameras really see them. The scans here use no code of the package."""

import numpy as np
import pytest
import yaml

from sensorsel_ros import InputError, parse_scenario
from sensorsel_ros.loop import Frame, Loop
from sensorsel_ros.metrics.gospa import swaps_of
from sensorsel_ros.metrics.points import PointLog
from sensorsel_ros.model.events import Reading

DT, CURTAIN = 0.25, np.array([1.0, 5.0])


def room(own=None, radars=4, method="all", count=2, **keys):
    radar = {"type": "position", "noise": 0.01, "detection": 0.9, "clutter": 0.1, **(own or {})}
    places = [[0, 0], [9, 0], [9, 7], [0, 7]][:radars]
    return {
        "motion": {"model": "damped_velocity", "dt": DT, "q": 0.3, "time_constant": 3},
        "area": [[0, 9], [0, 7]],
        "targets": "unlabelled",
        "population": {"count": 2, "stay": 200},
        "sensors": [{"id": f"r{n}", "position": p, **radar} for n, p in enumerate(places)],
        "selection": {"count": min(count, radars), "method": method},
        **keys,
    }


def walkers(time):
    return [np.array([4 + 2 * np.sin(time / 3), 2]), np.array([6, 4.5 + np.cos(time / 2)])]


def watched(document, people, steps, spoil=None, seed=0):
    """`spoil(time, radar, points, random)` returns what a radar sends instead."""
    loop, random = Loop(parse_scenario(document)), np.random.default_rng(seed)
    for step in range(steps):
        time, stamp, sent = step * DT, round((400 + step) * DT * 1e9), []
        for radar, own in enumerate(document["sensors"]):
            points = [random.normal(p, 0.1) for p in people(time) if random.random() < 0.9]
            points += list(random.uniform(0, [9, 7], (random.poisson(own["clutter"]), 2)))
            points = spoil(time, radar, points, random) if spoil else points
            sent += [Reading(radar, stamp, tuple(point)) for point in points or [()]]
        truth = {str(n): np.append(point, 0) for n, point in enumerate(people(time))}
        loop.step(
            400 + step,
            lambda awake, s=sent, t=truth: Frame([one for one in s if one.sensor in awake], [], t),
        )
    return loop, loop.history.summary(loop.drops.counts)


def near(loop, place, reach=0.5):
    """The steps in which a track stands near a place."""
    tracks = loop.history.tracks
    return set(tracks.steps[np.linalg.norm(tracks.positions - place, axis=1) < reach].tolist())


@pytest.mark.parametrize("method", ["all", "auto"])
@pytest.mark.parametrize(
    ("population", "clutter", "radars"),
    [({"count": 0.001, "stay": 1e7}, 0.1, 4), ({"stay": 3600}, 10, 4), ({"count": 1}, 12, 1)],
)
def test_a_newcomer_has_a_track_within_two_seconds(population, clutter, radars, method):
    document = room({"clutter": clutter}, radars, method, population=population)
    loop = watched(document, lambda t: [[1 + 0.5 * (t - 5), 3]] * (t >= 5), 32)[0]
    assert all(step in near(loop, [1 + (step - 20) / 8, 3]) for step in range(28, 32))
    assert len(loop.history.tracks.names) <= 2


def curtain(sway=0.1, is_on=lambda time: True):
    def spoil(time, radar, points, random):
        return points + [random.normal(CURTAIN, sway)] * bool(radar == 0 and is_on(time))

    return spoil


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    "spoil",
    [curtain(), curtain(0.2), curtain(is_on=lambda t: t % 10 > 6)],
    ids=["steady", "swaying", "on and off"],
)
def test_the_others_are_asked_about_a_curtain_and_it_is_learnt(spoil, count):
    document = room(method="auto", count=count)
    document["sensors"][0]["noise"] = 0.008  # The plan prefers the one that is fooled.
    loop, summary = watched(document, walkers, 120, spoil)
    assert len(near(loop, CURTAIN, 1.0)) <= 4
    named = {sensor for sensor, cause in loop.drops.by_sensor if cause == "standing"}
    assert named == {0} or (count, named) == (1, set())  # Alone, it may not be asked again.
    assert summary.gospa < 0.35


def test_someone_who_sits_down_by_the_curtain_is_tracked():
    def people(time):
        return [np.add(CURTAIN, [max(5 - time / 2, 0.1), 0])]

    loop = watched(room(), people, 80, curtain())[0]
    assert near(loop, CURTAIN) >= set(range(44, 80))
    assert len(loop.history.tracks.names) == 1


def test_someone_at_rest_whom_one_radar_alone_covers_is_never_taken_for_a_curtain():
    assert near(watched(room(radars=1), lambda _: [[3, 3]], 300)[0], [3, 3]) >= set(range(8, 300))


@pytest.mark.parametrize("where", ["sensor", "site"])
@pytest.mark.parametrize(
    "place",
    [[[0.4, 1.6], [4.4, 5.6]], {"polygon": [[0, 4], [3, 4], [0, 7]]}],
    ids=["box", "polygon"],
)
def test_a_masked_place_starts_no_track_and_ends_none(place, where):
    document = room(radars=1)
    (document if where == "site" else document["sensors"][0])["mask"] = [place]
    assert not near(watched(document, walkers, 30, curtain())[0], CURTAIN)
    summary = watched(document, lambda t: [[1, 1.5 + t]] * (t < 5.4), 22, curtain())[1]
    assert summary.swaps == 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"mask": [[0, 1], [2, 3]]}, "is no place"),
        ({"mask": [[[1, 0], [2, 3]]]}, "each min below its max"),
        ({"mask": [[[0, 1], [2, 3]]], "targets": ["cart"]}, "is for unlabelled"),
    ],
)
def test_a_mask_that_cannot_be_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        parse_scenario(room(**keys))


@pytest.mark.parametrize("method", ["all", "auto"])
def test_a_detector_that_froze_is_named_and_left_out(method):
    last = []

    def frozen(time, radar, points, _):
        if radar == 0 and (time < 5 or not last):
            last[:] = points
        return list(last) if radar == 0 else points

    document = room(method=method, count=1)
    document["sensors"][0]["noise"] = 0.005
    loop, summary = watched(document, walkers, 80, frozen)
    assert summary.faults == {"r0": "stuck"}
    assert loop.selector.health.faults == {0: "stuck"}
    assert np.median(loop.history.errors()[0][50:]) < 0.25


def test_a_coarse_detector_that_repeats_itself_of_someone_at_rest_is_sound():
    def people(time):
        return [[min(1 + time, 5), 3]]

    def coarse(time, *_):
        return [np.round(people(time)[0])]

    loop, summary = watched(room({"noise": 0.1}), people, 80, coarse)
    assert not summary.faults
    assert 79 in near(loop, [5, 3])


@pytest.mark.parametrize("method", ["all", "auto"])
@pytest.mark.parametrize("blind", [(0, 1, 2, 3), (1, 2, 3)])
def test_a_seated_person_whom_radars_lose_keeps_their_number(blind, method):
    def doppler(time, radar, points, _):
        return [] if time % 10 > 7 and radar in blind else points

    def people(time):
        return [[min(1 + time, 4), 3]]

    loop, summary = watched(room(method=method), people, 130, doppler)
    assert (loop.history.tracks.names, summary.swaps) == (["1"], 0)
    assert len(near(loop, [4, 3])) > 110


def test_someone_who_walks_out_of_sight_is_let_go_at_once():
    loop = watched(room(), lambda t: [[1 + t, 3]] * (t < 5), 30)[0]
    assert loop.history.tracks.steps.max() <= 21


def splitting(share, apart=0.15):
    def spoil(_, radar, points, random):
        return points + [random.normal(p, apart) for p in points if random.random() < share]

    return spoil


def legs(_, radar, points, random):
    return [p + random.normal([side, 0], 0.03) for p in points for side in (-0.12, 0.12)]


@pytest.mark.parametrize(
    "spoil", [splitting(0.3), splitting(1.0), legs], ids=["30%", "all", "legs"]
)
def test_two_points_on_one_person_are_one_person(spoil):
    assert watched(room({"clutter": 0}), walkers, 100, spoil)[1].gospa < 0.25


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("speed", [0, 0.3])
def test_two_people_half_a_metre_apart_stay_two(speed, share):
    def pair(time):
        return [[1 + speed * time, 3], [1 + speed * time, 3.5]]

    loop, summary = watched(room(), pair, 80, splitting(share))
    assert (np.bincount(loop.history.tracks.steps)[8:] == 2).mean() > 0.95
    assert summary.swaps <= 2


@pytest.mark.parametrize(
    ("rate", "gap", "start"),
    [
        (4, 2e-4, 0),
        (4, 0.02, 0),
        (4, 2e-4, DT / 8 - 1e-4),
        (20, 3e-3, 0),
        (2, 2e-4, 0),
        (100, 0, 0),
    ],
)
def test_detections_whose_stamps_differ_slightly_are_one_scan(cli, tmp_path, rate, gap, start):
    """The third falls on both sides of a step's edge."""
    site, log, truth = (tmp_path / name for name in ("site.yaml", "log.csv", "truth.csv"))
    site.write_text(yaml.safe_dump(room(radars=2)))
    random, rows, true = np.random.default_rng(0), ["time,sensor,x,y"], ["time,target,x,y"]
    for time in start + np.arange(10 * rate) / rate:
        for n, (x, y) in enumerate(walkers(time)):
            true.append(f"{time},p{n},{x},{y}")
            for radar in ("r0", "r1"):
                seen = random.normal([x, y], 0.1)
                rows.append(f"{time + n * gap},{radar},{seen[0]},{seen[1]}")
    log.write_text("\n".join(rows))
    truth.write_text("\n".join(true))
    (run,) = cli.json("analyze", log, "--scenario", site, "--truth", truth, "--method", "all")[
        "runs"
    ]
    assert run["gospa"] < 0.35
    assert (run["swaps"], run["drops"]) == (0, {})


def test_swaps_by_hand():
    truth, tracks = PointLog(1), PointLog(1)
    for own in (
        {"1": [0], "2": [0.6]},
        {"1": [0.4], "2": [0.2]},  # Each is nearer to the other's, and neither has left its own.
        {"2": [0.6]},  # A miss is no swap.
        {"3": [-0.6], "2": [0.6]},
        {"3": [1.5], "2": [-0.9]},
    ):
        truth.add({"a": [0], "b": [0.6]})
        tracks.add(own)
    assert swaps_of(tracks.points(), truth.points(), 1.0) == 3
