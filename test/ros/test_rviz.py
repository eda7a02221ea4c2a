"""What RViz is given. RViz itself is not run."""

import struct

import numpy as np
import pytest
import yaml
from scenarios import plain

pytest.importorskip("rclpy")
from sensor_msgs.msg import PointCloud2, PointField

from sensorsel_ros import load_scenario, parse_scenario
from sensorsel_ros.messages.markers import fitted_view
from sensorsel_ros.scenario.shipped import shipped_scenarios


def displays_of(scenario):
    """Return the topic and message type of each display that the view switches on."""
    displays = yaml.safe_load(fitted_view(scenario))["Visualization Manager"]["Displays"]
    return [(d["Topic"]["Value"], d["Class"].partition("/")[2]) for d in displays if d["Value"]]


@pytest.mark.parametrize("name", shipped_scenarios())
def test_the_field_fills_the_window_and_the_truth_has_one_display(name):
    scenario = load_scenario(name)
    view = yaml.safe_load(fitted_view(scenario))
    camera = view["Visualization Manager"]["Views"]["Current"]
    start = scenario.motion.point(scenario.prior_mean)
    places = np.vstack([scenario.network.positions, start])[:, :2]
    pixels = (places - [camera["X"], camera["Y"]]) * camera["Scale"]
    height = view["Window Geometry"]["Height"]
    assert np.abs(pixels).max() < 0.4 * height
    assert np.ptp(pixels, axis=0).max() > 0.5 * height
    truths = [kind for topic, kind in displays_of(scenario) if topic == "ground_truth"]
    assert truths == ["Odometry" if scenario.targets else "Pose"]


def test_the_view_takes_a_scenarios_own_frame_and_truth():
    scenario = parse_scenario({**plain(), "frame": "hall", "truth_topic": "mocap"})
    assert "Fixed Frame: hall" in fitted_view(scenario)
    assert ("mocap", "Pose") in displays_of(scenario)


def test_each_display_has_its_topic_and_tracks_come_in_float32_beside_float64(graph):
    tracks = graph.collect(PointCloud2, "north/targets/tracks")
    points = graph.collect(PointCloud2, "north/targets/points")
    for node in ("fusion", "sensor_field"):
        graph.start(node, "tags", "-r", "__ns:=/north", patience=1)
    for topic, kind in displays_of(load_scenario("tags")):
        (publisher, *_) = graph.wait(
            lambda topic=topic: graph.node.get_publishers_info_by_topic(f"/north/{topic}")
        )
        assert publisher.topic_type.endswith(f"/{kind}")

    graph.wait(lambda: tracks)  # From now on, every step is on this topic.
    points.clear()
    drawn = graph.wait(lambda: points and points[-1].width > 1 and points[-1])
    (exact,) = graph.wait(lambda: [one for one in tracks if one.header == drawn.header])
    assert [(f.name, f.offset, f.datatype) for f in drawn.fields] == [
        (name, 4 * place, PointField.FLOAT32) for place, name in enumerate("xyz")
    ]
    assert len(drawn.data) == drawn.width * drawn.height * drawn.point_step  # Or RViz drops it.
    rows = [struct.unpack_from("<3d", exact.data, n * exact.point_step) for n in range(exact.width)]
    assert np.frombuffer(drawn.data, "<f4").reshape(-1, 3) == pytest.approx(np.array(rows))
