"""Plans and tracks under a maps file, which is written here with NumPy alone."""

from io import BytesIO
from zipfile import ZipFile

import numpy as np
import pytest
from sites import DT, HEIGHT, PLACES, measured, run, site

from sensorsel_ros import InputError, Tracker, load_scenario, make_problem, parse_scenario, select

DRIFT = {"variance": 0.01, "time_constant": 20}
PINNED = {  # The target is known to stand at (5, 5), and no reading is gated.
    "motion": {"dt": DT, "q": 0, "height": HEIGHT},
    "prior": {"mean": [5, 0, 5, 0], "covariance": 1e-9},
    "fusion": {"gate": "off", "learn": False},
}


def layers(offset=0.0, noise=0.0, drift=0.0):
    """Return a sensor's map, with nodes a metre apart from -1 to 17 and 13."""
    nodes = np.zeros((4, 19, 15, 1), dtype=np.float32)
    nodes[1] = 1.0  # the share of the plain model's variance
    for layer, values in ((0, offset), (2, noise), (3, drift)):
        nodes[layer, 1:-1, 1:-1, 0] = values
    return nodes


@pytest.fixture
def hall(tmp_path):
    def hall(maps, visited=None, **keys):
        """Write maps by the sensor's index, and return the scenario that names their file."""
        count = len(maps)
        np.savez_compressed(
            tmp_path / "a.npz",
            version=1,
            ids=np.array([f"a{n}" for n in maps], dtype=str),
            types=np.array(["range"] * count, dtype=str),
            positions=PLACES[list(maps)],
            rotations=np.tile(np.eye(3), (count, 1, 1)),
            grids=np.tile([-1.0, -1.0, 1.0], (count, 1)),
            shapes=np.tile([19, 15, 1], (count, 1)),
            layers=np.array(list(maps.values()), dtype=np.float32).ravel(),
            **(visited or {}),
        )
        document = site(maps=str(tmp_path / "a.npz"), **keys)
        document["sensors"] = [sensor | {"drift": DRIFT} for sensor in document["sensors"]]
        return document

    return hall


def test_the_planner_wakes_who_is_good_where_the_target_is(hall):
    west = np.arange(17)[:, None] < 8
    maps = {n: layers(noise=25.0 * (west if n % 2 else ~west)) for n in range(8)}
    for x, good in ((3, 0), (13, 1)):
        prior = {"mean": [x, 0, 6, 0], "covariance": 0.05}
        (awake,) = select(make_problem(parse_scenario(hall(maps, prior=prior)))).schedule
        assert [int(name[1]) % 2 for name in awake] == [good] * 3


def test_what_a_map_leaves_at_a_place_is_no_fresh_evidence_while_the_target_rests(hall):
    path = np.tile([5.0, 7.0], (40, 1))
    nees = {"noise": [], "drift": []}
    for layer, means in nees.items():
        document = hall({n: layers(**{layer: 0.25}) for n in range(8)}, selection={})
        document["fusion"] = {"learn": False}
        for seed in range(4):
            values = measured(path, bias=np.random.default_rng(seed).normal(0, 0.5, 8), seed=seed)
            means.append(run(document, {"": values}, {"": path})[0].history.nees.mean())
    assert np.mean(nees["drift"]) < 3.5 < np.mean(nees["noise"])


def test_a_preference_settles_a_tie_and_yields_to_plain_evidence(hall):
    north = {"visited_grid": [0.0, 7.0, 1.0], "visited": np.ones((16, 5), dtype=np.float32)}
    path = np.column_stack([np.linspace(5, 8, 50), np.full(50, 2.0)])
    for used, y in (([5, 7], 10.0), ([5, 7, 0], 2.0)):
        document = hall({}, north, selection={})
        document["sensors"] = [document["sensors"][n] for n in used]
        loop, _ = run(document, {"": measured(path)[:, used]}, {"": path})
        assert loop.history.positions[-10:, 1] == pytest.approx([y] * 10, abs=0.7)
        assert loop.history.covariances[-1].trace() < 1


@pytest.fixture
def stored(hall, write):
    document = hall({0: layers(2.0), 1: layers(1.0)})
    return lambda **keys: write(document | {"maps": "a.npz", **keys})


def offset_of(scenario, anchor):
    """Return by how much a0 must read long, to leave a PINNED track where it is."""
    distance = np.linalg.norm(np.subtract(anchor, [5, 5, HEIGHT]))
    shifts = []
    for offset in (0, 1):
        tracker = Tracker(scenario)
        tracker.add(DT, "a0", distance + offset)
        shifts.append(tracker.step(DT).tracks[""].position[0] - 5)
    return shifts[0] / (shifts[0] - shifts[1])


def test_the_file_is_found_beside_the_scenario(stored, monkeypatch):
    monkeypatch.chdir("/")
    assert offset_of(load_scenario(stored(**PINNED)), PLACES[0]) == pytest.approx(2.0)


def test_a_sensor_that_was_moved_or_removed_in_the_scenario_is_named(stored, caplog):
    first, _, *rest = site()["sensors"]
    scenario = load_scenario(stored(sensors=[first | {"position": [1, 0, 2.5]}, *rest], **PINNED))
    assert offset_of(scenario, [1, 0, 2.5]) == pytest.approx(0.0, abs=1e-6)
    moved, gone = caplog.messages
    assert "has moved" in moved and ": a0." in moved
    assert "no longer listed" in gone and ": a1." in gone


def rewritten(path, **changes):
    with np.load(BytesIO(path.read_bytes())) as old:
        np.savez(path, **{**old, **changes})


def flipped(path):
    data = bytearray(path.read_bytes())
    data[ZipFile(path).getinfo("layers.npy").header_offset + 80] ^= 1  # within its data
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
