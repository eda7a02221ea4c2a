"""The launch files, under the real `ros2 launch`, after `colcon build`."""

import re
import shutil
import signal
from importlib.util import find_spec
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

pytest.importorskip("launch_ros", reason="launch_ros is not installed")

from ament_index_python import get_packages_with_prefixes
from guide import guide_commands
from live import awake
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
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


def test_sim_runs_with_no_arguments_and_says_how_it_goes(graph):
    plans = graph.collect(JointTrajectory, "activation")
    process = launch(graph, "sim")
    assert len(awake(graph.more(plans, 3)[-1])) == 2
    graph.wait(
        lambda: "ready: 25 sensors" in process.log() and "2 of 25 sensors awake" in process.log()
    )
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0
    assert "in all" in process.log()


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


@pytest.mark.parametrize("name", ["sim", "tracking", "replay"])
def test_limits_and_frames_reach_the_nodes_and_beat_the_file(graph, write, name):
    pytest.importorskip("tf2_msgs", reason="tf2 is not installed")
    document = plain()
    document["sensors"][0]["battery"] = 1000
    file = write({"selector": {"ros__parameters": {"count": 1, "max_error": 9.0}}}, "nodes.yaml")
    wanted = {
        "selector": {"count": 3, "max_error": 0.5, "lifetime": 600},
        "fusion": {"publish_tf": True, "frame_prefix": "north/"},
    }
    arguments = {**wanted["selector"], **wanted["fusion"]}
    launch(graph, name, scenario=write(document), params_file=file, **arguments)
    for node, values in wanted.items():
        reply = graph.call(GetParameters, f"{node}/get_parameters", names=list(values))
        assert list(map(parameter_value_to_python, reply.values)) == list(values.values())


def test_shares_are_nodes_that_take_fusions_parameters(graph, write):
    file = write({"/**/fusion": {"ros__parameters": {"frame_prefix": "north/"}}}, "nodes.yaml")
    view = graph.diagnostics()
    launch(graph, "sim", scenario="tags", shares=2, params_file=file)
    graph.wait(lambda: view["/selector"].get("shares") == "1/2, 2/2")
    reply = graph.call(GetParameters, "fusion_2/get_parameters", names=["share", "frame_prefix"])
    assert list(map(parameter_value_to_python, reply.values)) == ["2/2", "north/"]


@pytest.mark.parametrize(
    ("count", "expected"), [(3, [3, 3, 3]), (0, [0, 0, 0]), ("[1,2,3]", [1, 2, 3])]
)
def test_a_shipped_scenario_runs_by_name_with_another_count(graph, count, expected):
    plans = graph.collect(JointTrajectory, "activation")
    launch(graph, "tracking", scenario="tags", count=count)
    plan = graph.more(plans, 1)[0]
    assert sorted(len(awake(plan, step)) for step in range(3)) == expected


def test_replay_puts_both_nodes_on_simulated_time(graph, write):
    launch(graph, "replay", scenario=write(plain()))
    for node in ("selector", "fusion"):
        assert (
            graph.call(GetParameters, f"{node}/get_parameters", names=["use_sim_time"])
            .values[0]
            .bool_value
        )


@pytest.mark.parametrize(
    "section", ["/**", "sensor_field", "/north/sensor_field", "/**/sensor_field"]
)
def test_arguments_beat_the_parameter_file_and_defaults_do_not(graph, write, section):
    file = write({section: {"ros__parameters": {"steps": 40, "seed": 5}}}, "parameters.yaml")
    namespace = {"namespace": "north"} if "north" in section else {}
    process = launch(
        graph, "sim", scenario=write(plain()), params_file=file, steps=12, rate="max", **namespace
    )
    assert process.wait(120) == 0
    rmse = simulate(parse_scenario(plain()), 12, 5).rmse
    assert f"12 steps, 2 of 4 sensors awake, RMSE {rmse:.3g} m" in process.log()


@pytest.mark.parametrize("passed", ["", '<arg name="namespace" default="north"/>'])
def test_a_parents_namespace_and_clock_carry_through(graph, write, tmp_path, passed):
    (tmp_path / "parent.launch.xml").write_text(f"""<launch>{passed}<group>
        <push_ros_namespace namespace="north"/><set_parameter name="use_sim_time" value="true"/>
        <include file="$(find-pkg-share sensorsel_ros)/launch/tracking.launch.py">
        <arg name="scenario" value="{write(plain())}"/></include></group></launch>""")
    graph.run("ros2", "launch", "--noninteractive", tmp_path / "parent.launch.xml")
    for node in ("selector", "fusion"):
        reply = graph.call(GetParameters, f"/north/{node}/get_parameters", names=["use_sim_time"])
        assert reply.values[0].bool_value


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("sim", {"shares": 2}, "has one target"),
        ("sim", {"rate": "fast"}, "argument rate: is 'fast'"),
        ("sim", {"steps": "many"}, "argument steps: is 'many'"),
        ("sim", {"count": "2.5"}, "argument count: is '2.5'"),
        ("sim", {"max_error": "-3"}, "max_error: is '-3.0'"),
        ("sim", {"publish_tf": "maybe"}, "argument publish_tf: 'maybe'"),
        ("sim", {"scenario": "tag"}, "one of: arrival, channel, crowd"),
        ("sim", {"rviz": "true"}, "RViz is not installed"),
        ("sim", {"scenario": plain(horizn=1)}, "did you mean 'horizon'"),
        ("sim", {"scenario": plain(budget=1)}, "no schedule meets"),
        ("tracking", {"scenario": plain(budget=1), "respawn": "true"}, "no schedule meets"),
        ("replay", {"scenario": plain(), "bag": "/"}, "needs ros2 bag"),
    ],
)
def test_a_failure_stops_everything_and_says_why(graph, write, name, arguments, words):
    if ("RViz" in words and shutil.which("rviz2")) or ("bag" in words and find_spec("ros2bag")):
        pytest.skip("what should be missing is installed")
    given = {
        key: write(value) if isinstance(value, dict) else value for key, value in arguments.items()
    }
    process = launch(graph, name, **given)
    assert process.wait(60) == 1
    assert words in process.log()


def test_simulated_commands_stay_on_this_machine(graph):
    """The launcher's environment is that of a sourced ROS. Its nodes must not inherit that."""
    graph.environment = {**graph.environment, "ROS_LOCALHOST_ONLY": "0"}
    process = launch(graph, "sim")
    graph.wait(lambda: "ready" in process.log())
    for pid in re.findall(r"with pid \[(\d+)", process.log()):
        assert b"ROS_LOCALHOST_ONLY=0" not in Path(f"/proc/{pid}/environ").read_bytes()
    assert process.log().count("with pid") == 3


def test_the_guides_last_command_goes_live(graph, write, tmp_path, monkeypatch):
    monkeypatch.chdir(write(plain(), "fitted.yaml").parent)
    estimates = graph.collect(Odometry, "target/estimate")
    (command,) = guide_commands("ros2")
    graph.run(*command)
    assert graph.more(estimates, 2)


@pytest.mark.parametrize("name", ["sim", "tracking", "replay"])
def test_watch_serves_the_page_of_the_launched_nodes(graph, write, name):
    process = launch(graph, name, scenario=write(plain()), namespace="a", watch="true")
    url = graph.wait(lambda: re.search(r"Watch at (\S+)", process.log()))[1]

    def state():
        with build_opener(ProxyHandler({})).open(f"{url}state") as answer:
            return answer.read().decode()

    graph.wait(
        lambda: ("waits for /clock" if name == "replay" else "2 of 4 sensors are awake") in state()
    )
