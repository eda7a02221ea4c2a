"""The topics, fields, parameters and services of 0.1.0 to 0.3.0, as a stranger sees them."""

import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import (
    PointStamped,
    PoseArray,
    PoseStamped,
    PoseWithCovarianceStamped,
    Vector3Stamped,
)
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.parameter import parameter_value_to_python
from rosbags.highlevel import AnyReader
from scenarios import plain, ring
from sensor_msgs.msg import BatteryState, NavSatFix, PointCloud2, Range
from std_msgs.msg import Float64MultiArray
from tables import record
from trajectory_msgs.msg import JointTrajectory

STORED = Path(__file__).parents[1] / "release" / "stored_0.2.0"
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
SERVICES = {
    "/target/reset": "std_srvs/srv/Trigger",
    "/sensors/p0/enable": "std_srvs/srv/SetBool",
    "/sensors/p0/battery_changed": "std_srvs/srv/Trigger",
    **{
        f"/{node}/{service}": f"lifecycle_msgs/srv/{kind}"
        for node in ("selector", "fusion")
        for service, kind in (("change_state", "ChangeState"), ("get_state", "GetState"))
    },
}
SOURCE = "scenario rate record summary progress patience shares per_sensor_limit"
PARAMETERS = {
    "selector": "scenario lockstep count budget method objective disabled time_limit energy_file "
    "per_sensor_limit max_error lifetime autostart",
    "fusion": "scenario lockstep autostart publish_tf learnt_file share frame_prefix",
    "sensor_field": f"{SOURCE} seed steps report",
    "player": f"{SOURCE} recording truth recorded_namespace columns where truth_columns "
    "truth_where",
}
DEFAULTS = {
    "selector": {"lockstep": False, "autostart": True, "per_sensor_limit": 64, "time_limit": 0},
    "fusion": {"lockstep": False, "autostart": True, "publish_tf": False, "frame_prefix": ""},
    "sensor_field": {"patience": 15, "per_sensor_limit": 64, "seed": 0, "steps": 0},
    "player": {"patience": 15, "per_sensor_limit": 64},
}
DIAGNOSTICS = {
    "/selector": "planning_ms planning_ms_max gap missed_steps fallbacks method silent_sensors "
    "disabled_sensors activations energy_left energy_left/p0 time_left awake_sensors scenario",
    "/fusion": "nis track_recoveries drift_states components stuck_sensors zero_sensors "
    "biased_sensors learnt learnt_file scenario",
}


def assert_parameters(graph, node):
    names = graph.call(ListParameters, f"{node}/list_parameters").result.names
    assert set(PARAMETERS[node].split()) <= set(names)
    values = graph.call(GetParameters, f"{node}/get_parameters", names=list(DEFAULTS[node])).values
    assert list(map(parameter_value_to_python, values)) == list(DEFAULTS[node].values())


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
    assert graph.set("selector", max_error=1e-3, lifetime=1e4).successful
    graph.wait(lambda: {"expected_error", "lifetime_left"} <= view["/selector"].keys())


def test_the_player_keeps_its_parameters(graph, write, tmp_path):
    graph.start("player", write(plain()), recording=str(record(plain(), tmp_path, 500)[0]))
    assert_parameters(graph, "player")


def test_every_released_input_is_subscribed_to(graph, write):
    kinds = (Range, PointStamped, PoseStamped, PoseWithCovarianceStamped, Vector3Stamped, Odometry)
    kinds += (NavSatFix,)
    document = {**plain(len(kinds)), "origin": {"latitude": 48, "longitude": 11}}
    document["interference"] = [{"id": "jam", "position": [900, 0], "power": 1}]
    for name in ("selector", "fusion"):
        graph.start(name, write(document, f"{name}.yaml"))
    inputs = [(kind, f"sensors/p{place}/measurement", 1) for place, kind in enumerate(kinds)]
    inputs += [
        (PointCloud2, "measurements", 1),
        (JointTrajectory, "activation", 1),
        (Odometry, "target/prediction", 1),
        (BatteryState, "sensors/p0/battery", 1),
        (Float64MultiArray, "sensors/p0/covariance", 2),
        (Float64MultiArray, "sensors/joint_covariance", 2),
        (PoseStamped, "sensors/p0/pose", 2),
        (PoseStamped, "interference/jam/pose", 2),
    ]
    assert_subscribed(graph, inputs)


