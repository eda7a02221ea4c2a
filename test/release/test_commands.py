"""The verbs, flags, `--json` keys, executables and launch arguments of 0.1.0 to 0.3.0."""

import ast
import csv
import re
from pathlib import Path

import pytest
from scenarios import plain, ring
from tables import record

from sensorsel_ros import programs
from sensorsel_ros.cli.main import main

ROOT = Path(__file__).resolve().parents[2]
STORED = Path(__file__).with_name("stored_0.1.0")
SEVERAL = Path(__file__).with_name("stored_0.2.0")
TABLES = "--truth --columns --where --truth-columns --truth-where"
RECORDING = f"--scenario --namespace {TABLES}"
POLICY = "--method --count --max-error"
LIVE = f"{POLICY} --lifetime --rate --network --watch --shares"
FLAGS = {
    "sim": f"{LIVE} --steps --seed --record --report --force",
    "replay": f"{RECORDING} {LIVE}",
    "init": f"{TABLES} --out --positions --force",
    "analyze": f"{RECORDING} {POLICY} --start --end --report --csv --steps-csv --force",
    "calibrate": f"{RECORDING} --start --end --out --find-positions --report --no-maps --force",
    "plan": f"{POLICY} --objective --time-limit --seed --samples",
    "check": "",
    "inspect": "",
    "paper": "--out --quick --jobs --force",
    "smooth": f"{RECORDING} --start --end --out --force",
    "learnt": "--scenario --out --force",
    "watch": "--scenario --namespace --host --port",
}
LAUNCH_ARGUMENTS = {
    "sim": "scenario seed steps rate record rviz network",
    "tracking": "scenario use_sim_time energy_file learnt_file respawn autostart",
    "replay": "scenario bag rate network",
}
LIMITS = "max_error,limit_kept,energy,battery_life"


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
        "sensors ids types state_size dt horizon count budget method objective "
        "max_error lifetime feasible warnings",
    )
    assert cli.json("check", SEVERAL / "tags.yaml")["targets"] == ["cart", "tag*"]
    assert cli.json("check", SEVERAL / "scans.yaml")["targets"] == "unlabelled"
    assert_keys(
        cli.json("plan", STORED / "site.yaml"),
        "schedule value bound seconds method objective gap errors holds",
    )
    listed = cli.json("inspect", STORED / "bag")
    assert_keys(listed, "messages topics")
    assert_keys(listed["topics"][0], "name type messages")


def test_analyze_keeps_its_keys_and_columns(cli, tmp_path):
    runs, steps = tmp_path / "runs.csv", tmp_path / "steps.csv"
    source = (STORED / "bag", "--scenario", STORED / "site.yaml")
    result = cli.json("analyze", *source, "--csv", runs, "--steps-csv", steps)
    assert_keys(result, "reference runs audit live_deviation notes verdict read")
    assert_keys(result["verdict"], "text count max_error beats_turns honest further_runs")
    assert_keys(result["verdict"], "method caution")
    assert_keys(result["runs"][0], "learnt held_out_nis")
    assert_keys(result["audit"], "over_budget over_battery")
    shared = "method count steps rmse nees nis busiest planning_ms"
    assert_keys(
        result["runs"][0], f"{shared} activations drops faults dropped {LIMITS.replace(',', ' ')}"
    )
    assert next(csv.reader(runs.read_text().splitlines()))[:9] == [
        *shared.split(),
        "activations 010",
    ]
    assert steps.read_text().startswith("method,count,time,x,y,error,nees,active")


@pytest.mark.parametrize(("name", "key"), [("tags", "targets"), ("scans", "gospa")])
def test_analyze_keeps_its_keys_and_columns_for_limits_and_several_targets(
    cli, tmp_path, name, key
):
    runs, steps = tmp_path / "runs.csv", tmp_path / "steps.csv"
    source = (SEVERAL / name, "--scenario", SEVERAL / f"{name}.yaml", "--method", "greedy")
    result = cli.json("analyze", *source, "--max-error", 1, "--csv", runs, "--steps-csv", steps)
    assert_keys(result["runs"][0], "gospa swaps" if key == "gospa" else key)
    assert f",{LIMITS}" + ",gospa" * (key == "gospa") in runs.read_text().splitlines()[0]
    assert steps.read_text().startswith("method,count,time,x,y,error,nees,active,max_error,target")


def test_analyze_keeps_the_keys_of_dropped_readings(cli, write, tmp_path):
    (table := tmp_path / "r.csv").write_text("time,a0,a1\n1,40,0\n1.1,40.1,0\n")
    result = cli.json("analyze", table, "--scenario", write(ring(2)), "--method", "all")
    (dropped,) = result["runs"][0]["dropped"]
    assert dropped.items() >= {"sensor": "a1", "cause": "zero", "count": 2, "readings": 2}.items()
    assert (result["reference"], "detail" in dropped) == ("all_sensors", True)


def test_init_calibrate_and_paper_keep_their_keys(cli, write, tmp_path):
    readings, truth = record(plain(1), tmp_path, 100)
    drafted = cli.json("init", readings, "--out", tmp_path / "first.yaml")
    assert_keys(drafted, "out ids fill_in check read")
    source = (readings, "--truth", truth, "--scenario", write(plain(1)))
    fitted = cli.json("calibrate", *source, "--out", tmp_path / "o.yaml")
    assert_keys(fitted, "out scenario notes read held_out warnings backup maps_held_out")
    for when in ("before", "after"):
        assert_keys(fitted["held_out"][when], "rmse nees")
    files = cli.json("paper", 3, "--quick", "--jobs", 1, "--out", tmp_path)["files"]
    assert Path(files[0]).name == "figure_06.png"


@pytest.mark.parametrize("verb", ["sim", "replay"])
def test_the_live_verbs_keep_their_keys(cli, verb):
    pytest.importorskip("rclpy")
    source = ("--steps", 3) if verb == "sim" else (STORED / "bag", "--scenario")
    assert_keys(
        cli.json(verb, *source, STORED / "site.yaml"),
        "steps rmse nees nis activations missed_steps latency_ms_median latency_ms_p99 "
        "faults fallbacks",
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
    assert "watch_page = sensorsel_ros.programs:watch" in scripts["console_scripts"]
    assert callable(programs.watch)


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
        if isinstance(key, ast.Constant)
        and isinstance(value, ast.Tuple | ast.Attribute)  # (default, description), or a shared one
    ]
    assert_keys(declared, f"{LAUNCH_ARGUMENTS[name]} namespace method params_file")
    assert_keys(declared, "count max_error lifetime publish_tf frame_prefix shares watch")
