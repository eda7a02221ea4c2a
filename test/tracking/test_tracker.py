"""Time order, bad readings and a lost track."""

import numpy as np
import pytest
from scenarios import plain, ring, with_faults
from simulator import run_simulated

from sensorsel_ros import Command, Tracker

DT = 0.1
NOW = 101 * DT


def state_of(estimate):
    """Return all the numbers of an estimate's only track."""
    track = estimate.tracks[""]
    parts = [track.position, track.velocity, track.covariance, track.velocity_covariance]
    return np.concatenate(parts, axis=None)


def after(*readings, command=None):
    """Return the estimate and the drops, once a running tracker has had one step's readings."""
    tracker = Tracker(plain())
    tracker.step(NOW - DT)
    for arguments in readings:
        tracker.add(**arguments)
    return tracker.step(NOW, command), tracker.drops


def reading(sensor, value, time=NOW, covariance=None):
    return {"time": time, "sensor": sensor, "value": value, "covariance": covariance}


@pytest.mark.parametrize("seed", range(8))
def test_late_and_shuffled_readings_give_the_result_of_ordered_ones(seed):
    random = np.random.default_rng(seed)
    readings = [
        (step * DT - random.integers(0.8e8) / 1e9, sensor, random.normal(0, 0.3, 2))
        for step in range(101, 131)
        for sensor in ("p0", "p1", "p1", "p2")
    ]
    delays = random.integers(0, 9, len(readings))
    results = []
    for late in (0 * delays, delays):
        tracker = Tracker(plain())
        for step in range(101, 141):
            for index in random.permutation(len(readings)):
                if 101 + index // 4 + late[index] == step:
                    tracker.add(*readings[index])
            estimate = tracker.step(step * DT)
        results.append(state_of(estimate))
        assert "late" not in tracker.drops
    np.testing.assert_array_equal(*results)


def test_an_activation_takes_the_one_reading_nearest_its_time():
    best = reading("p0", [0.3, 0], NOW - 5e-9)
    early, late = (reading("p0", [0.9, 0.9], NOW + shift) for shift in (-DT / 2, 50e-9))
    np.testing.assert_array_equal(state_of(after(early, best, late)[0]), state_of(after(best)[0]))


def test_only_commanded_sensors_are_fused():
    awake = reading("p0", [0.3, 0])
    asleep = reading("p1", [1, 1])
    estimate, drops = after(awake, asleep, command=Command(NOW, ["p0"]))
    np.testing.assert_array_equal(state_of(estimate), state_of(after(awake)[0]))
    assert drops == {"inactive": 1}
    assert after(awake, asleep)[0].tracks[""].position[1] > 0.1


def test_a_readings_own_covariance_replaces_the_files():
    stated, _ = after(reading("p3", [0.3, 0], covariance=0.1 * np.eye(2)))
    np.testing.assert_allclose(state_of(stated), state_of(after(reading("p0", [0.3, 0]))[0]))


GOOD = reading("p1", [0.1, 0.1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        *(({"value": (bad, 0.0)}, "bad_value") for bad in (np.nan, np.inf, 1e308)),
        ({"value": (500.0, 0.0)}, "outlier"),
        ({"sensor": "p1"}, "duplicate"),
        ({"time": 0}, "zero_stamp"),
        ({"time": 50 * DT}, "late"),
        ({"time": 500 * DT}, "future_stamp"),
        ({"covariance": [[1, 2], [2, 1]]}, "bad_covariance"),
    ],
)
def test_a_bad_reading_is_counted_and_never_reaches_the_estimate(change, cause):
    estimate, drops = after(GOOD, reading("p0", [0.2, 0.2]) | change)
    assert drops == {cause: 1}
    np.testing.assert_allclose(state_of(estimate), state_of(after(GOOD)[0]), atol=1e-12)


def test_it_coasts_and_crosses_a_long_gap_at_once():
    tracker = Tracker(plain())
    tracker.add(**GOOD)
    first, *_, later = (tracker.step(step * DT).tracks[""] for step in range(101, 111))
    assert later.lost
    assert not first.lost
    assert later.position == pytest.approx(first.position + 0.9 * first.velocity)
    last = tracker.step(10**7 * DT).tracks[""]
    assert np.linalg.eigvalsh([last.covariance, last.velocity_covariance]).min() > 0


