"""The manual's examples run, and its links lead somewhere."""

import itertools
import re
import shlex
import subprocess
import sys
from math import cos, sin
from pathlib import Path

import pytest
import yaml
from bags import walk_in_a_room
from guide import guide_commands

from sensorsel_ros import load_scenario, make_problem, programs, select, simulate
from sensorsel_ros.cli.common import Result

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

SITE = {  # The scenario that an example of only a few keys is added to.
    "motion": {"dt": 0.5},
    "area": [[0, 10], [0, 8]],
    "sensors": [
        {"id": f"a{number}", "type": "range", "position": position, "noise": 0.01, "battery": 1000}
        for number, position in enumerate([[0, 0], [10, 0], [10, 8], [0, 8]])
    ],
}
READERS_FILES = {  # What the reader brings, or has made from that by following the guide.
    *("run1", "run2", "a.csv", "b.csv", "drive.csv", "trial.xlsx:Run 2"),
    *("learnt.json", "fitted.yaml"),
}
WORKSPACE_TOOLS = ("rosdep", "python3", ".venv/bin/pip", ".venv/bin/python")  # They need Ubuntu.
FEW_STEPS = 20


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


def inline_areas():
    """Return the forms of `area` in the reference, but for the reader's own ROS map."""
    text = (ROOT / "docs" / "scenario.md").read_text(encoding="utf-8")
    return re.findall(r"`(area: (?!\{map).*?)`", text)


@pytest.mark.parametrize("text", blocks("yaml") + inline_areas(), ids=itertools.count())
def test_the_yaml_examples_are_valid(text, cli, write):
    document = yaml.safe_load(text)
    if manager := document.get("lifecycle_manager_tracking"):
        assert all(hasattr(programs, node) for node in manager["ros__parameters"]["node_names"])
    else:
        scenario = document if "motion" in document else SITE | document
        assert cli.json("check", write(scenario))["feasible"]


def is_readers_file(name):
    return name in READERS_FILES and not Path(name).exists()


def parse_only(cli, verb, arguments):
    """Have the real parser accept a verb's arguments, without running the verb."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(f"sensorsel_ros.cli.{verb}.run", lambda options: Result({}, ""))
        cli.text(verb, *arguments)


def check_sensorsel(cli, verb, *arguments):
    """Run a verb. Only parse it if it is endless or slow, or needs the reader's own log."""
    if verb == "sim" and {"--watch", "--shares"} & set(arguments):
        parse_only(cli, verb, arguments)
        assert simulate(load_scenario(arguments[0]), steps=2).steps == 2
    elif verb == "sim":
        pytest.importorskip("rclpy")
        assert cli.json(verb, *arguments, "--steps", FEW_STEPS)["steps"] == FEW_STEPS
    elif verb in ("watch", "paper") or is_readers_file(arguments[0]):
        parse_only(cli, verb, arguments)
    else:
        assert cli.text(verb, *arguments)


def check_ros2(verb, package, program, *arguments):
    """Check the names in a `ros2` command, which ignores those that it does not know.

    ros/test_launch.py runs the launch files, where there is a workspace.
    """
    assert package == "sensorsel_ros"
    nodes = ROOT / "sensorsel_ros" / "ros"
    if verb == "launch":
        sources = [ROOT / "launch" / program, nodes / "launching.py"]
        settings = arguments
    else:
        assert verb == "run"
        assert hasattr(programs, program)
        sources = nodes.glob("*.py")
        settings = [word for flag, word in itertools.pairwise(arguments) if flag == "-p"]
    code = "".join(path.read_text(encoding="utf-8") for path in sources)
    values = dict(setting.split(":=") for setting in settings)
    assert [name for name in values if f'"{name}"' not in code] == []
    if not is_readers_file(values["scenario"]):
        load_scenario(values["scenario"])


def check_command(cli, line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "./run" and arguments[0] in ("test", "scoreboard"):  # CI runs these.
        assert f"  {arguments[0]})" in (ROOT / "run").read_text(encoding="utf-8")
    elif program in ("sensorsel", "./run"):
        check_sensorsel(cli, *arguments)
    elif program == "ros2":
        check_ros2(*arguments)
    elif program == "printf":
        subprocess.run(["sh", "-c", line], check=True)
    else:
        assert program in WORKSPACE_TOOLS


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks("sh", [page])], ids=lambda page: page.name
)
def test_a_pages_commands_work_in_an_empty_folder(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in blocks("yaml", [page]):
        if file_name := re.match(r"# (\w+\.yaml)\n", text):  # The page says to save it.
            Path(file_name[1]).write_text(text, encoding="utf-8")
    for line in "".join(blocks("sh", [page])).splitlines():
        check_command(cli, line)


def test_the_templates_for_serial_logs_read_their_lines(cli, tmp_path):
    text = (ROOT / "docs" / "formats.md").read_text(encoding="utf-8")
    table = text.partition("| Line | Template |")[2].partition("\n\n")[0]
    examples = re.findall(r"^\| `(.*?)`.*\| `(.*)` \|$", table, re.MULTILINE)
    assert examples
    for line, template in examples:
        (tmp_path / "uwb.log").write_text(f"{line}\n" * 3, encoding="utf-8")
        assert "First values" in cli.text("inspect", tmp_path / "uwb.log", "--line", template)


def test_the_benchmarks_page_names_every_script():
    text = (ROOT / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    names = [path.stem for path in (ROOT / "benchmarks").glob("*.py")]
    assert [name for name in names if f"`{name}`" not in text] == []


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
    roots = ROOT, ROOT / "sensorsel_ros"
    assert paths
    assert [path for path in paths if not any((root / path).exists() for root in roots)] == []


def follow_the_guide(cli, positions, height):
    """ros/test_launch.py runs its last command, which needs `ros2 launch`."""
    pytest.importorskip("rclpy")
    results = {}
    for words in guide_commands("sensorsel"):
        if "--watch" in words:  # It runs until it is stopped.
            continue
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
    middle = len(rows) // 2
    for name, half in (("run1", rows[:middle]), ("run2", rows[middle:])):
        Path(name).mkdir()
        Path(name, "ranges.csv").write_text("\n".join([header, *half]))
    site = load_scenario(data / "uwb" / "scenario.yaml")
    follow_the_guide(cli, site.network.positions.tolist(), site.motion.height)
    truth = "--truth", data / "uwb" / "truth.csv", "--method", "auto"
    (run,) = cli.json("analyze", "run2", "--scenario", "fitted.yaml", *truth)["runs"]
    assert run["rmse"] < 0.09
    assert run["nees"] < 4
