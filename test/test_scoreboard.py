"""The scoreboard fails when it should, and its stored results change only with a reason."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sensorsel_ros
from scoreboard import results
from scoreboard.__main__ import QUICK, all_cases
from scoreboard.results import Result

ROOT = Path(__file__).resolve().parents[1]
CASE = "simulated, nothing wrong, as given"


def test_a_result_is_the_mean_and_the_range_of_its_trials():
    row = results.summed_up([{"error": 1.0}, {"error": 1.5}, {"error": 3.5}])
    assert row == {"error": Result(2.0, 2.5, first=1.0)}


@pytest.mark.parametrize(
    ("metric", "stored", "now", "is_worse"),
    [
        ("error", (1.0, 0.1), 0.2, False),
        ("error", (1.0, 0.1), 1.09, False),
        ("error", (1.0, 0.1), 1.11, True),
        ("error", (1.0, 0.0), 1.005, False),
        ("error", (1.0, 0.0), 1.02, True),
        ("error", (1.0, 0.1), np.nan, True),
        ("false_alarms", (0.0, 0.0), 0.25, True),
        ("nees", (40.0, 2.0), 2.0, False),
        ("nees", (40.0, 2.0), 43.0, True),
        ("nees", (1.2, 0.1), 2.0, False),
        ("nees", (1.2, 0.1), 2.2, True),
        ("nees", (1.2, 0.1), 0.5, True),
    ],
)
def test_a_row_is_worse_only_beyond_its_spread(metric, stored, now, is_worse):
    found = list(results.regressions({metric: Result(now, 99, now)}, {metric: Result(*stored, 0)}))
    assert bool(found) == is_worse


def test_a_metric_that_is_no_longer_measured_fails():
    assert list(results.regressions({}, {"error": Result(1.0, 0.1, 1.0)}))


def test_every_case_has_stored_results_and_no_result_has_lost_its_case(tmp_path):
    names = [case.name for case in all_cases(tmp_path, tmp_path)]
    assert sorted(names) == sorted({name for name, _ in results.load(results.STORED)})
    assert set(QUICK) <= set(names)


def test_it_uses_only_public_names():
    for path in (ROOT / "scoreboard").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("sensorsel_ros") for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("sensorsel_ros"):
                assert node.module == "sensorsel_ros"
                assert {alias.name for alias in node.names} <= set(sensorsel_ros.__all__)


def scoreboard(*arguments):
    command = [sys.executable, "-m", "scoreboard", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


@pytest.mark.long
def test_the_command_fails_on_a_worse_row_until_that_case_alone_is_rebased(tmp_path):
    rows = results.load(results.STORED)
    rows[CASE, "all"]["error"] = Result(0.01, 0.001, 0.01)
    stored = tmp_path / "stored.csv"
    results.save(rows, stored)

    failed = scoreboard(CASE, "--stored", stored)
    assert failed.returncode == 1
    assert "all: error is 0.0" in failed.stdout
    assert "auto: " not in failed.stdout

    assert scoreboard(CASE, "--stored", stored, "--rebase").returncode == 0
    rebased = results.load(stored)
    assert rebased[CASE, "all"]["error"].mean > 0.05
    assert {key[0] for key in rows if rows[key] != rebased[key]} == {CASE}


@pytest.mark.long
def test_a_recordings_further_starts_are_run_unless_its_first_repeats(tmp_path, data):
    case = "hydrophones, second half, no learning"
    stored = tmp_path / "stored.csv"
    results.save({}, stored)
    assert scoreboard(case, "--stored", stored, "--rebase").returncode == 0
    assert "| first trial repeats |" in scoreboard(case, "--stored", stored).stdout

    rows = results.load(stored)
    error = rows[case, "auto"]["error"]
    rows[case, "auto"]["error"] = error._replace(first=1.01 * error.first)
    results.save(rows, stored)
    assert "| holds |" in scoreboard(case, "--stored", stored).stdout


def test_absent_recordings_are_named_and_never_pass_as_a_run(tmp_path):
    done = scoreboard("labyrinth", "--data", tmp_path)
    assert done.returncode == 2
    assert f"there is no folder {tmp_path / 'labyrinth'}" in done.stdout


def unexplained_rebases(repository):
    """Return the commits that changed or removed a stored row, and have no line `Rebased: WHY`."""
    log = subprocess.check_output(
        ["git", "log", "--numstat", "--format=%x00%h%n%B%x01", "--", "scoreboard/stored.csv"],
        cwd=repository,
        text=True,
    )
    found = []
    for commit in log.split("\0")[1:]:
        message, _, changes = commit.partition("\1")
        removed = sum(int(line.split()[1]) for line in changes.splitlines() if line)
        reasons = [line[8:].strip() for line in message.splitlines() if line.startswith("Rebased:")]
        if removed and not any(reasons):
            found.append(message.splitlines()[1])
    return found


def test_a_rebase_without_a_reason_is_found(tmp_path):
    stored = tmp_path / "scoreboard" / "stored.csv"
    stored.parent.mkdir()
    git = ["git", "-C", tmp_path, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    subprocess.run([*git, "init", "-q"], check=True)
    for rows, message in [
        ("a,1\n", "Store a row"),
        ("a,1\nb,1\n", "Add a row"),
        ("a,2\nb,1\n", "Change a row\n\nRebased: a trades error for honesty."),
        ("a,2\nb,5\n", "Change another"),
    ]:
        stored.write_text(rows, encoding="utf-8")
        subprocess.run([*git, "add", "."], check=True)
        subprocess.run([*git, "commit", "-q", "-m", message], check=True)
    assert unexplained_rebases(tmp_path) == ["Change another"]


def test_every_rebase_of_this_project_gives_its_reason():
    if not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    assert unexplained_rebases(ROOT) == []
