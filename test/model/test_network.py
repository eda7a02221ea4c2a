"""Private: sensor types and noise, against formulas written out in the reference."""

import numpy as np
import pytest
import reference
from scenarios import mixed, plain
from scipy.linalg import block_diag, expm

from sensorsel_ros import parse_scenario
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.model.events import NoiseReport, PoseReport


def dense(network, state):
    """Return the full noise covariance, blockdiag(sensors' noise) + G G', over the used values."""
    observed = network.observe(state, np.arange(len(network.catalogue)))
    used = network.catalogue.used
    shared = observed.shared[used]
    return block_diag(*observed.noise)[used.ravel()][:, used.ravel()] + shared @ shared.T


@pytest.mark.parametrize("dims", [2, 3])
def test_values_and_jacobians_of_every_type(dims):
    document = mixed(dims)
    random = np.random.default_rng(dims)
    document["sensors"][3].update(yaw=0.4, pitch=-0.3, roll=2.9)
    network = parse_scenario(document).network
    for _ in range(20):
        state = random.normal(0, 20, 2 * dims)
        observed = network.observe(state, np.arange(8))
        for i, sensor in enumerate(document["sensors"]):
            sensor = {"position": [0, 0], **sensor}
            expected = reference.measure(sensor, state) + sensor.get("bias", 0)
            np.testing.assert_allclose(observed.values[i, : len(expected)], expected, atol=1e-9)
            slopes = reference.jacobian(sensor, state)
            np.testing.assert_allclose(observed.jacobians[i, : len(expected)], slopes, atol=1e-6)
        assert network.sees(network.motion.point(state), np.arange(8)).tolist() == [1] * 7 + [0]


def test_a_target_on_top_of_a_sensor_stays_finite():
    network = parse_scenario(mixed()).network
    for x, y, _ in network.positions[2:6]:
        observed = network.observe(np.array([x, 0, y, 0]), np.arange(8))
        assert np.isfinite(observed.values).all()
        assert np.isfinite(observed.jacobians).all()


def test_height_is_the_targets_z_in_a_plane():
    document = plain()
    document["motion"]["height"] = 1
    document["sensors"][0] = {"id": "r", "type": "range", "position": [3, 0, 5], "noise": 1}
    assert parse_scenario(document).network.observe(np.zeros(4), np.array([0])).values[0, 0] == 5


@pytest.mark.parametrize("seed", range(25))
def test_the_factored_noise_is_the_dense_noise(seed):
    document = reference.random_document(seed, 6)
    state = np.array([3.0, 1, -4, 0])
    expected = reference.stacked(document, state)[1]
    np.testing.assert_allclose(dense(parse_scenario(document).network, state), expected, atol=1e-8)


@pytest.mark.parametrize("sensor_noise", [None, 0.3])
def test_joint_noise_may_be_all_of_the_noise_or_only_its_off_diagonal(sensor_noise):
    document = plain(2)
    total = np.kron([[1, 0.75], [0.75, 1]], np.eye(2))
    for sensor in document["sensors"]:
        sensor["noise"] = sensor_noise
    document["joint_noise"] = (total - (sensor_noise or 0) * np.eye(4)).tolist()
    np.testing.assert_allclose(
        dense(parse_scenario(document).network, np.zeros(4)), total, atol=1e-12
    )


def test_reports_change_a_copy_as_a_new_file_would():
    document = mixed()
    first = network = parse_scenario(document).network
    before = dense(first, np.ones(4))
    for report in (
        NoiseReport(0, np.array([2.0, 1, 1, 3])),
        PoseReport(1, False, np.array([1.0, 2, 0]), None, "map"),
        PoseReport(0, True, np.array([0.0, 3, 0])),
    ):
        network = network.updated(report)
    document["sensors"][0]["noise"] = [[2, 1], [1, 3]]
    document["sensors"][1]["position"] = [1, 2]
    document["interference"][0]["position"] = [0, 3]
    np.testing.assert_allclose(
        dense(network, np.ones(4)), dense(parse_scenario(document).network, np.ones(4))
    )
    np.testing.assert_array_equal(dense(first, np.ones(4)), before)


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        *(
            (NoiseReport(0, np.array(v, dtype=float)), "bad_covariance")
            for v in (
                [0, 0, 0, 0],
                [1, 0.5, 0, 1],
                [1, 2, 2, 1],
                [1],
                [],
                [np.nan, 0, 0, 1],
                [np.inf, 0, 0, 1],
                [1e308, 0, 0, 1],
            )
        ),
        (NoiseReport(None, -np.eye(8).ravel()), "bad_covariance"),
        (PoseReport(0, False, np.array([np.nan, 0, 0])), "bad_value"),
        (PoseReport(0, False, np.zeros(3), None, "odom"), "unknown_frame"),
    ],
)
def test_a_bad_report_is_refused(report, cause):
    with pytest.raises(RejectedError) as caught:
        parse_scenario(plain()).network.updated(report)
    assert caught.value.cause == cause


def test_a_linear_model_over_many_steps_is_the_constant_velocity_one():
    document = plain()
    transition, noise = reference.motion(document)
    continuous = parse_scenario(document).motion
    document["motion"] = {
        "model": "linear",
        "dt": 0.1,
        "F": transition.tolist(),
        "Q": noise.tolist(),
    }
    linear = parse_scenario(document).motion
    assert linear.position == (0, 2)
    np.testing.assert_allclose(linear.over(13 * linear.period), continuous.over(13 * linear.period))


@pytest.mark.parametrize("memory", [0.3, 5, 1e4])
def test_damped_velocity_equals_van_loans_discretisation(memory):
    document = plain(dt=0.5)
    document["motion"].update(model="damped_velocity", time_constant=memory)
    motion = parse_scenario(document).motion
    rates = np.kron(np.eye(2), [[0, 1], [0, -1 / memory]])
    block = expm(0.5 * np.block([[-rates, np.diag([0, 0.5, 0, 0.5])], [0 * rates, rates.T]]))
    np.testing.assert_allclose(motion.transition, block[4:, 4:].T, atol=1e-12)
    np.testing.assert_allclose(motion.process_noise, block[4:, 4:].T @ block[:4, 4:], atol=1e-10)


def test_many_targets_are_asked_about_at_once():
    network = parse_scenario(mixed(3)).network
    states = np.random.default_rng(0).normal(0, 20, (2, 3, 1, 6))
    sensors = np.arange(8)
    together = network.observe(states, sensors)
    for index in np.ndindex(2, 3):
        alone = network.observe(states[index][0], sensors)
        for name in ("values", "jacobians", "noise"):
            np.testing.assert_allclose(getattr(together, name)[index], getattr(alone, name))


def test_a_state_of_whole_numbers_keeps_the_targets_height():
    motion = parse_scenario(plain() | {"motion": {"dt": 1, "height": 1.4}}).motion
    assert motion.point(np.array([3, 9, 4, 9])).tolist() == [3, 4, 1.4]
