"""The selector alone, as another tracking stack would use it."""

import json
from itertools import count, islice
from math import pi, sin
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import Point, PoseStamped
from live import awake, commanded, stamp_of
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import DescribeParameters, ListParameters
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from scenarios import jammed, plain, worst_window
from sensor_msgs.msg import BatteryState
from std_msgs.msg import Bool, Float64MultiArray
from std_srvs.srv import SetBool, Trigger
from trajectory_msgs.msg import JointTrajectory
from visualization_msgs.msg import MarkerArray

from sensorsel_ros.messages.basics import time_of
from sensorsel_ros.ros import qos

STEP = 10**8


def until_awake(graph, plans, names, each=None):
    start = len(plans)
    graph.wait(lambda: len(plans) > start and awake(plans[-1]) == set(names), each)


def step_until_awake(clock, names):
    clock.advance()
    clock.until(lambda: awake(clock.plans[-1]) == set(names))


def test_it_follows_any_trackers_odometry_wired_as_for_robot_localization(graph, write):
    document = plain(dt=0.2, count=1, method="nearest")
    graph.start("selector", write(document), "-r", "target/prediction:=odometry/filtered")
    plans, view = graph.collect(JointTrajectory, "activation"), graph.diagnostics()
    tracker = graph.publisher(Odometry, "odometry/filtered", qos_profile_sensor_data)
    message = Odometry(child_frame_id="base_link")
    message.pose.pose.position = Point(x=40.0, y=5.0)
    message.pose.pose.orientation.z, message.pose.pose.orientation.w = sin(pi / 2), 0.0
    message.twist.twist.linear.x = 50.0  # Forwards, so towards lower x: a sensor every step.
    message.pose.covariance = message.twist.covariance = np.diag(
        [0.1, 0.1, 1e30, np.nan, 1e9, 0]
    ).ravel()
    graph.wait(
        lambda: plans and [awake(plans[-1], step) for step in range(3)] == [{"p3"}, {"p2"}, {"p1"}],
        lambda: tracker.publish(graph.stamped(message)),
    )
    assert [point.time_from_start.nanosec for point in plans[-1].points] == [
        0,
        2 * 10**8,
        4 * 10**8,
    ]
    tracker.publish(graph.stamped(message, "odom"))
    message.pose.pose.position.x = np.nan
    graph.wait(
        lambda: {"dropped_bad_value", "dropped_unknown_frame"} <= view["/selector"].keys(),
        lambda: [tracker.publish(graph.stamped(message, frame)) for frame in ("odom", "map")],
    )
    assert len(graph.more(plans, 3)) >= 3  # It goes on from the last good prediction.


def test_covariances_services_and_parameters_change_the_plan(graph, write):
    clock = graph.clock()
    clock.start("selector", write(plain()))
    view = graph.diagnostics()
    switch = graph.collect(Bool, "sensors/p3/active", qos.LATCHED)
    step_until_awake(clock, ["p0", "p1"])
    covariance = graph.node.create_publisher(
        Float64MultiArray, "sensors/p3/covariance", qos.LATCHED
    )
    covariance.publish(Float64MultiArray(data=[0.01, 0.0, 0.0, 0.01]))  # Before anyone listens.
    step_until_awake(clock, ["p0", "p3"])
    graph.wait(lambda: switch and switch[-1].data)
    covariance.publish(Float64MultiArray(data=[9.0, 99.0, 99.0, 9.0]))
    graph.wait(lambda: view["/selector"].get("dropped_bad_covariance") == "1")
    assert graph.call(SetBool, "sensors/p0/enable", data=False).success
    step_until_awake(clock, ["p1", "p3"])
    assert graph.set("selector", count=3.0, method="lp").successful
    step_until_awake(clock, ["p1", "p2", "p3"])
    for values, reason in (
        ({"count": 9}, "asks for 9 of 4"),
        ({"method": "gredy"}, "did you mean 'greedy'"),
        ({"budget": 1}, "no schedule meets"),
        ({"disabled": ["p7"]}, "no sensor is called 'p7'"),
        ({"scenario": "other.yaml"}, "read-only"),
    ):
        result = graph.set("selector", **values)
        assert not result.successful
        assert reason in result.reason
    assert graph.set("selector", disabled="p[0-1]").successful
    step_until_awake(clock, ["p2", "p3"])
    clock.until(lambda: "degraded" in view["/selector"]["message"])
    assert graph.set("selector", disabled=[""], count=1, budget=1).successful
    clock.run(12)
    recent = clock.plans[-6:]
    assert [stamp_of(plan) // STEP for plan in recent] == list(
        range(clock.step - 4, clock.step + 2)
    )
    woken = np.array([[f"p{i}" in awake(plan) for i in range(4)] for plan in recent])
    assert woken.sum(axis=1).tolist() == [1] * 6
    assert worst_window(woken, 3).max() == 1
    clock.until(lambda: view["/selector"]["gap"] and float(view["/selector"]["planning_ms"] or 0))
    names = graph.call(ListParameters, "selector/list_parameters").result.names
    ours = [
        name for name in names if name not in ("use_sim_time", "start_type_description_service")
    ]
    described = graph.call(
        DescribeParameters, "selector/describe_parameters", names=ours
    ).descriptors
    assert len(described) >= 9
    assert all(one.description for one in described)


