"""Maps of errors in the sensor model, in all that asks it, and in their file."""

from io import BytesIO
from zipfile import ZipFile

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from sites import PLACES, measured, run, site

from sensorsel_ros import InputError, load_scenario, make_problem, parse_scenario, select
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
    return document | {"maps": SiteMaps({f"a{n}": one for n, one in maps.items()}, visited)}


def test_offsets_are_interpolated_and_fade_to_the_plain_model():
    own = error_map(2, np.random.default_rng(0).normal(size=(17, 13)), 0.25, 0.04)
    network, points = (
        parse_scenario(hall({2: own})).network,
        np.random.default_rng(1).uniform(-9, 25, (300, 2)),
    )
    means, variances = network.moments(network.motion.at_rest(points)[:, None], np.array([1, 2]))
    axes = np.arange(-1, 18), np.arange(-1, 14)
    between = RegularGridInterpolator(axes, own.layers[0, ..., 0], bounds_error=False, fill_value=0)
    offsets = means[..., 0] - measured(points, noise=0)[:, 1:3]
    assert offsets == pytest.approx(np.column_stack([0 * points[:, 0], between(points)]), abs=1e-5)
    reach = (np.abs(points - [8, 6]) - [8.5, 6.5]).max(axis=1)
    assert variances[:, 1, 0] == pytest.approx(np.where(reach < 0, 0.02 / 4 + 0.04, 0.02))


def test_the_simulator_draws_the_offset_and_a_spread_that_lasts():
    document = hall({0: error_map(0, 2.0, 0.0, 0.09, 0.16)})
    document["sensors"][0]["drift"] = {"variance": 0.01, "time_constant": 1}
    field, errors = SimulatedField(parse_scenario(document), 0, 3000), []
    while field.next_step():
        errors.append(
            field.frame((0,)).readings[0].values[0] - np.linalg.norm(field.point - PLACES[0])
        )
    assert (np.mean(errors), np.var(errors)) == pytest.approx((2.0, 0.25), abs=0.06)
    assert np.cov(errors[1:], errors[:-1])[0, 1] == pytest.approx(0.16 * np.exp(-0.25), abs=0.03)


def test_the_planner_wakes_who_is_good_where_the_target_is():
    west = np.arange(17)[:, None] < 8
    maps = {n: error_map(n, noise=25.0 * (west if n % 2 else ~west)) for n in range(8)}
    for x, good in ((3, 0), (13, 1)):
        prior = {"mean": [x, 0, 6, 0], "covariance": 0.05}
        (awake,) = select(make_problem(parse_scenario(hall(maps, prior=prior)))).schedule
        assert [int(name[1]) % 2 for name in awake] == [good] * 3


def test_what_a_map_leaves_at_a_place_is_no_fresh_evidence_while_the_target_rests():
    path, nees = np.tile([5.0, 7.0], (40, 1)), {"noise": [], "drift": []}
    for layer, found in nees.items():
        document = hall({n: error_map(n, **{layer: 0.25}) for n in range(8)}, selection={})
        document["fusion"] = {"learn": False}
        for seed in range(4):
            values = measured(path, bias=np.random.default_rng(seed).normal(0, 0.5, 8), seed=seed)
            found.append(run(document, {"": values}, {"": path})[0].history.summary({}).nees)
    assert np.mean(nees["drift"]) < 3.5 < np.mean(nees["noise"])


def test_a_preference_settles_a_tie_and_yields_to_plain_evidence():
    north = Floor(np.array([0.0, 7.0]), 1.0, np.ones((16, 5)))
    path = np.column_stack([np.linspace(5, 8, 50), np.full(50, 2.0)])
    for used, y in (([5, 7], 10.0), ([5, 7, 0], 2.0)):
        document = hall({}, north, selection={})
        document["sensors"] = [document["sensors"][n] for n in used]
        loop, _ = run(document, {"": measured(path)[:, used]}, {"": path})
        assert loop.history.positions[-10:, 1] == pytest.approx([y] * 10, abs=0.7)
        assert loop.history.covariances[-1].trace() < 1


def offset_of(network):
    ideal = measured(np.array([[5.0, 5]]), places=network.positions[:1], noise=0)
    return network.expect(np.array([[5.0, 0, 5, 0]]), np.array([0]))[0].item() - ideal.item()


def test_a_sensor_that_moves_goes_without_its_map_and_says_so(caplog):
    network = parse_scenario(hall({0: error_map(0, 2.0)})).network
    for shift, offset in ((0.01, 2), (1.0, 0), (0.0, 2)):
        network = network.updated(PoseReport(0, False, PLACES[0] + shift))
        assert offset_of(network) == pytest.approx(offset, abs=1e-6)
    assert caplog.messages == ["a0 has moved since calibration, and goes without its map"]


@pytest.fixture
def stored(tmp_path, write):
    visited = Floor(np.zeros(2), 2.0, np.eye(3))
    document = hall({0: error_map(0, 2.0), 1: error_map(1, 1.0)}, visited)
    (tmp_path / "a.npz").write_bytes(packed(document["maps"]))
    return lambda **keys: write(document | {"maps": "a.npz", **keys})


def test_the_file_holds_the_maps_and_is_found_beside_the_scenario(stored, monkeypatch):
    monkeypatch.chdir("/")
    scenario = load_scenario(stored())
    assert offset_of(scenario.network) == pytest.approx(2.0)
    assert scenario.visited.at(np.array([[1, 1], [3, 1], [5, 5]])).tolist() == [1, 0, 1]


def test_a_sensor_that_was_moved_or_removed_in_the_scenario_is_named(stored, caplog):
    first, _, *rest = hall({})["sensors"]
    scenario = load_scenario(stored(sensors=[first | {"position": [1, 0, 2.5]}, *rest]))
    assert offset_of(scenario.network) == pytest.approx(0.0)
    moved, gone = caplog.messages
    assert "has moved" in moved and ": a0." in moved
    assert "no longer listed" in gone and ": a1." in gone


def rewritten(path, **changes):
    with np.load(BytesIO(path.read_bytes())) as old:
        np.savez(path, **{**old, **changes})


def flipped(path):
    data = bytearray(path.read_bytes())
    data[ZipFile(path).getinfo("layers.npy").header_offset + 60] ^= 1
    path.write_bytes(data)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("code in the file ran",)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.unlink(), "is missing; keep it beside"),
        (lambda path: path.write_bytes(b""), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "is damaged"),
        (flipped, "is damaged"),
        (lambda path: rewritten(path, version=2), "has version 2"),
        (lambda path: rewritten(path, ids=np.array([Trap()] * 2)), "is damaged"),
        (lambda path: rewritten(path, grids=np.zeros((2, 3))), "is damaged"),
        (lambda path: rewritten(path, layers=np.full(2280, np.nan)), "is damaged"),
        (lambda path: rewritten(path, shapes=np.ones((2, 3), int)), "is damaged"),
    ],
)
def test_a_missing_or_damaged_file_is_named(stored, tmp_path, spoil, words):
    path = stored()
    spoil(tmp_path / "a.npz")
    with pytest.raises(InputError, match=rf"maps: .*a\.npz {words}"):
        load_scenario(path)
