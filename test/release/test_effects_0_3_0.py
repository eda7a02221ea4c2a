"""What the scenario keys and flags that came with release 0.3.0 do."""

import csv
from math import pi

import numpy as np
import pytest
import yaml
from PIL import Image
from release import hall

from sensorsel_ros import evaluate, load_scenario, make_problem, parse_scenario, smooth

WALK = hall.walk(24)
RANGES = hall.noisy(hall.distances(WALK))
AS_GIVEN = {"learn": False}  # Learning would make up for a key that is ignored.
KNOWN_START = {"mean": [8, 0, 6, 0], "covariance": 0.2}


def with_sensor_keys(document, **keys):
    return {**document, "sensors": [{**sensor, **keys} for sensor in document["sensors"]]}


def error_of(document, log):
    return hall.rmse(smooth(parse_scenario(document), log).positions, WALK)


def tracked_rows(cli, scenario, log):
    steps = log.with_name("steps.csv")
    flags = ("--method", "all", "--steps-csv", steps, "--force")
    cli.text("analyze", log, "--scenario", scenario, *flags)
    return [row for row in csv.DictReader(steps.read_text().splitlines()) if row["x"]]


@pytest.mark.parametrize("form", ["polygon", "map"])
def test_a_shaped_area_rules_out_a_mirror_image(cli, write, tmp_path, form):
    """Two anchors on y = 0 see (2, 3) as (2, -3), which is in the area's box but not in the L."""
    pixels = np.full((20, 20), 254, np.uint8)
    pixels[10:, :12] = 0
    Image.fromarray(pixels).save(tmp_path / "floor.pgm")
    floor = {"image": "floor.pgm", "resolution": 0.5, "origin": [0, -5, 0], "free_thresh": 0.2}
    write(floor, "floor.yaml")
    shapes = {"map": "floor.yaml", "polygon": [[0, 0], [6, 0], [6, -5], [10, -5], [10, 5], [0, 5]]}
    document = hall.scenario(area={form: shapes[form]}, selection={})
    document["sensors"] = [document["sensors"][0], document["sensors"][4]]
    ranges = hall.noisy(hall.distances([[2, 3]] * 20))[:, [0, 4]]
    rows = [[hall.START + hall.DT * step, *row] for step, row in enumerate(ranges)]
    log = hall.write_table(tmp_path / "log.csv", ["time", "a0", "a4"], rows)
    path = smooth(load_scenario(write(document)), log)
    assert hall.rmse(path.positions, [2, 3]) < 0.2
    assert path.covariances[-1, 1, 1] < 1
    assert cli.json("check", write({**document, "area": [[0, 10], [-5, 5]]}))["warnings"]


@pytest.mark.parametrize("is_relative", [False, True])
def test_arrivals_at_their_speed_give_the_path(tmp_path, is_relative):
    document = with_sensor_keys(hall.scenario(fusion=AS_GIVEN), type="arrival", speed=1500)
    seconds = RANGES / 1500 + np.random.default_rng(0).uniform(0, 9, (len(WALK), 1))
    if is_relative:
        seconds = (seconds - seconds[:, :1]).astype(object)
        seconds[:, 0] = None
        for sensor in document["sensors"][1:]:
            sensor["relative_to"] = "a0"
    assert error_of(document, hall.write_log(tmp_path / "log.csv", seconds)) < 0.1


def test_a_bearing_sensor_may_hang_upside_down(tmp_path):
    offsets = WALK[:, None] - list(hall.ANCHORS.values())
    log = hall.write_log(tmp_path / "log.csv", -np.arctan2(offsets[..., 1], offsets[..., 0]))
    document = hall.scenario(fusion=AS_GIVEN)
    assert error_of(with_sensor_keys(document, type="bearing", noise=1e-4, roll=pi), log) < 0.1


@pytest.mark.parametrize(
    ("keys", "ranges"),
    [({"offset": {"range": 0.8}}, RANGES + 0.8), ({"height": 3}, np.hypot(RANGES, 3))],
    ids=["offset", "height"],
)
def test_a_target_has_its_own_offset_and_height(tmp_path, keys, ranges):
    log = hall.write_log(tmp_path / "log.csv", {"cart": ranges})
    assert error_of(hall.scenario(targets=[{"id": "cart", **keys}], fusion=AS_GIVEN), log) < 0.08


def test_a_target_has_its_own_motion():
    def uncertainty(target, q):
        document = hall.scenario(targets=[target], prior=KNOWN_START)
        document["motion"]["q"] = q
        return evaluate(make_problem(parse_scenario(document)), [[]])

    agile = uncertainty({"id": "cart", "motion": {"q": 5}}, q=0.3)
    assert agile == pytest.approx(uncertainty("cart", q=5))
    assert agile > 2 * uncertainty("cart", q=0.3)


@pytest.mark.parametrize("pattern", ["tag*", "tag?", "tag[17]", "tag[0-9]", "tag[!2]", "tag[7]"])
def test_a_pattern_admits_a_target_until_it_is_forgotten(cli, write, tmp_path, pattern):
    log = hall.write_log(tmp_path / "log.csv", {"cart": RANGES, "tag7": RANGES[:8]})
    scenario = write(hall.scenario(targets=["cart", {"id": pattern, "forget_after": 1}]))
    names = [row["target"] for row in tracked_rows(cli, scenario, log)]
    assert set(names) == {"cart", "tag7"}
    assert 8 <= names.count("tag7") <= 14


