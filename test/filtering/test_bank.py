"""The bank's rows against the textbook formulas, and against tracks that go one by one."""

import numpy as np
import pytest
from gaussian import with_components
from scipy.linalg import block_diag

from sensorsel_ros import parse_scenario
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.drift import NO_SENSOR
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.filtering.track import Track

SECOND = 1_000_000_000
DRIFT_VARIANCES = [0.5, 2.0, 3.0]
DRIFT_TIMES = [2.0, 5.0, 9.0]


def site(**motion):
    sensors = [
        {
            "id": f"s{n}",
            "type": "position",
            "noise": 1,
            "drift": {"variance": variance, "time_constant": time},
        }
        for n, (variance, time) in enumerate(zip(DRIFT_VARIANCES, DRIFT_TIMES, strict=True))
    ]
    document = {"motion": {"dt": 1, "q": 0.3, **motion}, "area": [[0, 9], [0, 9]]}
    return parse_scenario({**document, "sensors": sensors}).network


def drawn(random, drifting=(), stamp=0):
    size = 4 + 2 * len(drifting)
    root = random.normal(size=(size, size))
    return Track(stamp, random.normal(size=size), root @ root.T, drifting, (0,) * len(drifting))


def half_at_rest(network, random):
    moving = drawn(random)
    kept = np.array([1.0, 0, 1, 0])
    means = np.array([moving.mean, kept * moving.mean])
    covariances = np.array([moving.covariance, np.outer(kept, kept) * moving.covariance])
    return with_components(
        network, moving, Mixture(np.array([0.3, 0.7]), means, covariances)
    ).track(0)


def test_a_row_moves_by_constant_velocity_and_its_drift_decays():
    random = np.random.default_rng(0)
    track = drawn(random, drifting=(1,))
    bank = Bank.of(site(), [drawn(random, drifting=(0, 2)), track]).predicted(2 * SECOND)

    decay = np.exp(-2 / DRIFT_TIMES[1])
    axis_transition = np.array([[1, 2], [0, 1]])
    axis_noise = 0.3 * np.array([[8 / 3, 2], [2, 2]])
    transition = block_diag(axis_transition, axis_transition, decay, decay)
    noise = block_diag(axis_noise, axis_noise, *[(1 - decay**2) * DRIFT_VARIANCES[1]] * 2)
    covariance = transition @ track.covariance @ transition.T + noise
    assert bank.means[1] == pytest.approx([*transition @ track.mean, 0, 0])
    assert bank.covariances[1] == pytest.approx(block_diag(covariance, 1, 1))


def test_rows_of_other_motions_ages_and_shapes_move_as_each_would_alone():
    random = np.random.default_rng(1)
    networks = [site(), site(q=2.0, rest=60), site(model="damped_velocity", time_constant=3)]
    tracks = [drawn(random, (0, 1), SECOND), half_at_rest(networks[1], random), drawn(random)]
    motions = [network.motion for network in networks]
    bank = Bank.of(networks[0], tracks, motions).predicted(3 * SECOND)

    for row, (network, track) in enumerate(zip(networks, tracks, strict=True)):
        alone = Bank.of(network, [track]).predicted(3 * SECOND).track(0)
        size = len(alone.mean)
        assert bank.means[row, :size] == pytest.approx(alone.mean)
        assert bank.covariances[row, :size, :size] == pytest.approx(alone.covariance)
        components = bank.track(row).components.leading(4)
        assert components.covariances == pytest.approx(alone.components.covariances[:, :4, :4])


def test_drift_states_are_kept_dropped_or_start_at_their_prior():
    random = np.random.default_rng(2)
    tracks = [drawn(random, drifting=(0, 2)), drawn(random, drifting=(1,))]
    bank = Bank.of(site(), tracks).with_drift_of(np.array([[1, 2], [NO_SENSOR, NO_SENSOR]]))

    kept = [0, 1, 2, 3, 6, 7]
    assert bank.means[0, kept] == pytest.approx(tracks[0].mean[kept])
    assert bank.covariances[0][np.ix_(kept, kept)] == pytest.approx(
        tracks[0].covariance[np.ix_(kept, kept)]
    )
    assert bank.covariances[0, 4:6] == pytest.approx(DRIFT_VARIANCES[1] * np.eye(8)[4:6])
    assert bank.covariances[1] == pytest.approx(block_diag(tracks[1].covariance[:4, :4], np.eye(4)))


def test_information_adds_to_the_inverse_covariance():
    random = np.random.default_rng(3)
    track = drawn(random, drifting=(0,))
    information = drawn(random).covariance
    bank = Bank.of(site(), [track]).informed(information[None])

    precision = np.linalg.inv(track.covariance) + block_diag(information, 0, 0)
    assert bank.covariances[0] == pytest.approx(np.linalg.inv(precision))
    assert bank.components.covariances[0] == pytest.approx(bank.covariances[0])


def test_some_rows_keep_their_own_components():
    random = np.random.default_rng(4)
    network = site(rest=60)
    tracks = [half_at_rest(network, random), drawn(random), half_at_rest(network, random)]
    bank = Bank.of(network, tracks).only(np.array([1, 2]))

    assert bank.track(0).mixture is None
    assert bank.track(1).mixture.means == pytest.approx(tracks[2].mixture.means)


def test_a_component_at_rest_gets_next_to_no_process_noise():
    network = site(rest=60)
    track = half_at_rest(network, np.random.default_rng(5))
    moved = Bank.of(network, [track]).predicted(SECOND).track(0)

    transition = block_diag(*[[[1, 1], [0, 1]]] * 2)
    added = moved.mixture.covariances - transition @ track.mixture.covariances @ transition.T
    assert np.diag(added[0]) == pytest.approx([0.1, 0.3] * 2)
    assert np.diag(added[1]) == pytest.approx([0.005, 0] * 2)
    assert moved.covariance == pytest.approx(moved.mixture.moments()[1])


def test_assigned_rows_take_their_place_whatever_drift_they_hold():
    random = np.random.default_rng(6)
    tracks = [drawn(random), drawn(random, (1,)), drawn(random)]
    new = drawn(random, (0, 2), SECOND)
    bank = Bank.of(site(), tracks).assign((np.array([2]), Bank.of(site(), [new])))

    for row, wanted in enumerate([*tracks[:2], new]):
        actual = bank.track(row)
        assert (actual.stamp, actual.drifting) == (wanted.stamp, wanted.drifting)
        assert actual.last_used == wanted.last_used
        assert actual.covariance == pytest.approx(wanted.covariance)


def test_a_bank_may_be_empty():
    assert Bank.of(site(), []).predicted(SECOND).points.shape == (0, 3)
