"""The launch files, under the real `ros2 launch`, after `colcon build`."""

import shutil

import pytest

pytest.importorskip("launch_ros", reason="launch_ros is not installed")

from ament_index_python import get_packages_with_prefixes
from live import awake
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters
from scenarios import plain
from trajectory_msgs.msg import JointTrajectory

from sensorsel_ros import parse_scenario, simulate

pytestmark = pytest.mark.skipif(
    not shutil.which("ros2") or "sensorsel_ros" not in get_packages_with_prefixes(),
    reason="sensorsel_ros is not built and sourced in a workspace",
)


def launch(graph, name, **arguments):
    pairs = [f"{key}:={value}" for key, value in arguments.items()]
    return graph.run(
        "ros2", "launch", "--noninteractive", "sensorsel_ros", f"{name}.launch.py", *pairs
    )


def test_sim_runs_with_no_arguments(graph):
    plans = graph.collect(JointTrajectory, "activation")
    launch(graph, "sim")
    assert len(awake(graph.more(plans, 3)[-1])) == 2


def test_sim_obeys_its_arguments_records_and_ends(graph, cli, write, tmp_path):
    scenario, bag = write(plain()), tmp_path / "bag"
    arguments = {"method": "random", "namespace": "north", "seed": 5, "steps": 25, "rate": "max"}
    assert launch(graph, "sim", scenario=scenario, record=bag, **arguments).wait(120) == 0
    (run,) = cli.json("analyze", bag, "--scenario", scenario, "--namespace", "north")["runs"]
    assert run["rmse"] == pytest.approx(
        simulate(parse_scenario(plain(method="random")), 25, 5).rmse
    )


def test_tracking_starts_selector_and_fusion_alone(graph, write):
    plans, estimates = (
        graph.collect(JointTrajectory, "a/activation"),
        graph.collect(Odometry, "a/target/estimate"),
    )
    launch(graph, "tracking", scenario=write(plain()), namespace="a")
    graph.wait(lambda: plans and estimates)
    assert sorted(graph.node.get_node_names()) == ["fusion", "probe", "selector"]


def test_replay_puts_both_nodes_on_simulated_time(graph, write):
    launch(graph, "replay", scenario=write(plain()))
    for node in ("selector", "fusion"):
        assert (
            graph.call(GetParameters, f"{node}/get_parameters", names=["use_sim_time"])
            .values[0]
            .bool_value
        )
