"""Private: what the simulated field draws, against the distributions that it should have."""

import numpy as np
import pytest
import reference
from scenarios import jammed, plain
from scipy.stats import expon, kstest, norm

from sensorsel_ros import parse_scenario
from sensorsel_ros.simulation.field import SimulatedField


def test_the_field_draws_the_dense_covariance():
    document = jammed(2)
    document["motion"]["q"], document["prior"] = 0, {"mean": [300, 0, 0, 0], "covariance": 1e-12}
    document["joint_noise"] = (5 * np.ones((8, 8))).tolist()
    field, errors = SimulatedField(parse_scenario(document), 0, 4000), []
    while field.next_step():
        errors.append(np.ravel([reading.values for reading in field.frame((0, 1, 2, 3)).readings]))
    root = np.linalg.cholesky(reference.stacked(document, field.state)[1])
    np.testing.assert_allclose(
        np.cov(np.linalg.solve(root, np.transpose(errors))), np.eye(8), atol=0.08
    )


def errors_at(distance, steps=6000, **keys):
    """Return the errors of a range sensor whose target stands still, NaN where none came."""
    document = {
        "motion": {"dt": 1, "q": 0},
        "prior": {"mean": [distance, 0, 0, 0], "covariance": 1e-17},
        "sensors": [{"id": "a", "type": "range", "position": [0, 0], "noise": 1e-6, **keys}],
    }
    field, errors = SimulatedField(parse_scenario(document), 0, steps), []
    while field.next_step():
        errors += [r.values[0] - distance for r in field.frame((0,)).readings] or [np.nan]
    return np.array(errors)


def test_a_scale_error_noise_that_grows_and_missed_readings():
    errors = errors_at(20, scale=1.1, noise_per_square_metre=0.01, detection=0.7)
    assert (np.nanmean(errors), np.nanstd(errors)) == pytest.approx((2, 2), rel=0.05)
    assert np.isfinite(errors).mean() == pytest.approx(0.7, abs=0.02)


def test_heavy_tails_follow_their_mixture():
    errors = errors_at(50, 3000, noise=1, tails={"share": 0.2, "factor": 5})
    assert kstest(errors, lambda e: 0.8 * norm.cdf(e) + 0.2 * norm.cdf(e / 5)).pvalue > 0.01


def test_a_blocked_path_only_lengthens_by_an_exponential_and_lasts_with_drift():
    blocked = {"excess": 0.02, "power": 2, "share": 0.6}
    errors = errors_at(10, 3000, blocked=blocked)
    assert errors.min() > -0.005
    assert (errors > 0.005).mean() == pytest.approx(0.6, abs=0.03)
    assert kstest(errors[errors > 0.005], expon(scale=2).cdf).pvalue > 0.01
    lasting = errors_at(
        10, 3000, blocked={**blocked, "slow": 1}, drift={"variance": 1e-6, "time_constant": 20}
    )
    assert np.corrcoef(errors[1:], errors[:-1])[0, 1] < 0.1
    assert np.corrcoef(lasting[1:], lasting[:-1])[0, 1] > 0.85


def test_the_target_stays_in_the_area_and_visits_all_of_it():
    document = {**plain(), "area": [[0, 4], [-1, 1]]}
    del document["prior"]
    field, path = SimulatedField(parse_scenario(document), 0, 2000), []
    while field.next_step():
        path.append(field.state[::2].copy())
    np.testing.assert_allclose([np.min(path, 0), np.max(path, 0)], [[0, -1], [4, 1]], atol=0.05)
    assert (np.abs(np.subtract(path, [2, 0])) <= [2, 1]).all()
