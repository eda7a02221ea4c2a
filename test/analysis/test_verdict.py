"""What `analyze` says in words."""

import numpy as np
import pytest
from scenarios import plain, ring, with_faults
from tables import record

from sensorsel_ros.analysis.verdict import _lead


def uneven():
    """One sharp sensor among five blunt ones."""
    document = plain(6, horizon=1)
    for sensor in document["sensors"][1:]:
        sensor["noise"] = 10
    return document


@pytest.fixture
def analyze(write, tmp_path):
    def analyze(truth, believed=None, steps=200):
        readings, path = record(truth, tmp_path, steps)
        return "analyze", readings, "--truth", path, "--scenario", write(believed or truth)

    return analyze


def test_it_finds_that_one_sharp_sensor_will_do(cli, analyze):
    result = cli.json(*analyze(uneven()))
    verdict = result["verdict"]
    assert [run["method"] for run in result["runs"]] == ["auto", "random", "all"]
    assert (verdict["count"], verdict["beats_turns"], verdict["honest"]) == (1, True, True)
    (one,) = (run for run in verdict["further_runs"] if run["count"] == 1)
    assert verdict["text"][0].startswith(f"1 of 6 sensors a step will do: RMSE {one['rmse']:.3f} m")
    assert "saves 83%" in verdict["text"][0]
    assert "count: 1" in verdict["text"][-1]


def test_it_says_when_planning_on_a_wrong_model_loses(cli, analyze):
    truth, believed = plain(6, horizon=1), {**plain(6, horizon=1), "fusion": {"gate": "off"}}
    truth["sensors"][0]["noise"], believed["sensors"][0]["noise"] = 3, 0.19
    believed["sensors"][1]["noise"] = 0.3
    arguments = (*analyze(truth, believed), "--count", 1)
    lines = cli.text(*arguments).splitlines()
    assert lines[1].startswith("Planning loses to taking turns by more than chance")
    assert "The covariance is too small to trust" in lines[3]
    assert "sensorsel calibrate" in lines[4]


def test_a_short_run_decides_nothing(cli, analyze):
    assert cli.json(*analyze(uneven(), steps=20))["verdict"]["beats_turns"] is None


def test_chance_is_seldom_taken_for_a_lead_although_errors_last():
    random = np.random.default_rng(0)
    series = [np.convolve(random.normal(size=1019), np.ones(20), "valid") for _ in range(400)]
    assert 0.02 < np.mean([_lead(one) != 0 for one in series]) < 0.1
    assert {_lead(one + 10) for one in series} == {1}


def test_dropped_readings_are_named_by_sensor_cause_and_share(cli, analyze):
    faults = {"kind": "outlier", "sensors": "a1"}, {"kind": "huge", "sensors": "a2", "to": 5}
    arguments = (*analyze(with_faults(ring(), *faults), ring(), 40), "--method", "all")
    text = cli.text(*arguments)
    assert "a1: 40 of 40 readings were gated." in text
    assert "a2: 5 of 40 readings were dropped (bad_value)" in text
    assert "Next: check the position, unit and frame of a1" in text
