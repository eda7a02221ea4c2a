"""Frames of several tags, with an array within each item of another, as Nooploop's have."""

import numpy as np
import pytest
from release import hall
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from sensorsel_ros import InputError, parse_scenario, smooth

STEPS = 16
WALKS = {"0": hall.walk(STEPS), "5": hall.walk(STEPS, phase=2.0)}
RANGES = {tag: hall.noisy(hall.distances(walk), int(tag)) for tag, walk in WALKS.items()}
ANCHORS = list(hall.ANCHORS)
STORE = get_typestore(Stores.ROS2_JAZZY)
for name, fields in {
    "Anchor": "uint8 id\nfloat32 dis",
    "Tag": "uint8 id\nfloat32[3] pos_3d\nfloat32[] dis_arr\nAnchor[] anchors",
    "Frame": "uint32 system_time\nTag[] nodes",
}.items():
    STORE.register(get_types_from_msg(fields, f"acme/msg/{name}"))


def tag(number, slots=(), anchors=(), position=(0, 0)):
    listed = [STORE.types["acme/msg/Anchor"](*anchor) for anchor in anchors]
    point = np.array([*position, 0], "f4")
    return STORE.types["acme/msg/Tag"](int(number), point, np.array(slots, "f4"), listed)


@pytest.fixture
def bag_of(tmp_path):
    """Write a frame a step, given a function from the step to its tags."""

    def bag_of(tags_at):
        with Writer(tmp_path / "bag", version=8) as writer:
            connection = writer.add_connection("/frame", "acme/msg/Frame", typestore=STORE)
            for step in range(STEPS):
                milliseconds = round(1000 * (hall.START + step * hall.DT))
                frame = STORE.types["acme/msg/Frame"](milliseconds, tags_at(step))
                data = STORE.serialize_cdr(frame, "acme/msg/Frame")
                writer.write(connection, milliseconds * 10**6, data)
        return tmp_path / "bag"

    return bag_of


def site(fields, **keys):
    document = hall.scenario(messages=[{"topic": "/frame", **fields}], **keys)
    for number, sensor in enumerate(document["sensors"]):
        sensor["alias"] = number
    return document


def assert_follows(document, bag, walks=WALKS):
    path = smooth(parse_scenario(document), bag)
    assert set(path.targets) == set(walks)
    for name, walk in walks.items():
        assert hall.rmse(path.positions[np.array(path.targets) == name], walk) < 0.08


def in_eight_slots(step):
    """The tags swap places in the frame at every step."""
    tags = [tag(name, [*RANGES[name][step], 0, 0]) for name in WALKS]
    return tags[:: (-1) ** step]


def test_each_tags_slots_are_the_sensors_in_order(bag_of):
    fields = {"sensors": ANCHORS, "value": "nodes.dis_arr", "target": "nodes.id"}
    timed = {**fields, "time": "system_time", "time_unit": "ms"}
    assert_follows(site(timed, targets=list(WALKS)), bag_of(in_eight_slots))


def test_where_picks_one_tag_of_the_frame(bag_of):
    fields = {"sensors": ANCHORS, "value": "nodes[].dis_arr", "where": {"nodes.id": 5}}
    assert_follows(site(fields), bag_of(in_eight_slots), {"": WALKS["5"]})


def test_null_skips_a_slot_and_a_slot_of_zero_is_no_fault(bag_of, cli, write):
    """The second slot is of an anchor that is not ours, and a5 reaches neither tag."""

    def tags_at(step):
        ranges = {name: RANGES[name][step] for name in WALKS}
        return [tag(name, [row[0], 33, *row[1:5], 0, 0]) for name, row in ranges.items()]

    fields = {"sensors": ["a0", None, "a[1-5]"], "value": "nodes.dis_arr", "target": "nodes.id"}
    document, bag = site(fields, targets=list(WALKS)), bag_of(tags_at)
    assert_follows(document, bag)
    (run,) = cli.json("analyze", bag, "--scenario", write(document), "--method", "all")["runs"]
    assert (run["faults"], run["drops"]) == ({}, {})


def test_tags_may_list_different_numbers_of_anchors(bag_of):
    """In step 3 there are as many ranges as tags, though all are one tag's. Step 5 has no tag."""

    def tags_at(step):
        counts = {"0": 2, "5": 0} if step == 3 else {"0": 4, "5": 6}
        heard = {name: list(enumerate(RANGES[name][step]))[: counts[name]] for name in WALKS}
        return [] if step == 5 else [tag(name, anchors=heard[name][::-1]) for name in WALKS]

    fields = {"sensor": "nodes.anchors.id", "value": "nodes.anchors.dis", "target": "nodes.id"}
    assert_follows(site(fields, targets=list(WALKS)), bag_of(tags_at))


def test_each_tags_array_may_be_one_sensors_position(bag_of):
    bag = bag_of(lambda step: [tag(name, position=walk[step]) for name, walk in WALKS.items()])
    sensors = [{"id": "uwb", "type": "position", "noise": 0.01}]
    fields = {"value": "nodes.pos_3d", "target": "nodes.id"}
    assert_follows(site(fields, targets=list(WALKS), sensors=sensors, selection={}), bag)


def test_arrays_with_nothing_to_tell_them_apart_are_read_end_to_end(bag_of):
    bag = bag_of(lambda step: [tag(0, RANGES["0"][step, :2]), tag(1, RANGES["0"][step, 2:])])
    assert_follows(site({"sensors": ANCHORS, "value": "nodes.dis_arr"}), bag, {"": WALKS["0"]})


def test_arrays_that_do_not_line_up_are_refused(bag_of):
    fields = {"sensor": "nodes.pos_3d", "value": "nodes.dis_arr", "target": "nodes.id"}
    with pytest.raises(InputError, match="differ in length"):
        smooth(parse_scenario(site(fields, targets=list(WALKS))), bag_of(in_eight_slots))
