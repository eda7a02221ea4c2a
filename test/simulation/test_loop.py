"""The simulator, and the consistency of the closed loop."""

import numpy as np
import pytest
import reference
from scenarios import jammed, mixed, plain, ring, with_faults
from scipy.stats import chi2

from sensorsel_ros import parse_scenario, simulate
from sensorsel_ros.simulation.field import SimulatedField
from sensorsel_ros.simulation.loop import Loop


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


def last_nees(truth, assumed, runs, steps):
    """One value per run, so that the values are independent."""
    values = []
    for seed in range(runs):
        loop = Loop(parse_scenario(assumed))
        loop.run(SimulatedField(parse_scenario(truth), seed, steps))
        values.append(loop.history.errors()[1][-1])
    return np.mean(values)


def interval(runs, dims=2):
    return chi2.ppf([0.025, 0.975], dims * runs) / runs


def test_beside_a_jammer_nees_is_honest_and_ignoring_the_correlation_is_not():
    document, ignorant = jammed(), jammed()
    for sensor in ignorant["sensors"]:  # The same variances, with no covariance between sensors.
        distance = np.linalg.norm(np.subtract(sensor["position"], [550, 200]))
        sensor["noise"] += (1.5e6 / (1 + distance**2)) ** 2
    del ignorant["interference"]
    low, high = interval(100)
    assert low < last_nees(document, document, 100, 15) < high
    assert last_nees(document, ignorant, 100, 15) > high


@pytest.mark.parametrize("dims", [2, 3])
def test_every_sensor_type_together_is_honest(dims):
    low, high = interval(200, dims)
    assert low < last_nees(mixed(dims), mixed(dims), 200, 6) < high


def test_modelling_drift_is_honest_and_tracks_better_than_taking_it_for_white():
    drifting, white = ring(drift={"variance": 0.09, "time_constant": 5}), ring(noise=0.1)
    results = []
    for assumed in (drifting, white):
        runs = [
            Loop(parse_scenario(assumed)).run(SimulatedField(parse_scenario(drifting), s, 80))
            for s in range(8)
        ]
        results.append(np.mean([[run.rmse, run.nees] for run in runs], axis=0))
    assert 1.2 < results[0][1] < 3 < 6 < results[1][1]
    assert results[0][0] < results[1][0]


def test_a_seed_repeats_and_planning_beats_chance():
    scenario = parse_scenario(jammed(dt=0.2))
    first = simulate(scenario, 150, seed=3)
    assert first == simulate(scenario, 150, seed=3) != simulate(scenario, 150, seed=4)
    assert first.rmse < simulate(scenario.with_selection(method="random"), 150, seed=3).rmse


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        *((kind, "bad_value") for kind in ("nan", "infinity", "huge")),
        *(
            (f"{kind}_covariance", "bad_covariance")
            for kind in ("zero", "asymmetric", "indefinite", "wrong_size")
        ),
        *(
            (kind, kind)
            for kind in (
                "outlier",
                "duplicate",
                "zero_stamp",
                "future_stamp",
                "unknown_id",
                "unknown_frame",
            )
        ),
    ],
)
def test_each_injected_fault_is_counted_under_its_cause(kind, cause):
    summary = simulate(
        parse_scenario(with_faults(plain(), {"kind": kind, "sensors": "p0", "from": 5, "to": 6})),
        30,
    )
    assert summary.drops == {cause: 2}
    assert summary.rmse < 0.5


def test_a_clock_that_jumps_back_restarts_the_track():
    summary = simulate(parse_scenario(with_faults(plain(), {"kind": "clock_jump", "from": 40})), 80)
    assert (summary.steps, summary.drops) == (80, {})
    assert summary.rmse < 0.5
