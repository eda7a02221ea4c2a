"""The nodes together on a clock: real drivers, faults, restarts and a played bag."""

import sys
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import Point, PointStamped, PoseStamped
from live import awake, commanded, is_tracking, place_of, stamp_of
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from scenarios import plain, ring, with_faults
from sites import site
from trajectory_msgs.msg import JointTrajectory

from sensorsel_ros.messages.basics import header, nanoseconds, time_of
from sensorsel_ros.ros import qos

STEP = 10**8
DRIVER = Path(__file__).parents[2] / "docs" / "examples" / "driver.py"


def test_the_documented_driver_measures_only_when_told(graph, write):
    scenario = write(plain(3, count=1, budget=1))
    clock = graph.clock()
    estimates = graph.collect(Odometry, "target/estimate")
    readings = graph.collect(PointStamped, "sensors/p0/measurement", qos.matching(False, False))
    clock.start("selector", scenario)
    clock.start("fusion", scenario)
    graph.run(sys.executable, DRIVER, "--ros-args", "-p", "id:=p0", "-p", "use_sim_time:=true")
    clock.follow("driver")
    clock.until(lambda: readings and np.allclose(place_of(estimates[-1]), [1, 0.5], atol=0.1))
    first = clock.step + 1
    for _ in range(15):
        clock.begin_step()
        if awake(clock.plans[-1]) == {"p0"}:
            clock.set(clock.now, lambda: stamp_of(readings[-1]) == clock.now)
        clock.end_step()
    told = commanded(clock.plans, STEP)
    wanted = [step * STEP for step in range(first, clock.step + 1) if told[step] == {"p0"}]
    assert len(wanted) == 5
    assert [stamp for stamp in map(stamp_of, readings) if stamp >= first * STEP] == wanted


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
def test_silence_a_lost_track_and_a_clock_jump_are_named_and_survived(graph, write):
    scenario = write(plain())
    clock = graph.clock()
    estimates = graph.collect(Odometry, "target/estimate")
    selector = clock.start("selector", scenario)
    fusion = clock.start("fusion", scenario)
    names = ("p0", "p1", "p2", "p3")
    drivers = {name: graph.publisher(PointStamped, f"sensors/{name}/measurement") for name in names}
    random = np.random.default_rng(0)

    def sensors(x, *, silent=(), late=()):
        """Return what publishes a step's readings of a target at rest at (x, 0)."""

        def send():
            told = commanded(clock.plans, STEP)
            for name in set(names).difference(silent):
                step = clock.step - 2 if name in late else clock.step
                if name in told.get(step, ()):
                    seen = random.normal([x, 0], 0.3)
                    point = Point(x=seen[0], y=seen[1])
                    drivers[name].publish(
                        PointStamped(header=header(step * STEP, "map"), point=point)
                    )

        return send

    def is_found(x):
        recent = estimates[-10:]
        errors = [np.linalg.norm(place_of(estimate) - [x, 0]) for estimate in recent]
        variances = [estimate.pose.covariance[0] for estimate in recent]
        return len(recent) == 10 and max(errors) < 1.5 and max(variances) < 1

    def is_awake(*wanted):
        return awake(clock.plans[-1]) == set(wanted)

    clock.until(lambda: is_found(0), sensors(0))
    clock.until(lambda: is_awake("p1", "p2"), sensors(0, silent=["p0"]))
    assert clock.diagnostics("selector")["silent_sensors"] == "p0"
    assert "planning around p0" in selector.log()
    clock.until(lambda: is_awake("p0", "p1"), sensors(0))
    clock.run(10, sensors(0, late=["p1"]))
    assert is_found(0)
    assert clock.diagnostics("selector")["silent_sensors"] == ""
    assert clock.diagnostics("fusion")["track_recoveries"] == "0"

    clock.until(lambda: is_found(1000), sensors(1000))
    assert clock.diagnostics("fusion")["track_recoveries"] == "1"
    assert "track_lost" in fusion.log()

    clock.go_back(clock.step - 50)
    assert "clock went back" in fusion.log()
    assert "clock went back" in selector.log()
    estimates.clear()
    clock.run(20, sensors(0))
    assert len(estimates) == 20
    assert is_found(0)
    clock.until(lambda: is_awake("p0", "p1"), sensors(0))
    assert clock.diagnostics("selector")["missed_steps"] == "0"