JUMPS = {"position": (plain(), 1e4), "range": (ring(), 25)}  # a scenario, and the metres
ONE_BROKEN = with_faults(plain(2), {"kind": "outlier", "sensors": "p0", "from": 5})


def jumping(kind):
    document, metres = JUMPS[kind]
    return with_faults(document, {"kind": "target_jump", "from": 20, "amount": metres})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", JUMPS)
def test_a_target_that_jumps_is_found_again(kind, seed):
    _, metres = JUMPS[kind]
    errors = run_simulated(jumping(kind), 70, seed).history.errors
    assert errors[20] > metres / 2
    assert errors[50:].max() < 1


def test_one_broken_sensor_does_not_steal_the_track():
    assert run_simulated(ONE_BROKEN, 60).history.errors.max() < 2


def test_a_target_lost_among_short_range_sensors_is_swept_for():
    document = with_faults(plain(), {"kind": "target_jump", "from": 10, "amount": 60})
    document["prior"] = {"mean": [10, 0, 40, 0], "covariance": 0.01}
    document["motion"]["q"] = 0.01
    document["sensors"] = [
        {
            "grid": [8, 8],
            "area": [[0, 100], [0, 100]],
            "type": "position",
            "noise": 0.01,
            "max_range": 16,
        }
    ]
    errors = run_simulated(document, 130).history.errors
    assert errors[12] > 50
    assert errors[-10:].max() < 0.5


def test_late_readings_give_the_ordered_result_while_the_belief_has_several_modes():
    document = ring(4, radius=5)
    document["prior"]["covariance"] = [25, 1, 25, 1]
    readings = [
        (step * DT, sensor, 4.0 + 0.01 * step % 0.1)
        for step in range(101, 107)
        for sensor in ("a0", "a1")
    ]
    estimates = []
    for late in ([], readings[1:5]):
        tracker = Tracker(document)
        for sent in readings:
            if sent not in late:
                tracker.add(*sent)
        for step in range(101, 107):
            tracker.step(step * DT)
        for sent in late:
            tracker.add(*sent)
        estimates.append(tracker.step(107 * DT))
    # The circles cross 3.7 m apart, and either crossing alone is known to about 0.1 m.
    assert estimates[0].tracks[""].covariance.trace() > 1
    np.testing.assert_array_equal(*map(state_of, estimates))


@pytest.mark.parametrize("burst", range(12, 20))
def test_outliers_just_before_a_jump_do_not_get_the_only_sensor_blamed(burst):
    outliers = {"kind": "outlier", "from": burst, "to": burst + 1}
    jump = {"kind": "target_jump", "from": 20, "amount": 1e4}
    history = run_simulated(with_faults(plain(1), outliers, jump), 50).history
    assert history.errors[40:].max() < 1.5
    assert history.faults == {}


@pytest.mark.parametrize("delay", [0.2, 0.9, 1.5, 3.4])
@pytest.mark.parametrize("turns", [[0, 1, 2], [0, 0, 1, 1, 1, 2]], ids=["singly", "in runs"])
def test_every_reading_of_a_slow_driver_is_fused_as_if_all_were_awake(delay, turns):
    commanded = Tracker(plain())
    all_awake = Tracker(plain())
    for step in range(101, 140):
        awake = [f"p{turns[step % len(turns)]}"] if step < 130 else []
        for sensor in awake:
            value = np.random.default_rng([step]).normal(0, 0.3, 2)
            commanded.add((step + delay) * DT, sensor, value)
            all_awake.add((step + delay) * DT, sensor, value)
        actual = commanded.step(step * DT, Command(step * DT, awake))
        expected = all_awake.step(step * DT)
    assert commanded.drops == {}
    np.testing.assert_array_equal(state_of(actual), state_of(expected))


def test_an_activation_earns_one_reading_and_not_for_ever():
    tracker = Tracker(plain())
    variances = [tracker.step(NOW, Command(NOW, ["p0", "p1"])).tracks[""].covariance.trace()]
    senders = {102: "p0", 103: "p0", 112: "p1"}
    for step in range(102, 113):
        time = step * DT
        if step in senders:
            tracker.add(time, senders[step], [time - 10, 0])
        variances.append(tracker.step(time, Command(time, [])).tracks[""].covariance.trace())
    was_fused = np.diff(variances) < 0
    assert was_fused.tolist() == [True] + [False] * 10
    assert tracker.drops == {"inactive": 2}
