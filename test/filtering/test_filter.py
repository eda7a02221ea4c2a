"""The filter against the paper's equations and against FilterPy."""

import numpy as np
import pytest
import reference
from gaussian import fuse
from scenarios import jammed, plain
from scipy.linalg import block_diag
from scipy.stats import chi2

from sensorsel_ros import Belief, parse_scenario, predict, update
from sensorsel_ros.filtering.bank import Bank, predicted
from sensorsel_ros.filtering.drift import MAX_IDLE_DRIFTS
from sensorsel_ros.filtering.gaussian_update import gate_limits
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import Reading
from sensorsel_ros.scenario.motion import MAX_STATE

SECOND = 10**9


def random_covariance(random, size):
    root = random.normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


def paper_update(mean, covariance, matrix, noise, measured, on):
    """Theorem 2.1, with the rows of sleeping sensors masked and a pseudo-inverse."""
    masked, inverse = on[:, None] * matrix, np.linalg.pinv(np.outer(on, on) * noise)
    posterior = np.linalg.inv(np.linalg.inv(covariance) + masked.T @ inverse @ masked)
    return posterior @ (
        np.linalg.solve(covariance, mean) + masked.T @ inverse @ (on * measured)
    ), posterior


@pytest.mark.parametrize("seed", range(20))
def test_active_rows_alone_give_the_papers_masked_filter(seed):
    random = np.random.default_rng(seed)
    mean, covariance, noise = (
        random.normal(size=4),
        random_covariance(random, 4),
        random_covariance(random, 9),
    )
    matrix, measured, on = (
        random.normal(size=(9, 4)),
        random.normal(size=9),
        random.random(9) < seed / 19,
    )
    result = update(Belief(mean, covariance), matrix[on], noise[on][:, on], measured[on])
    expected = paper_update(mean, covariance, matrix, noise, measured, on.astype(float))
    np.testing.assert_allclose(result.mean, expected[0], atol=1e-9)
    np.testing.assert_allclose(result.covariance, expected[1], atol=1e-9)


def test_a_run_equals_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    random, filterpy_filter = np.random.default_rng(1), kalman.KalmanFilter(4, 6)
    filterpy_filter.F, filterpy_filter.Q = reference.motion(plain())
    filterpy_filter.x, belief = np.zeros(4), Belief(np.zeros(4), np.eye(4))
    for _ in range(50):
        matrix, noise, measured = (
            random.normal(size=(6, 4)),
            random_covariance(random, 6),
            random.normal(size=6),
        )
        filterpy_filter.predict()
        filterpy_filter.update(measured, noise, matrix)
        belief = update(
            predict(belief, filterpy_filter.F, filterpy_filter.Q), matrix, noise, measured
        )
    np.testing.assert_allclose(belief.mean, filterpy_filter.x, atol=1e-10)
    np.testing.assert_allclose(belief.covariance, filterpy_filter.P, atol=1e-12)


def test_a_vague_prior_and_a_sharp_sensor_keep_the_covariance_right():
    result = update(
        Belief(np.zeros(2), 1e14 * np.eye(2)), np.eye(2), 1e-8 * np.eye(2), np.array([3.0, 4])
    )
    np.testing.assert_allclose(result.covariance, 1e-8 * np.eye(2), rtol=1e-9, atol=1e-20)
    np.testing.assert_allclose(result.mean, [3, 4])


@pytest.mark.parametrize("seed", range(15))
def test_fusing_mixed_sensors_equals_the_paper_at_the_prediction(seed):
    document, random = reference.random_document(seed, 6, drift=False), np.random.default_rng(seed)
    mean, covariance = np.array([2.0, 1, -3, 0]), 1e-3 * random_covariance(random, 4)
    matrix, noise, owner = reference.stacked(document, mean)
    errors = 0.3 * np.linalg.cholesky(noise) @ random.normal(size=len(owner))
    chosen = sorted(random.choice(6, 4, replace=False).tolist())
    readings = [
        Reading(i, 0, tuple(reference.measure(document["sensors"][i], mean) + errors[owner == i]))
        for i in chosen
    ]
    track = fuse(parse_scenario(document).network, Track(0, mean, covariance), readings, None).track
    expected = paper_update(
        mean, covariance, matrix, noise, matrix @ mean + errors, np.isin(owner, chosen) * 1.0
    )
    np.testing.assert_allclose(track.mean, expected[0], atol=1e-7)
    np.testing.assert_allclose(track.covariance, expected[1], atol=1e-9)


