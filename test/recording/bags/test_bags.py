"""Bags as users have them."""

import shutil
import sqlite3
from contextlib import closing

import pytest
from bags import START, STEP, ranges, write_bag
from rosbags.typesys import Stores
from scenarios import ring

from sensorsel_ros import InputError, parse_scenario
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded


def read(path, **options):
    """Return (topic, stamp, range) of all that a recording yields, and its number of steps."""
    rows, steps = [], 0
    with closing(Recorded(parse_scenario(ring()), Excerpt(path, **options))) as source:
        while source.next_step() is not None:
            steps += 1
            for reading in source.frame(tuple(range(6))).readings:
                rows.append(
                    (f"/sensors/a{reading.sensor}/measurement", reading.stamp, reading.values[0])
                )
    return rows, steps


@pytest.mark.parametrize(
    ("storage", "compression"),
    [(s, c) for s in ("mcap", "sqlite3") for c in (None, "FILE", "MESSAGE")]
    + [("mcap", "STORAGE")],
)
def test_every_storage_as_a_folder_a_bare_file_and_without_metadata(tmp_path, storage, compression):
    bag = write_bag(tmp_path / "bag", ranges(), storage, compression=compression, junk=True)
    assert read(bag) == (ranges(), 60)
    (bag / "metadata.yaml").unlink()
    (file,) = bag.iterdir()
    assert read(bag) == read(file) == read(file.rename(tmp_path / "renamed.bin")) == (ranges(), 60)


@pytest.mark.parametrize("compression", [None, "lz4"])
def test_a_ros_1_bag(tmp_path, compression):
    assert (
        read(write_bag(tmp_path / "old.bag", ranges(), "ros1", compression=compression))[0]
        == ranges()
    )


def test_a_humble_bag_without_type_definitions(tmp_path):
    bag = write_bag(tmp_path / "bag", ranges(), "sqlite3", Stores.ROS2_HUMBLE)
    with closing(sqlite3.connect(bag / "bag.db3")) as database:
        database.executescript("DROP TABLE message_definitions; DROP TABLE schema;")
    assert read(bag)[0] == ranges()


def test_split_files_are_read_in_numeric_order(tmp_path):
    (tmp_path / "bag").mkdir()
    parts = [ranges(60, first=60 * part) for part in range(11)]
    for part, rows in enumerate(parts):
        (write_bag(tmp_path / f"p{part}", rows) / f"p{part}.mcap").rename(
            tmp_path / "bag" / f"run_{part}.mcap"
        )
    assert read(tmp_path / "bag")[0] == [row for rows in parts for row in rows]


@pytest.mark.parametrize(
    ("storage", "name"), [("mcap", "bag/bag.mcap"), ("sqlite3", "bag/bag.db3"), ("ros1", "bag")]
)
def test_a_bag_cut_short_yields_its_beginning_with_a_warning(tmp_path, caplog, storage, name):
    rows = ranges(400)
    bag, file = write_bag(tmp_path / "bag", rows, storage), tmp_path / name
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 6 // 10])
    salvaged = read(bag)[0]
    assert len(rows) / 3 < len(salvaged) < len(rows)
    assert salvaged == rows[: len(salvaged)]
    assert "cut short" in caplog.text


def test_what_a_killed_recorder_left_in_the_journal_is_read(tmp_path):
    bag = write_bag(tmp_path / "bag", ranges(), "sqlite3")
    with closing(sqlite3.connect(bag / "bag.db3")) as database:
        last = database.execute("SELECT * FROM messages WHERE id > 300").fetchall()
        database.executescript("DELETE FROM messages WHERE id > 300; PRAGMA journal_mode = WAL;")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", last)
        database.commit()
        shutil.copytree(bag, tmp_path / "killed")
    assert read(tmp_path / "killed")[0] == ranges()


def test_outlying_stamps_are_dropped_and_a_pause_is_skipped(tmp_path, caplog):
    good = ranges(100) + ranges(100, first=100_000)
    rows = list(good)
    for index, stamp in ((1, START - 10**6 * STEP), (300, START + 10**7 * STEP), (900, START)):
        rows.insert(index, (good[0][0], stamp, 40.0))
    assert read(write_bag(tmp_path / "bag", rows)) == (good, 200)
    assert "3 messages were dropped" in caplog.text


def test_a_namespace_is_found_and_two_are_not_guessed_between(tmp_path):
    assert read(write_bag(tmp_path / "one", ranges(prefix="/north")))[0] == ranges()
    both = write_bag(tmp_path / "two", ranges(prefix="/north") + ranges(9, prefix="/south"))
    with pytest.raises(InputError, match=r"/north, /south\); choose one with --namespace"):
        read(both)
    assert read(both, namespace="south")[1] == 9


def test_when_nothing_matches_the_error_lists_what_is_there(tmp_path):
    with pytest.raises(InputError, match=r"Found /uwb/left \(sensor_msgs/msg/Range, 1\)"):
        read(write_bag(tmp_path / "bag", [("/uwb/left", START, 1.0)]))


def test_an_excerpt_is_counted_from_the_first_reading(tmp_path):
    bag = write_bag(tmp_path / "bag", ranges())
    assert read(bag, end=2.5)[0] + read(bag, start=2.5)[0] == ranges()
    with pytest.raises(InputError, match="no usable readings"):
        read(bag, start=99)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("mcap_v4_split", 6074),
        ("sqlite_zstd_file", 775),
        ("sqlite_v4_talker", 20),
        ("sqlite_v8_services", 10),
        ("sqlite_split_nometa", 3177),
        ("sqlite_v4_empty", 0),
    ],
)
def test_inspect_counts_the_messages_of_rosbag2s_own_bags(cli, data, name, count):
    assert cli.json("inspect", data / "bags" / name)["messages"] == count
