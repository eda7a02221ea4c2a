"""Selector and fusion as lifecycle nodes."""

import pytest

pytest.importorskip("rclpy")

from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from live import awake
from nav_msgs.msg import Odometry
from scenarios import plain
from std_msgs.msg import Bool
from trajectory_msgs.msg import JointTrajectory

from sensorsel_ros.ros import qos


def state(graph, node):
    return graph.call(GetState, f"{node}/get_state").current_state.label


def change(graph, node, *names):
    numbers = (getattr(Transition, f"TRANSITION_{name.upper()}") for name in names)
    calls = (
        graph.call(ChangeState, f"{node}/change_state", transition=Transition(id=n))
        for n in numbers
    )
    return all(call.success for call in calls)


def test_the_selector_starts_by_itself_and_leaves_the_sensors_asleep_while_inactive(graph, write):
    graph.start("selector", write(plain()))
    plans, view = graph.collect(JointTrajectory, "activation"), graph.diagnostics()
    switch = graph.collect(Bool, "sensors/p0/active", qos.LATCHED)
    graph.wait(lambda: plans and switch and switch[-1].data)
    assert state(graph, "selector") == "active"
    assert not change(graph, "selector", "configure")  # An invalid transition is only refused.
    assert change(graph, "selector", "deactivate")
    graph.wait(lambda: view["/selector"].get("message") == "not active" and not switch[-1].data)
    assert [awake(plans[-1], step) for step in range(3)] == [set()] * 3
    assert change(graph, "selector", "cleanup", "configure", "activate")
    assert awake(graph.more(plans, 2)[-1]) == {"p0", "p1"}


def test_told_not_to_start_both_wait(graph, write):
    scenario, view = write(plain()), graph.diagnostics()
    plans = graph.collect(JointTrajectory, "activation", qos.LATCHED)
    estimates = graph.collect(Odometry, "target/estimate")
    for name in ("selector", "fusion"):
        graph.start(name, scenario, autostart=False)
    graph.wait(lambda: plans and all(own.get("message") == "not active" for own in view.values()))
    assert (state(graph, "fusion"), estimates, [awake(plan) for plan in plans]) == (
        "unconfigured",
        [],
        [set()],
    )
    assert change(graph, "fusion", "configure", "activate")
    assert len(graph.more(estimates, 3)) >= 3
