"""The fusion node alone, with every sensor on."""

import time
from itertools import count

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import Point, PointStamped, PoseWithCovarianceStamped, TransformStamped
from live import awake, place_of, rows_of, stamp_of
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from scenarios import plain, ring
from sensor_msgs.msg import JointState, PointCloud2, PointField
from std_msgs.msg import Bool, String
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from sensorsel_ros.messages.basics import header, time_of
from sensorsel_ros.ros import qos

STEP = 10**8


def test_it_hears_any_qos_and_type_drops_bad_messages_coasts_and_resets(graph, write):
    clock = graph.clock()
    node = clock.start("fusion", write(plain()))
    estimates = graph.collect(Odometry, "target/estimate")
    predictions, markers = (
        graph.collect(Odometry, "target/prediction"),
        graph.collect(MarkerArray, "markers"),
    )
    quick = graph.publisher(PointStamped, "sensors/p0/measurement", qos_profile_sensor_data)
    sure = graph.publisher(PoseWithCovarianceStamped, "sensors/p1/measurement")
    bad, batch = (
        graph.publisher(PointStamped, "sensors/p2/measurement"),
        graph.publisher(PointCloud2, "measurements"),
    )
    graph.node.create_publisher(String, "sensors/p3/measurement", 1)
    pose = PoseWithCovarianceStamped()
    pose.pose.pose.position, pose.pose.covariance = Point(x=1.0, y=0.9), 0.1 * np.eye(6).ravel()

    def send():
        quick.publish(clock.stamped(PointStamped(point=Point(x=1.0, y=0.5))))
        sure.publish(clock.stamped(pose))

    def send_bad_too():
        send()
        for value in (np.nan, np.inf, 1e308):
            bad.publish(clock.stamped(PointStamped(point=Point(x=value))))
        bad.publish(clock.stamped(PointStamped(), "base_link"))
        bad.publish(PointStamped())
        bad.publish(PointStamped(header=header(2 * 10**18, "map")))
        batch.publish(
            PointCloud2(
                height=1, width=9, point_step=8, fields=[PointField(name="sensor", datatype=8)]
            )
        )

    def is_between():  # Equal variances: midway only if both publishers are heard.
        return estimates and np.allclose(place_of(estimates[-1]), [1, 0.7], atol=0.02)

    clock.until(is_between, send)
    began = time.monotonic()
    clock.run(20, send_bad_too)
    status = clock.diagnostics("fusion")
    causes = ("unknown_frame", "zero_stamp", "future_stamp", "bad_message")
    assert [status[f"dropped_{cause}"] for cause in causes] == ["20"] * 4
    assert status["dropped_bad_value"] == "60"
    assert status["nis"]
    assert is_between()
    # The log goes by the wall clock: it repeats a warning after 5 s, then 10 s, 20 s and so on.
    lines = node.log().count("bad_value")
    assert 1 <= lines <= 1 + np.log2(1 + (time.monotonic() - began) / 5)
    graph.wait(lambda: "dropped_wrong_type" in clock.diagnostics("fusion"))

    clock.run(6)
    assert "coasting" in clock.diagnostics("fusion")["message"]
    before, last = estimates[-2:]
    assert (stamp_of(last) - stamp_of(before), last.header.frame_id) == (STEP, "map")
    (ahead,) = graph.wait(lambda: [p for p in predictions if stamp_of(p) == stamp_of(last)])
    assert before.pose.covariance[0] < last.pose.covariance[0]
    assert last.pose.covariance[0] == pytest.approx(ahead.pose.covariance[0])
    assert [m.ns for m in graph.wait(lambda: markers)[-1].markers] == ["estimate", "error_ellipse"]
    assert graph.call(Trigger, "target/reset").success
    clock.advance()
    assert estimates[-1].twist.twist.linear.x == 1.0


