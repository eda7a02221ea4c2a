"""How a bag says whose a reading or a true position is."""

from contextlib import closing

import numpy as np
import pytest
from bags import START, STEP, point, transform, vendor, write_messages
from scenarios import ring

from sensorsel_ros import parse_scenario
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded

FIELDS = {"topic": "/uwb", "sensor": "anchors.id", "value": "anchors.distance_mm", "unit": "mm"}


def site(**keys):
    document = {**ring(2), "targets": ["cart", "7"], **keys}
    document["sensors"][0]["alias"], document["sensors"][1]["alias"] = 10, 11
    return document


def distance(metres):
    return lambda m, header: m.Range(header(""), 0, 0, 0, 99, metres, 0)


def first_step(document, path, truth=None):
    with closing(Recorded(parse_scenario(document), Excerpt(path, truth))) as source:
        source.next_step()
        return source.frame((0, 1)).readings, source.paths


def test_a_topic_under_the_sensors_names_the_target(tmp_path):
    document = site()
    document["sensors"][1]["topic"] = "/left/range"
    rows = [
        ("/sensors/a0/measurement/cart", START, distance(1.0)),
        ("/left/range/cart", START, distance(2.0)),
        ("/left/range/7", START, distance(3.0)),
    ]
    readings, _ = first_step(document, write_messages(tmp_path / "b", rows))
    assert sorted((reading.sensor, reading.target, *reading.values) for reading in readings) == [
        (0, "cart", 1.0),
        (1, "7", 3.0),
        (1, "cart", 2.0),
    ]


def test_a_vendors_fields_give_the_target_and_the_score(tmp_path):
    document = site(messages=[{**FIELDS, "target": "tag", "score": "anchors.id"}])
    bag = write_messages(tmp_path / "b", [("/uwb", START, vendor(7, {10: 1000, 11: 2000}))])
    readings, _ = first_step(document, bag)
    assert [
        (reading.sensor, reading.target, reading.score, *reading.values) for reading in readings
    ] == [
        (0, "7", 10.0, 1.0),
        (1, "7", 11.0, 2.0),
    ]


@pytest.mark.parametrize("truth", ["/ground_truth", "/tf"])
def test_each_target_gets_its_own_true_path(tmp_path, truth):
    rows = [("/sensors/a0/measurement/cart", START, distance(1.0))]
    for step in range(3):
        for name, y in (("cart", 5.0), ("7", -5.0)):
            on_tf = ("/tf", transform("map", name, step, y))
            topic, make = on_tf if truth == "/tf" else (f"{truth}/{name}", point(step, y))
            rows.append((topic, START + step * STEP, make))
    _, paths = first_step(site(), write_messages(tmp_path / "b", rows), truth)
    between = np.array([START + STEP // 2])
    assert {name: path.at(between)[0, :2].tolist() for name, path in paths.items()} == {
        "cart": [0.5, 5.0],
        "7": [0.5, -5.0],
    }
