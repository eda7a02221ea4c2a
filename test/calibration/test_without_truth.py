"""`sensorsel calibrate` for those who have only sensors, a tape measure and a log."""

import re

import numpy as np
import pytest
import yaml
from shortcuts import shorten_checks, treat_as_long
from sites import DEVIATIONS, PLACES, measured, run, site, tour, write_log

PATH = tour(160)
SPREAD = np.array([1.0, -1.2, 0.3, 0.8, -0.6, 1.4, -0.9, 0.1])


@pytest.fixture
def calibrated(cli, write, tmp_path, monkeypatch):
    def calibrated(document, values, truth=None, *, is_cross_validated=False):
        shorten_checks(monkeypatch, 30 if is_cross_validated else 1)
        values = values if isinstance(values, dict) else {"": values}
        log, path = write_log(tmp_path, values, None if truth is None else {"": truth})
        flags = () if truth is None else ("--truth", path)
        out = ("--out", tmp_path / "fitted.yaml", "--force")
        result = cli.json("calibrate", log, "--scenario", write(document), *out, *flags)
        result["warnings"] = [text for text in result["warnings"] if "Too short" not in text]
        return result

    return calibrated


def sensor_values(result, key, absent=None):
    return np.array([sensor.get(key, absent) for sensor in result["scenario"]["sensors"]])


def test_it_finds_biases_scale_and_noise_and_another_run_is_tracked_consistently(calibrated):
    errors = {"bias": 0.3 + 0.15 * SPREAD, "scale": 1.07, "noise": 0.5}
    result = calibrated(site(), measured(PATH, **errors), is_cross_validated=True)
    assert sensor_values(result, "scale") == pytest.approx([1.07] * 8, abs=0.006)
    assert sensor_values(result, "bias") == pytest.approx(errors["bias"], abs=0.06)
    assert sensor_values(result, "noise") == pytest.approx([0.05**2] * 8, rel=0.2)
    assert not result["warnings"]
    new_path = tour(100, 2.0)
    loop, faults = run(
        result["scenario"], {"": measured(new_path, **errors, seed=1)}, {"": new_path}
    )
    promised = result["held_out"]["after"]
    assert loop.history.rmse == pytest.approx(promised["rmse"], rel=0.35)
    assert 0.7 < loop.history.nees.mean() < 3
    assert not faults


def test_it_finds_the_yaws_of_bearings(calibrated):
    result = calibrated(
        site("bearing", 4), measured(PATH, "bearing", PLACES[:4], 0.06 * SPREAD[:4])
    )
    assert sensor_values(result, "bias") == pytest.approx(0.06 * SPREAD[:4], abs=0.012)
    assert sensor_values(result, "noise") == pytest.approx(
        [DEVIATIONS["bearing"] ** 2] * 4, rel=0.3
    )
    assert not result["warnings"]


@pytest.mark.long
def test_it_finds_the_edge_of_blocked_ranges(calibrated):
    random = np.random.default_rng(1)
    values = measured(PATH) + random.exponential(0.08 * measured(PATH, noise=0))
    result = calibrated(site(), values)
    excess_ranges = [
        shape["excess"] * 9 ** shape["power"] * shape["share"]
        for shape in sensor_values(result, "blocked")
    ]
    assert np.median(excess_ranges) == pytest.approx(0.08 * 9, rel=0.25)
    assert sensor_values(result, "bias") == pytest.approx([0] * 8, abs=0.15)
    assert not result["warnings"]


@pytest.mark.parametrize(("kind", "count"), [("range", 8), ("range", 5), ("bearing", 6)])
def test_it_names_two_sensors_that_are_swapped(calibrated, kind, count):
    values = measured(PATH[:80], kind, PLACES[[0, 4, 2, 3, 1, 5, 6, 7][:count]])
    result = calibrated(site(kind, count), values)
    assert result["warnings"][0].startswith("a1 and a4 look swapped")
    assert not any("looks wrong" in text for text in result["warnings"])
    np.testing.assert_equal(sensor_values(result, "position"), PLACES[:count])


@pytest.mark.parametrize(("count", "shift"), [(8, 1.0), (5, 2.0), (6, 6.0)])
@pytest.mark.long
def test_it_names_a_sensor_whose_position_is_wrong(calibrated, count, shift):
    places = PLACES[:count].copy()
    places[4, 0] += shift
    (warning,) = calibrated(site(sensors=count), measured(PATH, places=places))["warnings"]
    assert warning.startswith("The position of a4 looks wrong")
    position = yaml.safe_load(re.search(r"\[.*?\]", warning)[0])
    assert position == pytest.approx(places[4, :2].tolist(), abs=0.6 * shift)


def test_a_noisy_sensor_is_not_called_misplaced(calibrated):
    document = site(motion={"dt": 0.25, "height": 1})  # and no q
    result = calibrated(document, measured(PATH, noise=np.array([1, 1, 6, 1, 1, 1, 1, 1])))
    assert sensor_values(result, "noise")[2] == pytest.approx(0.36, rel=0.3)
    assert not result["warnings"]


def test_a_target_that_hardly_moved_leaves_the_given_parameters(calibrated):
    document = site()
    document["sensors"][0]["bias"] = 0.1
    result = calibrated(document, measured(tour(100, reach=0.01), bias=0.2 * SPREAD))
    assert sensor_values(result, "bias", 0).tolist() == [0.1] + [0] * 7
    assert result["scenario"]["motion"] == document["motion"]
    assert "hardly moved" in result["warnings"][0]


