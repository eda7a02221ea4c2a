"""Private: kriging and its kernel, against the textbook."""

import numpy as np
import pytest
from sites import tour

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
