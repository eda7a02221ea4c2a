"""Time order, bad readings and a lost track."""

import numpy as np
import pytest
from scenarios import plain, ring, with_faults

from sensorsel_ros import parse_scenario
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.loop import Loop
from sensorsel_ros.model.events import Command, Reading
from sensorsel_ros.simulation.field import SimulatedField
from sensorsel_ros.tracking.single_target import Tracker
from sensorsel_ros.tracking.trackers import tracker_for

STEP = 10**8


def tracker():
    return Tracker(parse_scenario(plain()), 100)


def close(tracker, step):
    return list(tracker.advance(step))[-1].targets[""]


def after(*readings, command=None):
    one = tracker()
    if command:
        one.command(command)
    for reading in readings:
        one.add(reading)
    return close(one, 101).track, one.drops.counts


@pytest.mark.parametrize("seed", range(8))
def test_late_and_shuffled_readings_give_the_result_of_ordered_ones(seed):
    random = np.random.default_rng(seed)
    readings = [
        Reading(
            sensor, step * STEP - int(random.integers(STEP * 0.8)), tuple(random.normal(0, 0.3, 2))
        )
        for step in range(101, 131)
        for sensor in (0, 1, 1, 2)
    ]
    delays = random.integers(0, 9, len(readings))
    results = []
    for late in (0 * delays, delays):
        one = tracker()
        for step in range(101, 141):
            for place in random.permutation(len(readings)):
                if 101 + place // 4 + late[place] == step:
                    one.add(readings[place])
            track = close(one, step).track
        results.append(np.r_[track.mean, track.covariance.ravel()])
        assert not one.drops.counts["late"]
    np.testing.assert_array_equal(*results)


def test_an_activation_takes_the_one_reading_nearest_its_time():
    best = Reading(0, 101 * STEP - 5, (0.3, 0.0))
    others = [Reading(0, 101 * STEP + shift, (0.9, 0.9)) for shift in (-STEP // 2, 50)]
    np.testing.assert_array_equal(after(others[0], best, others[1])[0].mean, after(best)[0].mean)


def test_only_commanded_sensors_are_fused():
    awake, asleep = Reading(0, 101 * STEP, (0.3, 0.0)), Reading(1, 101 * STEP, (1.0, 1.0))
    track, drops = after(awake, asleep, command=Command(101, ((0,),)))
    np.testing.assert_array_equal(track.mean, after(awake)[0].mean)
    assert drops == {"inactive": 1}
    assert after(awake, asleep)[0].mean[2] > 0.1


@pytest.mark.parametrize("names", [[""], ["a", "b", "c"]])
def test_a_late_activation_counts_as_if_on_time_and_a_far_one_is_dropped_once(names):
    document = plain() | ({"targets": [{"id": name} for name in names]} if names[0] else {})
    means = {}
    for given_after in (100, 102, None):
        one = tracker_for(parse_scenario(document), Drops())
        one.restart(100)
        one.anchor()
        one.command(Command(10**6, ((0,),)))
        for name in names:
            one.add(Reading(0, 101 * STEP, (0.3, 0.0), target=name))
            one.add(Reading(1, 101 * STEP, (1.0, 1.0), target=name))
        for step in (100, 101, 102):
            if step == given_after:
                one.command(Command(101, ((0,),)))
            (estimate,) = one.advance(step + 1)
        means[given_after] = [estimate.targets[name].track.mean.tolist() for name in names]
        assert one.drops.counts["future_stamp"] == 1
    assert means[100] == means[102] != means[None]


def test_a_readings_own_covariance_replaces_the_files():
    track = after(Reading(3, 101 * STEP, (0.3, 0.0), 0.1 * np.eye(2)))[0]
    np.testing.assert_allclose(
        track.covariance, after(Reading(0, 101 * STEP, (0.3, 0.0)))[0].covariance
    )


GOOD = Reading(1, 101 * STEP, (0.1, 0.1))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        *(({"values": (bad, 0.0)}, "bad_value") for bad in (np.nan, np.inf, 1e308)),
        ({"values": (1.0,)}, "bad_value"),
        ({"values": (500.0, 0.0)}, "outlier"),
        ({"sensor": 4}, "unknown_id"),
        ({"sensor": -1}, "unknown_id"),
        ({"sensor": 1}, "duplicate"),
        ({"stamp": 0}, "zero_stamp"),
        ({"stamp": 50 * STEP}, "late"),
        ({"stamp": 500 * STEP}, "future_stamp"),
        ({"frame": "base_link"}, "unknown_frame"),
        ({"frame": "p0"}, "unknown_frame"),
        ({"covariance": np.array([[1.0, 2], [2, 1]])}, "bad_covariance"),
    ],
)
def test_a_bad_reading_is_counted_and_never_reaches_the_estimate(change, cause):
    track, drops = after(GOOD, Reading(0, 101 * STEP, (0.2, 0.2))._replace(**change))
    assert drops == {cause: 1}
    np.testing.assert_allclose(track.mean, after(GOOD)[0].mean, atol=1e-12)


