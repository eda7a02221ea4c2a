"""A vendor's own message type, read by the fields that the scenario names."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from bags import START, STEP, vendor, write_messages
from scenarios import ring

from sensorsel_ros import InputError, load_scenario, parse_scenario
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded

ROWS = [
    *(("/uwb", START + n * STEP, vendor(1, {11: 2000 + n, 99: 5, 10: 1000})) for n in range(400)),
    ("/uwb", START, vendor(2, {10: 7000})),
]
EXPECTED = [(0, START, pytest.approx((1.0,))), (1, START, pytest.approx((2.0,)))]
FIELDS = {"topic": "/uwb", "sensor": "anchors.id", "value": "anchors.distance_mm", "unit": "mm"}


def site(**fields):
    document = ring(2)
    document["sensors"][0]["alias"], document["sensors"][1]["alias"] = 10, "0xB"
    return {**document, "messages": [{**FIELDS, "where": {"tag": 1}, **fields}]}


def first_step(scenario, path):
    with closing(Recorded(scenario, Excerpt(path))) as source:
        source.next_step()
        return [reading[:3] for reading in source.frame((0, 1)).readings], source.drops


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.parametrize(
    ("storage", "file"), [("mcap", "b/b.mcap"), ("sqlite3", "b/b.db3"), ("ros1", "b")]
)
def test_arrays_of_anchor_and_range(tmp_path, storage, file, is_cut):
    bag = write_messages(tmp_path / "b", ROWS, storage)
    if is_cut:
        (tmp_path / file).write_bytes((tmp_path / file).read_bytes()[:-9000])
    readings, drops = first_step(parse_scenario(site()), bag)
    assert readings == EXPECTED
    assert drops.first == "there is no sensor called '99'"


def test_an_array_in_the_order_of_the_sensors_with_no_time_of_its_own(tmp_path):
    def make(m, _):
        return m.Float64MultiArray(m.MultiArrayLayout([], 0), np.array([200.0, 100.0, 0.0]))

    entry = {"topic": "/uwb", "sensors": ["a1", "a0"], "value": "data", "unit": "cm"}
    scenario = parse_scenario({**ring(2), "messages": [entry]})
    assert (
        first_step(scenario, write_messages(tmp_path / "b", [("/uwb", START, make)]))[0] == EXPECTED
    )


def test_a_bag_without_definitions_takes_them_from_msg_files(tmp_path, write, monkeypatch):
    bag = write_messages(tmp_path / "b", ROWS, "sqlite3")
    with closing(sqlite3.connect(bag / "b.db3")) as database:
        database.executescript("DROP TABLE message_definitions")
    with pytest.raises(InputError, match="does not define acme/msg/Ranges"):
        first_step(parse_scenario(site()), bag)
    (folder := tmp_path / "share" / "acme" / "msg").mkdir(parents=True)
    (folder / "Ranges.msg").write_text("std_msgs/Header header\nuint8 tag\nAnchor[] anchors\n")
    (folder / "Anchor.msg").write_text("uint16 id  # short address\nint32 distance_mm\n")
    assert first_step(load_scenario(write(site(definitions="share/acme"))), bag)[0] == EXPECTED
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    assert first_step(parse_scenario(site()), bag)[0] == EXPECTED


def test_what_does_not_fit_is_explained(tmp_path):
    bag, unnamed = write_messages(tmp_path / "b", ROWS), ring(2)
    unnamed["sensors"][0]["topic"] = "/uwb"
    for document, words in (
        (unnamed, "/uwb has the type acme/msg/Ranges, which is not read by itself. Name its"),
        (site(value="anchors.range"), "no field 'range', but id, distance_mm"),
        (site(value="header"), "is not a number"),
        (site(unit="deg"), "'deg' is no unit of length"),
        (site(sensor=None), "does not say which sensors the values are from"),
    ):
        with pytest.raises(InputError, match=words):
            first_step(parse_scenario(document), bag)
