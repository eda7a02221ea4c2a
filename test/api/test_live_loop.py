"""`Selector` and `Tracker` in a loop of the caller's own."""

from dataclasses import replace

import numpy as np
import pytest
from scenarios import cameras, hall, plain, worst_window
from sites import DT, measured, site, tour

from sensorsel_ros import (
    Command,
    Estimate,
    InfeasibleError,
    InputError,
    Selector,
    Track,
    Tracker,
    analyze,
)

IDS = [f"a{n}" for n in range(8)]


def closed_loop(document, times, values):
    """Return each step's command and estimate, where `values` is (steps, sensors)."""
    selector, tracker = Selector(document), Tracker(document)
    commands, estimates = [], []
    for time, row in zip(times, values, strict=True):
        command = selector.plan(time)
        for sensor in command.sensors:
            tracker.add(time, sensor, row[IDS.index(sensor)])
        estimate = tracker.step(time, command)
        selector.observe(estimate)
        commands.append(command)
        estimates.append(estimate)
    return commands, estimates


def positions(estimates):
    return np.array([estimate.tracks[""].position for estimate in estimates])


def rmse(found, path):
    return np.sqrt(np.mean(np.sum((found - path) ** 2, axis=1)))


def test_the_tracker_is_the_textbook_kalman_filter():
    kalman = pytest.importorskip("filterpy.kalman")
    reference = kalman.KalmanFilter(4, 2)
    reference.x = np.array([0.0, 1, 0, 0])
    reference.F = np.kron(np.eye(2), [[1, 0.1], [0, 1]])
    reference.Q = 0.5 * np.kron(np.eye(2), [[0.1**3 / 3, 0.1**2 / 2], [0.1**2 / 2, 0.1]])
    reference.H = np.eye(4)[::2]
    tracker, random = Tracker(plain(2)), np.random.default_rng(0)
    for step in range(20):
        reference.predict()
        for sensor, variance in (("p0", 0.1), ("p1", 0.2)):
            value = random.normal([0.1 * step, 0], 0.3)
            tracker.add(0.1 * step, sensor, value)
            reference.update(value, variance)
        track = tracker.step(0.1 * step).tracks[""]
        assert track.position == pytest.approx(reference.x[::2])
        assert track.velocity == pytest.approx(reference.x[1::2])
        assert track.covariance == pytest.approx(reference.P[::2, ::2])
        assert track.velocity_covariance == pytest.approx(reference.P[1::2, 1::2])


def test_the_loop_does_what_analyze_says_that_it_would():
    path, times = tour(80), 100 + DT * np.arange(80)
    values = measured(path).astype(np.float32)  # as a Range message holds them
    commands, estimates = closed_loop(site(), times, values)
    log = {"time": times, **dict(zip(IDS, values.T, strict=True))}
    (run,) = analyze(site(), log, truth=np.column_stack([times, path]), methods="auto").runs
    assert rmse(positions(estimates), path) == pytest.approx(run.rmse, rel=1e-9)
    woken = [sensor for command in commands for sensor in command.sensors]
    assert {sensor: woken.count(sensor) for sensor in IDS} == run.activations


@pytest.mark.parametrize("first", [0.0, -30.0, 0.04, 0.2, 1_798_000_000.123])
def test_the_clock_may_start_anywhere_and_the_track_holds_at_the_time_asked(first):
    document = plain(1, dt=0.25)
    tracker = Tracker(document)
    for step in range(60):
        time = first + 0.25 * step
        tracker.add(time, "p0", [0.5 * step, 0])  # 2 m/s, without noise
        estimate = tracker.step(time)
    assert estimate.time == time
    assert estimate.tracks[""].position == pytest.approx([0.5 * 59, 0], abs=1e-3)
    assert tracker.drops == {}