def test_unsynchronised_readings_equal_a_filter_that_steps_to_each():
    document = plain(3, dt=1.0)
    scenario, times, values = (
        parse_scenario(document),
        (0.2, 0.7, 0.9),
        [(0.5, 0.1), (0.4, -0.3), (1.2, 0.2)],
    )
    mean, covariance, now = scenario.prior_mean, scenario.prior_covariance, 0.0
    matrix = np.eye(4)[[0, 2]]
    for sensor, time in enumerate([*times, 1.0]):
        transition, noise = reference.motion({"motion": {"dt": time - now, "q": 0.5}})
        mean, covariance, now = (
            transition @ mean,
            transition @ covariance @ transition.T + noise,
            time,
        )
        if sensor < 3:
            sensor_noise = 0.1 * (sensor + 1) * np.eye(2)
            mean, covariance = paper_update(
                mean, covariance, matrix, sensor_noise, np.array(values[sensor]), np.ones(2)
            )
    track = Track(0, scenario.prior_mean, scenario.prior_covariance)
    track = predicted(scenario.network, track, SECOND)
    readings = [Reading(i, round(times[i] * SECOND), values[i]) for i in range(3)]
    track = fuse(scenario.network, track, readings, None).track
    np.testing.assert_allclose(track.mean, mean, atol=1e-9)
    np.testing.assert_allclose(track.covariance, covariance, atol=1e-9)


def test_drift_states_on_demand_equal_a_filter_that_carries_them_all():
    document, random = plain(3), np.random.default_rng(2)
    for sensor in document["sensors"]:
        sensor["drift"] = {"variance": 0.7, "time_constant": 2}
    scenario, decay = parse_scenario(document), np.exp(-0.05)
    transition, noise = reference.motion(document)
    transition, noise = (
        block_diag(transition, decay * np.eye(6)),
        block_diag(noise, 0.7 * (1 - decay**2) * np.eye(6)),
    )
    mean, covariance = (
        np.r_[scenario.prior_mean, np.zeros(6)],
        block_diag(np.eye(4), 0.7 * np.eye(6)),
    )
    matrix, sensor_noise = (
        np.hstack([np.tile(np.eye(4)[[0, 2]], (3, 1)), np.eye(6)]),
        np.diag(np.repeat([0.1, 0.2, 0.3], 2)),
    )
    track = Track(0, scenario.prior_mean, scenario.prior_covariance)
    for step, sensor in enumerate([2, 2, 0, 2, 1, 0, 0, 1], 1):
        values, stamp = random.normal(size=2), step * SECOND // 10
        track = predicted(scenario.network, track, stamp)
        track = fuse(scenario.network, track, [Reading(sensor, stamp, tuple(values))], None).track
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        mean, covariance = paper_update(
            mean,
            covariance,
            matrix,
            sensor_noise,
            np.tile(values, 3),
            np.repeat(np.eye(3)[sensor], 2),
        )
    np.testing.assert_allclose(track.mean, mean, atol=1e-9)
    np.testing.assert_allclose(track.covariance, covariance, atol=1e-9)


def test_a_big_field_keeps_few_drift_states():
    document = plain(300)
    for sensor in document["sensors"]:
        sensor["drift"] = {"variance": 1, "time_constant": 100}
    bank = Bank.of(parse_scenario(document).network, [Track(0, np.zeros(4), np.eye(4))])
    for sensor in range(100):
        bank = bank.predicted(sensor * SECOND).using([[sensor]])
    assert bank.track(0).drifting == tuple(range(99 - MAX_IDLE_DRIFTS, 100))
    assert bank.predicted(600 * SECOND).using([[]]).track(0).drifting == ()


def test_the_gate_finds_an_outlier_that_hides_in_the_jammers_variance():
    scenario = parse_scenario(jammed())
    network, sensors = scenario.network, [8, 9, 13, 14, 18, 19]
    beta = network.split[1][sensors, 0, 0]
    truth = np.array([600.0, 200]) + beta[:, None] * [0.5, -1]
    truth[0, 0] += 35  # Less than the jammer's own sigma at that sensor.
    assert beta[0] > 35
    readings = [Reading(s, 0, tuple(values)) for s, values in zip(sensors, truth, strict=True)]
    fused = fuse(
        network, Track(0, scenario.prior_mean, scenario.prior_covariance), readings, 0.9999
    )
    assert fused.gated == (8,)
    np.testing.assert_allclose(fused.track.mean[[0, 2]], [600, 200], atol=0.1)


@pytest.mark.parametrize("size", [1, 3, MAX_STATE])
def test_the_gate_is_a_chi_square_quantile_up_to_the_largest_state(size):
    assert gate_limits(0.95)[size] == pytest.approx(chi2.ppf(0.95, size))


def test_a_bearing_across_pi_is_a_small_innovation():
    document = plain()
    document["sensors"][0] = {"id": "b", "type": "bearing", "position": [0, 0], "noise": 1e-6}
    track = Track(0, np.array([-100.0, 0, 0.1, 0]), np.eye(4))
    fused = fuse(parse_scenario(document).network, track, [Reading(0, 0, (-np.pi + 0.001,))], 0.999)
    assert fused.track.mean[2] == pytest.approx(-0.1, abs=0.005)


def test_a_certain_state_is_left_as_it_is_and_nothing_is_printed(capfd):
    result = update(Belief(np.ones(2), np.zeros((2, 2))), np.eye(2), np.eye(2), np.zeros(2))
    assert (result.mean.tolist(), result.covariance.any()) == ([1, 1], False)
    assert capfd.readouterr() == ("", "")
