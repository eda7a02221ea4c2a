"""`sensorsel calibrate` learns errors by place, and keeps them only where they help."""

import json
import re
import shutil

import numpy as np
import pytest
from pages import as_a_phone, misplaced_labels, scrolls_sideways, smallest_text
from sites import measured, run, site, tour, write_log

from sensorsel_ros import load_scenario


def with_shadows(path, seed):
    """Every other anchor reads up to 1.5 m long in one part of the hall."""
    centres = np.array([[4, 3], [12, 9], [12, 3], [4, 9]])
    values = measured(path, seed=seed)
    values[:, ::2] += 1.5 * np.exp(-((path[:, None] - centres) ** 2).sum(axis=2) / 12)
    return values


@pytest.fixture
def calibrated(cli, write, tmp_path):
    def calibrated(values, path, *flags):
        log, truth = write_log(tmp_path, {"": values}, {"": path})
        out = tmp_path / "out" / "fitted.yaml"
        out.parent.mkdir(exist_ok=True)
        document = site()
        document["sensors"][0] |= {"id": "<b>$a$", "alias": "a0"}
        arguments = log, "--truth", truth, "--scenario", write(document)
        return cli.json("calibrate", *arguments, "--out", out, *flags)

    return calibrated


@pytest.mark.long
def test_shadows_are_mapped_drawn_and_moved_with_the_scenario(calibrated, tmp_path):
    path = tour(700)[::2]
    result = calibrated(with_shadows(path, 0), path, "--report", tmp_path / "a.html")
    by_time = result["maps_held_out"]["time"]
    assert by_time["with"]["rmse"] < 0.9 * by_time["without"]["rmse"]
    assert result["maps_held_out"]["place"].keys() == {"without", "with"}
    moved = shutil.move(tmp_path / "out", tmp_path / "moved")
    scenario = load_scenario(moved / "fitted.yaml")
    with np.load(moved / result["scenario"]["maps"]) as file:
        assert file["ids"].tolist() == list(scenario.sensor_ids[::2])

    new_path = tour(160, 2.0)[::2]
    document = result["scenario"]
    document["selection"]["method"] = "round_robin"
    unmapped, mapped = (
        run(document | {"maps": maps}, {"": with_shadows(new_path, 1)}, {"": new_path})[0].history
        for maps in (None, str(tmp_path / "moved" / document["maps"]))
    )
    assert mapped.rmse < 0.8 * unmapped.rmse
    assert 0.7 < mapped.nees.mean() < 3.5
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert ("<b>" in page, "&lt;b&gt;$a$" in page) == (False, True)
    assert page.index('id="verdict"') < page.index("<table>")
    data = json.loads(re.search(r'id="layers-data"[^>]*>(.*?)</script>', page)[1])
    offsets = [layer for layer in data["layers"] if "offset" in layer["title"]]
    assert [layer["title"].split(":")[0] for layer in offsets] == list(scenario.sensor_ids[::2])
    ((low, high, unit),) = {(layer["low"], layer["high"], layer["unit"]) for layer in offsets}
    assert (unit, low) == ("m", -high)
    assert 0.7 < high < 2  # The shadows are 1.5 m deep.


def test_the_report_begins_with_a_verdict_and_says_why_there_are_no_maps(
    calibrated, tmp_path, browser
):
    path = tour(80)
    result = calibrated(measured(path), path, "--no-maps", "--report", tmp_path / "a.html")
    as_a_phone(browser)
    browser.get((tmp_path / "a.html").as_uri())
    verdict = browser.find_element("id", "verdict").text
    assert verdict.splitlines()[0] == result["warnings"][0]
    assert re.search(r"fitted to \S+\.csv.*\nThe scenario was \S+scenario\.yaml", verdict)
    text = browser.find_element("tag name", "body").text
    assert "No sensor has a map, as" in text
    assert re.search(r"The error to expect: 0\s*[\d.]+ m", text)
    assert smallest_text(browser) >= 12
    assert not scrolls_sideways(browser)
    assert (misplaced_labels(browser, "layers-map"), browser.get_log("browser")) == ([], [])


def test_errors_that_only_drift_get_no_maps_and_no_file(calibrated, tmp_path):
    path = tour(160)
    lags = np.abs(np.arange(160)[:, None] - np.arange(160))
    root = np.linalg.cholesky(0.02 * np.exp(-lags / 6) + 1e-6 * np.eye(160))
    slow = root @ np.transpose([np.random.default_rng(seed).normal(size=160) for seed in range(8)])
    assert "maps" not in calibrated(measured(path) + slow, path)["scenario"]
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["fitted.yaml"]