def test_a_loop_on_a_wall_clock_may_skip_steps_and_repeat_them():
    times = 5 + np.cumsum(np.random.default_rng(0).uniform(0.2 * DT, 2 * DT, 150))
    path = [8, 6] + [6, 4.5] * np.sin(times[:, None] * [0.16, 0.23])
    commands, estimates = closed_loop(site(), times, measured(path))
    assert rmse(positions(estimates)[10:], path[10:]) < 0.25
    assert [command.time for command in commands] == times.tolist()


def test_time_that_goes_back_is_refused_and_the_track_is_kept():
    selector, tracker = Selector(plain()), Tracker(plain())
    selector.plan(10.0)
    tracker.add(10.0, "p0", [1, 1])
    before = tracker.step(10.0).tracks[""].position
    for call in (selector.plan, tracker.step):
        with pytest.raises(InputError, match="went back by 5 s"):
            call(5.0)
    assert tracker.step(10.0).tracks[""].position == pytest.approx(before)


def test_it_makes_no_difference_when_readings_are_added_or_how_often_it_steps():
    values, times = measured(tour(40)), DT * np.arange(40)
    stepwise, ahead, at_once = (Tracker(site()) for _ in range(3))
    for time, row in zip(times, values, strict=True):
        for tracker in (stepwise, ahead, at_once):
            for sensor, value in zip(IDS, row, strict=True):
                tracker.add(time, sensor, value)
        wanted = stepwise.step(time).tracks[""].position
    for time in times:
        found = ahead.step(time).tracks[""].position
    assert found == pytest.approx(wanted)
    assert at_once.step(times[-1]).tracks[""].position == pytest.approx(wanted)


@pytest.mark.parametrize("skipped", [None, 3, 4])
def test_a_late_reading_is_fused_at_its_own_time(skipped):
    prompt, late = Tracker(plain(2)), Tracker(plain(2))
    prompt.add(0.3, "p1", [0.5, 0.4])
    for step in sorted(set(range(8)) - {skipped}):
        for tracker in (prompt, late):
            tracker.add(0.1 * step, "p0", [0.1 * step, 0])
        if step == 6:
            late.add(0.3, "p1", [0.5, 0.4])
        wanted, found = (tracker.step(0.1 * step).tracks[""] for tracker in (prompt, late))
    assert found.position == pytest.approx(wanted.position)
    assert found.position[1] > 0.01


def test_under_a_command_only_its_sensors_count_and_without_one_all_do():
    def y_after(command):
        tracker = Tracker(plain(2))
        tracker.add(1.0, "p0", [0, 0])
        tracker.add(1.0, "p1", [0, 1])
        return tracker.step(1.0, command).tracks[""].position[1], tracker.drops

    assert y_after(Command(1.0, ["p0"])) == (0, {"inactive": 1})
    assert y_after(None)[0] > 0.25


def test_a_reading_may_bring_its_own_covariance():
    tracker = Tracker(plain(1))
    tracker.add(0.0, "p0", [0.5, 0.5], covariance=[1e-6, 1e6])
    assert tracker.step(0.0).tracks[""].position == pytest.approx([0.5, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"value": [np.nan, 0]}, "bad_value"),
        ({"value": [np.inf, 0]}, "bad_value"),
        ({"value": None}, "bad_value"),
        ({"value": [500, 0]}, "outlier"),
        ({"time": np.nan}, "bad_stamp"),
        ({"time": 1.7e18}, "bad_stamp"),
        ({"time": 50.0}, "late"),
        ({"time": 86_400.0}, "future_stamp"),
        ({"covariance": [[1, 2], [2, 1]]}, "bad_covariance"),
    ],
)
def test_a_bad_reading_is_dropped_counted_and_logged(changes, cause, caplog):
    clean, spoilt = Tracker(plain(2)), Tracker(plain(2))
    for step in range(1000, 1010):
        for tracker in (clean, spoilt):
            tracker.add(0.1 * step, "p0", [0.1 * (step - 1000), 0])
        if step == 1005:
            spoilt.add(**{"time": 100.5, "sensor": "p1", "value": [0.6, 0.1], **changes})
        wanted, found = (tracker.step(0.1 * step).tracks[""] for tracker in (clean, spoilt))
    assert spoilt.drops == {cause: 1}
    assert found.position == pytest.approx(wanted.position)
    assert [cause in message for message in caplog.messages] == [True]


