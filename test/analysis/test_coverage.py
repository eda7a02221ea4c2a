"""The error to expect over a site."""

import numpy as np
import pytest
from sites import measured, run, site, tour

from sensorsel_ros import parse_scenario, simulate
from sensorsel_ros.analysis.coverage import Coverage
from sensorsel_ros.analysis.importance import importance
from sensorsel_ros.metrics.points import PointLog


@pytest.mark.parametrize("kind", ["range", "bearing"])
def test_it_is_what_the_simulator_gives_and_grows_away_from_the_sensors(kind):
    scenario = parse_scenario(site(kind, fusion={"learn": False}))
    states = scenario.motion.at_rest(np.array([[5.0, 4], [9, 8], [13, 5], [80, 60]]))
    *inside, outside = Coverage(scenario, states, 0.1).errors()
    assert np.mean(inside) == pytest.approx(simulate(scenario, steps=150).rmse, rel=0.2)
    assert outside > 3 * max(inside)


def importance_of(document):
    path = PointLog(2)
    for point in tour(100):
        path.add({"": point})
    return importance(parse_scenario(document), path.points())


def test_what_it_calls_spare_can_go_and_what_it_calls_needed_cannot():
    document = site(fusion={"learn": False})
    for sensor, noise in zip(document["sensors"], [1e-3, 1e-3, 0.1, 0.1, 4, 4, 4, 4], strict=True):
        sensor["noise"] = noise
    found, path = importance_of(document), tour(100)
    values = measured(path, noise=np.sqrt([one["noise"] for one in document["sensors"]]) / 0.1)

    def error(without):
        kept = [one for n, one in enumerate(document["sensors"]) if n not in without]
        fewer = {**document, "sensors": kept, "selection": {"count": min(3, len(kept))}}
        loop, *_ = run(fewer, {"": np.delete(values, without, 1)}, {"": path})
        return np.sqrt(np.mean((loop.history.positions - path)[10:] ** 2))

    assert {4, 5, 6, 7} <= set(found.spare) <= {2, 3, 4, 5, 6, 7}
    assert set(found.alone[:, 0].argsort()[-2:]) == {0, 1}
    assert error(found.spare) < 1.15 * error([]) < error([0]) / 1.3


def test_a_corner_that_no_sensor_reaches_is_named():
    document = site(area=[[0, 30], [0, 12]])
    for sensor in document["sensors"]:
        sensor["max_range"] = 12
    found = importance_of(document)
    is_poor = found.errors > 2 * np.median(found.errors)
    assert found.places[is_poor, 0].min() > 20
    assert is_poor[:, -1].all()
    assert "of the site has over twice that" in found.in_words(tuple("abcdefgh"))[-1]
