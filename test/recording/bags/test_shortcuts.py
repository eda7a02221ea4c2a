"""The quick ways through a bag give what rosbags' reader and decoder give."""

from contextlib import closing
from math import inf, nan

import numpy as np
import pytest
from bags import RANGE, START, STEP, transform, write_messages
from rosbags import rosbag2
from rosbags.typesys import Stores, get_typestore
from scenarios import ring

from sensorsel_ros import parse_scenario
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.recording.bags import events, mcap, truth
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.truth import TruthWanted


def shuffled_chunks(path, compression):
    """Write big messages, so that there are several chunks, and let their times overlap."""
    random, types = np.random.default_rng(0), get_typestore(Stores.ROS2_JAZZY)
    writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin.MCAP)
    if compression:
        writer.set_compression(rosbag2.CompressionMode.STORAGE, rosbag2.CompressionFormat.ZSTD)
    with writer:
        topics = [writer.add_connection(name, RANGE, typestore=types) for name in ("/a", "/b")]
        for number in range(200):
            time = number // 4 + int(random.integers(20))
            writer.write(topics[number % 2], time, bytes([number]) * (number % 3 * 20_000))
    return path / f"{path.name}.mcap"


@pytest.mark.parametrize("compression", [False, True])
def test_overlapping_chunks_are_read_in_the_order_of_time(tmp_path, compression):
    file = shuffled_chunks(tmp_path / "bag", compression)
    assert len(mcap.chunks_of(file)) > 2
    with rosbag2.Reader(file) as reader:
        expected = [
            (connection.topic, connection.msgtype, *rest) for connection, *rest in reader.messages()
        ]
    with closing(Bag(file)) as bag:
        assert list(bag.messages(["/a", "/b"])) == expected
        assert list(bag.messages(["/b"])) == [row for row in expected if row[0] == "/b"]


def test_a_damaged_chunk_costs_a_warning_and_not_what_came_before(tmp_path, caplog):
    file = shuffled_chunks(tmp_path / "bag", compression=True)
    with closing(Bag(file)) as bag:
        whole = list(bag.messages(["/a", "/b"]))
    last, data = mcap.chunks_of(file)[-1], bytearray(file.read_bytes())
    data[last.offset + 60 : last.offset + 90] = bytes(30)
    file.write_bytes(data)
    with closing(Bag(file)) as bag:
        salvaged = list(bag.messages(["/a", "/b"]))
    assert salvaged[:100] == whole[:100]
    assert len(salvaged) < len(whole)
    assert "damaged" in caplog.text


def ranged(value, frame="a0", least=0.5, most=50.0, variance=0.0):
    return lambda m, header: m.Range(header(frame), 0, 0, least, most, value, variance)


@pytest.mark.parametrize("has_tf", [False, True])
def test_ranges_like_the_last_are_read_as_if_decoded(tmp_path, monkeypatch, has_tf):
    changes = [{}, {"frame": "map"}, {"frame": "other"}, {"most": 30.0}, {"least": 0.0}]
    changes += [{"variance": 0.25}, {"variance": -1.0}, {"frame": ""}]
    values = [40.0, 20.25, 0.25, 0.5, 50.0, 60.0, nan, inf, -1.0, 21.0]
    makers = [ranged(value, **change) for change in changes for value in values]
    rows = [("/sensors/a0/measurement", START + n * STEP, make) for n, make in enumerate(makers)]
    rows += [("/tf_static", START, transform("map", "a0", 40.0, 0.0))] * has_tf

    def read():
        drops = Drops()
        stream = events.BagEvents(bag, parse_scenario(ring()), None).read(drops, lambda _: None)
        return list(map(repr, stream)), drops.counts

    with closing(Bag(write_messages(tmp_path / "bag", rows))) as bag:
        quickly = read()
        monkeypatch.setattr(events, "similar_ranges", lambda *_: None)
        assert quickly == read()
    assert sum("values=(20.25,)" in text for text in quickly[0]) == len(changes)


@pytest.mark.parametrize("storage", ["mcap", "ros1"])
@pytest.mark.parametrize("frame", ["", "map", "/map", "a_longer_name"])
def test_poses_like_the_last_are_read_in_place(tmp_path, storage, frame):
    def pose(n):
        turn, named = (0.0, 0.0, np.sin(n), np.cos(n)), "odom" if n == 5 else frame
        return lambda m, h: m.PoseStamped(
            h(named), m.Pose(m.Point(n, -n, 0.5), m.Quaternion(*turn))
        )

    rows = [("/truth", START + n * STEP, pose(n)) for n in range(9)]
    with closing(Bag(write_messages(tmp_path / "bag", rows, storage))) as bag:
        result = truth.read_bag_truth(bag, "/truth", TruthWanted(frame=frame.lstrip("/") or "map"))
    assert result.only_path().stamps.tolist() == [row[1] for row in rows]
    assert result.only_path().points.tolist() == [[n, -n, 0.5] for n in range(9)]
    assert result.frames == {"odom"}
