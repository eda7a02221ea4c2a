"""Bags whose readings have no stamp, or whose tf ends before they do."""

import csv

import numpy as np
import pytest
from bags import START, point, transform, write_messages
from release import hall

STEPS = 40
STEP = round(hall.DT * 1e9)
WALK = hall.walk(STEPS)
RANGES = hall.noisy(hall.distances(WALK))
BY_FIELDS = [{"topic": "/ranges", "sensors": list(hall.ANCHORS), "value": "data"}]
SIMULATED_START = 50 * 10**9
NONE = np.array([])


def time_of(types, stamp):
    return types.Time(*divmod(stamp, 10**9))


def activation(stamp):
    def make(types, _):
        everyone = types.JointTrajectoryPoint(np.ones(6), NONE, NONE, NONE, types.Duration(0, 0))
        header = types.Header(time_of(types, stamp), "map")
        return types.JointTrajectory(header, list(hall.ANCHORS), [everyone])

    return make


def array_of(ranges):
    return lambda types, _: types.Float64MultiArray(types.MultiArrayLayout([], 0), ranges)


def range_of(metres, frame, stamp):
    def make(types, _):
        return types.Range(types.Header(time_of(types, stamp), frame), 0, 0, 0, 99, metres, 0)

    return make


def clock(stamp):
    return lambda types, _: types.Clock(time_of(types, stamp))


def live_run(start=START):
    """Return the rows of activations whose stamps begin at some time."""
    return [
        ("/activation", START + step * STEP - STEP // 2, activation(start + step * STEP))
        for step in range(STEPS)
    ]


def headerless_ranges():
    return [
        ("/ranges", START + step * STEP + 1000, array_of(RANGES[step])) for step in range(STEPS)
    ]


def ranges_by_sensor(frame, *, is_stamped=True):
    rows = []
    for (step, anchor), metres in np.ndenumerate(RANGES):
        time = START + step * STEP
        message = range_of(metres, frame, time if is_stamped else 0)
        rows.append((f"/sensors/a{anchor}/measurement", time + 1000 + anchor, message))
    return rows


@pytest.fixture
def tracked(cli, write, tmp_path):
    """Analyze rows as a bag, and return the run and its estimates."""

    def tracked(rows, method, **keys):
        bag, steps = write_messages(tmp_path / "bag", rows), tmp_path / "steps.csv"
        flags = ("--method", method, "--steps-csv", steps)
        run = cli.json("analyze", bag, "--scenario", write(hall.scenario(**keys)), *flags)["runs"][
            0
        ]
        table = csv.DictReader(steps.read_text().splitlines())
        return run, [[float(row["x"]), float(row["y"])] for row in table if row["method"] == method]

    return tracked


@pytest.mark.parametrize("has_estimates", [False, True])
def test_readings_without_a_header_take_their_time_of_recording(tracked, caplog, has_estimates):
    rows = live_run() + headerless_ranges()
    if has_estimates:
        rows += [("/target/estimate", START + n * STEP, point(*WALK[n])) for n in range(STEPS)]
    run, positions = tracked(rows, "recorded", messages=BY_FIELDS)
    assert (run["steps"], run["drops"]) == (STEPS, {})
    assert hall.rmse(positions, WALK) < 0.08
    assert "their time of recording was used" in caplog.text


def test_under_simulated_time_they_take_that_of_the_recorded_clock(tracked, caplog):
    rows = live_run(SIMULATED_START) + headerless_ranges()
    rows += [("/clock", START + n * STEP, clock(SIMULATED_START + n * STEP)) for n in range(STEPS)]
    run, positions = tracked(rows, "recorded", messages=BY_FIELDS)
    assert run["activations"] == dict.fromkeys(hall.ANCHORS, STEPS)
    assert hall.rmse(positions, WALK) < 0.08
    assert "the time on /clock was used" in caplog.text


def test_a_simulated_clock_that_was_not_recorded_draws_a_warning(tracked, caplog):
    run, _ = tracked(live_run(SIMULATED_START) + headerless_ranges(), "all", messages=BY_FIELDS)
    assert run["steps"] == STEPS
    assert "record /clock too" in caplog.text


def test_a_zero_stamp_counts_as_none_unless_the_recorded_fusion_node_dropped_it(
    tracked, cli, write, tmp_path
):
    rows = live_run() + ranges_by_sensor("map", is_stamped=False)
    assert hall.rmse(tracked(rows, "recorded")[1], WALK) < 0.08

    rows.append(("/target/estimate", START, point(8, 6)))
    bag = write_messages(tmp_path / "with_fusion", rows)
    refusal = cli.refusal("analyze", bag, "--scenario", write(hall.scenario()))
    assert "has a zero stamp, which the live run dropped too" in refusal
    fields = [{"sensors": "a*", "value": "range"}]
    scenario = write(hall.scenario(messages=fields))
    assert cli.json("analyze", bag, "--scenario", scenario)["runs"][0]["steps"] == STEPS


@pytest.mark.parametrize("last_step", [-8, 10])
def test_anchors_that_keep_their_positions_need_no_tf(tracked, last_step):
    """They stamp with the robot's frame, and localisation ends before the ranges or among them."""
    rows = ranges_by_sensor("base_link")
    for step in range(-10, STEPS):
        time = START + step * STEP
        rows.append(("/tf", time, transform("odom", "base_link", *WALK[max(step, 0)])))
        if step <= last_step:
            rows.append(("/tf", time, transform("map", "odom", 0.0, 0.0)))
    run, positions = tracked(rows, "all")
    assert run["steps"] == STEPS
    assert "no_transform" not in run["drops"]
    assert hall.rmse(positions, WALK) < 0.08


def test_anchors_keep_their_positions_once_tf_has_forgotten_the_frame(tracked):
    """The robot's tf has been gone for over a minute, while other frames go on."""
    rows = [row for row in ranges_by_sensor("base_link") if row[1] < START + STEP]
    rows.append(("/tf", START, transform("map", "base_link", *WALK[0])))
    rows += [("/tf", START + n * 10**9, transform("map", "door", 1.0, 1.0)) for n in range(100)]
    later = START + 100 * 10**9
    rows += [
        (
            f"/sensors/a{anchor}/measurement",
            later + n * STEP,
            range_of(metres, "base_link", later + n * STEP),
        )
        for (n, anchor), metres in np.ndenumerate(RANGES)
    ]
    _, positions = tracked(rows, "all")
    assert hall.rmse(positions[-20:], WALK[-20:]) < 0.08
