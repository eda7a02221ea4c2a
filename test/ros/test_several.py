"""Several targets through the live nodes."""

import re
from importlib.util import find_spec

import numpy as np
import pytest
from live import awake, place_of, rows_of, stamp_of
from scenarios import cameras, hall, with_faults

from sensorsel_ros import parse_scenario, simulate

pytest.importorskip("rclpy")
from geometry_msgs.msg import Point, Pose, PoseArray
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2, PointField, Range
from trajectory_msgs.msg import JointTrajectory
from visualization_msgs.msg import MarkerArray


def cloud_of(names, rows):
    fields = [
        PointField(name=n, offset=4 * k, datatype=PointField.FLOAT32, count=1)
        for k, n in enumerate(names)
    ]
    step, data = 4 * len(names), np.array(rows, dtype="<f4").tobytes()
    return PointCloud2(
        height=1, width=len(rows), fields=fields, point_step=step, row_step=len(data), data=data
    )


def poses(*points):
    return PoseArray(poses=[Pose(position=Point(x=x, y=y)) for x, y in points])


def fast(document):
    return {**document, "motion": {**document["motion"], "dt": 0.1}}


FAULTS = [{"kind": kind, "probability": 0.05} for kind in ("late", "unknown_id", "silent")]
RUNS = {
    "tags": {**with_faults(hall("range", ["cart", "tag*"]), *FAULTS), "population": {"count": 2}},
    "tags in batches": hall(targets=3, side=9),
    "scans": cameras(scores={"slope": 5, "middle": 0.5}, detection=0.6, clutter=0.1),
    "scans in batches": hall(targets="unlabelled", side=9, count=8),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_live_run_equals_the_run_without_ros_and_its_bag_repeats_it(cli, write, tmp_path, name):
    path, bag = write(RUNS[name]), tmp_path / "bag"
    live = cli.json("sim", path, "--steps", 25, "--record", bag)
    plain = simulate(parse_scenario(RUNS[name]), 25)
    assert live["activations"] == plain.activations
    assert (live["rmse"], live.get("gospa")) == pytest.approx((plain.rmse, plain.gospa))
    again = cli.json("analyze", bag, "--scenario", path)
    if "faults" not in RUNS[name]:  # A bag is sorted by stamp, so its late readings come in time.
        assert again["live_deviation"] < 1e-9
        assert again["runs"][0]["rmse"] == pytest.approx(live["rmse"])
    assert again["runs"][0].get("targets", {}).keys() == live.get("targets", {}).keys()


@pytest.mark.long
def test_the_replay_of_scans_matches_analyze(cli, write, tmp_path):
    path, bag = write(cameras()), tmp_path / "bag"
    cli.text(
        "sim",
        path,
        "--steps",
        25,
        "--method",
        "all",
        "--record",
        bag,
        "--report",
        tmp_path / "r.html",
    )
    (run,) = cli.json("analyze", bag, "--scenario", path, "--method", "auto")["runs"]
    assert cli.json("replay", bag, "--scenario", path)["gospa"] == pytest.approx(run["gospa"])


def test_tags_on_topics_of_their_own_get_an_odometry_each_until_they_go(graph, write):
    document = fast(hall("range", ["cart-1", "tag*"], side=2))
    scenario = parse_scenario(document := {**document, "fusion": {"forget_after": 1}})
    clock = graph.clock(several_targets=True)
    clock.start("fusion", write(document))
    truth = {"cart_1": np.array([8.0, 12, 0]), "tag7": np.array([13.0, 6, 0])}
    outputs = {name: graph.collect(Odometry, f"targets/{name}/estimate") for name in truth}
    tracks, markers = (
        graph.collect(PointCloud2, "targets/tracks"),
        graph.collect(MarkerArray, "markers"),
    )
    inputs = {
        (n, name): graph.publisher(Range, f"sensors/s{n + 1}/measurement/{name}")
        for n in range(4)
        for name in truth
    }

    def send():
        for (sensor, name), publisher in inputs.items():
            if name in truth:
                distance = float(np.linalg.norm(truth[name] - scenario.network.positions[sensor]))
                publisher.publish(clock.stamped(Range(range=distance, max_range=50.0)))

    def is_near(name):
        return outputs[name] and np.linalg.norm(place_of(outputs[name][-1]) - truth[name][:2]) < 0.1

    clock.until(lambda: all(map(is_near, truth)), send)
    assert outputs["cart_1"][-1].child_frame_id == "cart-1"
    clock.until(
        lambda: markers and {"cart-1", "tag7"} <= {m.text for m in markers[-1].markers}, send
    )
    assert [row["target"] for row in rows_of(tracks[-1])] == ["cart-1", "tag7"]
    del truth["tag7"]
    clock.until(lambda: len(rows_of(tracks[-1])) == 1, send)
    clock.until(lambda: not graph.node.count_publishers("/targets/tag7/estimate"), send)
    topic = "/sensors/s1/measurement/tag7"
    graph.node.destroy_publisher(inputs.pop((0, "tag7")))
    clock.until(lambda: not graph.node.count_subscribers(topic), send)
    inputs[0, "tag7"], truth["tag7"] = graph.publisher(Range, topic), np.array([6.0, 6, 0])
    clock.until(lambda: is_near("tag7"), send)


def test_scans_of_either_type_make_tracks_and_empty_ones_end_them(graph, write):
    document = fast(cameras())
    # c1 stands at (11, 0), and reports in its own frame.
    document["sensors"][1].update(yaw=np.pi / 2)
    clock = graph.clock(several_targets=True)
    clock.start("fusion", write(document))
    tracks, seen = graph.collect(PointCloud2, "targets/tracks"), graph.diagnostics()
    first = graph.publisher(PoseArray, "sensors/c0/measurement")
    second = graph.publisher(PointCloud2, "sensors/c1/measurement")
    people = [(2.0, 3.0), (7.0, 8.0)]

    def send():
        first.publish(clock.stamped(poses(*people)))
        rows = [(y, 11 - x, 0, 0.9) for x, y in people] + [(np.nan,) * 4]
        second.publish(clock.stamped(cloud_of(["x", "y", "z", "score"], rows), "c1_link"))

    clock.until(lambda: seen["/fusion"].get("targets") == "2", send)
    found = sorted((row["x"], row["y"], row["id"]) for row in rows_of(tracks[-1]))
    assert np.array(found)[:, :2] == pytest.approx(np.array(people), abs=0.01)
    people.pop()
    clock.until(lambda: [row["id"] for row in rows_of(tracks[-1])] == [found[0][2]], send)
    flood = cloud_of("xyz", np.random.default_rng(0).uniform(20, 30, (2000, 3)))
    clock.until(
        lambda: "dropped_too_many_readings" in seen["/fusion"],
        lambda: second.publish(clock.stamped(flood)),
    )


@pytest.mark.skipif(find_spec("vision_msgs") is None, reason="vision_msgs is not installed")
def test_detections_of_vision_msgs(graph, write):
    from vision_msgs.msg import Detection3D, Detection3DArray, ObjectHypothesisWithPose

    graph.start("fusion", write(fast(cameras())))
    tracks, boxed, posed = (
        graph.collect(PointCloud2, "targets/tracks"),
        Detection3D(),
        Detection3D(),
    )
    boxed.bbox.center.position, posed.results = Point(x=2.0, y=3.0), [ObjectHypothesisWithPose()]
    posed.results[0].pose.pose.position = Point(x=7.0, y=8.0)
    publisher = graph.publisher(Detection3DArray, "sensors/c0/measurement")
    scan = Detection3DArray(detections=[boxed, posed])
    graph.wait(
        lambda: tracks and tracks[-1].width == 2, lambda: publisher.publish(graph.stamped(scan))
    )
    assert sorted(round(row["y"]) for row in rows_of(tracks[-1])) == [3, 8]


@pytest.mark.parametrize("kind", ["cloud", "poses", "odometry"])
def test_the_selector_alone_follows_another_trackers_tracks(graph, write, kind):
    document = fast(hall(targets=["a", "b"] if kind == "odometry" else "unlabelled", count=2))
    document["sensors"][0]["max_range"], document["population"] = 4, {"count": 0.001}
    graph.start("selector", write(document), energy_file="none")
    plans, people = graph.collect(JointTrajectory, "activation"), [(5.0, 5.0), (35.0, 25.0)]
    messages = {"cloud": [cloud_of("xy", people)], "poses": [poses(*people)], "odometry": []}
    for name, (x, y) in zip("ab", people, strict=True):
        messages["odometry"].append(one := Odometry(child_frame_id=name))
        one.pose.pose.position = Point(x=x, y=y)
        one.pose.covariance = one.twist.covariance = 0.1 * np.eye(6).ravel()
    publisher = graph.publisher(type(messages[kind][0]), "targets/tracks")
    graph.wait(
        lambda: [awake(plan) for plan in plans[-10:]].count({"s1", "s12"}) >= 7,
        lambda: [publisher.publish(graph.stamped(one)) for one in messages[kind]],
    )


def test_tags_that_are_spelt_alike_in_topics_get_a_topic_each(graph, write):
    clock = graph.clock(several_targets=True)
    node = clock.start("fusion", write(fast(hall("position", ["tag*"], side=2))))
    plain = graph.collect(Odometry, "targets/tag_1/estimate")
    publisher, names = graph.publisher(Odometry, "sensors/s1/measurement"), ["tag-1"]
    random = np.random.default_rng(0)

    def send():
        for name in names:
            message = clock.stamped(Odometry(child_frame_id=name))
            message.pose.pose.position = Point(x=random.normal(5, 0.1), y=5.0)
            publisher.publish(message)

    assert clock.until(lambda: plain, send)[0].child_frame_id == "tag-1"
    names.append("tag_1")
    clash = clock.until(lambda: re.search(r"'tag-1' is spelt like .* see (\S+)", node.log()), send)
    moved = graph.collect(Odometry, clash[1])
    clock.until(lambda: moved and plain[-1].child_frame_id == "tag_1", send)
    before = clock.now  # On a topic that has just been made, earlier estimates may still come in.
    clock.run(6, send)
    last = clock.step * clock.period
    graph.wait(lambda: stamp_of(moved[-1]) == stamp_of(plain[-1]) == last)
    assert [one.child_frame_id for one in moved if stamp_of(one) > before] == ["tag-1"] * 6
    assert [one.child_frame_id for one in plain if stamp_of(one) > before] == ["tag_1"] * 6
