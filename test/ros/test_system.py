"""The nodes together on a clock: real drivers, faults, restarts and a played bag."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import PointStamped, PoseStamped
from live import awake, commanded, is_tracking, place_of, stamp_of
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from scenarios import plain, ring, with_faults
from sites import site
from trajectory_msgs.msg import JointTrajectory

from sensorsel_ros.messages.basics import header, time_of
from sensorsel_ros.ros import qos

STEP = 10**8


def test_the_documented_driver_measures_only_when_told(graph, write):
    scenario = write(plain(3, dt=0.2, count=1, budget=1))
    plans, estimates = (
        graph.collect(JointTrajectory, "activation"),
        graph.collect(Odometry, "target/estimate"),
    )
    readings = graph.collect(PointStamped, "sensors/p0/measurement", qos.matching(False, False))
    graph.start("selector", scenario)
    graph.start("fusion", scenario)
    graph.run(
        sys.executable,
        Path(__file__).parents[2] / "docs/examples/driver.py",
        "--ros-args",
        "-p",
        "id:=p0",
    )
    graph.wait(
        lambda: len(readings) >= 5 and np.allclose(place_of(estimates[-1]), [1, 0.5], atol=0.1)
    )
    told = commanded(plans, 2 * STEP)
    steps = [stamp_of(reading) // (2 * STEP) for reading in readings]
    assert all(told[step] == {"p0"} for step in steps if step in told)
    assert min(np.diff(steps)) >= 3


@pytest.mark.long
def test_any_node_may_be_killed_and_restarted(graph, write):
    scenario = write(plain())
    estimates, truths = (
        graph.collect(Odometry, "target/estimate"),
        graph.collect(PoseStamped, "ground_truth"),
    )
    plans = graph.collect(JointTrajectory, "activation")
    nodes = {name: graph.start(name, scenario) for name in ("selector", "fusion", "sensor_field")}
    graph.wait(lambda: is_tracking(estimates, truths))
    for name, messages in (("fusion", estimates), ("selector", plans), ("sensor_field", truths)):
        nodes[name].kill()
        nodes[name].wait()
        graph.more(plans if name != "selector" else estimates, 8)  # The others go on.
        nodes[name] = graph.start(name, scenario)
        graph.more(messages, 5)
        since = len(estimates)
        graph.wait(lambda since=since: is_tracking(estimates, truths, since))
    assert all(node.poll() is None for node in nodes.values())


@pytest.mark.long
def test_silence_a_lost_track_and_a_clock_jump_are_named_and_survived(graph, write, tmp_path):
    faults = (
        {"kind": "silent", "sensors": "p0", "from": 5, "to": 30},
        {"kind": "late", "sensors": "p1", "from": 35, "to": 45},
        {"kind": "target_jump", "from": 60},
        {"kind": "clock_jump", "from": 100},
    )
    scenario, summary = write(with_faults(plain(), *faults)), tmp_path / "summary.json"
    estimates, truths = (
        graph.collect(Odometry, "target/estimate"),
        graph.collect(PoseStamped, "ground_truth"),
    )
    plans, view = graph.collect(JointTrajectory, "activation"), graph.diagnostics()
    selector, fusion = (
        graph.start(name, scenario, use_sim_time=True) for name in ("selector", "fusion")
    )
    graph.wait(lambda: view["/selector"] and view["/fusion"])  # or they might miss the silence
    field = graph.start("sensor_field", scenario, steps=150, summary=str(summary))
    graph.wait(lambda: view["/selector"].get("silent_sensors") == "p0")
    graph.wait(lambda: awake(plans[-1]) == {"p1", "p2"})
    graph.wait(lambda: view["/fusion"].get("track_recoveries") == "1")
    graph.wait(lambda: is_tracking(estimates, truths) and place_of(truths[-1])[0] > 500)
    graph.wait(lambda: is_tracking(estimates, truths) and place_of(truths[-1])[0] < 500)
    graph.wait(lambda: awake(plans[-1]) == {"p0", "p1"})
    assert field.wait(60) == 0
    assert json.loads(summary.read_text())["steps"] >= 145
    assert "planning around p0" in selector.log()
    assert "track_lost" in fusion.log()
    assert "clock went back" in fusion.log()
    assert "clock went back" in selector.log()


def test_under_a_played_clock_only_commanded_sensors_of_a_full_stream_count(graph, write):
    """What `ros2 bag play --clock` sends: every sensor streams, and /clock is best effort."""
    scenario = write(plain(2, count=1))
    for name in ("selector", "fusion"):
        graph.start(name, scenario, use_sim_time=True)
    estimates, view = graph.collect(Odometry, "target/estimate"), graph.diagnostics()
    clock = graph.publisher(Clock, "/clock", qos.matching(False, False), listeners=2)
    sensors = [graph.publisher(PointStamped, f"sensors/p{i}/measurement") for i in range(2)]
    times = iter(range(1_660_000_000 * 10**9, 2 * 10**18, STEP // 3))

    def play():
        now = next(times)
        clock.publish(Clock(clock=time_of(now)))
        for height, sensor in zip((0.5, 1.0), sensors, strict=True):
            message = PointStamped(header=header(now, "map"))
            message.point.y = height
            sensor.publish(message)

    graph.more(estimates, 25, play)
    graph.wait(
        lambda: (
            abs(place_of(estimates[-1])[1] - 0.5) < 0.02 and "dropped_inactive" in view["/fusion"]
        ),
        play,
    )
    assert stamp_of(estimates[-1]) // 10**9 < 1_660_000_100


def test_diagnostics_name_stuck_zero_and_biased_sensors_until_they_mend(graph, write):
    document = ring(7)
    document["motion"]["q"], document["selection"]["count"] = 0.5, 7
    kinds = {"stuck": "a0", "zero": "a2", "outlier": "a4"}
    faults = [
        {"kind": k, "sensors": s, "from": 10, "to": 70, "amount": 3} for k, s in kinds.items()
    ]
    scenario, view = write(with_faults(document, *faults)), graph.diagnostics()
    for name in ("selector", "fusion", "sensor_field"):
        graph.start(name, scenario)

    def named():
        return [view["/fusion"].get(f"{fault}_sensors") for fault in ("stuck", "zero", "biased")]

    graph.wait(lambda: named() == ["a0", "a2", "a4"])
    assert "stuck: a0; zero: a2; biased: a4" in view["/fusion"]["message"]
    graph.wait(lambda: named() == [""] * 3)


def test_the_odometry_carries_the_hidden_error(graph, write):
    estimates = graph.collect(Odometry, "target/estimate")
    graph.start("fusion", write({**plain(), "fusion": {"hidden_error": 1e4}}))
    pose = graph.more(estimates, 1)[0].pose
    assert (pose.covariance[0], pose.covariance[7]) == pytest.approx((1e4, 1e4), rel=0.01)


@pytest.mark.long
def test_what_fusion_learns_shows_in_diagnostics_and_outlives_it(graph, write):
    given, truth = site(), site()
    for sensor in truth["sensors"]:
        sensor["bias"] = 0.6
    scenario, view = write(given), graph.diagnostics()
    fusion = graph.start("fusion", scenario)
    others = [graph.start(name, write(truth, "true.yaml")) for name in ("selector", "sensor_field")]
    graph.wait(lambda: "all ranges" in view["/fusion"].get("learnt", ""))
    for node in (*others, fusion):
        node.terminate()
        assert node.wait(60) == 0
    path = Path(view["/fusion"]["learnt_file"])
    saved = path.read_bytes()

    graph.start("fusion", scenario, "-r", "__node:=again", learnt_file=str(path))
    assert "all ranges" in graph.wait(lambda: view.get("/again"))["learnt"]
    changed = write(truth, "true.yaml")
    node = graph.start("fusion", changed, "-r", "__node:=changed", learnt_file=str(path))
    assert graph.wait(lambda: view.get("/changed"))["learnt"] == ""
    assert "was learnt with other" in node.log()
    assert path.with_name(f"{path.name}.1.bak").read_bytes() == saved
