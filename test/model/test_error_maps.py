"""Private: maps of errors in the sensor model, in the simulator and in their file."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from sites import PLACES, measured, site

from sensorsel_ros import load_scenario, parse_scenario
from sensorsel_ros.model.effects.error_map import ErrorMap
from sensorsel_ros.model.events import PoseReport
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.scenario.maps_file import SiteMaps, packed
from sensorsel_ros.simulation.field import SimulatedField

DRIFT = {"variance": 0.01, "time_constant": 20}


def error_map(sensor, offset=0.0, plain=1.0, noise=0.0, drift=0.0):
    """Nodes a metre apart, from -1 to 17 and 13."""
    layers = np.zeros((4, 19, 15, 1), dtype=np.float32)
    layers[1] = 1.0
    for layer, values in zip(layers, (offset, plain, noise, drift), strict=True):
        layer[1:-1, 1:-1, 0] = values
    return ErrorMap("range", PLACES[sensor], np.eye(3), np.array([-1.0, -1]), 1.0, layers)


def hall(maps, visited=None, **keys):
    document = site(**keys)
    document["sensors"] = [sensor | {"drift": DRIFT} for sensor in document["sensors"]]
    return document | {
        "maps": SiteMaps({f"a{n}": sensor_map for n, sensor_map in maps.items()}, visited)
    }


def test_offsets_are_interpolated_and_fade_to_the_plain_model():
    random_map = error_map(2, np.random.default_rng(0).normal(size=(17, 13)), 0.25, 0.04)
    network = parse_scenario(hall({2: random_map})).network
    points = np.random.default_rng(1).uniform(-9, 25, (300, 2))
    means, variances = network.moments(network.motion.at_rest(points)[:, None], np.array([1, 2]))
    axes = np.arange(-1, 18), np.arange(-1, 14)
    between = RegularGridInterpolator(
        axes, random_map.layers[0, ..., 0], bounds_error=False, fill_value=0
    )
    offsets = means[..., 0] - measured(points, noise=0)[:, 1:3]
    assert offsets == pytest.approx(np.column_stack([0 * points[:, 0], between(points)]), abs=1e-5)
    beyond_edge = (np.abs(points - [8, 6]) - [8.5, 6.5]).max(axis=1)
    assert variances[:, 1, 0] == pytest.approx(np.where(beyond_edge < 0, 0.02 / 4 + 0.04, 0.02))


def test_the_simulator_draws_the_offset_and_a_spread_that_lasts():
    document = hall({0: error_map(0, 2.0, 0.0, 0.09, 0.16)})
    document["sensors"][0]["drift"] = {"variance": 0.01, "time_constant": 1}
    field = SimulatedField(parse_scenario(document), 0, 3000)
    errors = []
    while field.next_step():
        errors.append(
            field.frame((0,)).readings[0].values[0] - np.linalg.norm(field.point - PLACES[0])
        )
    assert (np.mean(errors), np.var(errors)) == pytest.approx((2.0, 0.25), abs=0.06)
    assert np.cov(errors[1:], errors[:-1])[0, 1] == pytest.approx(0.16 * np.exp(-0.25), abs=0.03)


def offset_of(network):
    ideal = measured(np.array([[5.0, 5]]), places=network.positions[:1], noise=0)
    return network.expect(np.array([[5.0, 0, 5, 0]]), np.array([0]))[0].item() - ideal.item()


def test_a_sensor_that_moves_goes_without_its_map_and_says_so(caplog):
    network = parse_scenario(hall({0: error_map(0, 2.0)})).network
    for shift, offset in ((0.01, 2), (1.0, 0), (0.0, 2)):
        network = network.updated(PoseReport(0, False, PLACES[0] + shift))
        assert offset_of(network) == pytest.approx(offset, abs=1e-6)
    assert caplog.messages == ["a0 has moved since calibration, and goes without its map"]


def test_the_file_holds_the_maps_and_where_targets_went(tmp_path, write):
    visited = Floor(np.zeros(2), 2.0, np.eye(3))
    document = hall({0: error_map(0, 2.0), 1: error_map(1, 1.0)}, visited)
    (tmp_path / "a.npz").write_bytes(packed(document["maps"]))
    scenario = load_scenario(write(document | {"maps": "a.npz"}))
    assert offset_of(scenario.network) == pytest.approx(2.0)
    assert scenario.visited.at(np.array([[1, 1], [3, 1], [5, 5]])).tolist() == [1, 0, 1]