def test_a_stray_stamp_before_the_first_step_does_not_age_the_prior():
    tracker = Tracker(plain(1))
    tracker.add(0.0, "p0", [0, 0])
    assert tracker.step(1e9).tracks[""].covariance[0, 0] < 1.1
    assert tracker.drops == {"zero_stamp": 1}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sensor": "p9"}, "no sensor 'p9'"),
        ({"value": 3.0}, r"shape \(\); give 2 numbers"),
        ({"value": [1, 2, 3]}, r"shape \(3,\)"),
        ({"value": [[1, 2], [3, 4]]}, r"shape \(2, 2\)"),
        ({"value": []}, r"shape \(0,\)"),
        ({"value": "far"}, "give numbers"),
        ({"time": "noon"}, "give numbers"),
        ({"time": np.datetime64("2026-01-01")}, "give seconds"),
        ({"target": "cart"}, "no target 'cart'"),
        ({"covariance": np.eye(3)}, "2 x 2"),
    ],
)
def test_a_wrong_id_or_shape_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        Tracker(plain()).add(**{"time": 0.0, "sensor": "p0", "value": [0, 0], **changes})


@pytest.mark.parametrize("command", [["p0"], Command(0.0, "p0"), Command(0.0, ["p9"])])
def test_a_wrong_command_is_refused(command):
    with pytest.raises(InputError):
        Tracker(plain()).step(0.0, command)


@pytest.mark.parametrize("time", [np.nan, 1.7e12, None])
def test_a_step_needs_a_time_in_seconds(time):
    for call in (Selector(plain()).plan, Tracker(plain()).step):
        with pytest.raises(InputError, match="give seconds"):
            call(time)


def test_changing_a_result_or_a_value_that_was_added_changes_no_track():
    tracker, value = Tracker(plain(1)), np.array([0.1, 0.0])
    tracker.add(0.0, "p0", value)
    value[:] = 3
    first = tracker.step(0.0).tracks[""]
    first.position[:] = first.covariance[:] = 99
    again = tracker.step(0.0).tracks[""]
    assert again.position == pytest.approx([0.1, 0])
    assert again.covariance[0, 0] < 0.1


def test_tags_are_tracked_by_name_and_a_pattern_admits_new_ones():
    tracker = Tracker(hall(targets=["cart", "tag*"]))
    for step in range(6):
        tracker.add(0.25 * step, "s1", [4, 6], "cart")
        tracker.add(0.25 * step, "s1", [7, 3], target="tag7")
        tracks = tracker.step(0.25 * step).tracks
    assert {name: track.position.round().tolist() for name, track in tracks.items()} == {
        "cart": [4, 6],
        "tag7": [7, 3],
    }
    for stranger in ("", "forklift"):
        with pytest.raises(InputError, match=r"the scenario has cart, tag\*"):
            tracker.add(2.0, "s1", [0, 0], stranger)


def test_whole_scans_make_numbered_tracks_and_empty_ones_end_them():
    tracker, people = Tracker(cameras()), np.array([[2.0, 3], [7, 6]])
    random = np.random.default_rng(0)
    for step in range(30):
        for camera in ("c0", "c1", "c2"):
            scan = random.normal(people, 0.1) if step < 10 else []
            tracker.add(0.25 * step, camera, scan, score=[0.9] * len(scan))
        tracks = tracker.step(0.25 * step).tracks
        if step == 9:
            found = sorted(track.position.tolist() for track in tracks.values())
            assert found == pytest.approx(people, abs=0.2)
    assert tracks == {}