def test_on_simulated_time_late_readings_count_and_a_clock_that_goes_back_restarts(graph, write):
    node = graph.start("fusion", write(plain()), use_sim_time=True)
    estimates = graph.collect(Odometry, "target/estimate")
    clock, sensor = (
        graph.publisher(Clock, "/clock"),
        graph.publisher(PointStamped, "sensors/p0/measurement"),
    )
    view = graph.diagnostics()

    def go_to(step):
        """Move the clock on until a step is out, and return its estimate."""
        graph.wait(
            lambda: estimates and stamp_of(estimates[-1]) == step * STEP,
            lambda: clock.publish(Clock(clock=time_of(step * STEP + STEP // 2))),
        )
        return estimates[-1]

    def start_at(step):
        graph.wait(
            lambda: "no clock" not in view["/fusion"].get("message", "no clock"),
            lambda: clock.publish(Clock(clock=time_of(step * STEP))),
        )

    def send(*steps):
        """Send readings, then a duplicate whose count shows that they have arrived."""
        before = int(view["/fusion"].get("dropped_duplicate", 0))
        for step in (*steps, steps[-1]):
            sensor.publish(
                PointStamped(
                    header=header(step * STEP, "map"), point=Point(x=0.1 * step - 10, y=0.3)
                )
            )
        graph.wait(lambda: int(view["/fusion"].get("dropped_duplicate", 0)) > before)

    start_at(100)
    send(101, 102, 103, 104)
    ordered = go_to(106)
    graph.wait(
        lambda: "clock went back" in node.log(),
        lambda: clock.publish(Clock(clock=time_of(100 * STEP))),
    )
    send(101, 104)
    assert go_to(105).pose.covariance[0] > 0
    send(103, 102)
    late = go_to(106)
    assert late is not ordered
    assert (late.pose, late.twist) == (ordered.pose, ordered.twist)


def test_with_no_input_it_says_what_it_waits_for(graph, write):
    node = graph.start("fusion", write(plain(1)), "-r", "__ns:=/north", use_sim_time=True)
    topics = "/north/sensors/p0/measurement or /north/measurements"
    graph.wait(lambda: f"waiting for readings on {topics}, and for /clock" in node.log())


def test_with_tf2_a_camera_on_a_robot_is_placed_and_the_target_is_broadcast(graph, write):
    messages = pytest.importorskip("tf2_msgs.msg", reason="tf2 is not installed")
    scenario = write(plain(1))
    graph.start("fusion", scenario, publish_tf=True)
    graph.start("selector", scenario)
    heard, markers = graph.collect(messages.TFMessage, "/tf"), graph.collect(MarkerArray, "markers")
    mount, robot = (
        TransformStamped(child_frame_id="p0_link"),
        TransformStamped(child_frame_id="base"),
    )
    mount.header.frame_id, mount.transform.translation.x = "base", 0.5
    robot.transform.translation.x = 1.0
    robot.transform.rotation.z = robot.transform.rotation.w = 0.5**0.5
    static = graph.node.create_publisher(messages.TFMessage, "/tf_static", qos.LATCHED)
    static.publish(messages.TFMessage(transforms=[mount]))
    moving, camera = (
        graph.publisher(messages.TFMessage, "/tf"),
        graph.publisher(PointStamped, "sensors/p0/measurement"),
    )

    def send():
        camera.publish(graph.stamped(PointStamped(point=Point(x=1.0)), "p0_link"))
        moving.publish(messages.TFMessage(transforms=[graph.stamped(robot)]))

    def is_found():
        own = [
            t.transform.translation
            for m in heard[-9:]
            for t in m.transforms
            if t.child_frame_id == "target"
        ]
        dots = [m.points for array in markers[-4:] for m in array.markers if m.ns == "sensors"]
        places = [(p.x, p.y) for p in (own[-1], dots[-1][0])] if own and dots else np.nan
        return np.allclose(places, [(1, 1.5), (1, 0.5)], atol=0.02)

    graph.wait(is_found, send)


def test_any_type_is_read_by_the_fields_that_the_scenario_names(graph, write):
    document = ring(3, radius=5.0)
    document["prior"]["covariance"] = 1
    document["messages"] = [{"topic": "uwb", "sensor": "name", "value": "position", "unit": "cm"}]
    estimates = graph.collect(Odometry, "target/estimate")
    graph.start("fusion", write(document))
    publisher, sensors = graph.publisher(JointState, "uwb"), document["sensors"][::-1]
    ranges = [100 * float(np.hypot(*np.subtract(s["position"], [1, -0.5]))) for s in sensors]
    message = JointState(name=[sensor["id"] for sensor in sensors], position=ranges)

    def is_found():
        place = estimates[-1].pose.pose.position if estimates else None
        return place and np.hypot(place.x - 1, place.y + 0.5) < 0.02

    assert graph.wait(is_found, lambda: publisher.publish(message))


def test_with_tf2_a_clock_that_goes_back_clears_the_transforms(graph, write):
    messages = pytest.importorskip("tf2_msgs.msg", reason="tf2 is not installed")
    graph.start("fusion", write(plain(1)), use_sim_time=True)
    estimates, view = graph.collect(Odometry, "target/estimate"), graph.diagnostics()
    clock, moving = graph.publisher(Clock, "/clock"), graph.publisher(messages.TFMessage, "/tf")
    camera = graph.publisher(PointStamped, "sensors/p0/measurement")

    def run(start, x):
        times, robot = count(start, STEP // 2), TransformStamped(child_frame_id="base")
        robot.transform.translation.x = x

        def send():
            clock.publish(Clock(clock=time_of(now := next(times))))
            if now > start + 5 * STEP:  # By then the node has the new time.
                robot.header = header(now, "map")
                moving.publish(messages.TFMessage(transforms=[robot]))
                camera.publish(PointStamped(header=header(now, "base")))

        graph.wait(lambda: estimates and abs(place_of(estimates[-1])[0] - x) < 0.02, send)
        graph.more(estimates, 15, send)  # and the diagnostics

    run(5000 * STEP, 1.0)
    run(10 * STEP, -1.0)
    assert "dropped_stale_transform" not in view["/fusion"]


def test_a_driver_that_streams_while_active_is_true_gets_no_warning(graph, write):
    document = plain(6, count=1, method="round_robin", horizon=6)
    document["sensors"][2]["wake"] = 0.2
    scenario = write(document)
    clock = graph.clock()
    fusion = clock.start("fusion", scenario)
    clock.start("selector", scenario, energy_file="none")
    names = [sensor["id"] for sensor in document["sensors"]]
    switches = {name: graph.collect(Bool, f"sensors/{name}/active", qos.LATCHED) for name in names}
    drivers = {name: graph.publisher(PointStamped, f"sensors/{name}/measurement") for name in names}
    random = np.random.default_rng(0)
    streamed = set()
    states = graph.collect(PointCloud2, "target/state")

    def switched_on():
        """Return the sensors whose switch is on, once the switches agree with the last plan."""
        planned = awake(clock.plans[-1])
        graph.wait(lambda: all(switches.values()))
        graph.wait(lambda: {name for name in names if switches[name][-1].data} == planned)
        return planned

    def stream(sensors, tenths):
        for tenth in tenths:
            clock.set(clock.step * STEP + tenth * STEP // 10)
            for name in sensors:
                reading = PointStamped(point=Point(x=random.normal(1, 0.1)))
                drivers[name].publish(clock.stamped(reading))
        streamed.update(sensors)

    def stream_a_step(deaf=()):
        """Switch at mid-step, as late as a plan comes, so the old sensors spill into the next."""
        sensors = switched_on().union(deaf)
        stream(sensors, range(6, 10))
        clock.begin_step()
        stream(sensors, range(5))
        clock.end_step()

    def is_plan_known():
        """Until fusion has found `activation`, it misses readings of the sleeping sensors."""
        return states and "missed" not in rows_of(states[-1])[0]

    clock.until(is_plan_known, lambda: stream(switched_on(), [0]))
    streamed.clear()
    for _ in range(18):
        stream_a_step()
    graph.wait(lambda: streamed == set(names), stream_a_step)
    status = clock.diagnostics("fusion")
    assert status["nis"]
    assert "dropped_inactive" not in status
    assert "asleep" not in fusion.log()
    assert clock.diagnostics("selector")["missed_steps"] == "0"

    graph.wait(lambda: "asleep" in fusion.log(), lambda: stream_a_step(deaf=["p0"]))
    assert "p0 reported while asleep" in fusion.log()
