"""Private: the recipes of docs/architecture.md. One module and one line, and all layers follow."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from sensorsel_ros import make_problem, parse_scenario, select, simulate
from sensorsel_ros.model.effects import EFFECTS
from sensorsel_ros.model.kinds import KINDS
from sensorsel_ros.simulation.field import SimulatedField

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"
CORNERS = np.array([[-1.0, -1], [11, -1], [11, 11], [-1, 11]])


def distances(positions):
    return np.linalg.norm(positions[..., None, :] - CORNERS, axis=-1)


RECIPES = {  # The keys of each sensor, and what it should read at positions (..., 2).
    "type": ({"type": "intensity", "power": 500}, lambda at: 500 / distances(at) ** 2),
    "effect": ({"type": "range", "bias_per_x": 0.3}, lambda at: distances(at) + 0.3 * at[..., :1]),
}


@pytest.fixture(autouse=True)
def _added(monkeypatch):
    monkeypatch.setitem(KINDS, "intensity", runpy.run_path(EXAMPLES / "intensity.py")["KIND"])
    EFFECTS.append(runpy.run_path(EXAMPLES / "gradient.py")["Gradient"])
    yield
    EFFECTS.pop()


def site(**keys):
    return {
        "motion": {"dt": 0.2, "q": 0.05},
        "prior": {"mean": [7, 0, 5, 0], "covariance": 0.1},
        "sensors": [
            {"id": f"s{n}", "position": position, "noise": 0.01, **keys}
            for n, position in enumerate(CORNERS.tolist())
        ],
        "selection": {"count": 2},
    }


@pytest.mark.parametrize(("keys", "ideal"), RECIPES.values(), ids=RECIPES)
def test_the_simulator_the_planner_and_the_filter_follow(keys, ideal):
    field = SimulatedField(parse_scenario(site(**keys, noise=1e-12)), 0, 1)
    field.next_step()
    values = [reading.values[0] for reading in field.frame((0, 1, 2, 3)).readings]
    assert values == pytest.approx(ideal(field.state[::2]), abs=1e-4)

    scenario = parse_scenario(site(**keys))
    problem = make_problem(scenario)
    nudged = np.array([7, 5]) + 1e-6 * np.eye(2)
    slopes = (ideal(nudged) - ideal(np.array([7.0, 5]))).T / 1e-6
    np.testing.assert_allclose(problem.jacobians[0, :, 0, ::2], slopes, rtol=1e-4)
    assert select(problem).value == pytest.approx(select(problem, "exhaustive").value)

    summary = simulate(scenario, 40)
    assert summary.rmse < 0.15
    assert 1 < summary.nees < 3.5


@pytest.mark.parametrize(("keys", "ideal"), RECIPES.values(), ids=RECIPES)
def test_a_table_is_read_and_calibration_finds_what_is_left(cli, write, tmp_path, keys, ideal):
    times = 0.2 * np.arange(1, 31)
    path = 5 + 2 * np.column_stack([np.cos(0.3 * times), np.sin(0.3 * times)])
    values = np.random.default_rng(0).normal(ideal(path) + 0.5, 0.02)
    for name, table, header in (("log", values, "s0,s1,s2,s3"), ("truth", path, "x,y")):
        rows = np.column_stack([times, table])
        np.savetxt(
            tmp_path / f"{name}.csv", rows, "%.4f", ",", header=f"time,{header}", comments=""
        )
    fitted = cli.json(
        *("calibrate", tmp_path / "log.csv", "--truth", tmp_path / "truth.csv"),
        *("--scenario", write(site(**keys)), "--out", tmp_path / "fitted.yaml"),
    )["scenario"]["sensors"]
    assert [sensor["bias"] for sensor in fitted] == pytest.approx([0.5] * 4, abs=0.02)
    assert all(sensor.items() >= keys.items() for sensor in fitted)


def test_an_effect_is_undone_to_place_an_unlabelled_reading():
    network = parse_scenario(site(type="position", bias_per_x=0.1, bias=[1, 2])).network
    located = network.locate(0, np.array([[4 + 0.4 + 1, 3 + 0.4 + 2]]))
    assert located[0] == pytest.approx([4, 3], abs=1e-3)
