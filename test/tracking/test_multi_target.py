"""Trackers of several targets."""

from itertools import permutations

import numpy as np
import pytest
from scenarios import cameras, hall, mixed

from sensorsel_ros import parse_scenario
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.model.events import MAX_DETECTIONS, Command, Reading
from sensorsel_ros.simulation.multi_target import MultiTargetField
from sensorsel_ros.tracking import labelled
from sensorsel_ros.tracking.single_target import Tracker
from sensorsel_ros.tracking.trackers import tracker_for
from sensorsel_ros.tracking.unlabelled.association import associate


class Run:
    """Feeds a tracker one step at a time."""

    def __init__(self, document):
        self.scenario, self.step = parse_scenario(document), 100
        self.tracker = tracker_for(self.scenario, Drops())

    def __call__(self, scans, **fields):
        """`scans` maps each awake sensor to its points, or to None if it sends nothing."""
        self.step += 1
        empty = Reading(0, self.step * self.scenario.motion.period, (), **fields)
        readings = [
            empty._replace(sensor=sensor, values=point)
            for sensor, points in scans.items()
            if points is not None
            for point in points or [()]
        ]
        return self.tracker.run(Command(self.step, (tuple(scans),)), (), readings)


def places(estimates):
    return {name: one.track.mean[[0, 2]] for name, one in estimates.targets.items()}


def test_with_all_on_each_labelled_target_is_tracked_as_if_alone():
    scenario = parse_scenario({**mixed(), "targets": ["a", "b"]})
    field, joint = MultiTargetField(scenario, 0, 30), tracker_for(scenario, Drops())
    each = {name: Tracker(parse_scenario(mixed())) for name in "ab"}
    while (step := field.next_step()) is not None:
        command = Command(step, (tuple(range(8)),))
        readings = field.frame(command.active[0]).readings
        together = joint.run(command, (), readings).targets
        for name, tracker in each.items():
            own = tracker.run(command, (), [one for one in readings if one.target == name])
            assert np.array_equal(together[name].track.mean, own.targets[""].track.mean)


def test_tags_come_and_go_and_strangers_are_counted(monkeypatch):
    monkeypatch.setattr(labelled, "MAX_TARGETS", 3)
    run = Run({**hall(targets=["cart", "tag*"]), "fusion": {"forget_after": 2}})
    assert list(run({}).targets) == ["cart"]
    for name in ("tag1", "tag2", "tag3", "forklift", ""):
        latest = run({0: [(4.0, 6.0)], 1: [(4.0, 6.0)]}, target=name)
    assert list(latest.targets) == ["cart", "tag1", "tag2"]
    assert places(latest)["tag1"] == pytest.approx([4, 6], abs=0.3)
    assert run.tracker.drops.counts == {"too_many_targets": 2, "unknown_target": 4}
    for _ in range(9):
        latest = run({0: [(4.0, 6.0)]}, target="tag2")
    assert list(latest.targets) == ["cart", "tag2"]


def test_a_tag_is_lost_only_if_sensors_that_should_hear_it_do_not():
    run = Run(hall(targets=["cart"]))
    run({0: [(4.0, 6.0)]})
    assert not any(run({15: None}).targets["cart"].lost for _ in range(8))
    assert [run({0: None}).targets["cart"].lost for _ in range(5)] == [False] * 4 + [True]


def exact_chances(weights):
    tracks, readings = weights.shape
    sums, total = np.zeros(weights.shape), 0.0
    for choice in set(permutations([*range(readings), *[None] * tracks], tracks)):
        pairs = [(t, j) for t, j in enumerate(choice) if j is not None]
        weight = np.prod([weights[pair] for pair in pairs])
        total += weight
        for pair in pairs:
            sums[pair] += weight
    return sums / total


@pytest.mark.parametrize("seed", range(5))
def test_association_is_exact_without_loops_and_near_with_them(seed):
    weights = np.random.default_rng(seed).exponential(2, (3, 4))
    assert associate(weights)[0] == pytest.approx(exact_chances(weights), abs=0.05)
    chain = weights * (np.eye(3, 4) + np.eye(3, 4, 1))
    chances, unclaimed = associate(chain)
    assert chances == pytest.approx(exact_chances(chain), abs=1e-4)
    assert unclaimed == pytest.approx(1 - chances.sum(axis=0), abs=1e-4)


def test_empty_scans_end_a_track_and_silence_or_a_look_elsewhere_does_not():
    document = cameras()
    document["sensors"][1].update(yaw=0.0, fov=1.0)  # It faces away from the room.
    run = Run(document)
    assert not run({2: []}).targets
    assert not run({0: [(5.0, 5.0)]}).targets  # One reading may be clutter.
    for _ in range(3):
        latest = run({0: [(5.0, 5.0)]})
    for scans in [{}, {0: None}, {1: []}] * 3:
        assert list(run(scans).targets) == list(latest.targets) == ["1"]
    for _ in range(3):
        latest = run({2: []})
    assert not latest.targets


def test_ids_stay_with_two_who_cross_in_clutter():
    run, random, names = Run(cameras()), np.random.default_rng(0), []
    for step in range(60):
        true = np.array([[2 + step / 10, 2 + step / 10], [2 + step / 10, 8 - step / 10]])
        points = np.vstack(
            [true + random.normal(0, 0.1, (2, 2)), random.uniform(0, 10, (step % 2, 2))]
        )
        found = places(run({step % 3: list(map(tuple, points))}))
        if step in (10, 59):
            assert len(found) == 2
            names.append([min(found, key=lambda n: np.linalg.norm(found[n] - at)) for at in true])
    assert names[0] == names[1]


def test_a_target_behind_another_is_kept():
    for keys, count in (({}, 1), ({"occlusion": {"radius": 0.4, "detection": 0.05}}, 2)):
        run = Run(cameras(**keys))
        for step in range(12):
            latest = run({1: [(2.0, 2.0), (6.0, 6.0)]} if step < 8 else {0: [(2.0, 2.0)]})
        assert len(latest.targets) == count


def test_a_low_score_starts_no_track():
    for score, count in ((0.95, 1), (0.05, 0)):
        run = Run(cameras(scores={"slope": 10, "middle": 0.5}))
        assert [len(run({0: [(5.0, 5.0)]}, score=score).targets) for _ in range(2)][-1] == count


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
        (track,) = (one.track for one in run({2: [(5.5, 3.0)]}).targets.values())
    assert track.mean[[0, 2]] == pytest.approx([5, 4], abs=0.07)
    assert track.covariance[2, 2] > 20 * track.covariance[0, 0]


def test_ranges_and_bearings_are_associated_too():
    document = cameras(type="range_bearing", noise=[0.01, 1e-4], yaw=1.0)
    run = Run(document)
    for _ in range(3):
        latest = run({0: [(5.0, np.arctan2(4, 3) - 1)]})
    assert places(latest)["1"] == pytest.approx([2, 3], abs=0.01)


def test_past_the_limit_of_a_scan_readings_are_counted():
    run = Run(cameras())
    run({0: [(n / 100, 5.0) for n in range(MAX_DETECTIONS + 7)]})
    assert run.tracker.drops.counts == {"too_many_readings": 7}
