"""The scenario file, as people type it and as they get it wrong."""

import numpy as np
import pytest
import yaml
from scenarios import ring

from sensorsel_ros import InputError, load_scenario, parse_scenario
from sensorsel_ros.scenario import yaml_file
from sensorsel_ros.scenario.yaml_file import read_yaml

TEXT = """\
version: 1.0  # Größe
motion: {model: constant_velocity, dims: 2.0, dt: 1e-1, q: 1}
prior: {mean: [1, 0, 2, 0], covariance: 10}
sensors:
  - &first {id: 010, type: position, position: [0, 0], noise: [10, 20]}
  - {<<: *first, id: no, noise: [[2, 1], [1, 2]]}
  - {id: küche, type: range, position: [50, 0], noise: .01}
interference:
  - {position: [5, 2], power: 1.5e6}
selection:
  horizon: 2.0
  count: 2
  constraints:
    - {coefficients: {010: 1, no: [1, 2]}, at_most: 3}
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "s.yaml").write_bytes(text.encode(encoding))
    return load_scenario(tmp_path / "s.yaml")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_file_means_what_its_writer_meant(tmp_path, encoding, ending):
    scenario = load(tmp_path, TEXT.replace("\n", ending), encoding)
    assert scenario.sensor_ids == ("010", "no", "küche")
    assert scenario.network.sources[0].power == 1_500_000
    assert (scenario.motion.dt, scenario.selection.horizon) == (0.1, 2)
    assert scenario.network.noise[1].tolist() == [[2, 1], [1, 2]]
    assert scenario.selection.constraints[0].coefficients.tolist() == [[1, 1], [1, 2]]
    topics = [sensor.reading_topic for sensor in scenario.catalogue.sensors]
    assert topics == [f"sensors/{name}/measurement" for name in ("id_010", "no", "ku00fcche")]


def test_a_declared_code_page_is_honoured(tmp_path):
    text = "# coding: cp1251\n" + TEXT.replace("küche", "кухня").replace("Größe", "")
    assert load(tmp_path, text, "cp1251").sensor_ids[2] == "кухня"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("horizon:", "horizn:", "line 11: selection.horizn: unknown key; did you mean 'horizon'?"),
        ("count: 2", "count: 2\n  count: 3", "line 13: 'count' is repeated (first on line 12)"),
        ("count: 2", "count: 2.5", "selection.count: is '2.5'; give a whole number"),
        ("count: 2", "count: 4", "selection.count: asks for 4 of 3 sensors"),
        ("count: 2", "count: [1, 1, 1]", "has 3 values; give one number, or 2"),
        ("count: 2", "method: serch", "did you mean 'search'?"),
        (
            "type: range",
            "type: rnage",
            "sensors[2].type: 'rnage' is not known; did you mean 'range'?",
        ),
        ("noise: .01", "noise: -1", "sensors[2].noise: has a negative variance"),
        ("noise: .01", "noise: 0", "sensors[2].noise: has a variance of zero"),
        ("noise: .01", "noise: nan", "sensors[2].noise: is 'nan'"),
        ("noise: .01", "noise: 1e308", "sensors[2].noise: is '1e308'"),
        ("noise: .01", "noise: 0,01", "write decimals with a point"),
        ("noise: .01", "noise: 1, H: [[1]]", "sensors[2].H: unknown key"),
        ("noise: .01", "noise: 1, topic: 'a b'", "sensors[2].topic: is no ROS topic name"),
        ("position: [50, 0], ", "", "sensors[2].position: is missing"),
        ("[[2, 1], [1, 2]]", "[[2, 1], [0, 2]]", "is not symmetric"),
        ("[[2, 1], [1, 2]]", "[[1, 2], [2, 1]]", "is not positive definite"),
        ("id: no", "id: 010", "sensors[1].id: '010' clashes with '010'"),
        ("{010: 1,", "{011: 1,", "no sensor is called '011'"),
        ("at_most: 3", "at_most: 3, exactly: 1", "give at_most, at_least or both, or else exactly"),
        ("[1, 0, 2, 0]", "[1, 2]", "prior.mean: has 2 values; give 4"),
        ("power: 1.5e6", "power: 1, sensors: [no, küche]", "the same number of values"),
        ("version: 1.0", "version: 2", "this release reads version 1; upgrade"),
        (
            "version: 1.0",
            "joint_noise: -5",
            "joint_noise: with the sensors' own noise it has a negative",
        ),
        ("  horizon", "\thorizon", "not valid YAML"),
        ("horizon: 2.0", "horizon: 101", "give a number from 1 to 100"),
        (
            "position: [50, 0]",
            "grid: [1000, 1000], area: [[0, 1], [0, 1]]",
            "more than 100,000 sensors",
        ),
        (TEXT, "", "is no scenario"),
        (TEXT, "a: " + "[" * 50 + "]" * 50, "nested deeper than 32"),
        (TEXT, "a: &a [*a]", "has no anchor above it"),
        (TEXT, TEXT + "---\n" + TEXT, "a second document"),
    ],
    ids=lambda value: value[:24].encode("ascii", "replace").decode(),
)
def test_a_fault_is_named_with_its_file_key_and_mend(tmp_path, old, new, words):
    with pytest.raises(InputError) as caught:
        load(tmp_path, TEXT.replace(old, new))
    assert str(caught.value).startswith(str(tmp_path / "s.yaml"))
    assert words in str(caught.value)


def test_an_alias_bomb_is_refused_without_expanding_it(tmp_path):
    lines = ["a0: &a0 [x, x]", *(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]" for n in range(1, 80))]
    with pytest.raises(InputError, match="once aliases are expanded"):
        load(tmp_path, "\n".join(lines))


def test_an_oversized_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(yaml_file, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="larger than"):
        load(tmp_path, TEXT)


def test_layouts_number_and_place_their_sensors(tmp_path):
    layouts = """\
  - {id: g, grid: [3, 2], area: [[0, 10], [5, 6]], type: position, noise: 1}
  - {id: r, random: 50, area: [[0, 1], [2, 3], [4, 5]], type: range, noise: 1, noise_up_to: 2}