def test_sensors_and_jammers_move_and_markers_show_them(graph, write):
    document = plain(count=1)
    document["interference"] = [{"id": "jam", "position": [900, 0], "power": 100}]
    graph.start("selector", write(document))
    plans, markers = (
        graph.collect(JointTrajectory, "activation"),
        graph.collect(MarkerArray, "markers"),
    )
    until_awake(graph, plans, ["p0"])
    pose = graph.stamped(PoseStamped())
    graph.publisher(PoseStamped, "interference/jam/pose").publish(pose)
    until_awake(graph, plans, ["p2"])
    pose.pose.position.x = 500.0
    graph.publisher(PoseStamped, "sensors/p0/pose").publish(pose)
    until_awake(graph, plans, ["p0"])
    shown = {
        marker.ns: [p.x for p in marker.points] for marker in graph.more(markers, 3)[-1].markers
    }
    assert shown == {"sensors": [500, 10, 20, 30], "active": [500], "out": [], "interference": [0]}


def test_a_killed_selector_remembers_its_energy(graph, write, tmp_path):
    document = plain(2, count=1)
    document["sensors"][0]["battery"] = 12
    document["sensors"][1]["battery"] = 10**6
    scenario = write(document)
    clock = graph.clock()
    first = clock.start("selector", scenario)
    clock.until(lambda: [awake(plan) for plan in clock.plans].count({"p0"}) == 12)
    clock.run(2)
    assert clock.diagnostics("selector")["energy_left/p0"] == "0"
    first.kill()
    first.wait()
    clock.forget("selector")
    clock.run(10)  # The sensors go through the last plan, and then sleep.
    restart = len(clock.plans)
    clock.start("selector", scenario)
    clock.run(5)
    assert [awake(plan) for plan in clock.plans[restart:]] == [{"p1"}] * 6
    (saved,) = Path(tmp_path, "ros_home", "sensorsel").glob("*.json")
    obeyed = [names for step, names in commanded(clock.plans, STEP).items() if step <= clock.step]
    assert json.loads(saved.read_text())["spent"] == {"p0": 12, "p1": obeyed.count({"p1"})}


def test_a_solver_that_overruns_leaves_feasible_plans(graph, write):
    clock = graph.clock()
    selector = clock.start("selector", write(jammed(dt=0.1, method="mo")), time_limit=0.002)
    view = graph.diagnostics()
    clock.until(lambda: int(view["/selector"].get("fallbacks", 0)) >= 5)
    clock.run(10)
    for plan in clock.plans:
        table = np.array([point.positions for point in plan.points])
        assert table.sum(axis=1).tolist() == [2] * 5
        assert table.sum(axis=0).max() <= 2
    woken = [[f"s{i}" in awake(plan) for i in range(25)] for plan in clock.plans]
    assert worst_window(woken, 5).max() <= 2
    assert clock.diagnostics("selector")["missed_steps"] == "0"
    assert "a feasible plan stays in force" in selector.log()


def test_a_node_with_a_faulty_scenario_or_parameter_exits_2(graph, write):
    for node, words in (
        (graph.start("selector", write(plain(), "good.yaml"), count=7), "asks for 7 of 4"),
        (graph.start("fusion", write(plain(horizn=1))), "did you mean 'horizon'"),
    ):
        assert node.wait(60) == 2
        assert words in node.log()


def test_no_request_kills_the_node(graph, write):
    node = graph.start("selector", write(plain()))
    plans = graph.collect(JointTrajectory, "activation")
    for name in ("disabled", "count", "time_limit"):
        assert "cannot be deleted" in graph.set("selector", **{name: None}).reason
    for value in ([True], [b"x"], 1e300, float("nan"), [1.5, 2.5]):
        for name in ("disabled", "count", "method", "time_limit", "nonsense"):
            assert not graph.set("selector", **{name: value}).successful
    assert graph.call(SetBool, "sensors/p0/enable", data=False).success
    until_awake(graph, plans, ["p1", "p2"])
    assert node.poll() is None