def test_a_faulty_sensor_is_named_a_dead_one_is_planned_around_and_a_bias_is_learnt():
    path, times = tour(240), DT * np.arange(240)
    values = measured(path, bias=0.5)
    values[100:, 0] = 0.0
    by_turns = site(
        selection={"count": 3, "method": "round_robin"}
    )  # A plan would shun a0 unnamed.
    selector, tracker = Selector(by_turns), Tracker(by_turns)
    silent = set()
    for time, row in zip(times, values, strict=True):
        command = selector.plan(time)
        for sensor in set(command.sensors) - {"a1"}:
            tracker.add(time, sensor, row[IDS.index(sensor)])
        estimate = tracker.step(time, command)
        selector.observe(estimate)
        silent.update(selector.silent)
    assert estimate.faults == {"a0": "zero"}
    assert "a1" in silent
    assert silent <= {"a0", "a1"}
    assert tracker.learnt[0].startswith("all ranges share a bias of +0.")


def test_a_selector_alone_keeps_its_budget_and_says_what_it_plans_ahead():
    selector = Selector(plain(6, budget=1))
    commands = [selector.plan(0.1 * step) for step in range(30)]
    mask = [[f"p{n}" in command.sensors for n in range(6)] for command in commands]
    assert worst_window(mask, 3).max() == 1
    assert all(command.schedule[0] == command.sensors for command in commands)
    assert {len(step) for command in commands for step in command.schedule} == {2}


def test_limits_that_clash_are_refused_at_once():
    with pytest.raises(InfeasibleError):
        Selector(plain(2, budget=1))


def test_another_trackers_covariance_decides_the_plan():
    document = {
        "motion": {"dt": 1, "q": 0.001},
        "prior": {"mean": [0, 0, 0, 0], "covariance": [1, 0.001, 1, 0.001]},
        "sensors": [
            {"id": "east", "type": "range", "position": [90, 0], "noise": 0.01},
            {"id": "north", "type": "range", "position": [0, 90], "noise": 0.01},
        ],
        "selection": {"count": 1, "horizon": 1},
    }
    for variances, wanted in (([4, 0.01], "east"), ([0.01, 4], "north")):
        selector = Selector(document)
        selector.observe(Estimate(7.0, {"": Track([0, 0], np.diag(variances))}))
        assert selector.plan(8.0).sensors == (wanted,)


@pytest.mark.parametrize("targets", [["cart"], "unlabelled"])
def test_another_trackers_tracks_are_followed_with_their_velocity(targets):
    document = hall(targets=targets, count=1, horizon=1)
    document["sensors"][0]["max_range"] = 4
    selector = Selector(document)
    moving = Track([25, 35], 0.5, velocity=[-40, 0], velocity_covariance=0.01)
    selector.observe(Estimate(3.0, {"cart": moving}))
    assert selector.plan(3.25).sensors == ("s14",)  # It stands at (15, 35).


def test_an_edited_estimate_is_planned_from_as_edited():
    document = hall(targets=["cart"], count=1, horizon=1)
    document["sensors"][0]["max_range"] = 4
    tracker, selector = Tracker(document), Selector(document)
    tracker.add(0.0, "s1", [5, 5], "cart")
    selector.observe(replace(tracker.step(0.0), tracks={"cart": Track([35, 35], 0.5)}))
    assert selector.plan(0.25).sensors == ("s16",)


@pytest.mark.parametrize(
    ("tracks", "words"),
    [
        ({"": Track([0, 0, 0], 1)}, "has 3 values"),
        ({"": Track([np.nan, 0], 1)}, "not finite"),
        ({"": Track([0, 0], np.eye(4))}, "2 x 2"),
        ({"": Track([0, 0], -1)}, "negative variance"),
        ({"": [0, 0]}, "give a Track"),
        ({"a": Track([0, 0], 1), "b": Track([0, 0], 1)}, "several tracks"),
        ([Track([0, 0], 1)], "an Estimate"),
    ],
)
def test_a_wrong_estimate_is_refused(tracks, words):
    with pytest.raises(InputError, match=words):
        Selector(plain()).observe(Estimate(0.0, tracks))
