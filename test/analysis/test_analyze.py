"""`sensorsel analyze` and its outputs."""

import csv
from html.parser import HTMLParser

import numpy as np
import pytest
from scenarios import mixed, plain
from tables import record

from sensorsel_ros import parse_scenario, simulate


def test_replaying_a_recording_equals_having_run_each_policy(cli, write, tmp_path):
    readings, truth = record(mixed(), tmp_path, 40)
    arguments = ("analyze", readings, "--scenario", write(mixed()), "--truth", truth)
    runs = cli.json(*arguments, "--method", "auto,nearest,all", "--count", "1,3")["runs"]
    assert [(run["method"], run["count"]) for run in runs] == [
        ("auto", 1),
        ("auto", 3),
        ("nearest", 1),
        ("nearest", 3),
        ("all", None),
    ]
    for run in runs:
        expected = simulate(
            parse_scenario(mixed()).with_selection(method=run["method"], count=run["count"]), 40
        )
        assert (run["steps"], run["activations"]) == (40, expected.activations)
        assert (run["rmse"], run["nees"]) == pytest.approx((expected.rmse, expected.nees))


def test_without_truth_it_compares_with_all_sensors_and_says_so(cli, write, tmp_path):
    arguments = ("analyze", record(plain(), tmp_path, 30)[0], "--scenario", write(plain()))
    result = cli.json(*arguments)
    assert result["reference"] == "all_sensors"
    assert result["runs"][0]["rmse"] > result["runs"][-1]["rmse"] > 0  # Hindsight knows more.
    assert "No ground truth" in cli.text(*arguments)


def test_it_never_gives_an_empty_result_in_silence(cli, write, tmp_path):
    readings, truth = record(plain(), tmp_path, 30)
    arguments = ("analyze", readings, "--scenario", write(plain()))
    truth.write_text("time,x,y\n1,0,0\n2,0,0\n")
    assert "use one clock" in cli.refusal(*arguments, "--truth", truth)
    assert "neither a file nor a topic" in cli.refusal(*arguments, "--truth", "nowhere.csv")
    assert "did you mean 'random'" in cli.refusal(*arguments, "--method", "rando")
    readings.write_text("time,sensor,x,y\n1,p0,1e308,0\n")
    assert "no reading could be fused; p0 sent the value 1e+308" in cli.refusal(*arguments)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.words, self.sources = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.words.append(text)


def test_ids_stay_text_in_the_report_and_the_spreadsheets(cli, write, tmp_path):
    document, names = plain(), ["=1+1", "<script>alert(1)</script>", "$\\frac$", "010"]
    for sensor, name in zip(document["sensors"], names, strict=True):
        sensor["id"] = name
    readings, truth = record(document, tmp_path, 30)
    outputs = {
        "--report": tmp_path / "r.html",
        "--csv": tmp_path / "r.csv",
        "--steps-csv": tmp_path / "s.csv",
    }
    arguments = [
        "analyze",
        readings,
        "--scenario",
        write(document),
        "--truth",
        truth,
        "--method",
        "auto",
    ]
    arguments += [part for pair in outputs.items() for part in pair]
    (run,) = cli.json(*arguments)["runs"]
    page = Page(outputs["--report"].read_text(encoding="utf-8"))
    assert "alert(1)" not in page.words
    assert set(names) <= set(page.words)
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * 3
    (summary,) = csv.DictReader(outputs["--csv"].read_text().splitlines())
    steps = list(csv.DictReader(outputs["--steps-csv"].read_text().splitlines()))
    assert (summary["busiest"], float(summary["rmse"])) == ("'=1+1", run["rmse"])
    assert steps[0]["active"].startswith("'=1+1")
    assert np.sqrt(np.mean([float(step["error"]) ** 2 for step in steps])) == pytest.approx(
        run["rmse"]
    )
    outputs["--csv"].write_text("mine")
    assert "--force" in cli.refusal(*arguments)
    assert outputs["--csv"].read_text() == "mine"


@pytest.mark.long
def test_the_uwb_bag_gives_the_published_reference_figures(cli, data):
    uwb = data / "uwb"
    runs = cli.json(
        "analyze", uwb / "bag", "--scenario", uwb / "scenario.yaml", "--method", "all,random"
    )["runs"]
    assert [run["rmse"] for run in runs] == pytest.approx([0.067, 0.085], rel=0.06)


@pytest.mark.long
def test_the_impossible_values_of_a_bluetooth_walk_are_gated(cli, data):
    walk = data / "ble" / "straight_05"
    arguments = (
        "--scenario",
        data / "ble" / "scenario.yaml",
        "--truth",
        walk / "truth.csv",
        "--method",
        "all",
    )
    (run,) = cli.json("analyze", walk / "readings.csv", *arguments)["runs"]
    assert run["drops"]["outlier"] >= 1
    assert run["rmse"] < 4
