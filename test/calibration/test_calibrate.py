"""`sensorsel calibrate` recovers what a simulator was given."""

import numpy as np
import pytest
import yaml
from scenarios import jammed, mixed, ring, with_faults
from shortcuts import shorten_checks
from tables import record

from sensorsel_ros import load_scenario


@pytest.fixture
def fitted(cli, write, tmp_path, monkeypatch):
    def fitted(truth, start, steps, *, is_hurried=True):
        if is_hurried:  # Only the motion depends on the parts that are held out.
            shorten_checks(monkeypatch, 30)
        readings, path = record(truth, tmp_path, steps)
        out = tmp_path / "fitted.yaml"
        cli.text("calibrate", readings, "--scenario", write(start), "--truth", path, "--out", out)
        assert load_scenario(out).sensor_ids == load_scenario(tmp_path / "scenario.yaml").sensor_ids
        return yaml.safe_load(out.read_text(encoding="utf-8"))

    return fitted


@pytest.mark.long
def test_bias_noise_drift_correlation_and_q_despite_outliers(fitted):
    truth = ring(4, radius=3000)
    truth["motion"]["q"] = 0.05
    start = ring(4, radius=3000, noise=1)
    start["motion"]["q"] = 7
    truth["sensors"][0].update(bias=0.4, drift={"variance": 0.02, "time_constant": 1.0})
    truth["joint_noise"] = [[0, 0, 0, 0], [0, 0, 0.006, 0], [0, 0.006, 0, 0], [0, 0, 0, 0]]
    truth = with_faults(truth, {"kind": "outlier", "probability": 0.03, "amount": 3})
    result = fitted(truth, start, 4000, is_hurried=False)
    sensors = result["sensors"]
    assert [sensor["bias"] for sensor in sensors] == pytest.approx([0.4, 0, 0, 0], abs=0.025)
    assert [sensor["noise"] for sensor in sensors] == pytest.approx([0.01] * 4, rel=0.2)
    assert sensors[0]["drift"] == pytest.approx({"variance": 0.02, "time_constant": 1.0}, rel=0.3)
    assert not any("drift" in sensor for sensor in sensors[1:])
    np.testing.assert_allclose(result["joint_noise"], truth["joint_noise"], atol=0.001)
    assert result["motion"]["q"] == pytest.approx(0.05, rel=0.3)


@pytest.mark.long
def test_path_loss(fitted):
    truth, start = (ring(3, 5, type="rssi", reference=-40, exponent=2, noise=4) for _ in range(2))
    truth["motion"]["q"] = 0.05
    truth["sensors"][1].update(reference=-55, exponent=3.1)
    sensors = fitted(truth, start, 1500)["sensors"]
    assert [sensor["exponent"] for sensor in sensors] == pytest.approx([2, 3.1, 2], abs=0.08)
    assert [sensor["reference"] for sensor in sensors] == pytest.approx([-40, -55, -40], abs=1.2)


def test_own_noise_beside_a_jammer_in_a_layout(fitted):
    truth = jammed()
    start = jammed()
    for document, noise in ((truth, 4), (start, 30)):
        document["sensors"] = [
            {"grid": [3, 3], "area": [[0, 400], [-100, 500]], "type": "position", "noise": noise}
        ]
    result = fitted(truth, start, 600)
    assert np.median([sensor["noise"] for sensor in result["sensors"]]) == pytest.approx(
        4, rel=0.15
    )
    assert result["interference"][0]["power"] == 1.5e6


@pytest.mark.long
def test_every_type_gets_its_bias_back_and_odd_ids_survive(fitted):
    truth = mixed()
    for index, bias in ((2, 2), (3, 3.14), (6, [1, 2, 3, 4])):
        truth["sensors"][index]["bias"] = bias
    sensors = {sensor["id"]: sensor for sensor in fitted(truth, mixed(), 500)["sensors"]}
    assert sensors["r-1"]["bias"] == pytest.approx(2, abs=0.15)
    assert sensors["all"]["bias"] == pytest.approx([1, 2, 3, 4], abs=0.15)
    assert np.cos(sensors["b"]["bias"] - 3.14) == pytest.approx(1, abs=1e-5)
    assert sensors["b"]["noise"] == pytest.approx(1e-4, rel=0.25)
    assert sensors["far"]["noise"] == 0.01
    assert "010" in sensors


def test_it_overwrites_nothing(cli, write, tmp_path):
    scenario = write(ring())
    arguments = ("calibrate", record(ring(), tmp_path, 30)[0], "--scenario", scenario, "--out")
    assert "exists" in cli.refusal(*arguments, scenario)


