"""`sensorsel init`, and `calibrate` finishing what it leaves open."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from bags import START, STEP, transform, vendor, write_messages
from scenarios import ring
from tables import record

from sensorsel_ros import load_scenario

RELEASE = Path(__file__).parents[1] / "release"


@pytest.fixture
def init(cli, tmp_path):
    """Return the result, and the document as any YAML reader sees it."""

    def init(recording, *flags):
        result = cli.json("init", recording, *flags, "--out", tmp_path / "site.yaml", "--force")
        return result, yaml.safe_load((tmp_path / "site.yaml").read_text())

    return init


def kinds(document):
    return {sensor["id"]: sensor["type"] for sensor in document["sensors"]}


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        (
            "seq,time,a_1,010,on",
            "{n},{t},3.5,-71,4",
            {"010": "rssi", "a_1": "range", "on": "range"},
        ),
        (
            "time,anchor,range_mm,rssi",
            '{t},"x: {odd}",3500,-70',
            {"x: 0": "range", "x: 1": "range"},
        ),
        ("time,cam.x,cam.y", "{t},{n},2", {"cam": "position"}),
        (
            "__time,/u/a/header/stamp/sec,/u/a/max_range,/u/a/range,/u/b/range,/gt/x,/gt/y",
            "{t},1,9,3,4,{n},0",
            {"a": "range", "b": "range"},
        ),
    ],
    ids=["wide", "long", "points", "plotjuggler"],
)
def test_a_table_gives_a_scenario_that_reads_it(cli, init, tmp_path, header, row, expected):
    rows = [row.format(n=n, t=n / 2, odd=n % 2) for n in range(12)]
    (tmp_path / "r.csv").write_text("\n".join([header, *rows, ""]))
    _, document = init(tmp_path / "r.csv")
    assert kinds(document) == expected
    assert document["motion"]["dt"] == (1 if "anchor" in header else 0.5)
    site = tmp_path / "site.yaml"
    text = site.read_text().replace("position: unknown", "position: [1, 2]")
    site.write_text(text.replace("area: unknown", "area: [[0, 9], [0, 9]]"))
    arguments = ("analyze", tmp_path / "r.csv", "--scenario", site, "--method", "all")
    assert cli.json(*arguments)["runs"][0]["nis"] is not None


def test_it_says_what_to_fill_in_and_other_verbs_insist(cli, init, tmp_path):
    result, _ = init(record(ring(2), tmp_path, 30)[0])
    assert result["fill_in"][0] == "position: [x, y, z] of a0, a1"
    assert "area: is unknown; give" in cli.refusal("check", tmp_path / "site.yaml")
    assert "exists" in cli.refusal(
        "init", tmp_path / "readings.csv", "--out", tmp_path / "site.yaml"
    )


def test_a_vendors_type_and_positions_on_tf_are_found(init, tmp_path):
    rows = [("/uwb", START + n * 2 * STEP, vendor(1, {7: 2000, 12: 3000})) for n in range(30)]
    rows += [("/tf", START + n * STEP, transform("map", "robot", n / 10, 1.0)) for n in range(60)]
    rows.append(("/tf_static", START, transform("map", "12_link", 4.0, 5.0)))
    _, document = init(write_messages(tmp_path / "bag", rows), "--truth", "/tf")
    assert [sensor["position"] for sensor in document["sensors"]] == ["unknown", [4, 5, 0]]
    assert document["messages"] == [
        {"topic": "/uwb", "value": "anchors.distance_mm", "unit": "mm", "sensor": "anchors.id"}
    ]
    assert (document["truth_frame"], document["motion"]["dt"]) == ("robot", 0.2)


def site(*sensors):
    motion = {"model": "damped_velocity", "dt": 0.5, "q": 2, "time_constant": 3}
    return {"motion": motion, "area": [[-8, 8], [-8, 8]], "sensors": list(sensors)}


def test_calibrate_finds_every_type_of_sensor(cli, write, tmp_path):
    walls = {"excess": 0.2, "share": 0.5}
    truth = site(
        {"id": "r", "type": "range", "position": [9, 3, 2], "noise": 0.01, "blocked": walls},
        {"id": "b", "type": "bearing", "position": [-10, 2], "noise": 1e-4, "yaw": 2.5},
        {
            "id": "w",
            "type": "rssi",
            "position": [1, -2, 1],
            "noise": 1,
            "reference": -45,
            "exponent": 2,
        },
    )
    readings, path = record(truth, tmp_path, 80)
    lost = [{**sensor, "position": "unknown"} for sensor in truth["sensors"]]
    lost[1]["yaw"], lost[2]["reference"] = 0, -50
    source = (readings, "--truth", path, "--scenario", write({**site(*lost), "area": "unknown"}))
    cli.text("calibrate", *source, "--out", tmp_path / "fitted.yaml")
    fitted = load_scenario(tmp_path / "fitted.yaml")
    expected = [sensor["position"][:2] for sensor in truth["sensors"]]
    np.testing.assert_allclose(fitted.network.positions[:, :2], expected, atol=0.6)
    assert fitted.network.yaws[1] == pytest.approx(2.5, abs=0.02)
    assert 5 < np.abs(fitted.area).max() < 14


def test_a_straight_path_leaves_the_side_in_doubt(cli, write, tmp_path):
    x, noise = np.linspace(0, 10, 40), np.random.default_rng(0).normal(0, 0.05, 40)
    rows = [f"{n / 2},{np.hypot(v - 5, 4) + noise[n]},{v},0" for n, v in enumerate(x)]
    (tmp_path / "r.csv").write_text("\n".join(["time,r,x,y", *rows]))
    document = site({"id": "r", "type": "range", "position": [0, 0], "noise": 0.01})
    source = (tmp_path / "r.csv", "--truth", tmp_path / "r.csv", "--scenario", write(document))
    result = cli.json("calibrate", *source, "--find-positions", "--out", tmp_path / "fitted.yaml")
    assert "The position of r is uncertain" in result["warnings"][0]


def test_a_simulated_bag_of_tags_gives_its_sensors_and_targets(init):
    document = init(RELEASE / "stored_0.2.0/tags")[1]
    assert kinds(document) == dict.fromkeys(["a1", "a2", "a3", "a4"], "range")
    assert document["targets"] == ["cart", "tag1"]


def test_a_simulated_bag_of_scans_gives_its_detectors(init):
    document = init(RELEASE / "stored_0.2.0/scans")[1]
    assert kinds(document) == {"c0": "position", "c1": "position", "radar": "range_bearing"}
    assert document["targets"] == "unlabelled"


def test_a_batch_of_sensors_without_topics_does_not_stop_the_draft(init):
    assert init(RELEASE / "stored_0.1.0/bag")[1]["sensors"]
