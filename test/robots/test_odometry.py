"""Robots through the library. Their drives and readings are made with no code of the package."""

import numpy as np
import pytest

from scoreboard.yards import DT, RATE, figure_of_eight, outdoors, yard
from sensorsel_ros import InputError, Selector, Tracker, analyze, parse_scenario, smooth

SIZE = 30.0


def drive(steps=120, seed=0, **errors):
    random = np.random.default_rng(seed)
    return yard(random, figure_of_eight(random, SIZE, 1.0, steps), SIZE, **errors)


def parked_from(step, steps):
    random = np.random.default_rng(0)
    poses = figure_of_eight(random, SIZE, 1.0, steps)
    poses[step * RATE :] = poses[step * RATE]
    return yard(random, poses, SIZE)


class Followed:
    """Runs a tracker over a drive, by default with one range a step by turns.

    `sent(step)` gives the rows of odometry that arrive in a step.
    """

    def __init__(self, site, sent=None, plans=False):
        sent = sent or (lambda step: messages_of(site.odometry, step))
        self.tracker = Tracker(site.document)
        selector = Selector(site.document) if plans else None
        self.tracks, self.awake = [], []
        for step, time in enumerate(site.times):
            command = selector.plan(time) if selector else None
            names = command.sensors if command else [f"a{step % 4}"]
            for row in sent(step):
                self.tracker.add_odometry(*row)
            for name in names:
                self.tracker.add(time, name, site.ranges[step, int(name[1])])
            estimate = self.tracker.step(time, command)
            if selector:
                selector.observe(estimate)
            self.tracks.append(estimate.tracks[""])
            self.awake.append(len(names))

        offsets = np.array([track.position for track in self.tracks]) - site.tags[::RATE]
        self.errors = np.linalg.norm(offsets, axis=1)
        each = zip(offsets, self.tracks, strict=True)
        self.nees = np.array([e @ np.linalg.solve(track.covariance, e) for e, track in each])
        yaws = np.array([np.nan if track.yaw is None else track.yaw for track in self.tracks])
        self.yaw_errors = np.abs((yaws - site.poses[::RATE, 2] + np.pi) % (2 * np.pi) - np.pi)
        self.yaw_deviations = np.sqrt([track.yaw_variance or np.nan for track in self.tracks])


def messages_of(odometry, step):
    return odometry[max((step - 1) * RATE + 1, 0) : max(step * RATE + 1, 0)]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("seed", range(2))
def test_heading_scale_and_turn_bias_are_found_from_an_unknown_start(seed):
    site = drive(seed=seed, wheel_scale=1.06, turn_bias=0.01, mount=(0.6, -0.3))
    run = Followed(site)
    assert run.tracks[0].yaw is None
    assert run.yaw_deviations[60:].mean() < np.radians(3)
    assert 0.3 < rms(run.yaw_errors[60:] / run.yaw_deviations[60:]) < 1.5
    assert rms(run.errors[60:]) < 0.22
    assert run.nees[60:].mean() < 4


def test_the_same_ranges_without_odometry_err_twice_as_much():
    site = drive()
    with_wheels = Followed(site).errors[40:]
    del site.document["odometry"]
    assert 2 * rms(with_wheels) < rms(Followed(site, lambda _: []).errors[40:])


def test_readings_between_steps_are_led_to_the_step_by_the_odometry():
    site = drive()
    tracker = Tracker(site.document)
    for row in site.odometry:
        tracker.add_odometry(*row)
    errors = []
    for step, time in enumerate(site.times[1:], 1):
        earlier = step * RATE - 7  # The robot has since gone a third of a metre.
        for number, anchor in enumerate(site.anchors):
            metres = np.linalg.norm(site.tags[earlier] - anchor)
            tracker.add(site.odometry[earlier, 0], f"a{number}", metres)
        errors.append(tracker.step(time).tracks[""].position - site.tags[step * RATE])
    assert np.abs(errors[40:]).max() < 0.12


