"""Names that look like patterns, and the files that a scenario names."""

import shutil

import numpy as np
import pytest
from PIL import Image
from release import hall

from sensorsel_ros import (
    InputError,
    load_scenario,
    make_problem,
    parse_scenario,
    select,
    simulate,
    smooth,
)

WALK = hall.walk(8)
RANGES = hall.noisy(hall.distances(WALK))


def tracked(tmp_path, targets, labels):
    log = hall.write_log(tmp_path / "log.csv", dict.fromkeys(labels, RANGES))
    return set(smooth(parse_scenario(hall.scenario(targets=targets)), log).targets)


@pytest.mark.parametrize(
    "name", ["Pallet [3]", "Pallet [12]", "[B] cart", "tag[3]", "AGV [A-1]", "a[b", "who?", "[*]"]
)
def test_a_target_matches_its_own_name(tmp_path, name):
    assert tracked(tmp_path, ["cart", name], ["cart", name, "stranger"]) == {"cart", name}


def test_a_word_in_brackets_is_part_of_a_name_like_any_other(tmp_path):
    """It is simulated by that name, and it is meant by a table that names no target."""
    scenario = parse_scenario(hall.scenario(targets=["Pallet [12]"]))
    assert list(simulate(scenario, 4).targets) == ["Pallet [12]"]
    path = smooth(scenario, hall.write_log(tmp_path / "log.csv", RANGES))
    assert set(path.targets) == {"Pallet [12]"}


@pytest.mark.parametrize(
    ("pattern", "admitted"),
    [
        ("Pallet [*]", {"Pallet [3]"}),
        ("Pallet [[]3]", {"Pallet [3]"}),
        ("Pallet [1-2]", {"Pallet 1"}),
        ("Pallet [13]", {"Pallet 1", "Pallet 3"}),
    ],
)
def test_brackets_in_a_pattern_are_a_choice_or_text(tmp_path, pattern, admitted):
    assert tracked(tmp_path, [pattern], ["Pallet 1", "Pallet 3", "Pallet [3]"]) == admitted


def test_a_name_has_its_own_settings_and_not_those_of_an_earlier_pattern(tmp_path):
    targets = ["*", {"id": "tag[3]", "offset": {"range": 2}}]
    log = hall.write_log(tmp_path / "log.csv", {"tag[3]": RANGES + 2})
    path = smooth(parse_scenario(hall.scenario(targets=targets, fusion={"learn": False})), log)
    assert hall.rmse(path.positions, WALK) < 0.1


@pytest.mark.parametrize(
    ("name", "meant"),
    [("Bay [1]", {"Bay [1]"}), ("Bay [*]", {"Bay [1]", "Bay [2]"}), ("Bay [0-9]", {"Bay 1"})],
)
def test_sensors_with_brackets_can_be_named(name, meant):
    selection = {"count": len(meant), "constraints": [{"always_on": [name]}]}
    document = hall.scenario(selection=selection)
    for sensor, new in zip(document["sensors"], ["Bay 1", "Bay [1]", "Bay [2]"], strict=False):
        sensor["id"] = new
    assert set(select(make_problem(parse_scenario(document))).schedule[0]) == meant


def link_to(file, folder):
    folder.mkdir(exist_ok=True)
    (folder / file.name).symlink_to(file)
    return folder / file.name


def write_floor(write, tmp_path, yaw=0):
    Image.fromarray(np.full((12, 16), 254, np.uint8)).save(tmp_path / "floor.pgm")
    floor = {"image": "floor.pgm", "resolution": 1, "origin": [0, 0, yaw], "free_thresh": 0.2}
    return write(floor, "floor.yaml")


def test_a_scenario_behind_links_finds_its_maps(cli, tmp_path):
    link = link_to(link_to(hall.STORED / "calibrated.yaml", tmp_path / "a"), tmp_path / "b")
    assert "of 2 of the sensors" in cli.text("check", link)


def test_a_file_beside_the_link_comes_first(cli, tmp_path):
    link = link_to(hall.STORED / "calibrated.yaml", tmp_path / "etc")
    (maps,) = hall.STORED.glob("*.npz")
    (link.parent / maps.name).write_text("not maps")
    assert str(link.parent / maps.name) in cli.refusal("check", link)


def test_a_missing_file_is_asked_for_beside_the_real_scenario(tmp_path):
    shutil.copy(hall.STORED / "calibrated.yaml", tmp_path)
    with pytest.raises(InputError, match=f"{tmp_path}/calibrated.[0-9a-f]+.maps.npz is missing"):
        load_scenario(link_to(tmp_path / "calibrated.yaml", tmp_path / "etc"))


def test_a_linked_scenario_finds_a_linked_map_and_that_finds_its_image(cli, write, tmp_path):
    link_to(write_floor(write, tmp_path), tmp_path / "site")
    scenario = write(hall.scenario(area={"map": "floor.yaml"}), "site/scenario.yaml")
    assert cli.json("check", link_to(scenario, tmp_path / "etc"))["feasible"]


def test_a_scenario_that_is_written_from_a_link_keeps_its_files(cli, write, tmp_path):
    write_floor(write, tmp_path)
    link = link_to(write(hall.scenario(area={"map": "floor.yaml"})), tmp_path / "etc")
    out = tmp_path / "etc" / "mended.yaml"
    cli.text("learnt", hall.STORED / "learnt.json", "--scenario", link, "--out", out)
    assert cli.json("check", out)["feasible"]


@pytest.mark.parametrize(("yaw", "warnings"), [(0, 0), (6.283185, 0), (-0.3, 1)])
def test_a_maps_yaw_draws_one_warning(write, tmp_path, caplog, yaw, warnings):
    write_floor(write, tmp_path, yaw)
    for _ in range(2):
        load_scenario(write(hall.scenario(area={"map": "floor.yaml"})))
    assert caplog.text.count(f"floor.yaml: origin has a yaw of {yaw:g} rad") == warnings


def test_a_simulation_names_its_visitors_so_that_a_pattern_with_brackets_admits_them():
    document = hall.scenario(targets=["Pallet [*]"], population={"count": 3, "stay": 1000})
    summary = simulate(parse_scenario(document), steps=10)
    assert summary.targets
    assert all(name.startswith("Pallet [") for name in summary.targets)
