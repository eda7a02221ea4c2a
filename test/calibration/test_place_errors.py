"""Errors that belong to one place are not corrected all over the site."""

import numpy as np
import pytest
from sites import DT, measured, site, tour

from sensorsel_ros import Recording, analyze, calibrate

SENSORS = 6


def place_errors(path, seed):
    """A smooth random field for each sensor, of 7 cm over about 1.5 m. Returns (steps, sensors)."""
    random = np.random.default_rng(seed)
    waves = 60
    frequencies = random.normal(0, 1 / 1.5, (SENSORS, waves, 2))
    phases = random.uniform(0, 2 * np.pi, (SENSORS, waves))
    angles = np.einsum("td,swd->tsw", path, frequencies) + phases
    return 0.07 * np.sqrt(2 / waves) * np.cos(angles).sum(axis=2)


def recording(path, seed):
    values = measured(path, seed=seed)[:, :SENSORS] + place_errors(path, seed)
    times = 100 + DT * np.arange(len(path))
    readings = {"time": times, **{f"a{n}": column for n, column in enumerate(values.T)}}
    return Recording(readings, {"time": times, "x": path[:, 0], "y": path[:, 1]})


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_laps_of_a_small_loop_do_not_spoil_the_rest_of_the_site(seed):
    angles = 0.7 * DT * np.arange(600)
    laps = np.column_stack([5 + np.cos(angles), 4 + np.sin(angles)])
    given = site(sensors=SENSORS)
    fitted = calibrate(given, [recording(laps, seed)]).scenario

    walk = recording(tour(400), seed)
    before, after = (
        analyze(scenario, walk, methods=["all"]).runs[0].error for scenario in (given, fitted)
    )
    assert after < 1.1 * before
