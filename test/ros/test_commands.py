"""`sensorsel sim` and `replay`, which start the real nodes."""

import json
import os
import re
import signal
import sys
from pathlib import Path

import pytest
import yaml
from live import PATIENCE
from rosbags.highlevel import AnyReader
from scenarios import jammed, mixed, plain, with_faults
from tables import record

from sensorsel_ros import parse_scenario, simulate
from sensorsel_ros.cli.live import node_environment
from sensorsel_ros.ros.environment import isolation_warning, on_this_machine
from sensorsel_ros.scenario.faults import FAULTS

LOCKSTEP = {"rate": "max", "patience": 3600}  # The field waits for a node that is slow to start.
EVERY_FAULT = [
    {"kind": kind, "from": 3 * place + 2, "to": 3 * place + 2} for place, kind in enumerate(FAULTS)
]


@pytest.mark.parametrize(
    "document",
    [jammed(), mixed(2), mixed(3), jammed(9, count=4), with_faults(plain(), *EVERY_FAULT)],
    ids=["jammer", "every type", "every type in 3-D", "batches", "every fault"],
)
def test_a_live_run_at_full_speed_equals_the_run_without_ros(cli, write, document):
    live = cli.json("sim", write(document), "--steps", 70, "--seed", 4)
    expected = simulate(parse_scenario(document), 70, 4)
    assert (live["steps"], live["activations"]) == (70, expected.activations)
    assert (live["rmse"], live["nees"]) == pytest.approx((expected.rmse, expected.nees), rel=1e-9)
    for cause in expected.drops:
        assert 1 <= cli.err.count(f"fusion: {cause}: ") <= 2


def test_the_default_run_prints_error_consistency_and_energy_and_a_report(cli, tmp_path):
    text = cli.text("sim", "--steps", 20, "--report", tmp_path / "report.html")
    assert all(word in text for word in ("RMSE", "NEES", "40 activations"))
    report = (tmp_path / "report.html").read_text()
    assert report.count("<img") == 3
    assert "try another --method" in report


def test_a_recording_reproduces_the_live_run_and_is_never_overwritten(cli, write, tmp_path):
    scenario, bag = write(mixed()), tmp_path / "bag"
    live = cli.json("sim", scenario, "--steps", 40, "--record", bag, "--method", "auto")
    result = cli.json("analyze", bag, "--scenario", scenario, "--method", "recorded,auto")
    for run in result["runs"]:
        assert (run["steps"], run["activations"]) == (40, live["activations"])
        assert run["rmse"] == pytest.approx(live["rmse"], rel=1e-9)
    assert result["live_deviation"] < 1e-9
    assert result["audit"] == {"over_budget": {}, "over_battery": {}}
    assert "exists" in cli.refusal("sim", scenario, "--record", bag)
    with AnyReader([bag]) as reader:  # A strict reader, going by the bag's own definitions.
        kinds = {
            reader.deserialize(raw, one.msgtype).__msgtype__ for one, _, raw in reader.messages()
        }
        offered = {
            c.topic: c.ext.offered_qos_profiles[0].durability.name for c in reader.connections
        }
    assert {"trajectory_msgs/msg/JointTrajectory", "sensor_msgs/msg/Range"} <= kinds
    latched = {topic for topic, durability in offered.items() if durability == "TRANSIENT_LOCAL"}
    assert latched == {"/activation", "/target/state", *(t for t in offered if "covariance" in t)}


def test_ctrl_c_leaves_a_whole_bag_no_traceback_and_no_process(graph, cli, write, tmp_path):
    from nav_msgs.msg import Odometry

    scenario, bag = write(plain()), tmp_path / "bag"
    estimates = graph.collect(Odometry, "target/estimate")
    sim = graph.run(
        sys.executable, "-m", "sensorsel_ros", "sim", scenario, "--steps", 10**6, "--record", bag
    )
    graph.more(estimates, 20)
    children = Path(f"/proc/{sim.pid}/task/{sim.pid}/children").read_text().split()
    opened = [path.resolve() for child in children for path in Path(f"/proc/{child}/fd").iterdir()]
    segments = [path for path in opened if re.fullmatch(r"fast(dds|rtps)_[0-9a-f]+_el", path.name)]
    sim.send_signal(signal.SIGINT)
    assert sim.wait(60) == 130
    assert segments  # Shared memory that is left behind piles up, and later nodes trip over it.
    assert not any(path.exists() for path in segments)
    assert len(children) == 3
    assert not any(Path(f"/proc/{child}").exists() for child in children)
    assert (bag / "metadata.yaml").exists()
    assert cli.json("analyze", bag, "--scenario", scenario)["runs"][0]["steps"] >= 20