def assert_subscribed(graph, inputs):
    for kind, topic, listeners in inputs:
        assert (
            graph.publisher(kind, topic, listeners=listeners).get_subscription_count() == listeners
        )


def test_several_targets_keep_their_inputs_and_outputs(graph):
    has_tf, view = bool(find_spec("tf2_msgs")), graph.diagnostics()
    graph.start("fusion", STORED / "tags.yaml", publish_tf=has_tf)
    graph.start("selector", STORED / "tags.yaml", energy_file="none")
    cart = graph.collect(Odometry, "targets/cart/estimate")
    inputs = [
        (Range, "sensors/a1/measurement/tag7", 1),
        (Odometry, "sensors/a1/measurement", 1),
        (PointCloud2, "sensors/a2/measurement", 1),
        (PoseArray, "sensors/a3/measurement", 1),
        (PointCloud2, "measurements", 1),
        (PointCloud2, "targets/tracks", 1),
        (PointCloud2, "targets/state", 1),
        (Odometry, "targets/cart/prediction", 1),
    ]
    assert_subscribed(graph, inputs)
    graph.wait(lambda: cart and "targets" in view["/fusion"])
    assert (cart[0].header.frame_id, cart[0].child_frame_id) == ("map", "cart")
    if has_tf:
        from tf2_msgs.msg import TFMessage

        (sent,) = graph.more(graph.collect(TFMessage, "/tf"), 1)[0].transforms
        assert (sent.header.frame_id, sent.child_frame_id) == ("map", "target_cart")


def messages_in(bag):
    with AnyReader([bag]) as reader:
        return [
            (one.topic, reader.deserialize(raw, one.msgtype)) for one, _, raw in reader.messages()
        ]


def layout_of(bag):
    """Return each topic with its type, and with each field of its clouds and that one's type."""
    layout = set()
    for topic, message in messages_in(bag):
        layout.add((topic, message.__msgtype__))
        layout.update((topic, f.name, f.datatype) for f in getattr(message, "fields", ()))
    return layout


@pytest.mark.parametrize(("name", "key"), [("tags", "targets"), ("scans", "gospa")])
def test_a_run_of_several_targets_sends_all_that_the_release_sent(cli, tmp_path, name, key):
    bag = tmp_path / "bag"
    assert cli.json("sim", STORED / f"{name}.yaml", "--steps", 12, "--record", bag)[key]
    assert layout_of(STORED / name) - layout_of(bag) == set()


def test_the_fields_that_only_faults_modes_and_warming_up_fill(cli, write, tmp_path):
    document = {**ring(9, 10.0), "area": [[-5, 5]] * 2, "selection": {"method": "all"}}
    del document["prior"]
    document["motion"]["q"], document["sensors"][0]["wake"] = 1.0, 0.1
    document["faults"] = [
        {"kind": "silent", "sensors": "a[1-8]", "to": 3},
        {"kind": "stuck", "sensors": "a1"},
        {"kind": "zero", "sensors": "a3"},
        {"kind": "outlier", "sensors": "a5", "from": 10, "amount": 5},
        {"kind": "late", "sensors": "a7"},
    ]
    cli.text("sim", write(document), "--steps", 50, "--record", tmp_path / "bag")
    names = "late refused distrusted disputed stuck zero biased "
    names += "component_weights component_means component_covariances"
    wanted = {("/target/state", name, 8) for name in names.split()}
    assert wanted - layout_of(tmp_path / "bag") == set()
    plans = [message for topic, message in messages_in(tmp_path / "bag") if topic == "/activation"]
    assert plans[-1].points[0].effort.tolist() == [1] * 9


def test_a_selector_goes_on_from_the_energy_file_of_the_release(graph, tmp_path):
    """Without a clock it plans nothing, so the figures are the file's."""
    path, view = shutil.copy(STORED / "energy.json", tmp_path), graph.diagnostics()
    graph.start(
        "selector", STORED / "tags.yaml", energy_file=path, lifetime=100.0, use_sim_time=True
    )
    graph.wait(lambda: "lifetime_left" in view["/selector"])
    left = [int(view["/selector"][f"energy_left/a{n}"]) for n in range(1, 5)]
    assert left == [100000 - spent for spent in (12, 11, 11, 11)]
    assert int(view["/selector"]["lifetime_left"]) == round(100 - 3.75)
