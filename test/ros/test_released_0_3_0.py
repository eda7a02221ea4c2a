"""What the nodes gained in release 0.3.0, as a stranger sees it."""

import json
import re
import shutil
import signal
import socket
import sys
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

pytest.importorskip("rclpy")

from diagnostic_msgs.msg import DiagnosticArray
from live import place_of, rows_of
from nav_msgs.msg import Odometry
from release import hall
from release.hall import STORED
from rosbags.highlevel import AnyReader
from sensor_msgs.msg import PointCloud2, PointField, Range

PARKED = [13.0, 3.0]


def ranging(graph, ranges, suffix=""):
    """Return a function that sends each anchor's range, with noise."""
    publishers = {
        name: graph.publisher(Range, f"sensors/{name}/measurement{suffix}") for name in ranges
    }
    random = np.random.default_rng(0)

    def send():
        for name, publisher in publishers.items():
            metres = float(ranges[name] + random.normal(0, hall.NOISE))
            publisher.publish(graph.stamped(Range(range=metres)))

    return send


def settled_position(graph, estimates, send):
    graph.wait(lambda: estimates and estimates[-1].pose.covariance[0] < 0.1, send)
    return np.mean([place_of(estimate) for estimate in graph.more(estimates, 8, send)], axis=0)


def field_values(cloud, name):
    (field,) = (field for field in cloud.fields if field.name == name)
    return np.frombuffer(bytes(cloud.data), "<f8", field.count, field.offset)


def test_fusion_goes_on_from_the_learnt_file_of_the_release(graph, tmp_path):
    """A parked tag and three anchors teach it nothing, and as they read, it is a metre off."""
    path, view = shutil.copy(STORED / "learnt.json", tmp_path), graph.diagnostics()
    node = graph.start("fusion", STORED / "tags.yaml", learnt_file=path)
    ranges = dict(zip(hall.ANCHORS, hall.miscalibrated([PARKED], "tag7")[0], strict=True))
    send = ranging(graph, {name: ranges[name] for name in ("a0", "a1", "a3")}, "/tag7")
    states = graph.collect(PointCloud2, "targets/state")
    estimates = graph.collect(Odometry, "targets/tag7/estimate")
    assert settled_position(graph, estimates, send) == pytest.approx(PARKED, abs=0.15)

    rows = field_values(graph.wait(lambda: states)[-1], "learnt").reshape(-1, 4)
    corrections = {(kind, sensor, target): value for kind, sensor, target, value in rows}
    released = {(0, -1, 1): 0.5, (2, 1, -1): 0.31, (6, -1, -1): 0.04}  # offset, bias and scale
    assert {key: corrections[key] for key in released} == pytest.approx(released, rel=0.15)
    assert 0 < field_values(states[-1], "hidden").max() < 0.01
    status = graph.wait(lambda: view["/fusion"], send)
    assert (status["learnt_file"], status["scenario"]) == (path, str(STORED / "tags.yaml"))
    assert "a1" in status["learnt"]
    node.send_signal(signal.SIGINT)
    assert node.wait(20) == 0
    assert list(tmp_path.glob("*.bak")) == []


def test_fusion_applies_the_maps_of_the_release_and_a_frame_prefix(graph):
    place = hall.walk(500)[np.argmin(np.linalg.norm(hall.walk(500) - [12, 8], axis=1))]
    graph.start("fusion", STORED / "calibrated.yaml", learnt_file="none", frame_prefix="north/")
    ranges = dict(zip(hall.ANCHORS, hall.shadowed([place])[0], strict=True))
    send = ranging(graph, {name: ranges[name] for name in ("a0", "a1")})
    estimates = graph.collect(Odometry, "target/estimate")
    assert settled_position(graph, estimates, send) == pytest.approx(place, abs=0.2)
    assert (estimates[-1].header.frame_id, estimates[-1].child_frame_id) == ("map", "north/target")


