"""Trackers of several targets."""

import numpy as np
import pytest
from scenarios import cameras, hall, mixed
from simulator import simulated_steps

from sensorsel_ros import Command, Tracker, parse_scenario

MAX_DETECTIONS = 500  # in a scan, as docs/targets.md says


class Run:
    """Feeds a tracker one step at a time."""

    def __init__(self, document):
        self.ids = parse_scenario(document).sensor_ids
        self.dt = document["motion"]["dt"]
        self.time = 100 * self.dt
        self.tracker = Tracker(document)

    def __call__(self, scans, **fields):
        """`scans` maps each awake sensor's index to its points, or to None if it sends nothing."""
        self.time += self.dt
        for sensor, points in scans.items():
            if points is not None:
                self.tracker.add(self.time, self.ids[sensor], points, **fields)
        command = Command(self.time, [self.ids[sensor] for sensor in scans])
        return self.tracker.step(self.time, command)


def positions_of(estimate):
    return {name: track.position for name, track in estimate.tracks.items()}


def test_with_all_on_each_labelled_target_is_tracked_as_if_alone():
    document = {**mixed(), "targets": ["a", "b"]}
    ids = parse_scenario(document).sensor_ids
    joint = Tracker(document)
    alone = {name: Tracker(mixed()) for name in "ab"}
    for time, sense in simulated_steps(document, 30):
        readings, _ = sense(ids)
        for sensor, value, name in readings:
            joint.add(time, sensor, value, name)
            alone[name].add(time, sensor, value)
        together = joint.step(time, Command(time, ids)).tracks
        for name, tracker in alone.items():
            wanted = tracker.step(time, Command(time, ids)).tracks[""]
            np.testing.assert_array_equal(together[name].position, wanted.position)
            np.testing.assert_array_equal(together[name].velocity, wanted.velocity)


def test_tags_come_and_go():
    run = Run({**hall(targets=["cart", "tag*"]), "fusion": {"forget_after": 2}})
    assert list(run({}).tracks) == ["cart"]
    for name in ("tag1", "tag2"):
        run({0: [(4.0, 6.0)], 1: [(4.0, 6.0)]}, target=name)
    for _ in range(3):
        latest = run({0: None, 1: None})
    assert list(latest.tracks) == ["cart", "tag1", "tag2"]
    assert positions_of(latest)["tag1"] == pytest.approx([4, 6], abs=0.3)
    assert run.tracker.drops == {}
    for _ in range(9):
        latest = run({0: [(4.0, 6.0)]}, target="tag2")
    assert list(latest.tracks) == ["cart", "tag2"]


def test_a_tag_is_lost_only_if_sensors_that_should_hear_it_do_not():
    run = Run(hall(targets=["cart"]))
    run({0: [(4.0, 6.0)]})
    assert not any(run({15: None}).tracks["cart"].lost for _ in range(8))
    assert [run({0: None}).tracks["cart"].lost for _ in range(5)] == [False] * 4 + [True]


def test_empty_scans_end_a_track_and_silence_or_a_look_elsewhere_does_not():
    document = cameras()
    document["sensors"][1].update(yaw=0.0, fov=1.0)  # It faces away from the room.
    run = Run(document)
    assert not run({2: []}).tracks
    assert not run({0: [(5.0, 5.0)]}).tracks  # One reading may be clutter.
    for _ in range(3):
        latest = run({0: [(5.0, 5.0)]})
    for scans in [{}, {0: None}, {1: []}] * 3:
        assert list(run(scans).tracks) == list(latest.tracks) == ["1"]
    for _ in range(3):
        latest = run({2: []})
    assert not latest.tracks


def test_ids_stay_with_two_who_cross_in_clutter():
    run = Run(cameras())
    random = np.random.default_rng(0)
    names = []
    for step in range(60):
        true = np.array([[2 + step / 10, 2 + step / 10], [2 + step / 10, 8 - step / 10]])
        points = np.vstack(
            [true + random.normal(0, 0.1, (2, 2)), random.uniform(0, 10, (step % 2, 2))]
        )
        positions = positions_of(run({step % 3: list(map(tuple, points))}))
        if step in (10, 59):
            assert len(positions) == 2
            names.append(
                [min(positions, key=lambda n: np.linalg.norm(positions[n] - at)) for at in true]
            )
    assert names[0] == names[1]


def test_a_target_behind_another_is_kept():
    for keys, count in (({}, 1), ({"occlusion": {"radius": 0.4, "detection": 0.05}}, 2)):
        run = Run(cameras(**keys))
        for step in range(12):
            latest = run({1: [(2.0, 2.0), (6.0, 6.0)]} if step < 8 else {0: [(2.0, 2.0)]})
        assert len(latest.tracks) == count


def test_a_low_score_starts_no_track():
    for score, count in ((0.95, 1), (0.05, 0)):
        run = Run(cameras(scores={"slope": 10, "middle": 0.5}))
        assert [len(run({0: [(5.0, 5.0)]}, score=score).tracks) for _ in range(2)][-1] == count


def test_bias_and_noise_follow_the_line_of_sight():
    keys = {
        "noise": 0,
        "noise_along": 0.09,
        "noise_across": 1e-4,
        "bias_along": 1,
        "bias_across": 0.5,
    }
    run = Run(cameras(**keys))
    for _ in range(4):
        # It looks down y.
        (track,) = run({2: [(5.5, 3.0)]}).tracks.values()
    assert track.position == pytest.approx([5, 4], abs=0.07)
    assert track.covariance[1, 1] > 20 * track.covariance[0, 0]


def test_ranges_and_bearings_are_associated_too():
    document = cameras(type="range_bearing", noise=[0.01, 1e-4], yaw=1.0)
    run = Run(document)
    for _ in range(3):
        latest = run({0: [(5.0, np.arctan2(4, 3) - 1)]})
    assert positions_of(latest)["1"] == pytest.approx([2, 3], abs=0.01)


def test_past_the_limit_of_a_scan_readings_are_counted():
    run = Run(cameras())
    run({0: [(n / 100, 5.0) for n in range(MAX_DETECTIONS + 7)]})
    assert run.tracker.drops == {"too_many_readings": 7}