@pytest.mark.parametrize("is_on", [True, False])
def test_learning_mends_a_rough_scenario_unless_it_is_off(cli, write, tmp_path, is_on):
    walk = hall.walk(120)
    log = hall.write_log(tmp_path / "log.csv", hall.noisy(hall.distances(walk) + 0.25))
    document = with_sensor_keys(hall.scenario(fusion={"learn": is_on}), noise=0.01)
    (run,) = cli.json("analyze", log, "--scenario", write(document), "--method", "all")["runs"]
    assert bool(run["learnt"]) == is_on
    assert (hall.rmse(smooth(parse_scenario(document), log).positions, walk) < 0.07) == is_on


def test_a_parked_target_is_placed_better_unless_rest_is_off(cli, write, tmp_path):
    log = hall.write_log(tmp_path / "log.csv", hall.noisy(hall.distances([[5, 4]] * 100)))

    def error(**motion):
        document = hall.scenario(fusion=AS_GIVEN)
        document["motion"] |= motion
        rows = tracked_rows(cli, write(document), log)[-40:]
        return hall.rmse([[float(row["x"]), float(row["y"])] for row in rows], [5, 4])

    assert error() < 0.7 * error(rest=0)


@pytest.mark.parametrize(
    "keys", [{"falloff": {"distance": 3, "power": 4}}, {"floor": -55, "floor_noise": 2}]
)
def test_a_radio_that_seldom_hears_or_hears_its_floor_is_worth_less(keys):
    document = hall.scenario(prior=KNOWN_START)
    document = with_sensor_keys(document, type="rssi", reference=-50, exponent=2, noise=0.1)

    def gain(document):
        problem = make_problem(parse_scenario(document))
        return evaluate(problem, [[]]) - evaluate(problem, [["a0"]])

    assert gain(with_sensor_keys(document, **keys)) < 0.5 * gain(document)


@pytest.mark.parametrize("owner", ["site", "sensor"])
def test_a_mask_keeps_a_false_detection_from_becoming_a_track(cli, write, tmp_path, owner):
    camera = {"id": "c", "type": "position", "noise": 0.01, "detection": 0.9, "clutter": 0.1}
    document = hall.scenario(targets="unlabelled", sensors=[camera], selection={})
    (document if owner == "site" else camera)["mask"] = [[[0, 2], [0, 2]]]
    rows = [
        [hall.START + hall.DT * step, "c", *point]
        for step, position in enumerate(WALK)
        for point in (position, hall.noisy(np.ones(2), seed=step))
    ]
    log = hall.write_table(tmp_path / "log.csv", ["time", "sensor", "x", "y"], rows)
    assert min(float(row["x"]) for row in tracked_rows(cli, write(document), log)) > 5


def test_inspect_gives_a_tables_columns(cli, tmp_path):
    log = hall.write_table(tmp_path / "log.csv", ["time", "sensor", "range"], [[1, "a0", 2.5]])
    result = cli.json("inspect", log)
    assert result["check"] == []
    assert [column["number"] for column in result["columns"]] == [1, 2, 3]
    sensor = {"heading": "sensor", "role": "sensor", "values": ["a0"]}
    assert result["columns"][1].items() >= sensor.items()


def test_init_takes_positions_and_keeps_how_to_read_the_log(cli, tmp_path):
    rows = [
        [hall.START + hall.DT * step, list(hall.ANCHORS)[anchor], 100 * metres]
        for (step, anchor), metres in np.ndenumerate(RANGES)
    ]
    log = hall.write_table(tmp_path / "log.csv", ["c1", "c2", "c3"], rows)
    anchors = [[name, *position, 0] for name, position in hall.ANCHORS.items()]
    positions = hall.write_table(tmp_path / "anchors.csv", ["id", *"xyz"], anchors)
    out, columns = tmp_path / "first.yaml", "time=c1,sensor=c2,range=c3[cm]"
    cli.text("init", log, "--columns", columns, "--positions", positions, "--out", out)
    assert hall.rmse(smooth(load_scenario(out), log).positions, WALK) < 0.15


def test_calibrate_needs_no_truth_and_keeps_the_scenario_that_it_replaces(cli, write, tmp_path):
    ranges = hall.noisy(hall.distances(hall.walk(80)))
    ranges[:, 1] += 0.4
    log, scenario = hall.write_log(tmp_path / "log.csv", ranges), write(hall.scenario())
    before, report = scenario.read_text(), tmp_path / "report.html"
    flags = ("--out", scenario, "--force", "--no-maps", "--report", report)
    result = cli.json("calibrate", log, "--scenario", scenario, *flags)
    assert result["backup"] == f"{scenario}.1.bak"
    assert scenario.with_name("scenario.yaml.1.bak").read_text() == before
    assert "<html" in report.read_text()
    fitted = yaml.safe_load(scenario.read_text())["sensors"][1]
    usual = ranges[:, 1].mean()
    assert fitted["bias"] + (fitted.get("scale", 1) - 1) * usual == pytest.approx(0.4, abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("has_maps", [True, False])
def test_calibrate_writes_maps_beside_the_scenario_unless_told_not_to(
    cli, write, tmp_path, has_maps
):
    walk = hall.walk(300)
    log = hall.write_log(tmp_path / "log.csv", hall.noisy(hall.shadowed(walk)))
    truth = hall.write_truth(tmp_path / "truth.csv", walk)
    source = (log, "--truth", truth, "--scenario", write(hall.scenario()))
    flags = [] if has_maps else ["--no-maps"]
    result = cli.json("calibrate", *source, "--out", tmp_path / "fitted.yaml", *flags)
    written = [file.name for file in tmp_path.glob("*.npz")]
    assert written == ([result["scenario"]["maps"]] if has_maps else [])
    assert ("maps" in result["scenario"]) == has_maps
    for held_out_by in ("time", "place") if has_maps else ():
        for trial in ("with", "without"):
            assert result["maps_held_out"][held_out_by][trial].keys() >= {"rmse", "nees"}
