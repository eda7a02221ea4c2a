"""`sensorsel calibrate` learns errors by place, and keeps them only where they help."""

import shutil

import numpy as np
import pytest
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
        document, out = site(), tmp_path / "out" / "fitted.yaml"
        out.parent.mkdir(exist_ok=True)
        document["sensors"][0] |= {"id": "<b>$a$", "alias": "a0"}
        given = log, "--truth", truth, "--scenario", write(document)
        return cli.json("calibrate", *given, "--out", out, *flags)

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

    other, document = tour(160, 2.0)[::2], result["scenario"]
    document["selection"]["method"] = "round_robin"
    plain, mapped = (
        run(document | {"maps": maps}, {"": with_shadows(other, 1)}, {"": other})[0].history
        for maps in (None, str(tmp_path / "moved" / document["maps"]))
    )
    assert mapped.rmse < 0.8 * plain.rmse
    assert 0.7 < mapped.nees.mean() < 3.5
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert (page.count("<img"), "<b>" in page, "&lt;b&gt;$a$" in page) == (5, False, True)


def test_errors_that_only_drift_get_no_maps_and_no_file(calibrated, tmp_path):
    path = tour(160)
    lags = np.abs(np.arange(160)[:, None] - np.arange(160))
    root = np.linalg.cholesky(0.02 * np.exp(-lags / 6) + 1e-6 * np.eye(160))
    slow = root @ np.transpose([np.random.default_rng(seed).normal(size=160) for seed in range(8)])
    assert "maps" not in calibrated(measured(path) + slow, path)["scenario"]
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["fitted.yaml"]