@pytest.mark.long
@pytest.mark.parametrize("rate", ["max", 2])
def test_replay_of_a_table_that_starts_at_zero(cli, write, tmp_path, rate):
    readings, truth = record(plain(), tmp_path, 40)
    for path in (readings, truth):
        header, *rows = path.read_text().splitlines()
        rows = [
            f"{float(time) - 1000.1:.1f},{rest}"
            for time, rest in (row.split(",", 1) for row in rows)
        ]
        path.write_text("\n".join([header, *rows]))
    document = plain()
    if rate != "max":
        # The player waits for nobody, so leave nothing to the nodes' speed: the first plan covers
        # the run and has no choice, and fusion keeps a step open for its readings.
        document = {**plain(horizon=50, method="nearest"), "fusion": {"wait": 1, "lag": 10}}
        for sensor in document["sensors"][2:]:
            sensor["budget"] = 0
    arguments = (readings, "--scenario", write(document), "--truth", truth)
    live, (offline, *_) = (
        cli.json("replay", *arguments, "--rate", rate),
        cli.json("analyze", *arguments)["runs"],
    )
    assert (live["steps"], live["activations"]) == (40, offline["activations"])
    assert live["rmse"] == pytest.approx(offline["rmse"], rel=1e-9)


def test_replay_refuses_a_recording_that_does_not_match(cli, write, tmp_path):
    (tmp_path / "r.csv").write_text("time,other\n1,2\n")
    assert "Found 'time', 'other'" in cli.refusal(
        "replay", tmp_path / "r.csv", "--scenario", write(plain())
    )


@pytest.mark.long
def test_two_of_eight_real_anchors_through_the_live_nodes(cli, data):
    result = cli.json(
        "replay",
        data / "uwb" / "bag",
        "--scenario",
        data / "uwb" / "scenario.yaml",
        "--rate",
        "max",
    )
    assert sum(result["activations"].values()) == 2 * result["steps"] > 2600
    assert result["rmse"] <= 0.11


def test_it_stays_on_this_machine_whatever_sourcing_ros_set(monkeypatch):
    sourced = {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET",
        "ROS_LOCALHOST_ONLY": "0",
        "ROS_STATIC_PEERS": "robot",
    }
    for name, value in {**sourced, "ROS_DISTRO": "jazzy"}.items():
        monkeypatch.setenv(name, value)
    found = node_environment(33)
    assert [found.get(name) for name in (*sourced, "ROS_DOMAIN_ID")] == [
        "LOCALHOST",
        None,
        None,
        "33",
    ]
    assert node_environment(33, network=True).items() >= sourced.items()
    monkeypatch.setenv("ROS_DISTRO", "humble")
    assert node_environment(33)["ROS_LOCALHOST_ONLY"] == "1"
    theirs = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "OFF", "ROS_DOMAIN_ID": "7"}
    for name, value in theirs.items():
        monkeypatch.setenv(name, value)
    assert node_environment(33).items() >= theirs.items()


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"RMW_IMPLEMENTATION": "rmw_zenoh_cpp"}, "rmw_zenoh_cpp cannot be kept on this machine"),
        ({"RMW_IMPLEMENTATION": "rmw_new"}, "rmw_new cannot be kept on this machine"),
        ({"RMW_IMPLEMENTATION": "rmw_cyclonedds_cpp"}, "other programs need CYCLONEDDS_URI=/"),
        ({"FASTRTPS_DEFAULT_PROFILES_FILE": "site.xml"}, "ignore FASTRTPS_DEFAULT_PROFILES_FILE"),
    ],
)
def test_what_staying_on_this_machine_costs_or_lacks_is_said(variables, words):
    assert words in isolation_warning(variables)


@pytest.mark.parametrize("middleware", ["", "rmw_fastrtps_dynamic_cpp", "rmw_cyclonedds_cpp"])
def test_no_setting_that_leads_outwards_is_kept_and_our_own_draw_no_warning(middleware):
    names = "CYCLONEDDS_URI FASTRTPS_DEFAULT_PROFILES_FILE FASTDDS_DEFAULT_PROFILES_FILE "
    names += "ROS_DISCOVERY_SERVER ROS2_EASY_MODE FASTDDS_ENVIRONMENT_FILE"
    theirs = {"RMW_IMPLEMENTATION": middleware, **dict.fromkeys(names.split(), "robot")}
    assert "robot" not in on_this_machine(theirs).values()
    assert "robot" not in on_this_machine({**theirs, "ROS_DISTRO": "humble"}).values()
    assert isolation_warning(on_this_machine(theirs)) is None


def test_under_nohup_a_hang_up_stops_nothing(graph, write):
    from nav_msgs.msg import Odometry

    estimates = graph.collect(Odometry, "target/estimate")
    command = (sys.executable, "-m", "sensorsel_ros", "sim", write(plain()), "--rate", 1)
    sim = graph.run("nohup", *command, "--steps", 10**6)
    graph.more(estimates, 5)
    for process in (sim.pid, *Path(f"/proc/{sim.pid}/task/{sim.pid}/children").read_text().split()):
        os.kill(int(process), signal.SIGHUP)
    graph.more(estimates, 15)
    assert sim.poll() is None


