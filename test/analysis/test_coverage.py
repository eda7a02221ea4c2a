"""The error to expect over a site."""

import numpy as np
import pytest
from sites import site

from sensorsel_ros import parse_scenario, simulate
from sensorsel_ros.analysis.coverage import expected_errors


@pytest.mark.parametrize("kind", ["range", "bearing"])
def test_it_is_what_the_simulator_gives_and_grows_away_from_the_sensors(kind):
    scenario = parse_scenario(site(kind, fusion={"learn": False}))
    states = scenario.motion.at_rest(np.array([[5.0, 4], [9, 8], [13, 5], [80, 60]]))
    *inside, outside = expected_errors(scenario, states, 0.1)
    assert np.mean(inside) == pytest.approx(simulate(scenario, steps=150).rmse, rel=0.2)
    assert outside > 3 * max(inside)