def test_a_field_whose_clock_jumps_back_publishes_that_clock(graph, write):
    scenario = write(with_faults(plain(), {"kind": "clock_jump", "from": 20, "amount": 10}))
    ticks = graph.collect(Clock, "/clock")
    truths = graph.collect(PoseStamped, "ground_truth")
    graph.start("sensor_field", scenario, patience=3600)
    graph.wait(lambda: ticks)  # Time stands still until somebody listens and commands.
    graph.start("fusion", scenario, use_sim_time=True)
    graph.start("selector", scenario, use_sim_time=True)
    graph.wait(lambda: len(truths) >= 25)
    changes = np.diff([stamp_of(truth) // STEP for truth in truths])
    assert changes[changes != 1].tolist() == [-10]
    graph.wait(lambda: np.diff([nanoseconds(tick.clock) for tick in ticks]).min() < 0)


def test_under_a_played_clock_only_commanded_sensors_of_a_full_stream_count(graph, write):
    """What `ros2 bag play --clock` sends: every sensor streams, and /clock is best effort."""
    scenario = write(plain(2, count=1))
    for name in ("selector", "fusion"):
        graph.start(name, scenario, use_sim_time=True)
    estimates, view = graph.collect(Odometry, "target/estimate"), graph.diagnostics()
    clock = graph.publisher(Clock, "/clock", qos.matching(False, False), listeners=2)
    sensors = [graph.publisher(PointStamped, f"sensors/p{i}/measurement") for i in range(2)]
    times = [1_660_000_000 * 10**9]

    def play():
        now = times[-1] + STEP // 3
        times.append(now)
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
    assert times[0] < stamp_of(estimates[-1]) <= times[-1]


def test_diagnostics_name_stuck_zero_and_biased_sensors_until_they_mend(graph, write):
    document = ring(7)
    document["motion"]["q"] = 0.5
    document["selection"]["count"] = 7
    kinds = {"stuck": "a0", "zero": "a2", "outlier": "a4"}
    faults = [
        {"kind": kind, "sensors": sensor, "from": 10, "to": 200, "amount": 3}
        for kind, sensor in kinds.items()
    ]
    scenario = write(with_faults(document, *faults))
    clock = graph.clock()
    for name in ("selector", "fusion", "sensor_field"):
        clock.start(name, scenario)

    def named(status):
        return [status[f"{fault}_sensors"] for fault in ("stuck", "zero", "biased")]

    def status_once_all_are_named():
        status = clock.diagnostics("fusion")
        return all(named(status)) and status

    # The field counts its steps from its own start, which may be before fusion hears it.
    status = graph.wait(status_once_all_are_named, lambda: clock.run(30))
    assert named(status) == ["a0", "a2", "a4"]
    assert "stuck: a0; zero: a2; biased: a4" in status["message"]
    view = graph.diagnostics()
    clock.until(lambda: view["/fusion"] and named(view["/fusion"]) == [""] * 3)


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
    clock = graph.clock(given["motion"]["dt"])
    changed = write(truth, "true.yaml")
    fusion = clock.start("fusion", scenario)
    others = [clock.start(name, changed) for name in ("selector", "sensor_field")]
    clock.until(lambda: "all ranges" in view["/fusion"].get("learnt", ""))
    for node in (*others, fusion):
        node.terminate()
        assert node.wait(60) == 0
    path = Path(view["/fusion"]["learnt_file"])
    saved = path.read_bytes()

    graph.start("fusion", scenario, "-r", "__node:=again", learnt_file=str(path))
    assert "all ranges" in graph.wait(lambda: view.get("/again"))["learnt"]
    node = graph.start("fusion", changed, "-r", "__node:=changed", learnt_file=str(path))
    assert graph.wait(lambda: view.get("/changed"))["learnt"] == ""
    assert "was learnt with other" in node.log()
    assert path.with_name(f"{path.name}.1.bak").read_bytes() == saved
