"""`sensorsel calibrate` recovers what a simulator was given, and helps on real data."""

import numpy as np
import pytest
import yaml
from scenarios import jammed, mixed, ring, with_faults
from tables import record

from sensorsel_ros import load_scenario


@pytest.fixture
def fitted(cli, write, tmp_path):
    def fitted(truth, start, steps):
        readings, path = record(truth, tmp_path, steps)
        out = tmp_path / "fitted.yaml"
        cli.text("calibrate", readings, "--scenario", write(start), "--truth", path, "--out", out)
        assert load_scenario(out).sensor_ids == load_scenario(tmp_path / "scenario.yaml").sensor_ids
        return yaml.safe_load(out.read_text(encoding="utf-8"))

    return fitted


def test_bias_noise_drift_correlation_and_q_despite_outliers(fitted):
    truth, start = ring(4, radius=3000), ring(4, radius=3000, noise=1)
    truth["motion"]["q"], start["motion"]["q"] = 0.05, 7
    truth["sensors"][0].update(bias=0.4, drift={"variance": 0.02, "time_constant": 1.0})
    truth["joint_noise"] = [[0, 0, 0, 0], [0, 0, 0.006, 0], [0, 0.006, 0, 0], [0, 0, 0, 0]]
    result = fitted(
        with_faults(truth, {"kind": "outlier", "probability": 0.03, "amount": 3}), start, 4000
    )
    sensors = result["sensors"]
    assert [sensor["bias"] for sensor in sensors] == pytest.approx([0.4, 0, 0, 0], abs=0.025)
    assert [sensor["noise"] for sensor in sensors] == pytest.approx([0.01] * 4, rel=0.2)
    assert sensors[0]["drift"] == pytest.approx({"variance": 0.02, "time_constant": 1.0}, rel=0.3)
    assert not any("drift" in sensor for sensor in sensors[1:])
    np.testing.assert_allclose(result["joint_noise"], truth["joint_noise"], atol=0.001)
    assert result["motion"]["q"] == pytest.approx(0.05, rel=0.3)


def test_path_loss(fitted):
    truth, start = (ring(3, 5, type="rssi", reference=-40, exponent=2, noise=4) for _ in range(2))
    truth["motion"]["q"] = 0.05
    truth["sensors"][1].update(reference=-55, exponent=3.1)
    sensors = fitted(truth, start, 1500)["sensors"]
    assert [sensor["exponent"] for sensor in sensors] == pytest.approx([2, 3.1, 2], abs=0.08)
    assert [sensor["reference"] for sensor in sensors] == pytest.approx([-40, -55, -40], abs=1.2)


def test_own_noise_beside_a_jammer_in_a_layout(fitted):
    truth, start = jammed(), jammed()
    for document, noise in ((truth, 4), (start, 30)):
        document["sensors"] = [
            {"grid": [3, 3], "area": [[0, 400], [-100, 500]], "type": "position", "noise": noise}
        ]
    result = fitted(truth, start, 600)
    assert np.median([sensor["noise"] for sensor in result["sensors"]]) == pytest.approx(
        4, rel=0.15
    )
    assert result["interference"][0]["power"] == 1.5e6


def test_every_type_gets_its_bias_back_and_odd_ids_survive(fitted):
    truth = mixed()
    for place, bias in ((2, 2), (3, 3.14), (6, [1, 2, 3, 4])):
        truth["sensors"][place]["bias"] = bias
    sensors = {sensor["id"]: sensor for sensor in fitted(truth, mixed(), 500)["sensors"]}
    assert sensors["r-1"]["bias"] == pytest.approx(2, abs=0.15)
    assert sensors["all"]["bias"] == pytest.approx([1, 2, 3, 4], abs=0.15)
    assert np.cos(sensors["b"]["bias"] - 3.14) == pytest.approx(1, abs=1e-5)
    assert sensors["b"]["noise"] == pytest.approx(1e-4, rel=0.25)
    assert sensors["far"]["noise"] == 0.01
    assert "010" in sensors


def test_it_needs_truth_and_overwrites_nothing(cli, write, tmp_path):
    scenario = write(ring())
    arguments = ("calibrate", record(ring(), tmp_path, 30)[0], "--scenario", scenario, "--out")
    assert "--truth" in cli.refusal(*arguments, tmp_path / "new.yaml")
    assert "exists" in cli.refusal(*arguments, scenario)


@pytest.mark.parametrize(("learn", "check"), [("--end", "--start"), ("--start", "--end")])
def test_on_the_other_half_of_the_uwb_run_planning_wins_and_is_honest(
    cli, data, tmp_path, learn, check
):
    uwb, out = data / "uwb", tmp_path / "fitted.yaml"
    recording = (uwb / "ranges.csv", "--truth", uwb / "truth.csv", "--scenario")
    cli.text("calibrate", *recording, uwb / "scenario.yaml", learn, 67.5, "--out", out)
    planned, random, everyone = cli.json("analyze", *recording, out, check, 67.5)["runs"]
    assert planned["rmse"] < min(random["rmse"], 1.2 * everyone["rmse"])
    assert 1 < planned["nees"] < 3.5