def walker(sensors=5, **keys):
    """Range sensors around a room, and a target that wanders in it."""
    document = ring(sensors, radius=12, **keys)
    document["motion"] = {"model": "damped_velocity", "dt": 0.5, "q": 0.3, "time_constant": 5}
    return {**document, "area": [[-10, 10], [-10, 10]]}


@pytest.mark.long
def test_scale_growth_tails_and_detection(fitted):
    errors = {"scale": 1.03, "noise_per_square_metre": 2e-4, "tails": {"share": 0.1, "factor": 4}}
    sensors = fitted(walker(detection=0.8, **errors), walker(), 1500)["sensors"]

    def mean(key):
        return np.mean([sensor[key] for sensor in sensors])

    assert mean("scale") == pytest.approx(1.03, abs=0.003)
    assert mean("detection") == pytest.approx(0.8, abs=0.02)
    for metres in (5, 20):
        variance = mean("noise") + mean("noise_per_square_metre") * metres**2
        assert variance == pytest.approx(0.01 + 2e-4 * metres**2, rel=0.25)
    assert sensors[0]["tails"] == pytest.approx(errors["tails"], rel=0.25)


@pytest.mark.long
def test_blocked_paths_from_two_recordings_track_better_and_consistently(
    cli, write, tmp_path, monkeypatch
):
    shorten_checks(monkeypatch, 40)
    truth = walker(blocked={"excess": 0.01, "power": 2, "share": 0.7})
    recordings = []
    truth["sensors"][0]["blocked"] = {"excess": 0.03, "power": 2, "share": 0.7}
    for seed in range(2):
        (tmp_path / str(seed)).mkdir()
        recordings.append(record(truth, tmp_path / str(seed), 200, seed))
    readings, (first_truth, second_truth) = zip(*recordings, strict=True)
    command = ("calibrate", *readings, "--scenario", write(walker()), "--out", tmp_path / "o.yaml")
    assert "3 times for 2" in cli.refusal(*command, *["--truth", first_truth] * 3)
    result = cli.json(*command, "--truth", first_truth, "--truth", second_truth)
    blocked = [sensor["blocked"] for sensor in result["scenario"]["sensors"]]
    at_12_metres = [shape["excess"] * 12 ** shape["power"] for shape in blocked]
    assert at_12_metres == pytest.approx([4.32, *[1.44] * 4], rel=0.25)
    assert (blocked[0]["power"], blocked[0]["share"]) == pytest.approx((2, 0.7), rel=0.15)
    before, after = result["held_out"].values()
    assert after["rmse"] < before["rmse"] / 2
    assert 1 < after["nees"] < 3.5 < before["nees"]
    assert result["warnings"] == []


@pytest.mark.long
def test_a_short_run_gives_every_sensor_the_common_drift_even_one_without_readings(fitted):
    drifting = walker(8, drift={"variance": 0.004, "time_constant": 3})
    truth = with_faults(drifting, {"kind": "silent", "sensors": "a7"})
    sensors = fitted(truth, walker(8), 150)["sensors"]
    variances = [sensor["drift"]["variance"] for sensor in sensors]
    assert 0.002 < min(variances) <= max(variances) < 0.01
    assert [sensor["noise"] for sensor in sensors] == pytest.approx([0.01] * 8, rel=0.25)


@pytest.mark.long
def test_truth_that_belongs_to_another_run_earns_a_warning(cli, write, tmp_path, caplog):
    readings = record(walker(), tmp_path, 120)[0].rename(tmp_path / "first.csv")
    truth = record(walker(), tmp_path, 120, seed=1)[1]
    arguments = ("--truth", truth, "--scenario", write(walker()), "--out", tmp_path / "o.yaml")
    assert "Held out" in cli.text("calibrate", readings, *arguments)
    assert "The fit is poor" in caplog.text


@pytest.mark.long
def test_an_error_that_all_sensors_share_is_added_to_the_covariance(cli, write, tmp_path):
    readings, truth = record(walker(), tmp_path, 200)
    table = np.loadtxt(truth, delimiter=",", skiprows=1)
    table[:, 1:3] += 0.3 * np.column_stack([np.cos(table[:, 0] / 3), np.sin(table[:, 0] / 3)])
    np.savetxt(truth, table, delimiter=",", header="time,x,y,z", comments="")
    source = readings, "--truth", truth, "--scenario"
    out = tmp_path / "o.yaml"
    cli.text("calibrate", *source, write(walker()), "--out", out)
    given_nees, fitted_nees = (
        cli.json("analyze", *source, scenario, "--method", "round_robin")["runs"][0]["nees"]
        for scenario in (write(walker()), out)
    )
    assert 1.3 < fitted_nees < 3 < given_nees
