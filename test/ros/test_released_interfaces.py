"""The topics, fields, parameters and services of release 0.1.0, as a stranger sees them."""

import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import PointStamped, PoseStamped, PoseWithCovarianceStamped, Vector3Stamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import ListParameters
from scenarios import plain
from sensor_msgs.msg import PointCloud2, Range
from std_msgs.msg import Float64MultiArray
from tables import record
from trajectory_msgs.msg import JointTrajectory

SHARED = {
    "/diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
    "/markers": "visualization_msgs/msg/MarkerArray",
}
PUBLISHED = {
    "selector": {
        **SHARED,
        "/activation": "trajectory_msgs/msg/JointTrajectory",
        "/sensors/p0/active": "std_msgs/msg/Bool",
    },
    "fusion": {
        **SHARED,
        "/target/estimate": "nav_msgs/msg/Odometry",
        "/target/prediction": "nav_msgs/msg/Odometry",
        "/target/state": "sensor_msgs/msg/PointCloud2",
    },
    "sensor_field": {
        "/ground_truth": "geometry_msgs/msg/PoseStamped",
        "/measurements": "sensor_msgs/msg/PointCloud2",
        "/sensors/p0/measurement": "geometry_msgs/msg/PoseWithCovarianceStamped",
        "/sensors/p0/covariance": "std_msgs/msg/Float64MultiArray",
    },
}
SERVICES = {"/target/reset": "std_srvs/srv/Trigger", "/sensors/p0/enable": "std_srvs/srv/SetBool"}
SOURCE = "scenario rate record summary progress patience per_sensor_limit"
PARAMETERS = {
    "selector": "scenario lockstep count budget method objective disabled time_limit energy_file "
    "per_sensor_limit",
    "fusion": "scenario lockstep",
    "sensor_field": f"{SOURCE} seed steps report",
    "player": f"{SOURCE} recording truth recorded_namespace",
}
DIAGNOSTICS = {
    "/selector": "planning_ms planning_ms_max gap missed_steps fallbacks method silent_sensors "
    "disabled_sensors activations energy_left energy_left/p0",
    "/fusion": "nis track_recoveries drift_states",
}


def assert_parameters(graph, node):
    names = graph.call(ListParameters, f"{node}/list_parameters").result.names
    assert set(PARAMETERS[node].split()) <= set(names)


def has(found, wanted):
    return {(name, kind) for name, kinds in found for kind in kinds} >= wanted.items()


def test_outputs_services_parameters_and_diagnostics(graph, write):
    document = plain(2, count=2)
    document["sensors"][0].update(battery=10**6, drift={"variance": 0.1, "time_constant": 5})
    document["faults"] = [{"kind": "silent", "sensors": "p1"}]
    states, view = graph.collect(PointCloud2, "target/state"), graph.diagnostics()
    plans = graph.collect(JointTrajectory, "activation")
    for name in PUBLISHED:
        graph.start(name, write(document, f"{name}.yaml"))
    for name, topics in PUBLISHED.items():
        assert_parameters(graph, name)
        graph.wait(lambda n=name: n in graph.node.get_node_names())
        graph.wait(
            lambda n=name, t=topics: has(
                graph.node.get_publisher_names_and_types_by_node(n, "/"), t
            )
        )
    graph.wait(lambda: has(graph.node.get_service_names_and_types(), SERVICES))
    graph.wait(lambda: all(set(DIAGNOSTICS[n].split()) <= view[n].keys() for n in DIAGNOSTICS))
    counts = {"mean": 6, "covariance": 36, "drifting": 1, "heard": 1, "missed": 1}
    counts.update(lost=1, nis=1, degrees=1)
    graph.wait(
        lambda: states and {f.name: f.count for f in states[-1].fields}.items() >= counts.items()
    )
    assert (states[-1].width, {field.datatype for field in states[-1].fields}) == (1, {8})
    assert (plans[-1].joint_names, len(plans[-1].points)) == (["p0", "p1"], 3)


def test_the_player_keeps_its_parameters(graph, write, tmp_path):
    graph.start("player", write(plain()), recording=str(record(plain(), tmp_path, 500)[0]))
    assert_parameters(graph, "player")


def test_every_released_input_is_subscribed_to(graph, write):
    kinds = (Range, PointStamped, PoseStamped, PoseWithCovarianceStamped, Vector3Stamped, Odometry)
    document = plain(len(kinds))
    document["interference"] = [{"id": "jam", "position": [900, 0], "power": 1}]
    for name in ("selector", "fusion"):
        graph.start(name, write(document, f"{name}.yaml"))
    inputs = [(kind, f"sensors/p{place}/measurement", 1) for place, kind in enumerate(kinds)]
    inputs += [
        (PointCloud2, "measurements", 1),
        (JointTrajectory, "activation", 1),
        (Odometry, "target/prediction", 1),
        (Float64MultiArray, "sensors/p0/covariance", 2),
        (Float64MultiArray, "sensors/joint_covariance", 2),
        (PoseStamped, "sensors/p0/pose", 2),
        (PoseStamped, "interference/jam/pose", 2),
    ]
    for kind, topic, listeners in inputs:
        assert (
            graph.publisher(kind, topic, listeners=listeners).get_subscription_count() == listeners
        )