def test_it_coasts_and_crosses_a_long_gap_at_once():
    one = tracker()
    one.add(GOOD)
    first, later = close(one, 101), close(one, 110)
    assert later.lost
    assert not first.lost
    assert later.track.mean[0] == pytest.approx(first.track.mean[0] + 0.9 * first.track.mean[1])
    (last,) = one.advance(10**7)
    assert np.linalg.eigvalsh(last.targets[""].track.covariance).min() > 0


def errors_of(document, steps, seed=0):
    scenario = parse_scenario(document)
    loop = Loop(scenario)
    loop.run(SimulatedField(scenario, seed, steps))
    return loop.history.errors()[0], loop


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("document", "metres"), [(plain(), 1e4), (ring(), 25)], ids=["position", "range"]
)
def test_a_target_that_jumps_is_found_again(document, metres, seed):
    errors, loop = errors_of(
        with_faults(document, {"kind": "target_jump", "from": 20, "amount": metres}), 70, seed
    )
    assert errors[20] > metres / 2
    assert errors[50:].max() < 1
    assert loop.tracker.recoveries >= 1


def test_one_broken_sensor_does_not_steal_the_track():
    errors, loop = errors_of(
        with_faults(plain(2), {"kind": "outlier", "sensors": "p0", "from": 5}), 60
    )
    assert errors.max() < 2
    assert loop.tracker.recoveries == 0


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
    errors, _ = errors_of(document, 130)
    assert errors[12] > 50
    assert errors[-10:].max() < 0.5


def test_late_readings_give_the_ordered_result_while_the_belief_has_several_modes():
    document = ring(4, radius=5)
    document["prior"]["covariance"] = [25, 1, 25, 1]
    readings = [
        Reading(s, t * STEP, (4.0 + 0.01 * t % 0.1,)) for t in range(101, 107) for s in (0, 1)
    ]
    tracks = []
    for first in (readings, readings[:1] + readings[5:]):
        one = Tracker(parse_scenario(document), 100)
        for reading in first:
            one.add(reading)
        close(one, 106)
        for reading in set(readings) - set(first):
            one.add(reading)
        tracks.append(close(one, 107).track)
    assert tracks[0].is_ambiguous
    np.testing.assert_array_equal(tracks[0].mixture.means, tracks[1].mixture.means)


@pytest.mark.parametrize("burst", range(12, 20))
def test_outliers_just_before_a_jump_do_not_get_the_only_sensor_blamed(burst):
    outliers = {"kind": "outlier", "from": burst, "to": burst + 1}
    jump = {"kind": "target_jump", "from": 20, "amount": 1e4}
    errors, loop = errors_of(with_faults(plain(1), outliers, jump), 50)
    assert errors[40:].max() < 1.5
    assert loop.history.summary({}).faults == {}


@pytest.mark.parametrize("delay", [0.2, 0.9, 1.5, 3.4])
@pytest.mark.parametrize("turns", [[0, 1, 2], [0, 0, 1, 1, 1, 2]], ids=["singly", "in runs"])
def test_every_reading_of_a_slow_driver_is_fused_as_if_all_were_awake(delay, turns):
    told, free = tracker(), tracker()
    for step in range(101, 140):
        sensor = turns[step % len(turns)]
        told.command(Command(step, ((sensor,),) if step < 130 else ((),)))
        for one in (told, free) if step < 130 else ():
            values = tuple(np.random.default_rng([step]).normal(0, 0.3, 2))
            one.add(Reading(sensor, round((step + delay) * STEP), values))
        tracks = [close(one, step).track for one in (told, free)]
    assert told.drops.counts == {}
    np.testing.assert_array_equal(tracks[0].mean, tracks[1].mean)


def test_an_activation_earns_one_reading_and_not_for_ever():
    one = tracker()
    one.command(Command(101, ((0, 1), *[()] * 20)))
    for sensor, step in ((0, 102), (0, 103), (1, 112)):
        list(one.advance(step - 1))
        one.add(Reading(sensor, step * STEP, (0.1 * step - 10, 0.0)))
        assert close(one, step).late == ((0,) if step == 102 else ())
    assert one.drops.counts == {"inactive": 2}


def test_a_driver_that_streams_while_it_is_switched_on_is_not_said_to_be_asleep():
    """`active` turns true a step before a sensor measures or warms up, and false a step after."""
    one = tracker()
    one.command(Command(101, ((), (), (), (), (0,), (), ()), ((), (), (), (0,), (), (), ())))
    for step in range(101, 108):
        one.add(Reading(0, step * STEP, (0.1 * step - 10, 0.0)))
        before = one.drops.counts["inactive"]
        heard = close(one, step).heard
        assert (heard, one.drops.counts["inactive"] - before) == (
            (0,) * (step == 105),
            step in (101, 102, 107),
        )
