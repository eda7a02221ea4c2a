"""Private: a robot's linearised motion, against samples of the exact one."""

import numpy as np
import pytest

from sensorsel_ros import parse_scenario
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.odometry import Drive

SITE = {
    "motion": {"dt": 1},
    "area": [[0, 9], [0, 9]],
    "odometry": {},
    "sensors": [{"id": "p", "type": "position", "noise": 1}],
}


@pytest.mark.parametrize("heading", [[0.0, 0.0], [0.6, -0.9]], ids=["unknown", "known"])
def test_a_prediction_has_the_moments_of_sampled_drives(heading):
    mean = np.array([1.0, 0, 2, 0, *heading, 0.02, -0.03])
    variances = np.array([0.1, 1, 0.2, 1, *[0.004 if any(heading) else 0.5] * 2, 4e-4, 1e-3])
    drive = Drive(2.0, 0.5, 0.6, 1.0, position_variance=0.01, heading_variance=0.002, is_driven=1)
    bank = Bank.of(parse_scenario(SITE).network, [Track(0, mean, np.diag(variances))])
    found = bank.predicted(10**9, np.array([drive])).track(0)

    random = np.random.default_rng(0)
    x, _, y, _, c, s, bias, gain = random.normal(mean, variances**0.5, (400_000, 8)).T
    error = -bias * drive.moving - gain * drive.turn + random.normal(0, 0.002**0.5, len(x))
    place = x + 1j * y + (c + 1j * s) * (2 + 0.5j) * np.exp(0.5j * error)
    place += random.normal(0, 0.1, (len(x), 2)) @ [1, 1j]
    vector = (c + 1j * s) * np.exp(1j * (drive.turn + error))
    samples = np.array([place.real, place.imag, vector.real, vector.imag, bias, gain])

    states = [0, 2, 4, 5, 6, 7]
    scales = np.outer(samples.std(axis=1), samples.std(axis=1))
    assert found.mean[states] == pytest.approx(samples.mean(axis=1), abs=0.01)
    covariance = found.covariance[np.ix_(states, states)]
    assert covariance / scales == pytest.approx(np.corrcoef(samples), abs=0.02)


@pytest.mark.parametrize("dt", [0.1, 2.0])
def test_the_velocity_is_as_uncertain_as_the_displacement_over_the_interval(dt):
    """With the heading known and no acceleration, the wheels' slip is all that is left."""
    network = parse_scenario({**SITE, "motion": {"dt": dt, "q": 1e-12}}).network
    start = Track(0, np.array([1.0, 0, 2, 0, 1, 0, 0, 0]), np.zeros((8, 8)))
    drive = Drive(0.3, 0.0, 0.0, dt, position_variance=0.02**2, is_driven=1)
    track = Bank.of(network, [start]).predicted(network.motion.period, np.array([drive])).track(0)
    assert track.mean[1] == pytest.approx(0.3 / dt)
    assert np.sqrt(track.covariance[1, 1]) == pytest.approx(0.02 / dt, rel=1e-3)
