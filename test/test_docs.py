"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest
from bags import walk_in_a_room
from guide import guide_commands

from sensorsel_ros import load_scenario, make_problem, select

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.split()[1])
def test_python_examples_print_a_schedule(code, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(code, {})
    assert "('s" in capsys.readouterr().out


def test_the_example_scenario_can_be_planned(tmp_path):
    (text,) = (block for block in blocks("yaml") if block.startswith("version"))
    (tmp_path / "s.yaml").write_text(text, encoding="utf-8")
    assert len(select(make_problem(load_scenario(tmp_path / "s.yaml")), "search").schedule) == 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_guide_leads_from_a_bag_to_the_live_nodes(cli, tmp_path, monkeypatch):
    """ros/test_launch.py runs its last command, which needs `ros2 launch`."""
    pytest.importorskip("rclpy")
    monkeypatch.chdir(tmp_path)
    anchors = walk_in_a_room(tmp_path / "run1", 200)[1]
    walk_in_a_room(tmp_path / "run2", 80, seed=1)
    results = {words[1]: cli.json(*words[1:]) for words in guide_commands("sensorsel")}
    assert list(results) == ["inspect", "init", "calibrate", "analyze", "replay"]
    found = [sensor["position"] for sensor in results["calibrate"]["scenario"]["sensors"]]
    assert np.abs(found - anchors)[:, :2].max() < 0.5
    assert results["replay"]["rmse"] == pytest.approx(results["analyze"]["runs"][0]["rmse"])
    assert np.median([run["rmse"] for run in results["analyze"]["runs"]]) < 0.3
    assert (tmp_path / "report.html").exists()
