"""An area that is a polygon or a ROS map, and the warning of mirror images."""

import numpy as np
import pytest
import yaml
from gaussian import confined
from matplotlib.path import Path as Outline
from PIL import Image
from sites import PLACES, measured, run, site, tour, write_log

from sensorsel_ros import InputError, load_scenario, parse_scenario, simulate
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.simulation.field import SimulatedField

ELL = [[0, 0], [16, 0], [16, 4], [5, 4], [5, 12], [0, 12]]
WEDGE = [[0, 0.5], [16, 12.5], [0, 12.5]]


def test_a_polygon_holds_the_points_that_matplotlib_puts_in_it():
    scenario = parse_scenario(site(area={"polygon": ELL}))
    points = np.random.default_rng(0).uniform(-2, 18, (3000, 2))
    assert (scenario.free.at(points) == Outline(ELL).contains_points(points)).mean() > 0.997
    assert scenario.area == pytest.approx(np.array([[0, 16], [0, 12]]))


def test_a_belief_is_cut_as_samples_of_it_are():
    scenario = parse_scenario(site(area={"polygon": ELL}))
    mean = np.array([6, 0.2, 5, 0])
    covariance = np.diag([4, 1, 3, 1.0])
    covariance[0, 1] = covariance[1, 0] = 1.0
    samples = np.random.default_rng(0).multivariate_normal(mean, covariance, 100_000)
    inside = samples[Outline(ELL).contains_points(samples[:, [0, 2]])]
    cut = confined(scenario, Track(0, mean, covariance))
    assert np.abs(mean - inside.mean(axis=0)).max() > 0.8
    assert cut.mean == pytest.approx(inside.mean(axis=0), abs=0.1)
    assert cut.covariance == pytest.approx(np.cov(inside.T), abs=0.2)


def diagonal(**keys):
    document = site(sensors=3, **keys)
    for n, sensor in enumerate(document["sensors"]):
        sensor["position"] = [8 * n, 6 * n, 2.5]
    return document, np.array([sensor["position"] for sensor in document["sensors"]])


@pytest.mark.parametrize("side", [1, -1])
def test_a_polygon_rules_out_the_mirror_image_that_its_box_does_not(side):
    corners = [8, 6] + side * (np.array(WEDGE) - [8, 6])
    document, positions = diagonal(area={"polygon": corners.tolist()})
    path = [8, 6] + side * (tour(30, reach=0.2) - [11, 3])
    loop, _ = run(document, {"": measured(path, places=positions)}, {"": path})
    assert np.abs(loop.history.positions - path)[5:].max() < 0.6


@pytest.mark.parametrize(
    ("keys", "warns"),
    [({}, True), ({"area": {"polygon": WEDGE}}, False), ({"sensors": site()["sensors"]}, False)],
)
def test_check_warns_of_a_mirror_image_until_it_is_ruled_out(cli, write, keys, warns):
    warnings = cli.json("check", write(diagonal()[0] | keys))["warnings"]
    assert ["mirror image" in text for text in warnings] == ([True] if warns else [])


def test_anchors_under_one_ceiling_have_a_mirror_in_space_and_weak_radios_have_none(cli, write):
    in_space = site(motion={"dims": 3, "dt": 1, "q": 1}, area=[[0, 16], [0, 12], [-1, 6]])
    assert "in a plane" in cli.json("check", write(in_space))["warnings"][0]
    assert not cli.json("check", write(site("rssi", 4)))["warnings"]


def test_the_simulated_target_stays_on_the_floor_and_gets_around():
    field = SimulatedField(parse_scenario(site(area={"polygon": ELL})), 3, 1500)
    path = []
    while field.next_step():
        path.append(field.point[:2])
    assert Outline(ELL).contains_points(path, radius=0.05).all()
    assert (np.ptp(path, axis=0) > [9, 7]).all()


def test_unlabelled_targets_are_tracked_in_the_free_part():
    sensors = [{"id": "c", "type": "position", "noise": 0.01, "clutter": 1}]
    document = site(area={"polygon": ELL}, targets="unlabelled", selection={"count": 1})
    summary = simulate(parse_scenario(document | {"sensors": sensors}), steps=40)
    assert summary.gospa < 1.0


