"""Private: association and the metrics of unlabelled targets, against brute force and by hand."""

from itertools import permutations

import numpy as np
import pytest

from sensorsel_ros.metrics.gospa import count_identity_switches, paired
from sensorsel_ros.metrics.points import PointLog
from sensorsel_ros.tracking.unlabelled.association import associate


def exact_chances(weights):
    tracks, readings = weights.shape
    sums, total = np.zeros(weights.shape), 0.0
    for choice in set(permutations([*range(readings), *[None] * tracks], tracks)):
        pairs = [(t, j) for t, j in enumerate(choice) if j is not None]
        weight = np.prod([weights[pair] for pair in pairs])
        total += weight
        for pair in pairs:
            sums[pair] += weight
    return sums / total


@pytest.mark.parametrize("seed", range(5))
def test_association_is_exact_without_loops_and_near_with_them(seed):
    weights = np.random.default_rng(seed).exponential(2, (3, 4))
    assert associate(weights)[0] == pytest.approx(exact_chances(weights), abs=0.05)
    chain = weights * (np.eye(3, 4) + np.eye(3, 4, 1))
    chances, unclaimed = associate(chain)
    assert chances == pytest.approx(exact_chances(chain), abs=1e-4)
    assert unclaimed == pytest.approx(1 - chances.sum(axis=0), abs=1e-4)


def test_gospa_by_hand():
    tracks, truths = np.array([[0.0, 0.3], [5, 5], [9, 9]]), np.array([[5.4, 5], [0, 0]])
    assert paired(tracks, truths, 1.0)[0] == pytest.approx(np.sqrt(0.09 + 0.16 + 0.5))
    assert paired(tracks, truths, 0.35)[0] == pytest.approx(np.sqrt(0.09 + 3 * 0.35**2 / 2))
    assert paired(tracks[:0], truths, 2.0)[0] == pytest.approx(2.0)


def test_swaps_by_hand():
    truth, tracks = PointLog(1), PointLog(1)
    for own in (
        {"1": [0], "2": [0.6]},
        {"1": [0.4], "2": [0.2]},  # Each is nearer to the other's, and neither has left its own.
        {"2": [0.6]},  # A miss is no swap.
        {"3": [-0.6], "2": [0.6]},
        {"3": [1.5], "2": [-0.9]},
    ):
        truth.add({"a": [0], "b": [0.6]})
        tracks.add(own)
    assert count_identity_switches(tracks.points(), truth.points(), 1.0) == 3
