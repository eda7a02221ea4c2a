"""Files that release 0.1.0 wrote open whole. They are never written again."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader

from sensorsel_ros import load_scenario, parse_scenario
from sensorsel_ros.model.effects.bias import Bias
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded

STORED = Path(__file__).with_name("stored_0.1.0")


def test_every_value_of_a_calibrated_scenario_arrives():
    written = yaml.safe_load((STORED / "calibrated.yaml").read_text())
    scenario = load_scenario(STORED / "calibrated.yaml")
    assert scenario.motion.intensity == written["motion"]["q"]
    np.testing.assert_array_equal(scenario.network.joint_noise, written["joint_noise"])
    for sensor, entry in zip(scenario.catalogue.sensors, written["sensors"], strict=True):
        drift = entry.get("drift", {"variance": 0, "time_constant": 1})
        assert (sensor.id, sensor.names.topic) == (entry["id"], entry.get("topic"))
        assert (sensor.energy.battery, sensor.drift.time_constant) == (
            entry.get("battery"),
            drift["time_constant"],
        )
        np.testing.assert_array_equal(np.diag(sensor.noise), entry["noise"])
        np.testing.assert_array_equal(sensor.parameters_of(Bias)[0], entry.get("bias", 0))
        np.testing.assert_array_equal(sensor.drift.variance, drift["variance"])
    radio = written["sensors"][4]
    assert scenario.catalogue.sensors[4].parameters.tolist() == [
        radio["reference"],
        radio["exponent"],
    ]


def test_every_reading_report_and_command_of_a_recorded_bag_arrives():
    with AnyReader([STORED / "bag"]) as reader:
        ranges = [
            reader.deserialize(raw, one.msgtype).range
            for one, _, raw in reader.messages()
            if one.topic == "/uwb/far"
        ]
    readings, reports, commands = [], [], []
    with closing(Recorded(load_scenario(STORED / "site.yaml"), Excerpt(STORED / "bag"))) as bag:
        while (step := bag.next_step()) is not None:
            frame = bag.frame(tuple(range(6)))
            readings += frame.readings
            reports += frame.reports
            commands.append(bag.commands.at(step))
    assert commands == [(0, 1, 2), (3, 4, 5)] * 4
    assert [reading.sensor for reading in readings] == [0, 1, 2, 3, 4, 5] * 4
    assert [reading.values[0] for reading in readings if reading.sensor == 2] == ranges
    assert (len(reports), len(bag.paths[""]), len(bag.estimates[""]), bag.drops.counts) == (
        5,
        8,
        8,
        {},
    )


def test_the_recorded_bag_gives_the_figures_of_its_live_run(cli):
    result = cli.json("analyze", STORED / "bag", "--scenario", STORED / "site.yaml")
    assert result["runs"][0]["rmse"] == pytest.approx(0.2052, rel=0.02)
    assert result["live_deviation"] < 0.01


def test_an_energy_file_loses_nothing_when_loaded_and_saved(tmp_path):
    ledger = Ledger.load(STORED / "energy.json", load_scenario(STORED / "site.yaml"))
    assert ledger.spent.tolist() == [27, 27, 27, 26, 26, 26]
    assert ledger.served == pytest.approx(
        ledger.steps * load_scenario(STORED / "site.yaml").motion.dt
    )
    ledger.save(tmp_path / "again.json")
    before = json.loads((STORED / "energy.json").read_text())
    assert json.loads((tmp_path / "again.json").read_text()).items() >= before.items()


def test_the_energy_file_of_release_0_2_0_keeps_its_seconds_served(tmp_path):
    """They are read, and not worked out from the steps, which are longer here than they were."""
    folder = STORED.with_name("stored_0.2.0")
    document = yaml.safe_load((folder / "tags.yaml").read_text())
    document["motion"]["dt"] = 0.5
    ledger = Ledger.load(folder / "energy.json", parse_scenario(document))
    assert (ledger.spent.tolist(), ledger.steps, ledger.served) == ([12, 11, 11, 11], 15, 3.75)
    ledger.save(tmp_path / "again.json")
    before = json.loads((folder / "energy.json").read_text())
    assert json.loads((tmp_path / "again.json").read_text()).items() >= before.items()
