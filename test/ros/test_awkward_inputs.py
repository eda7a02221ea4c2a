"""The fusion node with nested arrays, a name in brackets, and a learnt file that must stay."""

import shutil
import signal

import numpy as np
import pytest

pytest.importorskip("rclpy")

from live import place_of
from nav_msgs.msg import Odometry
from release import hall
from sensor_msgs.msg import ChannelFloat32, PointCloud

STALE = hall.STORED / "learnt.json"


def test_a_frame_of_several_tags_is_read_live(graph, write):
    """A PointCloud's channels have the shape of Nooploop's tags: a name, and an array each."""
    places = {"Pallet [3]": [3, 4], "cart": [12, 9]}
    fields = {"topic": "/frame", "value": "channels.values", "target": "channels.name"}
    messages = [{**fields, "sensors": list(hall.ANCHORS)}]
    graph.start("fusion", write(hall.scenario(targets=list(places), messages=messages)))
    publisher, random = graph.publisher(PointCloud, "/frame"), np.random.default_rng(0)

    def send():
        ranges = hall.distances(list(places.values())) + random.normal(0, hall.NOISE, (2, 6))
        channels = [
            ChannelFloat32(name=name, values=[*row, 0.0, 0.0])
            for name, row in zip(places, ranges.tolist(), strict=True)
        ]
        publisher.publish(PointCloud(channels=channels))

    for topic, place in zip(("Pallet__3_", "cart"), places.values(), strict=True):
        estimates = graph.collect(Odometry, f"targets/{topic}/estimate")
        graph.wait(lambda found=estimates: found and found[-1].pose.covariance[0] < 0.1, send)
        assert place_of(graph.more(estimates, 2, send)[-1]) == pytest.approx(place, abs=0.3)


@pytest.mark.parametrize("is_moved_away", [False, True])
def test_a_stale_learnt_file_that_cannot_be_copied_is_never_replaced(
    graph, write, tmp_path, is_moved_away
):
    """Its name leaves no room for .1.bak. The node learns in the run, and so has news to save."""
    path = shutil.copy(STALE, tmp_path / f"{'n' * 248}.json")
    document = hall.scenario()
    document["sensors"][0]["bias"] = 0.01  # The file was learnt without it.
    scenario = write(document)
    log = hall.write_log(tmp_path / "log.csv", hall.noisy(hall.distances(hall.walk(60))))
    fusion = graph.start("fusion", scenario, lockstep=True, learnt_file=str(path))
    graph.start("selector", scenario, lockstep=True, method="all")
    graph.wait(lambda: "no copy of it can be made" in fusion.log())
    if is_moved_away:
        path.unlink()
    player = graph.start("player", scenario, rate="max", recording=str(log), patience=60)
    graph.wait(lambda: player.poll() is not None)
    fusion.send_signal(signal.SIGINT)
    assert (player.returncode, fusion.wait(20)) == (0, 0)
    assert (path.read_bytes() == STALE.read_bytes()) != is_moved_away
