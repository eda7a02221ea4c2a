"""The mixture filter against Bayes' rule on a grid, and against the Kalman filter."""

import numpy as np
import pytest
import reference
from gaussian import confined, fuse, fuse_belief, with_components
from scipy.stats import exponnorm, multivariate_normal, norm, truncnorm

from sensorsel_ros import parse_scenario
from sensorsel_ros.filtering.mixture import Mixture, merged, principal_roots, split
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import Reading

AXIS = np.linspace(-15, 25, 801)
GRID = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)


def site(*sensors, **keys):
    listed = [{"id": f"s{i}", **sensor} for i, sensor in enumerate(sensors)]
    prior = {"mean": [0] * 4, "covariance": 1}
    return parse_scenario({"motion": {"dt": 1}, "prior": prior, "sensors": listed, **keys})


def fused(scenario, values, variance=9.0):
    """Fuse one value a sensor into a prior about (5, 2)."""
    track = Track(0, np.array([5.0, 0, 2, 0]), np.diag([variance, 1, variance, 1]))
    readings = [Reading(i, 0, (value,)) for i, value in enumerate(values)]
    return fuse_belief(scenario.network, track, readings, None).track


def bayes(likelihood, variance=9.0):
    weights = likelihood * multivariate_normal([5, 2], variance).pdf(GRID)
    return weights / weights.sum()


def distances(anchor):
    return np.maximum(np.linalg.norm(GRID - anchor, axis=1), 1e-6)


def assert_moments(track, weights, tolerance):
    """The mean within a share of the deviation, and the covariance within twice that share."""
    mean, covariance = track.components.marginal([0, 2]).moments()
    expected = np.cov(GRID.T, aweights=weights, bias=True)
    size = np.trace(expected)
    np.testing.assert_allclose(mean, weights @ GRID, atol=tolerance * size**0.5)
    np.testing.assert_allclose(covariance, expected, atol=2 * tolerance * size)


def between_two_anchors(distance):
    """Return the track and the exact posterior, after two anchors 10 m apart read one distance."""
    anchors = [[0, 0], [10, 0]]
    scenario = site(*({"type": "range", "position": p, "noise": 0.04} for p in anchors))
    exact = bayes(np.prod([norm.pdf(distance, distances(p), 0.2) for p in anchors], axis=0))
    return fused(scenario, [distance, distance]), exact


@pytest.mark.parametrize("distance", [5.5, 6.0, 6.2, 6.4, 6.6, 7.0, 8.0])
def test_two_ranges_leave_both_mirror_images_with_their_weights(distance):
    track, exact = between_two_anchors(distance)
    assert_moments(track, exact, 0.05)
    below = track.mixture.weights[track.mixture.means[:, 2] < 0].sum()
    assert below == pytest.approx(exact[GRID[:, 1] < 0].sum(), abs=0.03)


@pytest.mark.parametrize("distance", [6.4, 7.0, 8.0])
def test_the_likelier_mirror_image_is_reported_with_an_error_that_covers_the_other(distance):
    track, exact = between_two_anchors(distance)
    y = np.sqrt(distance**2 - 25)
    assert track.is_ambiguous
    np.testing.assert_allclose(track.mean[[0, 2]], [5, y], atol=0.1)
    assert track.covariance[2, 2] == pytest.approx(exact @ (GRID[:, 1] - y) ** 2, rel=0.2)


@pytest.mark.parametrize(
    ("sensor", "value", "likelihood"),
    [
        ({"type": "range", "noise": 0.09}, 4, lambda d, a: norm.pdf(4, d, 0.3)),
        (
            {"type": "rssi", "noise": 9, "reference": -40, "exponent": 2},
            -48,
            lambda d, a: norm.pdf(-48, -40 - 20 * np.log10(d), 3),
        ),
        (
            {"type": "bearing", "noise": 0.01},
            3.1,
            lambda d, a: norm.pdf(np.angle(np.exp(1j * (3.1 - a))), 0, 0.1),
        ),
        (
            {"type": "range", "noise": 0.1, "noise_per_square_metre": 0.05, "scale": 1.2},
            6,
            lambda d, a: norm.pdf(6, 1.2 * d, np.sqrt(0.1 + 0.05 * d**2)),
        ),
        (
            {"type": "range", "noise": 0.09, "tails": {"share": 0.2, "factor": 8}},
            9,
            lambda d, a: 0.8 * norm.pdf(9, d, 0.3) + 0.2 * norm.pdf(9, d, 2.4),
        ),
        (
            {"type": "range", "noise": 0.09, "blocked": {"excess": 0.5, "power": 1}},
            7,
            lambda d, a: exponnorm.pdf(7 - d, np.maximum(0.5 * d / 0.3, 0.01), scale=0.3),
        ),
    ],
    ids=["range", "rssi", "bearing", "growing", "tails", "blocked"],
)
def test_one_reading_beside_a_wide_prior_follows_bayes_rule(sensor, value, likelihood):
    track = fused(site({**sensor, "position": [6, 0]}), [value])
    angles = np.arctan2(GRID[:, 1], GRID[:, 0] - 6)
    assert_moments(track, bayes(likelihood(distances([6, 0]), angles)), 0.07)


def test_a_long_range_teaches_that_the_path_is_blocked_as_sampling_says():
    blocked, drift = {"excess": 3, "power": 0, "slow": 0.7}, {"variance": 0.04, "time_constant": 9}
    sensor = {"type": "range", "position": [-500, 2], "noise": 0.25}
    track = fused(site({**sensor, "blocked": blocked, "drift": drift}), [513], variance=1)
    x, slow, white = np.random.default_rng(0).normal(size=(3, 10**6))
    excess_ranges = -3 * norm.logsf(0.7**0.5 * slow + 0.3**0.5 * white)
    weights, states = norm.pdf(513, 505 + x + 0.2 * slow + excess_ranges, 0.5), [5 + x, 0.2 * slow]
    np.testing.assert_allclose(track.mean[[0, 4]], np.average(states, 1, weights), atol=0.02)
    np.testing.assert_allclose(
        track.covariance[np.ix_([0, 4], [0, 4])], np.cov(states, aweights=weights), rtol=0.1
    )


