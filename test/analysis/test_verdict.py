"""What `analyze` says in words."""

import re

import pytest
from scenarios import plain, ring, with_faults
from tables import record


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
    (single,) = (run for run in verdict["further_runs"] if run["count"] == 1 and "every" not in run)
    assert verdict["text"][0].startswith(
        f"1 of 6 sensors a step will do: RMSE {single['rmse']:.3f} m"
    )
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


def test_dropped_readings_are_named_by_sensor_cause_and_share(cli, analyze):
    faults = {"kind": "outlier", "sensors": "a1"}, {"kind": "huge", "sensors": "a2", "to": 5}
    arguments = (*analyze(with_faults(ring(), *faults), ring(), 40), "--method", "all")
    text = cli.text(*arguments)
    assert "Sensor a1 had 40 of its 40 readings rejected as outliers." in text
    assert "Sensor a2 had 5 of its 40 readings dropped (bad_value" in text
    assert "Next: check the position, unit and frame of sensor a1" in text


@pytest.mark.parametrize("has_truth", [True, False])
@pytest.mark.long
def test_no_count_is_recommended_while_all_sensors_together_go_wrong(cli, analyze, has_truth):
    arguments = analyze(ring(4, bias=0.8), {**ring(4), "fusion": {"learn": False}}, 60)
    verdict = cli.json(*arguments[:2], *arguments[2 if has_truth else 4 :])["verdict"]
    assert (verdict["count"], verdict["honest"]) == (None, False)
    assert "goes wrong with every sensor on" in verdict["text"][0]


@pytest.mark.parametrize("has_truth", [True, False])
def test_it_says_what_the_filter_learnt_and_advises_to_calibrate(cli, analyze, has_truth):
    arguments = analyze(ring(4, bias=0.8), ring(4), 60)
    arguments = *arguments[:2], *arguments[2 if has_truth else 4 :]
    result = cli.json(*arguments, "--method", "all")
    assert "The filter learnt as it ran that all ranges" in result["verdict"]["text"][-2]
    assert "sensorsel calibrate" in result["verdict"]["text"][-1]
    assert not result["runs"][0]["faults"]


def test_without_truth_the_expected_error_and_nees_are_near_the_true_ones(cli, analyze):
    arguments = (*analyze(plain(), steps=300), "--method", "round_robin")
    (true,), blind = cli.json(*arguments)["runs"], cli.json(*arguments[:2], *arguments[4:])
    text = " ".join(blind["verdict"]["text"])
    error = re.search(r"expected error of ([0-9.]+) m", text)[1]
    nees = re.search(r"smoothed path is ([0-9.]+)\.", text)[1]
    assert (float(error), float(nees)) == pytest.approx((true["rmse"], true["nees"]), rel=0.15)
    assert blind["runs"][0]["held_out_nis"] == pytest.approx(1, abs=0.2)
    assert "stay unseen" in text


def test_sleeping_sensors_show_that_the_favourite_is_off(cli, analyze):
    """The one that is awake agrees with its own track."""
    truth, believed = plain(4, count=1), plain(4, count=1)
    truth["sensors"][0]["bias"] = 1.0
    arguments = (*analyze(truth, believed, 100), "--method", "top_k")
    result = cli.json(*arguments[:2], *arguments[4:])
    assert result["runs"][0]["nis"] < 1.3
    assert result["runs"][0]["held_out_nis"] > 2
    assert result["verdict"]["honest"] is False


def test_a_sensor_that_was_rightly_gated_stops_no_advice_if_the_truth_agrees(cli, analyze):
    faulty = with_faults(plain(5), {"kind": "outlier", "sensors": "p4"})
    verdict = cli.json(*analyze(faulty, plain(5), 100))["verdict"]
    assert verdict["honest"]
    assert verdict["count"] in (2, 4)


def test_a_baseline_is_recommended_where_only_it_comes_near(cli, analyze):
    """The planner trusts p0 alone, which is in truth a little off."""
    truth, believed = plain(6, horizon=1), plain(6, horizon=1)
    for sensor in (*truth["sensors"], *believed["sensors"]):
        sensor["noise"] = 0.2
    truth["sensors"][0]["bias"], believed["sensors"][0]["noise"] = 0.3, 0.19
    result = cli.json(*analyze(truth, believed), "--count", 5, "--method", "top_k,round_robin,all")
    best = min(result["runs"][:2], key=lambda run: run["rmse"])
    assert best["method"] == result["verdict"]["method"] == "round_robin"
    assert "with round_robin" in result["verdict"]["text"][0]
