"""The manual's examples run, and its links lead somewhere."""

import itertools
import re
import subprocess
import sys
from math import cos, sin
from pathlib import Path

import pytest
from bags import walk_in_a_room
from guide import guide_commands

from sensorsel_ros import load_scenario, make_problem, select

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, pages=PAGES):
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def printed_by(code, folder):
    """Run an example as its reader would: as a script, in a folder outside the checkout."""
    (folder / "example.py").write_text(code, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=folder, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


def test_the_readmes_loop_follows_its_target_with_two_anchors(tmp_path):
    (code,) = blocks("python", [ROOT / "README.md"])
    lines = printed_by(code, tmp_path)
    assert len(lines) == 40
    time, x, y = map(
        float, re.fullmatch(r"(\S+) \('.', '.'\) \[(.*) (\S+) *\]", lines[-1]).groups()
    )
    assert [x, y] == pytest.approx([5 + cos(time / 4), 4 + sin(time / 4)], abs=0.05)


@pytest.mark.parametrize("code", blocks("python", PAGES[1:]), ids=itertools.count())
def test_the_manuals_python_examples_run(code, tmp_path):
    lines = printed_by(code, tmp_path)
    if "calibrate(" in code:
        assert lines[0] == "()"
        assert float(lines[-1].removeprefix("all None ")) < 0.15
        assert load_scenario(tmp_path / "fitted.yaml").sensor_ids == ("a", "b", "c", "d")
    else:
        assert "('s" in lines[0]


def test_the_example_scenario_can_be_planned(tmp_path):
    (text,) = (block for block in blocks("yaml") if block.startswith("version"))
    (tmp_path / "s.yaml").write_text(text, encoding="utf-8")
    assert len(select(make_problem(load_scenario(tmp_path / "s.yaml")), "search").schedule) == 5


def anchors(page):
    """Return the names that GitHub gives a page's headings."""
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\(([^)]+)\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not leads_somewhere(page, link)] == []


@pytest.mark.parametrize("name", ["selection.md", "architecture.md"])
def test_the_modules_that_a_page_names_exist(name):
    paths = re.findall(r"`([a-z_/]+/[a-z_]+\.py)`", (ROOT / "docs" / name).read_text("utf-8"))
    folders = ROOT, ROOT / "sensorsel_ros"
    assert paths
    assert [path for path in paths if not any((one / path).exists() for one in folders)] == []


def follow_the_guide(cli, positions, height):
    """ros/test_launch.py runs its last command, which needs `ros2 launch`."""
    pytest.importorskip("rclpy")
    results = {}
    for words in guide_commands("sensorsel"):
        results[words[1]] = cli.json(*words[1:])
        if words[1] == "init":
            text = Path("site.yaml").read_text(encoding="utf-8")
            for position in positions:
                text = text.replace("position: unknown", f"position: {position}", 1)
            Path("site.yaml").write_text(re.sub(r"height: 0\b", f"height: {height}", text))
    assert list(results) == ["inspect", "init", "calibrate", "analyze", "smooth", "replay"]
    assert not results["calibrate"]["warnings"]
    planned = results["analyze"]["runs"][0]
    assert results["replay"]["rmse"] == pytest.approx(planned["rmse"], rel=0.01)
    assert Path("report.html").exists()
    return results


def test_the_guide_leads_from_a_bag_without_truth_to_the_live_nodes(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    anchors = walk_in_a_room(tmp_path / "run1", 120, has_truth=False)[1]
    walk_in_a_room(tmp_path / "run2", 60, seed=1, has_truth=False)
    results = follow_the_guide(cli, anchors.tolist(), 0)
    noise = [sensor["noise"] for sensor in results["calibrate"]["scenario"]["sensors"]]
    assert noise == pytest.approx([0.05**2] * 4, rel=0.3)
    assert results["replay"]["rmse"] < 0.15


@pytest.mark.long
def test_the_guide_on_real_uwb(cli, data, tmp_path, monkeypatch):
    """Each half of the recording is a run. The truth only judges the result."""
    monkeypatch.chdir(tmp_path)
    header, *rows = (data / "uwb" / "ranges.csv").read_text().splitlines()
    for name, own in (("run1", rows[: len(rows) // 2]), ("run2", rows[len(rows) // 2 :])):
        Path(name).mkdir()
        Path(name, "ranges.csv").write_text("\n".join([header, *own]))
    site = load_scenario(data / "uwb" / "scenario.yaml")
    follow_the_guide(cli, site.network.positions.tolist(), site.motion.height)
    truth = "--truth", data / "uwb" / "truth.csv", "--method", "auto"
    (run,) = cli.json("analyze", "run2", "--scenario", "fitted.yaml", *truth)["runs"]
    assert run["rmse"] < 0.09
    assert run["nees"] < 4
