"""`sensorsel calibrate` learns errors by place, and keeps them only where they help."""

import shutil

import numpy as np
import pytest
from sites import measured, run, site, tour, write_log

from sensorsel_ros import load_scenario
from sensorsel_ros.calibration import held_out
from sensorsel_ros.calibration.kriging import Kernel, Kriging, Series, fit_kernel

KERNEL = Kernel(place=0.6, length=3.0, lasting=0.1, seconds=1.0, fresh=0.3)


def drawn(kernel, path, seed):
    seconds = 0.5 * np.arange(len(path))
    covariance = kernel.place * np.exp(
        -np.linalg.norm(path[:, None] - path, axis=2) / kernel.length
    )
    covariance += kernel.lasting * np.exp(-np.abs(seconds[:, None] - seconds) / kernel.seconds)
    root = np.linalg.cholesky(covariance + kernel.fresh * np.eye(len(path)))
    return Series(path, seconds, root @ np.random.default_rng(seed).normal(size=len(path)))


def test_the_kernel_tells_errors_of_the_place_from_errors_of_the_time():
    path = tour(900)[::3]
    found = fit_kernel([drawn(KERNEL, path, seed) for seed in range(12)], 0.5)
    assert found.place > 2 * found.lasting
    # On a site of a few lengths, only the variance per metre is well determined.
    assert (found.place / found.length, found.fresh) == pytest.approx((0.2, 0.3), rel=0.3)
    drifting = Kernel(0.0, 1.0, 0.7, 5.0, 0.3)
    assert fit_kernel([drawn(drifting, path, seed) for seed in range(6)], 0.5).place < 0.07


def test_kriging_is_the_textbooks_and_knows_nothing_far_away():
    series, nodes = drawn(KERNEL, tour(300)[::5], 0), np.vstack([tour(20, 1.0), [90, 0]])
    found = Kriging(series, KERNEL, 1e-3).predict(nodes, 50.0)
    near, across = (
        0.6 * np.exp(-np.linalg.norm(one[:, None] - series.points, axis=2) / 3)
        for one in (series.points, nodes)
    )
    assert found.mean == pytest.approx(
        across @ np.linalg.solve(near + 0.4 * np.eye(60), series.errors), abs=1e-6
    )
    assert [part[-1] for part in found] == [0, 1, 0, 0]
    assert found.unknown[:-1].max() < 0.9


def test_a_long_rest_counts_for_few_visits():
    kernel, place = Kernel(0.5, 3.0, 0.5, 1000.0, 0.1), np.zeros((200, 2))
    rest, visits = (Series(place, gap * np.arange(200), np.ones(200)) for gap in (0.1, 1e4))
    means = [Kriging(one, kernel, 0.1).predict(place[:1], 9.0).mean[0] for one in (rest, visits)]
    assert means == pytest.approx([0.5, 1.0], abs=0.02)


def test_a_spread_is_mapped_where_there_is_no_offset():
    path = tour(900)
    errors = np.random.default_rng(0).normal(0, np.where(path[:, 0] < 8, 0.3, 1.4))
    series = Series(path, np.arange(900.0), errors)
    fit = Kriging(series, fit_kernel([series], 1.0), 0.1)
    found = fit.predict(np.array([[3.0, 6], [13, 6]]), 9.0)
    assert np.sqrt(found.unknown + found.fresh + found.lasting) == pytest.approx(
        [0.3, 1.4], abs=0.25
    )
    assert fit.evidence > 20


def with_shadows(path, seed):
    """Every other anchor reads up to 1.5 m long in one part of the hall."""
    centres = np.array([[4, 3], [12, 9], [12, 3], [4, 9]])
    values = measured(path, seed=seed)
    values[:, ::2] += 1.5 * np.exp(-((path[:, None] - centres) ** 2).sum(axis=2) / 12)
    return values


@pytest.fixture
def calibrated(cli, write, tmp_path, monkeypatch):
    def calibrated(values, path, *flags):
        monkeypatch.setattr(held_out, "_LONGEST", 30)
        log, truth = write_log(tmp_path, {"": values}, {"": path})
        document, out = site(), tmp_path / "out" / "fitted.yaml"
        out.parent.mkdir(exist_ok=True)
        document["sensors"][0] |= {"id": "<b>$a$", "alias": "a0"}
        given = log, "--truth", truth, "--scenario", write(document)
        return cli.json("calibrate", *given, "--out", out, *flags)

    return calibrated


def test_shadows_are_mapped_drawn_and_moved_with_the_scenario(calibrated, tmp_path):
    path = tour(700)[::2]
    result = calibrated(with_shadows(path, 0), path, "--report", tmp_path / "a.html")
    by_time = result["maps_held_out"]["time"]
    assert by_time["with"]["rmse"] < 0.9 * by_time["without"]["rmse"]
    assert result["maps_held_out"]["place"].keys() == {"without", "with"}
    scenario = load_scenario(shutil.move(tmp_path / "out", tmp_path / "moved") / "fitted.yaml")
    assert scenario.catalogue.is_mapped.tolist() == [True, False] * 4

    other, document = tour(160, 2.0)[::2], result["scenario"]
    document["selection"]["method"] = "round_robin"
    plain, mapped = (
        run(document | {"maps": maps}, {"": with_shadows(other, 1)}, {"": other})[
            0
        ].history.summary({})
        for maps in (None, str(tmp_path / "moved" / document["maps"]))
    )
    assert mapped.rmse < 0.8 * plain.rmse
    assert 0.7 < mapped.nees < 3.5
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert (page.count("<img"), "<b>" in page, "&lt;b&gt;$a$" in page) == (5, False, True)


def test_errors_that_only_drift_get_no_maps_and_no_file(calibrated, tmp_path):
    path, drift = tour(160), Kernel(0.0, 1.0, 0.02, 3.0, 1e-6)
    slow = np.column_stack([drawn(drift, path, seed).errors for seed in range(8)])
    assert "maps" not in calibrated(measured(path) + slow, path)["scenario"]
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["fitted.yaml"]
