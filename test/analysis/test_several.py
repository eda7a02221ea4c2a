"""Recordings of several targets: tables, `analyze`, `calibrate` and `init`."""

import csv

import numpy as np
import pytest
import yaml
from scenarios import cameras, hall
from tables import record_several

from sensorsel_ros import parse_scenario, simulate


def test_a_table_of_tags_gives_what_the_simulation_gave(cli, write, tmp_path):
    document = hall(targets=2)
    document["targets"][0]["id"], document["targets"][1]["id"] = "=1+1", "<b>é"
    files = "--steps-csv", tmp_path / "steps.csv", "--report", tmp_path / "r.html"
    source = *record_several(document, tmp_path, 30), "--scenario", write(document)
    (run,) = cli.json("analyze", *source, "--method", "round_robin", *files)["runs"]
    simulated = simulate(parse_scenario(document).with_selection(method="round_robin"), 30)
    assert (run["rmse"], run["nees"]) == pytest.approx((simulated.rmse, simulated.nees))
    assert run["targets"]["<b>é"] == pytest.approx(simulated.targets["<b>é"])
    assert "gospa" not in run
    with files[1].open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["target"] for row in rows] == ["'=1+1", "<b>é"] * 30
    assert np.sqrt(np.mean([float(row["error"]) ** 2 for row in rows])) == pytest.approx(
        run["rmse"]
    )
    assert "<b>é" not in files[3].read_text(encoding="utf-8")


@pytest.mark.parametrize("blanks", [True, False])
def test_empty_scans_count_with_or_without_a_row(cli, write, tmp_path, blanks):
    document = {**cameras(clutter=0.1, detection=0.7), "population": {"count": 2, "stay": 1000}}
    source = *record_several(document, tmp_path, 50, blanks=blanks), "--scenario", write(document)
    result = cli.json("analyze", *source, "--method", "all")
    simulated = simulate(parse_scenario(document).with_selection(method="all"), 50)
    assert result["runs"][0]["gospa"] == pytest.approx(simulated.gospa)
    assert any("taken as empty" in line for line in result["read"]) != blanks
    assert "GOSPA" in result["verdict"]["text"][0]


@pytest.mark.long
def test_without_truth_or_without_any_track_there_is_still_a_report(cli, write, tmp_path):
    readings = record_several(cameras(), tmp_path, 20)[0]
    report = "--report", tmp_path / "r.html", "--force"
    assert (
        cli.json("analyze", readings, "--scenario", write(cameras()), *report)["runs"][0]["gospa"]
        > 0
    )
    elsewhere = write({**cameras(), "area": [[100, 110], [0, 10]]})
    assert "no reading could be fused" in cli.refusal(
        "analyze", readings, "--scenario", elsewhere, *report
    )


def test_readings_or_truth_that_name_no_target_are_refused(cli, write, tmp_path):
    document = hall(targets=2)
    readings, *truth = record_several(document, tmp_path, 5)
    other = write({**document, "targets": ["a", "b"]}, "other.yaml")
    assert "names no target" in cli.refusal("analyze", readings, *truth, "--scenario", other)
    assert "is of 't" in cli.refusal("analyze", readings, "--scenario", other)
    readings.write_text(readings.read_text().replace("target", "whose"))
    assert "--columns target=" in cli.refusal("analyze", readings, "--scenario", write(document))


@pytest.mark.long
def test_calibrate_finds_what_cameras_miss_make_up_and_get_wrong(cli, write, tmp_path):
    true = {"noise_along": 0.03, "noise_across": 0.004, "bias_along": -0.15, "bias_across": 0.1}
    true.update(detection=0.8, clutter=1.0)
    shapes = {"scores": {"slope": 6, "middle": 0.6}, "occlusion": {"radius": 0.4, "detection": 0.1}}
    document = {**cameras(noise=0, **true, **shapes), "population": {"count": 8, "stay": 100}}
    source = *record_several(document, tmp_path, 200), "--scenario", write(cameras())
    result = cli.json("calibrate", *source, "--out", tmp_path / "fit.yaml")
    sensors = result["scenario"]["sensors"]
    assert {key: np.mean([s[key] for s in sensors]) for key in true} == pytest.approx(
        true, rel=0.12
    )
    assert sensors[0]["scores"] == pytest.approx(shapes["scores"], rel=0.25)
    assert sensors[0]["occlusion"]["radius"] == pytest.approx(0.4, rel=0.3)
    assert result["scenario"]["motion"]["q"] == pytest.approx(0.1, rel=0.4)
    assert result["held_out"]["after"]["gospa"] < 0.8 * result["held_out"]["before"]["gospa"]


def test_calibrate_invents_no_occlusion_and_takes_radars(cli, write, tmp_path):
    document = cameras(type="range_bearing", noise=[0.02, 1e-4], bias=[0.2, 0.01])
    source = (
        *record_several(document, tmp_path, 70),
        "--scenario",
        write(cameras(type="range_bearing")),
    )
    cli.text("calibrate", *source, "--out", tmp_path / "fit.yaml")
    sensor = yaml.safe_load((tmp_path / "fit.yaml").read_text())["sensors"][0]
    assert [*sensor["bias"], *sensor["noise"]] == pytest.approx([0.2, 0.01, 0.02, 1e-4], rel=0.3)
    assert not {"occlusion", "scores"} & sensor.keys()


def test_init_and_calibrate_take_several_tags(cli, tmp_path):
    document = hall("range", 3, side=2)
    document["sensors"][0].update(bias=0.3, max_range=None)
    source, first, out = (
        record_several(document, tmp_path, 20),
        tmp_path / "first.yaml",
        tmp_path / "fit.yaml",
    )
    cli.text("init", *source, "--out", first)
    draft = yaml.safe_load(first.read_text())
    assert draft["targets"] == ["t0", "t1", "t2"]
    grid = [[5, 5, 0], [15, 5, 0], [5, 15, 0], [15, 15, 0]]
    for sensor, place in zip(draft["sensors"], grid, strict=True):
        sensor["position"] = place
    first.write_text(yaml.safe_dump(draft))
    fitted = cli.json("calibrate", *source, "--scenario", first, "--out", out)["scenario"]
    assert fitted["targets"] == draft["targets"]
    assert [sensor["bias"] for sensor in fitted["sensors"]] == pytest.approx([0.3] * 4, abs=0.1)


def test_init_takes_points_beside_several_bodies_for_scans(cli, tmp_path):
    source, out = record_several(cameras(), tmp_path, 30), tmp_path / "first.yaml"
    cli.text("init", *source, "--out", out)
    assert (
        cli.json("analyze", *source, "--scenario", out, "--method", "all")["runs"][0]["gospa"] < 0.7
    )
