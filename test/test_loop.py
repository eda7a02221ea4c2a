"""The consistency of the closed loop."""

import numpy as np
import pytest
from scenarios import jammed, mixed, ring
from scipy.stats import chi2
from simulator import run_simulated

from sensorsel_ros import parse_scenario, simulate


def last_nees(truth, assumed, runs, steps):
    """One value per run, so that the values are independent."""
    loops = (run_simulated(truth, steps, seed, assumed) for seed in range(runs))
    return np.mean([loop.history.nees[-1] for loop in loops])


def interval(runs, dims=2):
    return chi2.ppf([0.025, 0.975], dims * runs) / runs


@pytest.mark.long
def test_beside_a_jammer_nees_is_honest_and_ignoring_the_correlation_is_not():
    document, ignorant = jammed(), jammed()
    for sensor in ignorant["sensors"]:  # The same variances, with no covariance between sensors.
        distance = np.linalg.norm(np.subtract(sensor["position"], [550, 200]))
        sensor["noise"] += (1.5e6 / (1 + distance**2)) ** 2
    del ignorant["interference"]
    low, high = interval(100)
    assert low < last_nees(document, document, 300, 15) < high  # 3.4 standard errors either way
    assert last_nees(document, ignorant, 100, 15) > high


@pytest.mark.long
@pytest.mark.parametrize("dims", [2, 3])
def test_every_sensor_type_together_is_honest(dims):
    """An honest filter misses the 95% interval of 200 runs once in 20; with 600, once in 1,400."""
    low, high = interval(200, dims)
    assert low < last_nees(mixed(dims), mixed(dims), 600, 6) < high


@pytest.mark.long
def test_modelling_drift_is_honest_and_tracks_better_than_taking_it_for_white():
    drifting = ring(drift={"variance": 0.09, "time_constant": 5})
    white = {**ring(noise=0.1), "fusion": {"learn": False}}

    def error_and_nees(assumed):
        runs = [run_simulated(drifting, 80, seed, assumed).history for seed in range(8)]
        return np.mean([[run.rmse, run.nees.mean()] for run in runs], axis=0)

    error, nees = error_and_nees(drifting)
    white_error, white_nees = error_and_nees(white)
    assert 1.2 < nees < 3 < 6 < white_nees
    assert error < white_error

    # The learner notices that the noise is not as given, and widens the stated error.
    learnt_error, learnt_nees = error_and_nees(ring(noise=0.1))
    assert nees < learnt_nees < white_nees
    assert error < learnt_error


def test_a_seed_repeats_and_planning_beats_chance():
    scenario = parse_scenario(jammed(dt=0.2))
    first = simulate(scenario, 150, seed=3)
    assert first == simulate(scenario, 150, seed=3) != simulate(scenario, 150, seed=4)
    assert first.rmse < simulate(scenario.with_selection(method="random"), 150, seed=3).rmse


@pytest.mark.long
@pytest.mark.parametrize(
    "errors",
    [
        {},
        {"tails": {"share": 0.1, "factor": 5}, "scale": 1.05, "detection": 0.7},
        {"noise_per_square_metre": 1e-3},
        {
            "blocked": {"excess": 0.2, "share": 0.6, "slow": 0.7},
            "drift": {"variance": 0.01, "time_constant": 3},
        },
    ],
    ids=["plain", "tails", "growing", "blocked"],
)
def test_real_errors_in_an_area_are_tracked_honestly_and_blame_nobody(errors):
    document = {**ring(6, radius=10, **errors), "area": [[-6, 6], [-6, 6]]}
    document["motion"] = {"model": "damped_velocity", "dt": 0.5, "q": 0.2, "time_constant": 10}
    del document["prior"]
    summary = simulate(parse_scenario(document), 400)
    assert 1.5 < summary.nees < 2.6
    assert 0.8 < summary.nis < 1.2
    assert summary.faults == {}