def reset_to_zero(odometry, row):
    """The driver starts again in its own new frame."""
    places = (odometry[row:, 1:3] - odometry[row, 1:3]) @ [1, 1j] * np.exp(-1j * odometry[row, 3])
    odometry[row:, 1:] = np.column_stack(
        [places.real, places.imag, odometry[row:, 3] - odometry[row, 3]]
    )


def lost_for_a_moment(odometry, row):
    odometry[row : row + 6, 3] = np.nan


def one_wild_pose(odometry, row):
    odometry[row, 1] += 40


def out_of_order(odometry, row):
    odometry[row + 1 : row + 5] = odometry[row + 1 : row + 5][::-1].copy()


@pytest.mark.parametrize("habit", [reset_to_zero, lost_for_a_moment, one_wild_pose, out_of_order])
def test_a_drivers_habit_leaves_track_and_heading_as_they_were(habit):
    site = drive(90)
    clean = Followed(site)
    habit(site.odometry, 60 * RATE + 3)
    run = Followed(site)
    assert run.errors[55:].max() < 0.5
    assert np.all(run.yaw_errors[55:] < clean.yaw_errors[55:] + clean.yaw_deviations[55:])


def test_odometry_that_comes_late_is_as_good_as_any():
    site = drive(80)
    late = Followed(site, lambda step: messages_of(site.odometry, step - 1))
    assert rms(late.errors[40:]) < 1.2 * rms(Followed(site).errors[40:])


def test_without_odometry_the_motion_model_stands_in_with_a_warning(caplog):
    site = drive()
    run = Followed(site, lambda step: [] if 50 < step < 80 else messages_of(site.odometry, step))
    assert sum("odometry is missing" in line for line in caplog.messages) == 1
    assert run.tracks[70].yaw is None
    assert run.errors[50:80].max() < 2
    assert run.nees[50:80].mean() < 4
    assert run.yaw_deviations[84] < 0.2  # The poses tell how it turned meanwhile.
    assert np.all(run.yaw_errors[84:] < 3 * run.yaw_deviations[84:])


def test_a_robot_that_is_carried_off_and_turned_is_found_again():
    random = np.random.default_rng(0)
    poses = figure_of_eight(random, SIZE, 1.0, 150)
    site = yard(random, poses, SIZE)
    moved = poses.copy()
    moved[50 * RATE :] = [SIZE, SIZE, np.pi] + poses[50 * RATE :] * [-1, -1, 1]
    carried = yard(random, moved, SIZE)
    carried.odometry = site.odometry
    carried.document["selection"].update(count=4, max_error=0.6)
    run = Followed(carried, plans=True)
    assert run.errors[50] > 5
    assert run.errors[100:].max() < 1.2
    assert run.yaw_errors[100:].max() < 0.2


def test_wheels_that_spin_on_the_spot_do_not_lose_the_robot():
    random = np.random.default_rng(0)
    poses = figure_of_eight(random, SIZE, 1.0, 120)
    site = yard(random, poses, SIZE)
    stuck = poses.copy()
    stuck[50 * RATE : 56 * RATE, :2] = poses[50 * RATE, :2]
    stuck[56 * RATE :, :2] -= poses[56 * RATE, :2] - poses[50 * RATE, :2]
    slipping = yard(random, stuck, SIZE)
    slipping.odometry = site.odometry
    slipping.document.pop("area")
    slipping.document["prior"] = {"mean": [15, 0, 15, 0], "covariance": [100, 1, 100, 1]}
    assert Followed(slipping).errors[85:].max() < 0.7


def test_under_max_error_a_parked_robot_wakes_almost_nothing():
    site = parked_from(60, 300)
    site.document["selection"].update(count=4, max_error=0.5)
    run = Followed(site, plans=True)
    assert sum(run.awake[70:]) <= 2 < sum(run.awake[10:60]) < 25
    assert rms(run.errors[10:]) < 0.5


