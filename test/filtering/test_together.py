"""Targets that are fused together get what each would get alone, which other tests check."""

import numpy as np
import pytest

from sensorsel_ros import parse_scenario
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.filtering.update import fuse
from sensorsel_ros.model.events import Reading

DRIFT = {"drift": {"variance": 0.05, "time_constant": 3}}
BLOCKED = {"blocked": {"excess": 0.05, "slow": 0.5}, "tails": {"share": 0.05, "factor": 4}}
RANGE, RADIO = {"type": "range"}, {"type": "rssi", "reference": -40, "exponent": 2, "noise": 9}
KINDS = {
    "ranges": [RANGE],
    "shapes": [RANGE, {**RANGE, **BLOCKED, **DRIFT}, {**RADIO, "floor": -65}],
    "widths": [
        RANGE,
        {"type": "bearing", "noise": 1e-3},
        {"type": "range_bearing", "noise": [0.04, 1e-3]},
        {"type": "position", "noise": [[1, 0.4], [0.4, 1]], "noise_along": 0.3, "bias_along": 0.1},
    ],
    "arrivals": [{"type": "arrival", "speed": 1500}] * 3 + [RANGE],
}


def readings_of(network, state, stamp, random):
    """From some of the sensors: a few of them early, outliers, or with a stated covariance."""
    sensors = np.sort(random.choice(12, random.integers(6), replace=False))
    for sensor, values in zip(sensors, network.observe(state, sensors).values, strict=True):
        size, (early, outlier, stated) = network.catalogue.sizes[sensor], random.random(3) < 0.12
        values = values[:size] + 0.03 * random.normal(size=size) + 30 * outlier
        covariance = 0.1 * np.eye(size) if stated else None
        yield Reading(int(sensor), stamp - int(2e8 * early), tuple(values), covariance)


@pytest.mark.parametrize("kinds", KINDS)
def test_each_of_many_beliefs_is_fused_as_if_it_were_alone(kinds):
    random, keys = np.random.default_rng(0), KINDS[kinds]
    sensors = [
        {"id": f"s{n}", "position": position, "noise": 0.04, **keys[n % len(keys)]}
        for n, position in enumerate(random.uniform(0, 30, (12, 2)).tolist())
    ]
    network = parse_scenario(
        {
            "motion": {"dt": 0.5, "q": 0.1},
            "prior": {"mean": [0] * 4, "covariance": 1},
            "sensors": sensors,
            "interference": [{"position": [0, 0], "power": 1, "sensors": ["s0", "s4", "s8"]}],
        }
    ).network
    states = random.uniform(0, 30, (24, 4)) * [1, 0, 1, 0]
    tracks = [Track(0, state, 10 ** random.uniform(-3, 1) * np.eye(4)) for state in states]
    bank = Bank.of(network, tracks)
    alone = [Bank.of(network, [track]) for track in tracks]
    shapes, gated = set(), 0
    for stamp in range(500_000_000, 2_000_000_000, 500_000_000):
        readings = [list(readings_of(network, state, stamp, random)) for state in states]
        bank, gatings = fuse(bank.predicted(stamp), [network] * 24, readings, 0.9999)
        for row, gating in enumerate(gatings):
            predicted = alone[row].predicted(stamp)
            alone[row], (expected,) = fuse(predicted, [network], [readings[row]], 0.9999)
            assert gating == expected._replace(nis=pytest.approx(expected.nis, 1e-5, 1e-9))
            track, wanted = bank.track(row), alone[row].track(0)
            assert track.mean == pytest.approx(wanted.mean, abs=1e-6)
            assert track.covariance == pytest.approx(wanted.covariance, abs=1e-6)
            shapes.add(track.mixture is None)
            gated += len(gating.gated)
    assert shapes == {True, False} and gated
