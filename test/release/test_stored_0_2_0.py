"""Files that release 0.2.0 wrote open whole, through the public surface alone.

They are never written again. ros/test_released_interfaces.py gives the energy file to a selector.
"""

import csv
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader

from sensorsel_ros import evaluate, load_scenario, make_problem, parse_scenario, simulate

STORED = Path(__file__).with_name("stored_0.2.0")
LIVE_RUNS = {  # as `sim --steps 12 --record` printed them
    "tags": (
        {"rmse": 0.09320, "nees": 2.059},
        dict.fromkeys(["a1", "a2", "a3", "a4"], 9),
    ),
    "scans": (
        {"rmse": 0.08314, "gospa": 0.4713, "nis": 0.8304},
        dict.fromkeys(["c0", "c1", "radar"], 8),
    ),
}


def stored_tracks(bag):
    """Return x and y of every track that the live fusion node published, read without us."""
    with AnyReader([bag]) as reader:
        clouds = [
            reader.deserialize(raw, one.msgtype)
            for one, _, raw in reader.messages()
            if one.topic == "/targets/tracks"
        ]
    return [
        np.frombuffer(cloud.data, "<f8", 2, point * cloud.point_step)
        for cloud in clouds
        for point in range(cloud.width)
    ]


@pytest.mark.parametrize(("name", "messages"), [("tags", 100), ("scans", 91)])
def test_a_bag_of_several_targets_gives_its_live_run_again(cli, tmp_path, name, messages):
    """A reading that was lost, or given to the wrong target, would move a track."""
    bag, steps, (figures, activations) = STORED / name, tmp_path / "steps.csv", LIVE_RUNS[name]
    assert cli.json("inspect", bag)["messages"] == messages
    result = cli.json("analyze", bag, "--scenario", f"{bag}.yaml", "--steps-csv", steps)
    (run,) = result["runs"]
    assert (run["method"], run["steps"], run["drops"]) == ("recorded", 12, {})
    assert run["activations"] == activations
    assert {key: run[key] for key in figures} == pytest.approx(figures, rel=0.02)
    assert result["live_deviation"] < 0.01
    rows = list(csv.DictReader(steps.read_text().splitlines()))
    places = [[float(row["x"]), float(row["y"])] for row in rows]
    np.testing.assert_allclose(places, stored_tracks(bag), atol=0.01)
    if name == "tags":
        errors = {target: own["rmse"] for target, own in run["targets"].items()}
        assert errors == pytest.approx({"cart": 0.09979, "tag1": 0.08610}, rel=0.02)


def test_a_bag_of_tags_gives_its_live_nis_again(cli):
    """In 0.2.0 rounding error chose the axes of a new tag's round prior, in the first step.

    So that step's NIS does not repeat. The others' is the mean of the bag's `all_nis`, by value.
    """
    source = STORED / "tags", "--scenario", STORED / "tags.yaml"
    (whole,) = cli.json("analyze", *source)["runs"]
    (first,) = cli.json("analyze", *source, "--end", 0.1)["runs"]
    assert (whole["steps"], first["steps"]) == (12, 1)
    later_steps = (12 * whole["nis"] - first["nis"]) / 11  # Each step has six values.
    assert later_steps == pytest.approx(0.9224, rel=0.02)
    assert whole["nis"] == pytest.approx(0.9247, rel=0.03)


def test_a_calibrated_scenario_gives_the_released_value():
    problem = make_problem(load_scenario(STORED / "calibrated.yaml"))
    assert problem.ids == ("a0", "a1", "a2", "a3", "010")
    schedule = [["a0", "a1"], ["a2", "010"], ["a3", "a0"]]
    assert evaluate(problem, schedule) == pytest.approx(0.1661, rel=0.01)


def test_every_fitted_value_of_a_calibrated_scenario_counts():
    written = yaml.safe_load((STORED / "calibrated.yaml").read_text())

    def outcome(scenario):
        summary = simulate(scenario.with_selection(method="all"), steps=8)
        return summary.rmse, summary.nees

    def halved(*path):
        section = document = deepcopy(written)
        for key in path[:-1]:
            section = section[key]
        section[path[-1]] /= 2
        return parse_scenario(document)

    fitted = [
        *(("motion", key) for key in ("q", "time_constant")),
        *(("sensors", 0, key) for key in ("noise", "bias", "detection")),
        ("sensors", 0, "position", 0),
        *(("sensors", 0, "drift", key) for key in ("variance", "time_constant")),
        *(("sensors", 0, "blocked", key) for key in ("excess", "power", "share", "slow")),
        *(("sensors", 4, key) for key in ("noise", "reference", "exponent")),
    ]
    whole = outcome(load_scenario(STORED / "calibrated.yaml"))
    assert outcome(parse_scenario(written)) == whole
    assert [path for path in fitted if outcome(halved(*path)) == whole] == []