def test_the_warning_names_the_topic_of_a_patterns_robot(caplog):
    robot = drive(30)
    document = {key: value for key, value in robot.document.items() if key != "odometry"}
    tracker = Tracker({**document, "targets": [{"id": "cart*", "odometry": {}}]})
    for step, time in enumerate(robot.times):
        for number in range(4):
            tracker.add(time, f"a{number}", robot.ranges[step, number], "cart7")
        tracker.step(time)
    assert "check the topic odom/cart7," in caplog.text


def test_robots_and_plain_tags_share_a_scenario():
    robot, tag = drive(60), drive(60, seed=1)
    document = {key: value for key, value in robot.document.items() if key != "odometry"}
    targets = [{"id": "amr", "odometry": {}}, {"id": "badge"}]
    tracker = Tracker({**document, "targets": targets})
    alone = Tracker({**document, "targets": targets[1:], "fusion": {"learn": False}})
    for step, time in enumerate(robot.times):
        for row in messages_of(robot.odometry, step):
            tracker.add_odometry(*row, target="amr")
        for number in range(4):
            tracker.add(time, f"a{number}", robot.ranges[step, number], "amr")
            tracker.add(time, f"a{number}", tag.ranges[step, number], "badge")
            alone.add(time, f"a{number}", tag.ranges[step, number], "badge")
        tracks, wanted = tracker.step(time).tracks, alone.step(time).tracks["badge"]
    assert tracks["badge"].position == pytest.approx(wanted.position, abs=1e-3)
    assert tracks["badge"].yaw is None
    assert np.cos(tracks["amr"].yaw - robot.poses[-RATE, 2]) > 0.995
    with pytest.raises(InputError, match="'badge' has no odometry"):
        tracker.add_odometry(time, 0, 0, 0, "badge")


def test_smoothing_gives_the_heading_from_the_first_steps_and_beats_the_filter():
    site = drive(80, turn_bias=0.01)
    site.ranges[np.arange(80)[:, None] % 4 != np.arange(4)] = np.nan
    path = smooth(site.document, site.recording())
    errors = np.linalg.norm(path.positions - site.tags[::RATE], axis=1)
    assert rms(errors) < 0.8 * rms(Followed(site).errors[20:])
    assert np.cos(path.yaws[2:] - site.poses[::RATE, 2][2:]).min() > np.cos(0.1)


def test_speeds_serve_as_well_as_poses_and_make_a_lone_target_a_robot():
    site = drive(80)
    poses = analyze(site.document, site.recording(), methods="round_robin").runs[0]
    seconds = DT / RATE
    speeds = np.linalg.norm(np.gradient(site.poses[:, :2], seconds, axis=0), axis=1)
    table = np.column_stack([site.odometry[:, 0], speeds, np.gradient(site.poses[:, 2], seconds)])
    del site.document["odometry"]
    recording = site.recording(has_odometry=False)
    (run,) = analyze(site.document, recording, odometry=table, methods="round_robin").runs
    assert run.rmse == pytest.approx(poses.rmse, rel=0.15)


def test_odometry_on_another_clock_is_refused():
    site = drive(20)
    site.odometry[:, 0] += 1e6
    with pytest.raises(InputError, match="one clock"):
        analyze(site.document, site.recording(), methods="all")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"odometry": {"mount": [1]}}, "odometry.mount"),
        ({"odometry": {"topic": "two words"}}, "odometry.topic"),
        ({"targets": ["a"]}, "under targets"),
        ({"motion": {"dt": 1, "dims": 1}}, "velocity model in a plane"),
    ],
)
def test_odometry_that_cannot_be_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        parse_scenario(drive(2).document | change)


@pytest.mark.long
def test_outdoors_the_limit_holds_with_a_tenth_of_the_activations():
    site = outdoors(np.random.default_rng(7))
    site.document["selection"].update(count=4, max_error=1.0)
    (robot,) = analyze(site.document, site.recording(), methods="auto").runs
    del site.document["odometry"]
    (tag,) = analyze(site.document, site.recording(has_odometry=False), methods="auto").runs
    assert robot.rmse < 1
    assert robot.nees < 4
    assert 10 * sum(robot.activations.values()) <= sum(tag.activations.values())
