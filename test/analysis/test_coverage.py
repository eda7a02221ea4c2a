"""Private: the error to expect over a site."""

import numpy as np
import pytest
from closed_loop import rms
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


@pytest.mark.long
def test_what_it_calls_spare_can_go_and_what_it_calls_needed_cannot():
    """Two sharp anchors in neighbouring corners fix a place in the hall. The rest add little."""
    document = site(fusion={"learn": False})
    variances = [1e-3, 1e-3, 0.1, 0.1, 4, 4, 4, 4]
    for sensor, variance in zip(document["sensors"], variances, strict=True):
        sensor["noise"] = variance
    rating = importance_of(document)
    path = tour(100)

    def error(without, seed):
        values = measured(path, noise=np.sqrt(variances) / 0.1, seed=seed)
        kept = [sensor for n, sensor in enumerate(document["sensors"]) if n not in without]
        fewer = {**document, "sensors": kept, "selection": {"count": min(3, len(kept))}}
        loop, _ = run(fewer, {"": np.delete(values, without, 1)}, {"": path})
        return rms(loop.history.errors[10:])

    assert set(rating.spare) == {2, 3, 4, 5, 6, 7}
    assert set(rating.ratios_without_each[:, 0].argsort()[-2:]) == {0, 1}
    for seed in range(3):
        with_all = error([], seed)
        assert error(rating.spare, seed) < 1.1 * with_all  # what the report promises of a spare one
        assert error([0], seed) > 1.5 * with_all


def test_a_corner_that_no_sensor_reaches_is_named():
    document = site(area=[[0, 30], [0, 12]])
    for sensor in document["sensors"]:
        sensor["max_range"] = 12
    rating = importance_of(document)
    is_poor = rating.relative_errors > 2 * np.median(rating.relative_errors)
    assert rating.grid[is_poor, 0].min() > 20
    assert is_poor[:, -1].all()
    assert "of the site has over twice the error" in rating.sentences(tuple("abcdefgh"))[-1]