@pytest.mark.parametrize("seed", range(10))
def test_two_equal_components_give_the_kalman_filter_under_any_shared_noise(seed):
    document, random = reference.random_document(seed, 6), np.random.default_rng(seed)
    network, mean = parse_scenario(document).network, np.array([2.0, 1, -3, 0])
    readings = []
    for i, sensor in enumerate(document["sensors"]):
        values = reference.measure(sensor, mean)
        stated = 0.2 * np.eye(len(values)) + 0.1 if i == 0 else None
        readings.append(Reading(i, 0, tuple(values + random.normal(0, 0.02, len(values))), stated))
    track = Track(0, mean, np.diag([1e-4, 1, 1e-4, 1]))
    twice = Mixture(np.full(2, 0.5), np.array([mean] * 2), np.array([track.covariance] * 2))
    result = fuse_belief(network, with_components(network, track, twice), readings, None).track
    expected = fuse(network, track, readings, None).track
    assert result.mixture is None
    np.testing.assert_allclose(result.mean, expected.mean, atol=1e-4)
    np.testing.assert_allclose(result.covariance, expected.covariance, rtol=1e-3, atol=1e-7)


def test_a_narrow_belief_takes_the_fast_path_to_the_letter():
    scenario = site({"type": "range", "position": [0, 0], "noise": 0.01})
    track, readings = Track(0, np.array([5.0, 0, 2, 0]), 0.01 * np.eye(4)), [Reading(0, 0, (5.5,))]
    chosen = fuse_belief(scenario.network, track, readings, 0.999).track
    kalman = fuse(scenario.network, track, readings, 0.999).track
    assert (chosen.mean.tolist(), chosen.mixture) == (kalman.mean.tolist(), None)


def test_a_reading_that_one_mode_cannot_explain_counts_against_it():
    network = site({"type": "range", "position": [0, 10], "noise": 0.01}).network
    means = np.array([[0.0, 0, -4, 0], [0, 0, 4, 0]])
    modes = Mixture(np.array([0.99, 0.01]), means, np.array([0.01 * np.eye(4)] * 2))
    track = with_components(network, Track(0, means[0], np.eye(4)), modes)
    result = fuse_belief(network, track, [Reading(0, 0, (6.0,))], 0.9999)
    assert result.accepted == (0,)
    assert result.track.mean[2] == pytest.approx(4, abs=0.1)
    assert fuse_belief(network, track, [Reading(0, 0, (30.0,))], 0.9999).gated == (0,)


@pytest.mark.parametrize("seed", range(5))
def test_splitting_and_merging_keep_the_moments(seed):
    random = np.random.default_rng(seed)
    roots = random.normal(size=(9, 4, 4))
    whole = Mixture(
        random.dirichlet(np.ones(9)), random.normal(0, 5, (9, 4)), roots @ roots.swapaxes(1, 2)
    )
    pieces = split(whole, roots[..., 0])
    fewer = merged(pieces, [0, 2], 4)
    assert (len(pieces), len(fewer)) == (45, 4)
    for mixture in (pieces, fewer):
        for actual, expected in zip(mixture.moments(), whole.moments(), strict=True):
            np.testing.assert_allclose(actual, expected, atol=1e-9)


def test_the_area_truncates_the_belief_but_does_not_hold_a_target_that_has_left():
    scenario = site({"type": "position", "noise": 1}, area=[[0, 10], [-100, 100]])
    track = confined(scenario, Track(0, np.array([1.0, 0, 0, 0]), 4 * np.eye(4)))
    exact = truncnorm(-0.5, 4.5, 1, 2)
    assert (track.mean[0], track.covariance[0, 0]) == pytest.approx(
        (exact.mean(), exact.var()), rel=0.01
    )
    outside = confined(scenario, Track(0, np.array([-3.0, 0, 0, 0]), 0.01 * np.eye(4)))
    assert outside.mean[0] == pytest.approx(-3)


@pytest.mark.parametrize("variance", [1e4, 1e8, 1e12])
def test_sharp_ranges_find_the_target_from_a_vast_prior_and_leave_a_covariance(variance):
    anchors = np.array([[0, 0], [10, 0], [10, 10], [0, 10]])
    scenario = site(*({"type": "range", "position": p, "noise": 1e-6} for p in anchors.tolist()))
    track = fused(scenario, np.linalg.norm(anchors - [7, 4], axis=1), variance)
    error, covariance = track.mean[::2] - [7, 4], track.covariance[::2, ::2]
    assert np.trace(covariance) < 0.1
    assert error @ np.linalg.solve(covariance, error) < 14
    assert np.linalg.eigvalsh(track.covariance).min() > 0


@pytest.mark.parametrize("count", [3, 100])
def test_principal_roots_give_the_covariance_back_and_whiten_it(count):
    factors = np.random.default_rng(0).normal(size=(count, 2, 2)) * [1, 1e-3]
    covariances = factors @ factors.swapaxes(1, 2)
    covariances[:2] = np.eye(2), np.diag([1e-4, 9.0])
    roots, whiteners = principal_roots(covariances)
    np.testing.assert_allclose(roots @ roots.swapaxes(1, 2), covariances, atol=1e-12)
    np.testing.assert_allclose(whiteners @ roots, [np.eye(2)] * count, atol=1e-9)
