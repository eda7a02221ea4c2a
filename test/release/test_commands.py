"""The verbs, flags, `--json` keys, executables and launch arguments of release 0.1.0."""

import ast
import csv
import re
from pathlib import Path

import pytest
from scenarios import ring
from tables import record

from sensorsel_ros import programs
from sensorsel_ros.cli.main import main

ROOT = Path(__file__).resolve().parents[2]
STORED = Path(__file__).with_name("stored_0.1.0")
RECORDING = "--scenario --truth --namespace"
FLAGS = {
    "sim": "--steps --seed --rate --method --count --record --report --force",
    "replay": f"{RECORDING} --rate --method --count",
    "analyze": f"{RECORDING} --start --end --method --count --report --csv --steps-csv --force",
    "calibrate": f"{RECORDING} --start --end --out --force",
    "plan": "--method --count --objective --time-limit --seed --samples",
    "check": "",
    "inspect": "",
    "paper": "--out --quick --jobs --force",
}
LAUNCH_ARGUMENTS = {
    "sim": "scenario seed steps rate record rviz",
    "tracking": "scenario use_sim_time energy_file respawn",
    "replay": "scenario bag rate",
}


def assert_keys(found, names):
    assert set(names.split()) <= set(found)


@pytest.mark.parametrize("verb", FLAGS)
def test_a_verb_keeps_its_flags(verb, capsys):
    with pytest.raises(SystemExit):
        main([verb, "--help"])
    assert_keys(re.findall(r"--[a-z-]+", capsys.readouterr().out), f"{FLAGS[verb]} --json")


def test_check_plan_and_inspect_keep_their_keys(cli):
    assert_keys(
        cli.json("check", STORED / "site.yaml"),
        "sensors ids types state_size dt horizon count budget method objective",
    )
    assert_keys(
        cli.json("plan", STORED / "site.yaml"), "schedule value bound seconds method objective gap"
    )
    listed = cli.json("inspect", STORED / "bag")
    assert_keys(listed, "messages topics")
    assert_keys(listed["topics"][0], "name type messages")


def test_analyze_keeps_its_keys_and_columns(cli, tmp_path):
    runs, steps = tmp_path / "runs.csv", tmp_path / "steps.csv"
    source = (STORED / "bag", "--scenario", STORED / "site.yaml")
    result = cli.json("analyze", *source, "--csv", runs, "--steps-csv", steps)
    assert_keys(result, "reference runs audit live_deviation notes")
    assert_keys(result["audit"], "over_budget over_battery")
    shared = "method count steps rmse nees nis busiest planning_ms"
    assert_keys(result["runs"][0], f"{shared} activations drops")
    assert next(csv.reader(runs.read_text().splitlines()))[:9] == [
        *shared.split(),
        "activations 010",
    ]
    assert steps.read_text().startswith("method,count,time,x,y,error,nees,active")


def test_calibrate_and_paper_keep_their_keys(cli, write, tmp_path):
    readings, truth = record(ring(3), tmp_path, 40)
    source = (readings, "--truth", truth, "--scenario", write(ring(3)))
    assert_keys(cli.json("calibrate", *source, "--out", tmp_path / "o.yaml"), "out scenario notes")
    files = cli.json("paper", 3, "--quick", "--jobs", 1, "--out", tmp_path)["files"]
    assert Path(files[0]).name == "figure_06.png"


@pytest.mark.parametrize("verb", ["sim", "replay"])
def test_the_live_verbs_keep_their_keys(cli, verb):
    pytest.importorskip("rclpy")
    source = ("--steps", 3) if verb == "sim" else (STORED / "bag", "--scenario")
    assert_keys(
        cli.json(verb, *source, STORED / "site.yaml"),
        "steps rmse nees nis activations missed_steps latency_ms_median latency_ms_p99",
    )


def test_the_executables_are_installed_by_setup():
    (scripts,) = (
        eval(ast.unparse(node.value), {"NAME": "sensorsel_ros", "NODES": constant("NODES")})
        for node in ast.walk(ast.parse((ROOT / "setup.py").read_text()))
        if isinstance(node, ast.keyword) and node.arg == "entry_points"
    )
    for name in ("sensorsel", "selector", "fusion", "sensor_field", "player"):
        assert f"{name} = sensorsel_ros.programs:{name}" in scripts["console_scripts"]
        assert callable(getattr(programs, name))


def constant(name):
    return ast.literal_eval(re.search(rf"^{name} = (.*)", (ROOT / "setup.py").read_text(), re.M)[1])


@pytest.mark.parametrize("name", LAUNCH_ARGUMENTS)
def test_a_launch_file_declares_its_arguments(name):
    """Read from the source, as `launch` may be absent; ros/test_launch.py runs the files."""
    declared = [
        key.value
        for path in (ROOT / "launch" / f"{name}.launch.py", ROOT / "sensorsel_ros/ros/launching.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Dict)
        for key, value in zip(node.keys, node.values, strict=True)
        if isinstance(key, ast.Constant) and isinstance(value, ast.Tuple)  # default, description
    ]
    assert_keys(declared, f"{LAUNCH_ARGUMENTS[name]} namespace method params_file")