@pytest.mark.long
def test_it_survives_publishers_that_keep_restarting_with_another_qos(graph, write):
    node, topics = (
        graph.start("selector", write(plain(20))),
        [f"sensors/p{i}/pose" for i in range(20)],
    )
    publishers = [graph.publisher(PoseStamped, topic) for topic in topics]
    plans, turns = graph.collect(JointTrajectory, "activation"), count()

    def restart_some():
        for turn in islice(turns, 5):
            profile = 10 if turn // 20 % 2 else qos_profile_sensor_data
            graph.node.destroy_publisher(publishers[turn % 20])
            publishers[turn % 20] = graph.node.create_publisher(
                PoseStamped, topics[turn % 20], profile
            )

    graph.wait(lambda: len(plans) > 60 or node.poll() is not None, restart_some)
    assert node.poll() is None


def test_remaps_are_applied_once_even_where_they_chain(graph, write):
    rules = ("-r", "sensors/p3/covariance:=first", "-r", "first:=second")
    graph.start("selector", write(plain(count=1)), *rules)
    plans = graph.collect(JointTrajectory, "activation")
    graph.publisher(Float64MultiArray, "first").publish(
        Float64MultiArray(data=[0.01, 0.0, 0.0, 0.01])
    )
    until_awake(graph, plans, ["p3"])


def test_a_slow_sensor_is_switched_on_before_its_reading_is_wanted(graph, write):
    document = plain(2, count=1)
    for sensor in document["sensors"]:
        sensor["wake"] = 0.2
    plans = graph.collect(JointTrajectory, "activation", qos.matching(True, True))
    switch = graph.collect(Bool, "sensors/p0/active", qos.LATCHED)
    graph.start("selector", write(document), use_sim_time=True)
    clock = graph.publisher(Clock, "/clock")
    graph.wait(lambda: plans, lambda: clock.publish(Clock(clock=time_of(10**10 + 6 * 10**7))))
    assert plans[0].joint_names == ["p0"]
    assert [(p.positions[0], p.effort[0]) for p in plans[0].points] == [(1, 0), (1, 0), (1, 1)]
    graph.wait(lambda: switch and switch[-1].data)


def test_a_clock_that_runs_idle_and_jumps_back_spends_no_battery(graph, write):
    """What `ros2 bag play --clock --delay` does."""
    document = plain(2, count=1)
    document["sensors"][0]["battery"] = 5
    clock = graph.clock()
    start = clock.step
    clock.start("selector", write(document))
    clock.until(lambda: [awake(plan) for plan in clock.plans].count({"p0"}) == 5)
    clock.advance()
    assert clock.diagnostics("selector")["energy_left/p0"] == "0"
    clock.go_back(start)
    assert clock.diagnostics("selector")["energy_left/p0"] == "5"
    step_until_awake(clock, ["p0"])


def test_batteries_report_their_charge_are_changed_and_last_a_lifetime_set_later(graph, write):
    document = plain(2, count=None, max_error=1e-3)
    for sensor in document["sensors"]:
        sensor["battery"] = 100_000
    clock = graph.clock()
    clock.start("selector", write(document))
    clock.wait_for_nodes()
    graph.publisher(BatteryState, "sensors/p0/battery").publish(BatteryState(percentage=0.25))
    graph.wait(lambda: clock.diagnostics("selector")["energy_left/p0"] == "25000")
    clock.run(20)
    # No plan reaches the error, so both sensors are on in every step.
    status = clock.diagnostics("selector")
    assert (status["energy_left/p0"], status["energy_left/p1"]) == ("24980", "99980")
    assert int(status["time_left"]) == round((24_980 + 99_980) / 2 * 0.1)
    view = graph.diagnostics()
    clock.until(lambda: "max_error" in view["/selector"].get("message", ""))
    assert graph.call(Trigger, "sensors/p0/battery_changed").success
    assert clock.diagnostics("selector")["energy_left/p0"] == "100000"
    assert not graph.set("selector", lifetime=0).successful
    assert graph.set("selector", max_error=1e4, lifetime=3600).successful
    clock.until(lambda: not clock.plans[-1].joint_names)
    served = (stamp_of(clock.plans[-1]) - stamp_of(clock.plans[0])) / 1e9
    assert int(clock.diagnostics("selector")["lifetime_left"]) == round(3600 - served)