@pytest.mark.parametrize("rows", [range(20), [0, 19]], ids=["each step", "two rows a stop"])
@pytest.mark.long
def test_a_few_surveyed_stops_show_a_shift_that_no_reading_does(calibrated, rows):
    """All these sensors see the target 0.5 m to the east."""
    path = np.repeat(PATH[:90], np.where(np.arange(90) % 40 == 5, 20, 1), axis=0)
    document = site(sensors=4)
    truth = np.full(path.shape, np.nan)
    far = PLACES[:4] * [100, 100, 1] - [792, 594, 0]  # so far that a bias is just a shift
    for sensor, position in zip(document["sensors"], far.tolist(), strict=True):
        sensor["position"] = position
    for start in (5, 64, 123):
        truth[np.add(start, rows)] = path[start]
    values = measured(path + np.array([0.5, 0]), places=far)
    without_stops = sensor_values(calibrated(document, values), "bias", 0)
    with_stops = sensor_values(calibrated(document, values, truth), "bias", 0)
    assert without_stops == pytest.approx([0] * 4, abs=0.05)
    assert with_stops == pytest.approx([0.4, -0.4, -0.4, 0.4], abs=0.08)


def test_a_dock_at_both_ends_is_not_taken_for_a_stop_all_the_while(calibrated):
    truth = np.full(PATH.shape, np.nan)
    truth[[0, -1]] = PATH[0]
    result = calibrated(site(), measured(PATH, bias=0.2), truth)
    assert sensor_values(result, "bias") == pytest.approx([0.2] * 8, abs=0.05)
    assert "was not used" in result["warnings"][0]


def test_it_finds_an_area_and_one_position_from_the_others(calibrated, cli, write, tmp_path):
    document = {**site(sensors=5), "area": "unknown"}
    document["sensors"][4]["position"] = "unknown"
    result = calibrated(document, measured(PATH, places=PLACES[:5]))
    assert sensor_values(result, "position")[4, :2] == pytest.approx([8, 0], abs=0.3)
    (west, east), (south, north) = result["scenario"]["area"]
    assert (west <= 0, east >= 16, south <= 0, north >= 12) == (True,) * 4
    for sensor in document["sensors"][2:]:
        sensor["position"] = "unknown"
    arguments = tmp_path / "log.csv", "--scenario", write(document), "--out", tmp_path / "new.yaml"
    assert "at least 3 sensors need a position" in cli.refusal("calibrate", *arguments)


def test_a_weak_tag_gets_its_own_offset(calibrated):
    values = {"one": measured(PATH[:80], "rssi"), "007": measured(tour(80, 2), "rssi", bias=-12.0)}
    result = calibrated(site("rssi", targets=["one", "007"]), values)
    first, second = result["scenario"]["targets"]
    offsets = [
        entry["offset"]["rssi"] if isinstance(entry, dict) else 0 for entry in (first, second)
    ]
    assert offsets[1] - offsets[0] == pytest.approx(-12, abs=1.5)
    assert sensor_values(result, "reference").mean() + offsets[0] == pytest.approx(-50, abs=2.5)
    assert sensor_values(result, "noise") == pytest.approx([9] * 8, rel=0.3)


@pytest.mark.long
def test_with_truth_the_scale_is_found_together_with_the_positions(calibrated):
    document = site(sensors=4)
    for sensor in document["sensors"]:
        sensor["position"] = "unknown"
    result = calibrated(document, measured(PATH[::2], places=PLACES[:4], scale=1.07), PATH[::2])
    errors = np.linalg.norm((sensor_values(result, "position") - PLACES[:4])[:, :2], axis=1)
    matches = [re.search(r"about (\S+) m", note) for note in result["notes"]]
    deviations = [float(match[1]) for match in matches if match]
    assert sensor_values(result, "scale") == pytest.approx([1.07] * 4, abs=0.01)
    assert (errors < np.minimum(2.5 * np.array(deviations), 0.4)).all()


@pytest.mark.parametrize("unit", [0, 100, 1000])
@pytest.mark.long
def test_ranges_in_a_wrong_unit_are_refused(cli, write, tmp_path, unit):
    log = write_log(tmp_path, {"": unit * measured(PATH[:40])})[0]
    arguments = log, "--scenario", write(site()), "--out", tmp_path / "new.yaml"
    assert "check their unit" in cli.refusal("calibrate", *arguments)


def test_tags_that_never_got_a_reply_are_refused(cli, write, tmp_path):
    log = write_log(tmp_path, {"one": 0 * measured(PATH[:40])})[0]
    arguments = log, "--scenario", write(site(targets=["one"])), "--out", tmp_path / "new.yaml"
    assert "has a usable reading" in cli.refusal("calibrate", *arguments)


def test_of_a_long_recording_it_uses_parts_and_says_so(cli, write, tmp_path, monkeypatch):
    shorten_checks(monkeypatch, 1)
    treat_as_long(monkeypatch, filtered_steps=100, piece_steps=160)
    biases = 0.2 * np.array([1.0, -1.2, 0.3, 0.8, -0.6, 1.4, -0.9, 0.1])
    log, _ = write_log(tmp_path, {"": measured(tour(800), bias=biases)})
    result = cli.json("calibrate", log, "--scenario", write(site()), "--out", tmp_path / "a.yaml")
    assert "Of 800 steps, 160 spread over the recording were used." in result["notes"]
    fitted = [sensor["bias"] for sensor in result["scenario"]["sensors"]]
    assert fitted == pytest.approx(biases, abs=0.05)