@pytest.fixture
def ros_map(tmp_path, write):
    """6 by 4 pixels of half a metre: the top left 2 by 1 are free, the bottom row is unknown."""

    def ros_map(pixels=None, image="floor.pgm", **keys):
        if pixels is None:
            pixels = np.zeros((4, 6), dtype=np.uint8)
            pixels[0, :2] = 254
            pixels[3] = 205
        folder = tmp_path / "maps"
        folder.mkdir(exist_ok=True)
        Image.fromarray(pixels).save(folder / image)
        metadata = {"image": image, "resolution": 0.5, "origin": [10, 20, 0], "negate": 0}
        metadata |= {"occupied_thresh": 0.65, "free_thresh": 0.25, **keys}
        (folder / "floor.yaml").write_text(yaml.safe_dump(metadata), encoding="utf-8")
        return write(site(area={"map": "maps/floor.yaml"}))

    return ros_map


@pytest.mark.parametrize(
    ("keys", "box"),
    [
        ({}, [[10, 11], [21.5, 22]]),
        ({"image": "floor.png"}, [[10, 11], [21.5, 22]]),
        ({"origin": [10, 20, np.pi / 2]}, [[8, 8.5], [20, 21]]),
        ({"negate": 1}, [[10, 13], [20.5, 22]]),
        ({"mode": "raw"}, [[10, 13], [20.5, 22]]),
        (
            {"pixels": np.array([[0, 65535, 20000]], np.uint16), "image": "a.png"},
            [[10.5, 11], [20, 20.5]],
        ),
    ],
)
def test_a_ros_map_lies_as_the_map_server_lays_it(ros_map, keys, box):
    scenario = load_scenario(ros_map(**keys))
    assert scenario.area == pytest.approx(np.array(box))
    assert scenario.free.at(np.mean(box, axis=1))


def test_a_turned_ros_map_keeps_its_shape(ros_map):
    pixels = np.zeros((120, 160), dtype=np.uint8)
    pixels[80:] = 254
    pixels[:, :50] = 254
    free = load_scenario(ros_map(pixels, resolution=0.1, origin=[0, 0, 0.5])).free
    points = np.random.default_rng(0).uniform(-10, 20, (3000, 2))
    back = points @ np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    assert (free.at(points) == Outline(ELL).contains_points(back)).mean() > 0.995


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda image: image.unlink(), "No such file"),
        (lambda image: image.write_bytes(image.read_bytes()[:20]), "cannot be used"),
        (lambda image: image.write_text("%!PS-Adobe-3.0 EPSF-3.0"), "cannot identify"),
        (lambda image: Image.new("L", (3, 3)).save(image), "no cell of it is free"),
        (lambda image: image.with_suffix(".yaml").write_text("image: floor.pgm"), "is missing"),
    ],
)
def test_a_spoilt_ros_map_is_named(ros_map, tmp_path, spoil, words):
    path = ros_map()
    spoil(tmp_path / "maps" / "floor.pgm")
    with pytest.raises(InputError, match=rf"floor\.yaml.*{words}"):
        load_scenario(path)


@pytest.mark.parametrize(
    ("area", "words"),
    [
        (ELL, "write {polygon"),
        ({"polygon": [[0, 0], [1, 1], [2, 2]]}, "encloses nothing"),
        ({"polygon": ELL, "map": "a.yaml"}, "either polygon or map"),
        ({"polygon": ELL, "z": [0, 1]}, "only if motion.dims is 3"),
    ],
)
def test_an_area_that_cannot_be_is_refused(area, words):
    with pytest.raises(InputError, match=words):
        parse_scenario(site(area=area))


def test_a_calibrated_scenario_elsewhere_still_finds_its_ros_map(ros_map, cli, tmp_path):
    path = ros_map(np.full((24, 32), 254, dtype=np.uint8), origin=[0, 0, 0])
    log, truth = write_log(tmp_path, {"": measured(tour(40), places=PLACES)}, {"": tour(40)})
    (tmp_path / "out").mkdir()
    cli.text(
        "calibrate", log, "--truth", truth, "--scenario", path, "--out", tmp_path / "out/a.yaml"
    )
    assert load_scenario(tmp_path / "out/a.yaml").area.tolist() == [[0, 16], [0, 12]]
