"""People as radars and cameras really see them. The scans here use no code of the package."""

import numpy as np
import pytest
import yaml
from closed_loop import Loop, rms
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from sensorsel_ros import InputError, parse_scenario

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
    """Return the loop's History. `spoil(time, radar, points, random)` changes a scan."""
    loop = Loop(document)
    random = np.random.default_rng(seed)
    for step in range(steps):
        time = step * DT
        scans = []
        for radar, sensor in enumerate(document["sensors"]):
            points = [random.normal(p, 0.1) for p in people(time) if random.random() < 0.9]
            points += list(random.uniform(0, [9, 7], (random.poisson(sensor["clutter"]), 2)))
            scans.append((sensor["id"], spoil(time, radar, points, random) if spoil else points))
        loop.step(400 * DT + time, scans, dict(enumerate(people(time))))
    return loop.history


def distances(estimate, points):
    """Return the metres from each track to each point, (tracks, points)."""
    tracked = [track.position for track in estimate.tracks.values()]
    return cdist(np.reshape(tracked, (-1, 2)), np.reshape(points, (-1, 2)))


def near(history, place, reach=0.5):
    """The steps in which a track stands near a place."""
    steps = enumerate(history.estimates)
    return {step for step, estimate in steps if (distances(estimate, place) < reach).any()}


def track_counts(history):
    return np.array([len(estimate.tracks) for estimate in history.estimates])


def gospas(history):
    """Return each step's GOSPA, with p = 2, alpha = 2 and a cutoff of 1 m."""
    squares = []
    for estimate, truth in zip(history.estimates, history.truths, strict=True):
        costs = np.minimum(distances(estimate, list(truth.values())), 1) ** 2
        unpaired = abs(len(estimate.tracks) - len(truth))
        squares.append(costs[linear_sum_assignment(costs)].sum() + unpaired / 2)
    return np.sqrt(squares)


def swaps(history):
    """Count the identity switches of CLEAR MOT: a person keeps a track while it is within 1 m."""
    last_track = {}
    count = 0
    for estimate, truth in zip(history.estimates, history.truths, strict=True):
        names = list(estimate.tracks)
        apart = distances(estimate, list(truth.values()))
        costs = np.minimum(apart, 1) ** 2
        for track, person in np.argwhere(apart < 1):
            if last_track.get(person) == names[track]:
                costs[track, person] -= 4  # more than any other pairing can gain
        for track, person in zip(*linear_sum_assignment(costs), strict=True):
            if apart[track, person] < 1:
                count += last_track.get(person, names[track]) != names[track]
                last_track[person] = names[track]
    return count


@pytest.mark.parametrize("method", ["all", "auto"])
@pytest.mark.parametrize(
    ("population", "clutter", "radars"),
    [({"count": 0.001, "stay": 1e7}, 0.1, 4), ({"stay": 3600}, 10, 4), ({"count": 1}, 12, 1)],
)
def test_a_newcomer_has_a_track_within_two_seconds(population, clutter, radars, method):
    document = room({"clutter": clutter}, radars, method, population=population)
    history = watched(document, lambda t: [[1 + 0.5 * (t - 5), 3]] * (t >= 5), 32)
    assert all(step in near(history, [1 + (step - 20) / 8, 3]) for step in range(28, 32))
    assert len(history.lifetimes) <= 2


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
    history = watched(document, walkers, 120, spoil)
    assert len(near(history, CURTAIN, 1.0)) <= 4
    standing = np.diff([drops.get("standing", 0) for drops in history.drops], prepend=0)
    assert standing.any() or count == 1  # Alone, it may not be asked again.
    for dropped, scans in zip(standing, history.readings, strict=True):
        points = np.reshape(dict(scans).get("r0", []), (-1, 2))
        assert dropped <= (np.linalg.norm(points - CURTAIN, axis=1) < 1).sum()
    assert rms(gospas(history)) < 0.35


def test_someone_who_sits_down_by_the_curtain_is_tracked():
    def people(time):
        return [np.add(CURTAIN, [max(5 - time / 2, 0.1), 0])]

    history = watched(room(), people, 80, curtain())
    assert near(history, CURTAIN) >= set(range(44, 80))
    assert len(history.lifetimes) == 1


def test_someone_at_rest_whom_one_radar_alone_covers_is_never_taken_for_a_curtain():
    assert near(watched(room(radars=1), lambda _: [[3, 3]], 300), [3, 3]) >= set(range(8, 300))


@pytest.mark.parametrize("where", ["sensor", "site"])
@pytest.mark.parametrize(
    "place",
    [[[0.4, 1.6], [4.4, 5.6]], {"polygon": [[0, 4], [3, 4], [0, 7]]}],
    ids=["box", "polygon"],
)
def test_a_masked_place_starts_no_track_and_ends_none(place, where):
    document = room(radars=1)
    (document if where == "site" else document["sensors"][0])["mask"] = [place]
    assert not near(watched(document, walkers, 30, curtain()), CURTAIN)
    history = watched(document, lambda t: [[1, 1.5 + t]] * (t < 5.4), 22, curtain())
    assert swaps(history) == 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"mask": [[0, 1], [2, 3]]}, "is not a region"),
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
    history = watched(document, walkers, 80, frozen)
    assert history.faults == {"r0": "stuck"}
    assert history.estimates[-1].faults == {"r0": "stuck"}
    assert method == "all" or history.awake[50:, 0].mean() < 0.2
    assert np.median(gospas(history)[50:]) < 0.25


def test_a_coarse_detector_that_repeats_itself_of_someone_at_rest_is_sound():
    def people(time):
        return [[min(1 + time, 5), 3]]

    def coarse(time, *_):
        return [np.round(people(time)[0])]

    history = watched(room({"noise": 0.1}), people, 80, coarse)
    assert not history.faults
    assert 79 in near(history, [5, 3])


@pytest.mark.parametrize("method", ["all", "auto"])
@pytest.mark.parametrize("blind", [(0, 1, 2, 3), (1, 2, 3)])
def test_a_seated_person_whom_radars_lose_keeps_their_number(blind, method):
    def doppler(time, radar, points, _):
        return [] if time % 10 > 7 and radar in blind else points

    def people(time):
        return [[min(1 + time, 4), 3]]

    history = watched(room(method=method), people, 130, doppler)
    assert (list(history.lifetimes), swaps(history)) == (["1"], 0)
    assert len(near(history, [4, 3])) > 110


def test_someone_who_walks_out_of_sight_is_let_go_at_once():
    history = watched(room(), lambda t: [[1 + t, 3]] * (t < 5), 30)
    assert np.flatnonzero(track_counts(history)).max() <= 21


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
    assert rms(gospas(watched(room({"clutter": 0}), walkers, 100, spoil))) < 0.25


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("speed", [0, 0.3])
def test_two_people_half_a_metre_apart_stay_two(speed, share):
    def pair(time):
        return [[1 + speed * time, 3], [1 + speed * time, 3.5]]

    history = watched(room(), pair, 80, splitting(share))
    assert (track_counts(history)[8:] == 2).mean() > 0.95
    assert swaps(history) <= 2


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
