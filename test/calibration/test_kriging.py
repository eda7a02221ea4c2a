"""Private: kriging and its kernel, against the textbook."""

import numpy as np
import pytest
from sites import tour

from sensorsel_ros.calibration.kriging import Kernel, Kriging, Series, fit_kernel

KERNEL = Kernel(spatial=0.6, length=3.0, temporal=0.1, time_constant=1.0, white=0.3)


def draw_series(kernel, path, seed):
    seconds = 0.5 * np.arange(len(path))
    covariance = kernel.spatial * np.exp(
        -np.linalg.norm(path[:, None] - path, axis=2) / kernel.length
    )
    covariance += kernel.temporal * np.exp(
        -np.abs(seconds[:, None] - seconds) / kernel.time_constant
    )
    root = np.linalg.cholesky(covariance + kernel.white * np.eye(len(path)))
    return Series(path, seconds, root @ np.random.default_rng(seed).normal(size=len(path)))


def test_the_kernel_tells_spatial_errors_from_temporal_ones():
    path = tour(900)[::3]
    fitted = fit_kernel([draw_series(KERNEL, path, seed) for seed in range(12)], 0.5)
    assert fitted.spatial > 2 * fitted.temporal
    # On a site of a few lengths, only the variance per metre is well determined.
    assert (fitted.spatial / fitted.length, fitted.white) == pytest.approx((0.2, 0.3), rel=0.3)
    drifting = Kernel(0.0, 1.0, 0.7, 5.0, 0.3)
    assert fit_kernel([draw_series(drifting, path, seed) for seed in range(6)], 0.5).spatial < 0.07


def test_kriging_is_the_textbooks_and_knows_nothing_far_away():
    series = draw_series(KERNEL, tour(300)[::5], 0)
    nodes = np.vstack([tour(20, 1.0), [90, 0]])
    predicted = Kriging(series, KERNEL, 1e-3).predict(nodes, 50.0)
    covariance, cross_covariance = (
        0.6 * np.exp(-np.linalg.norm(points[:, None] - series.points, axis=2) / 3)
        for points in (series.points, nodes)
    )
    assert predicted.mean == pytest.approx(
        cross_covariance @ np.linalg.solve(covariance + 0.4 * np.eye(60), series.errors), abs=1e-6
    )
    assert [part[-1] for part in predicted] == [0, 1, 0, 0]
    assert predicted.unmapped[:-1].max() < 0.9


def test_a_long_rest_counts_for_few_visits():
    kernel = Kernel(0.5, 3.0, 0.5, 1000.0, 0.1)
    points = np.zeros((200, 2))
    rest, visits = (Series(points, gap * np.arange(200), np.ones(200)) for gap in (0.1, 1e4))
    means = [
        Kriging(series, kernel, 0.1).predict(points[:1], 9.0).mean[0] for series in (rest, visits)
    ]
    assert means == pytest.approx([0.5, 1.0], abs=0.02)


def test_a_variance_is_mapped_where_there_is_no_offset():
    path = tour(900)
    errors = np.random.default_rng(0).normal(0, np.where(path[:, 0] < 8, 0.3, 1.4))
    series = Series(path, np.arange(900.0), errors)
    fit = Kriging(series, fit_kernel([series], 1.0), 0.1)
    predicted = fit.predict(np.array([[3.0, 6], [13, 6]]), 9.0)
    assert np.sqrt(predicted.unmapped + predicted.white + predicted.temporal) == pytest.approx(
        [0.3, 1.4], abs=0.25
    )
    assert fit.log_likelihood_ratio > 20