def test_tracks_are_listed_for_people_and_for_rviz(graph, write):
    prior = {"mean": [3, 0, 4, 0], "covariance": 0.1}
    document = hall.scenario(targets=[{"id": "cart", "prior": prior}])
    document["sensors"][0]["falloff"] = {"distance": 10}
    graph.start("fusion", write(document), learnt_file="none")
    clouds = graph.collect(PointCloud2, "targets/points")
    lists = graph.collect(DiagnosticArray, "targets/list")
    states = graph.collect(PointCloud2, "targets/state")
    graph.wait(lambda: clouds and lists)
    fields = [(field.name, field.datatype) for field in clouds[0].fields]
    assert fields[:3] == [(axis, PointField.FLOAT32) for axis in "xyz"]
    assert np.frombuffer(bytes(clouds[0].data), "<f4", 3) == pytest.approx([3, 4, 0], abs=0.5)
    assert [line.key for line in lists[0].status[0].values] == ["cart"]
    graph.wait(lambda: states and "asleep" in rows_of(states[-1])[0])


def test_a_share_fuses_its_own_targets_and_the_selector_names_it(graph, write):
    scenario, view = write(hall.scenario(targets=["cart", "lift"])), graph.diagnostics()
    graph.start("fusion", scenario, share="2/2", learnt_file="none")
    graph.start("selector", scenario, energy_file="none")
    states = graph.collect(PointCloud2, "targets/state")
    graph.wait(lambda: states and view["/fusion"] and "2/2" in view["/selector"].get("shares", ""))
    assert (view["/fusion"]["share"], view["/fusion"]["targets"]) == ("2/2", "1")
    assert field_values(states[-1], "share")[:2].tolist() == [2, 2]
    published = dict(graph.node.get_publisher_names_and_types_by_node("fusion", "/"))
    assert "/targets/lift/estimate" in published
    assert "/targets/cart/estimate" not in published


def topics_in(bag):
    with AnyReader([bag]) as reader:
        return {(connection.topic, connection.msgtype) for connection in reader.connections}


def test_a_run_of_arrivals_sends_all_that_the_release_sent(cli, tmp_path):
    flags = ("--steps", 8, "--method", "all", "--record", tmp_path / "bag")
    assert cli.json("sim", STORED / "arrival.yaml", *flags)["rmse"] < 0.15
    assert topics_in(STORED / "arrival") <= topics_in(tmp_path / "bag")


def test_sim_runs_in_shares(cli, write, tmp_path):
    scenario, bag = write(hall.scenario(targets=["cart", "lift"])), tmp_path / "bag"
    result = cli.json("sim", scenario, "--steps", 4, "--shares", 2, "--record", bag)
    assert result["targets"].keys() == {"cart", "lift"}
    with AnyReader([bag]) as reader:
        shares = {
            rows_of(reader.deserialize(raw, connection.msgtype))[0]["share"]
            for connection, _, raw in reader.messages()
            if connection.topic == "/targets/state"
        }
    assert shares == {1, 2}


def page_of(graph, process):
    """Return the address that a process says it serves, and the page there."""
    url = graph.wait(lambda: re.search(r"http://127\.0\.0\.1:\d+/", process.log()))[0]
    with build_opener(ProxyHandler({})).open(url) as answer:
        return url, answer.read().decode()


@pytest.mark.parametrize("started_as", ["verb", "executable"])
def test_the_live_page_is_served_where_it_is_told_to(graph, started_as):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    scenario = STORED / "tags.yaml"
    if started_as == "verb":
        flags = ("--scenario", scenario, "--namespace", "/north", "--host", "127.0.0.1", "--json")
        process = graph.run(sys.executable, "-m", "sensorsel_ros", "watch", "--port", port, *flags)
    else:
        process = graph.start("watch", scenario, "-r", "__ns:=/north", host="127.0.0.1", port=port)
    url, page = page_of(graph, process)
    assert url == f"http://127.0.0.1:{port}/"
    assert "<html" in page
    graph.wait(lambda: graph.node.count_subscribers("/north/activation"))
    process.send_signal(signal.SIGINT)
    assert process.wait(20) == 0
    if started_as == "verb":
        assert json.loads(process.log().splitlines()[-1])["url"] == url


def test_sim_serves_the_live_page(graph):
    process = graph.run(sys.executable, "-m", "sensorsel_ros", "sim", "tags", "--watch")
    assert "<html" in page_of(graph, process)[1]