def test_an_unwritable_ros_home_gets_one_line(graph, cli, write, monkeypatch):
    scenario = write(plain())
    graph.environment["ROS_HOME"] = str(scenario / "home")  # Not even root can write in a file.
    graph.environment.pop("ROS_LOG_DIR", None)
    node = graph.start("fusion", scenario)
    assert node.wait(60) == 2
    monkeypatch.setenv("ROS_HOME", str(scenario / "home"))
    monkeypatch.delenv("ROS_LOG_DIR", raising=False)
    for text in (node.log(), cli.refusal("sim", scenario)):
        assert text.count("\n") == 1
        assert "set ROS_HOME" in text


def test_a_strangers_messages_do_not_disturb_a_lockstep(graph, write, tmp_path):
    from geometry_msgs.msg import PoseWithCovarianceStamped

    stranger = graph.node.create_publisher(PoseWithCovarianceStamped, "sensors/p0/measurement", 5)
    scenario, summary = write(plain()), tmp_path / "summary.json"
    for name in ("selector", "fusion"):
        graph.start(name, scenario, lockstep=True)
    field = graph.start("sensor_field", scenario, steps=100, summary=str(summary), **LOCKSTEP)
    graph.wait(lambda: field.poll() == 0, lambda: stranger.publish(PoseWithCovarianceStamped()))
    expected = simulate(parse_scenario(plain()), 100).rmse
    assert json.loads(summary.read_text())["rmse"] == pytest.approx(expected)


@pytest.mark.long
def test_two_networks_run_side_by_side_under_other_names(graph, write, tmp_path):
    shipped = Path(__file__).parents[2] / "config" / "nodes.yaml"
    scenario, fields = write(plain()), {}
    for seed, name in enumerate(("north", "south")):
        rules = ("-r", f"__ns:=/{name}", "-r", "activation:=orders", "--params-file", shipped)
        graph.start(
            "selector", scenario, *rules, "-r", "__node:=chooser", lockstep=True, time_limit=0
        )
        graph.start("fusion", scenario, *rules, lockstep=True)
        summary = str(tmp_path / f"{name}.json")
        fields[name] = graph.start(
            "sensor_field", scenario, *rules, steps=30.0, seed=seed, summary=summary, **LOCKSTEP
        )
    for seed, (name, field) in enumerate(fields.items()):
        assert field.wait(PATIENCE) == 0
        rmse = json.loads((tmp_path / f"{name}.json").read_text())["rmse"]
        assert rmse == pytest.approx(simulate(parse_scenario(plain()), 30, seed).rmse)
    graph.wait(lambda: graph.node.count_publishers("/north/orders") == 1)
    assert graph.node.count_publishers("/north/activation") == 0


@pytest.mark.long
def test_the_live_replay_of_a_wifi_walk_matches_analyze(cli, data, write):
    wifi = data / "wifi"
    document = yaml.safe_load((wifi / "scenario.yaml").read_text())
    document["fusion"] = {"hidden_error": 0.1}
    for sensor in document["sensors"]:
        sensor.update(noise=0.2, noise_per_metre=0, drift={"variance": 0.1, "time_constant": 10})
        sensor["blocked"] = {"excess": 0.05, "power": 1.5, "slow": 0.7}
    source = (wifi / "walk1/readings.csv", "--truth", wifi / "walk1/truth.csv", "--scenario")
    live = cli.json("replay", *source, write(document))
    (offline,) = cli.json("analyze", *source, write(document), "--method", "auto")["runs"]
    assert live["activations"] == offline["activations"]
    assert (live["rmse"], live["nees"]) == pytest.approx(
        (offline["rmse"], offline["nees"]), rel=1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("partner", ["fusion", "selector"])
def test_at_full_speed_the_field_goes_on_without_a_node_that_never_comes(graph, write, partner):
    scenario, view = write(plain()), graph.diagnostics()
    graph.start(partner, scenario, lockstep=True)
    graph.wait(lambda: view[f"/{partner}"])
    field = graph.start("sensor_field", scenario, rate="max", steps=30, patience=5)
    assert field.wait(60) == 0
    assert "ready: 4 sensors" in field.log()
    if partner == "fusion":
        rmse = simulate(parse_scenario(plain(method="all")), 30).rmse
        assert f"in all 30 steps, 4 of 4 sensors awake, RMSE {rmse:.3g} m" in field.log()
    else:
        assert "in all 30 steps, and no estimate" in field.log()
    assert ("no_selector" in field.log(), "no_fusion" in field.log()) == (
        partner == "fusion",
        partner == "selector",
    )
