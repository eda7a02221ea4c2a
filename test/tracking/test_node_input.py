"""Private: what only a node can send to the tracker, such as late activations and frames."""

import numpy as np
import pytest
from scenarios import plain
from tracking.test_arrival import EPOCH, array

from sensorsel_ros import parse_scenario
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.messages.basics import header, make
from sensorsel_ros.messages.fields import readings_from_fields
from sensorsel_ros.model.events import Command, Reading
from sensorsel_ros.tracking.single_target import Tracker
from sensorsel_ros.tracking.trackers import tracker_for

STEP = 10**8


@pytest.mark.parametrize("names", [[""], ["a", "b", "c"]])
def test_a_late_activation_counts_as_if_on_time_and_a_far_one_is_dropped_once(names):
    document = plain() | ({"targets": [{"id": name} for name in names]} if names[0] else {})
    means = {}
    for given_after in (100, 102, None):
        tracker = tracker_for(parse_scenario(document), Drops())
        tracker.restart(100)
        tracker.anchor()
        tracker.command(Command(10**6, ((0,),)))
        for name in names:
            tracker.add(Reading(0, 101 * STEP, (0.3, 0.0), target=name))
            tracker.add(Reading(1, 101 * STEP, (1.0, 1.0), target=name))
        for step in (100, 101, 102):
            if step == given_after:
                tracker.command(Command(101, ((0,),)))
            (estimate,) = tracker.advance(step + 1)
        means[given_after] = [estimate.targets[name].track.mean.tolist() for name in names]
        assert tracker.drops.counts["future_stamp"] == 1
    assert means[100] == means[102] != means[None]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"values": (1.0,)}, "bad_value"),
        ({"sensor": 4}, "unknown_id"),
        ({"sensor": -1}, "unknown_id"),
        ({"frame": "base_link"}, "unknown_frame"),
        ({"frame": "p0"}, "unknown_frame"),
    ],
)
def test_a_bad_message_is_counted_and_never_reaches_the_estimate(change, cause):
    clean, spoilt = (Tracker(parse_scenario(plain()), 100) for _ in range(2))
    for tracker in (clean, spoilt):
        tracker.add(Reading(1, 101 * STEP, (0.1, 0.1)))
    spoilt.add(Reading(0, 101 * STEP, (0.2, 0.2))._replace(**change))
    expected, actual = (close(tracker, 101).track for tracker in (clean, spoilt))
    assert spoilt.drops.counts == {cause: 1}
    np.testing.assert_allclose(actual.mean, expected.mean, atol=1e-12)


def close(tracker, step):
    return list(tracker.advance(step))[-1].targets[""]


def test_a_driver_that_streams_while_it_is_switched_on_is_not_said_to_be_asleep():
    """`active` turns true a step before a sensor measures or warms up, and false a step after."""
    tracker = Tracker(parse_scenario(plain()), 100)
    tracker.command(Command(101, ((), (), (), (), (0,), (), ()), ((), (), (), (0,), (), (), ())))
    for step in range(101, 108):
        tracker.add(Reading(0, step * STEP, (0.1 * step - 10, 0.0)))
        before = tracker.drops.counts["inactive"]
        heard = close(tracker, step).heard
        assert heard == ((0,) if step == 105 else ())
        new_drops = tracker.drops.counts["inactive"] - before
        assert new_drops == (1 if step in (101, 102, 107) else 0)


def test_a_message_keeps_the_nanoseconds_of_a_stamp():
    pytest.importorskip("rclpy")
    messages = [{"sensors": ["a0"], "topic": "/pings", "value": "header.stamp"}]
    scenario = parse_scenario(array(messages=messages))
    message = make("geometry_msgs/msg/PointStamped", header=header(EPOCH * 10**9 + 123_456_789, ""))
    (reading,) = readings_from_fields(scenario.catalogue, scenario.messages["/pings"], message)
    assert reading.values == (0.123456789,)
