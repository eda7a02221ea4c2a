"""Private: the trials choose as a full comparison would, on one core or on several."""

from contextlib import closing

import numpy as np
import pytest
from sites import measured, site, tour, write_log

from sensorsel_ros import parse_scenario
from sensorsel_ros.analysis.workers import Pool
from sensorsel_ros.calibration import held_out, self_calibration, trials
from sensorsel_ros.calibration.recipes import Fits, Recipe
from sensorsel_ros.calibration.walks import read_walks
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded

RECIPES = [Recipe(motion="constant_velocity", agility=agility) for agility in (1e-3, 3, 9, 1e4)]


@pytest.fixture
def trials_on(tmp_path):
    scenario, path = parse_scenario(site()), tour(160)
    log, truth = write_log(tmp_path, {"": measured(path)}, {"": path})
    with closing(Recorded(scenario, Excerpt(log, str(truth)))) as source:
        folds = held_out.folds_of(scenario, read_walks(scenario, source, {}))
    fits = [Fits(scenario, fold.rest) for fold in folds]
    return lambda pool: trials.Trials(folds, fits, pool, Progress(None, "run", shown=False))


def test_the_best_is_found_without_running_the_worst_to_their_ends(trials_on, monkeypatch):
    runs = []
    monkeypatch.setattr(trials, "tracked", lambda *own: runs.append(1) or held_out.tracked(*own))
    trial = trials_on(Pool(1))
    best, raced = trial.best(RECIPES), len(runs)
    assert best == min(RECIPES, key=lambda recipe: trial(recipe).scores.mean())
    assert raced < len(runs) == 16


def test_workers_give_the_very_same_outcome(trials_on, monkeypatch):
    monkeypatch.setattr(trials, "_WORTH_WORKERS", 0.0)
    with Pool(2) as pool:
        scores = trials_on(pool)(RECIPES[1]).scores
    assert scores.tolist() == trials_on(Pool(1))(RECIPES[1]).scores.tolist()


def test_of_a_long_recording_it_uses_parts_and_says_so(cli, write, tmp_path, monkeypatch):
    monkeypatch.setattr(held_out, "_LONGEST", 1)
    monkeypatch.setattr(self_calibration, "_MOST_STEPS", 160)
    biases = 0.2 * np.array([1.0, -1.2, 0.3, 0.8, -0.6, 1.4, -0.9, 0.1])
    log, _ = write_log(tmp_path, {"": measured(tour(800), bias=biases)})
    result = cli.json("calibrate", log, "--scenario", write(site()), "--out", tmp_path / "a.yaml")
    assert "Of 800 steps, 160 spread over the recording were used." in result["notes"]
    found = [sensor["bias"] for sensor in result["scenario"]["sensors"]]
    assert found == pytest.approx(biases, abs=0.05)
