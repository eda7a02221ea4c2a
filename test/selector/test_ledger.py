"""Private: the energy that the selector node books, and its file."""

import json
import os

import numpy as np
import pytest
from scenarios import plain, worst_window
from selector.test_energy import STEPS, site

from sensorsel_ros import InputError, parse_scenario
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.selector.selector import Selector


def test_steps_that_ran_on_an_old_plan_are_booked():
    selector = Selector(parse_scenario(plain()))
    selector.plan(10)
    selector.plan(100)
    assert selector.ledger.spent.tolist() == [3, 3, 0, 0]
    selector.plan(5)  # The clock went back.
    assert selector.ledger.spent.tolist() == [4, 4, 0, 0]


def test_a_restart_from_the_energy_file_changes_nothing(tmp_path):
    scenario, path = parse_scenario(plain(5, horizon=5, budget=2)), tmp_path / "energy.json"
    steady, restarted = Selector(scenario), Selector(scenario)
    mask = []
    for step in range(1, 25):
        steady.plan(step)
        mask.append(np.isin(range(5), restarted.plan(step).active[0]))
        restarted.ledger.save(path)
        restarted = Selector(scenario, Ledger.load(path, scenario))
    assert worst_window(mask, 5).max() == 2
    assert restarted.ledger.spent.tolist() == np.sum(mask[:-1], axis=0).tolist()
    assert restarted.ledger.spent.sum() == steady.ledger.spent.sum() == 46


def test_the_time_served_survives_a_restart_with_another_step(tmp_path):
    selector = Selector(parse_scenario(site(60, lifetime=STEPS)))
    for step in range(1, 42):
        selector.plan(step)
    selector.ledger.save(tmp_path / "energy.json")
    assert Ledger.load(tmp_path / "energy.json", parse_scenario(plain(4, dt=0.1))).served == 40


VERSION_1 = {
    "version": 1,
    "spent": {"p1": 7, "gone": 3},
    "steps": 10,
    "recent": [["p1", "gone"]],
    "standing_from_ns": 2_000_000_000,
    "standing": [["p0"], ["p1"]],
}


def test_version_1_energy_files_open_whole(tmp_path):
    path = tmp_path / "energy.json"
    path.write_text(json.dumps(VERSION_1))
    ledger = Ledger.load(path, parse_scenario(plain()))
    ledger.settle(20)
    ledger.save(path)
    assert json.loads(path.read_text())["spent"] == {"p0": 1, "p1": 7, "gone": 3}


@pytest.mark.parametrize(
    "text", ['{"vers', "[]", '{"version": 2}', json.dumps({**VERSION_1, "spent": {"p1": -1}})]
)
def test_a_broken_energy_file_is_refused_and_left_alone(tmp_path, text):
    (tmp_path / "energy.json").write_text(text)
    with pytest.raises(InputError, match="move it away"):
        Ledger.load(tmp_path / "energy.json", parse_scenario(plain()))
    assert (tmp_path / "energy.json").read_text() == text


@pytest.mark.parametrize("text", ["", "\0" * 200])
def test_an_energy_file_that_a_power_cut_left_blank_is_a_fresh_start(tmp_path, caplog, text):
    (tmp_path / "energy.json").write_text(text)
    assert not Ledger.load(tmp_path / "energy.json", parse_scenario(plain())).spent.any()
    assert "taking batteries as full" in caplog.text


def test_the_contents_reach_the_disk_before_the_name_and_then_the_name_does(tmp_path, monkeypatch):
    path, synced, sync = tmp_path / "energy.json", [], os.fsync

    def watched(descriptor):
        status = os.fstat(descriptor)
        synced.append((status.st_ino, status.st_size > 0, path.exists()))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    Ledger(parse_scenario(plain())).save(path)
    assert synced[0] == (path.stat().st_ino, True, False)
    assert synced[1][::2] == (tmp_path.stat().st_ino, True)