interference:"""
    scenario = load(tmp_path, TEXT.replace("interference:", layouts))
    network = scenario.network
    assert scenario.sensor_ids[3:10] == ("g1", "g2", "g3", "g4", "g5", "g6", "r1")
    assert network.positions[3:7, :2].tolist() == [[0, 5], [5, 5], [10, 5], [0, 6]]
    assert (np.floor(network.positions[9:]) == [0, 2, 4]).all()
    assert 1 <= network.noise[9:, 0, 0].min() < 1.3 < 1.7 < network.noise[9:, 0, 0].max() <= 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"area": [[0, 5]]}, "area: give [[x min, x max], [y min, y max]]"),
        ({"area": [[5, 0], [0, 5]]}, "each min below its max"),
        ({"prior": None}, "prior.mean: is missing"),
        ({"prior": None, "area": [[0, 1]] * 2, "motion": {"dt": 1, "dims": 3}}, "a pair for every"),
        ({"motion": {"dt": 1, "time_constant": 5}}, "set model: damped_velocity"),
        ({"motion": {"dt": 1, "model": "damped_velocity"}}, "time_constant: is missing"),
        ({"sensors": ring(2, detection=0)["sensors"]}, "detection: is '0'"),
        ({"sensors": ring(2, tails={"share": 0.1})["sensors"]}, "tails.factor: is missing"),
        (
            {"sensors": ring(2, blocked={"excess": 1, "slow": 1})["sensors"]},
            "give the sensor a drift",
        ),
        ({"sensors": ring(2, type="bearing", scale=2)["sensors"]}, "scale: unknown key"),
    ],
)
def test_a_fault_in_the_area_the_motion_or_an_error_model_is_named(change, words):
    with pytest.raises(InputError) as refusal:
        parse_scenario({**ring(2), **change})
    assert words in str(refusal.value)


NUMBERS = [f"{n / 7:.3g}" for n in range(-100, 100)]
ROW = ", ".join(NUMBERS)


@pytest.mark.parametrize(
    "text",
    [
        yaml.safe_dump({"a": [list(map(float, NUMBERS))] * 2, "z": 1}, default_flow_style=style)
        for style in (None, False, True)
    ]
    + [f"a: {row}\nz: 1" for row in (f"[{ROW},]", f"'[{ROW}]'", f"1 # [{ROW}]", f"[1 2, {ROW}]")]
    + ["a: |\n" + "".join(f"  - {n}\n" for n in NUMBERS) + "z: 1"],
    ids=lambda text: text[:8],
)
def test_long_lists_of_numbers_are_read_as_yaml_reads_them(tmp_path, text):
    (tmp_path / "a.yaml").write_text(text)
    document = read_yaml(tmp_path / "a.yaml")
    assert document == yaml.load(text, yaml.BaseLoader)
    assert document.lines["z"] == text[: text.index("z:")].count("\n") + 1
