"""Shipped scenarios by their bare names."""

from pathlib import Path

import pytest
from scenarios import plain

from sensorsel_ros import InputError, load_scenario

CONFIG = Path(__file__).resolve().parents[2] / "config"


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_file_of_that_name_wins_and_a_folder_does_not(write):
    write(plain(3), "tags")
    Path("crowd").mkdir()
    assert len(load_scenario("tags").sensor_ids) == 3
    assert Path(load_scenario("crowd").source).samefile(CONFIG / "crowd.yaml")


@pytest.mark.parametrize("path", ["./tags", "tags.yaml", "config/tags", Path("tags")])
def test_a_missing_path_is_never_taken_for_a_shipped_scenario(path):
    with pytest.raises(InputError, match="tags"):
        load_scenario(path)


@pytest.mark.parametrize("verb", ["check", "plan", "sim", "analyze", "replay", "calibrate"])
def test_every_verb_lists_the_names_for_an_unknown_one(cli, verb):
    before = {"analyze": "a --scenario", "replay": "a --scenario"}
    before["calibrate"] = "a --out b --scenario"
    message = cli.refusal(verb, *before.get(verb, "").split(), "nodes")
    assert "one of: arrival, channel, crowd, demo, jammer, paper_1," in message


def test_a_verb_takes_a_name(cli):
    assert f"{CONFIG / 'tags.yaml'} is valid" in cli.text("check", "tags")
