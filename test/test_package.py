"""The public surface, the layering and the shipped files."""

import ast
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path
from xml.etree import ElementTree
from zipfile import ZipFile

import numpy as np
import pytest

import sensorsel_ros
from sensorsel_ros.scenario.selection import METHODS
from sensorsel_ros.selector.selector import check_plannable
from sensorsel_ros.simulation.field import SimulatedField

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    *("common", "model", "scenario", "filtering", "fitting", "tracking", "messages"),
    *("planning/problem", "planning/search", "planning/bounds", "planning/exact"),
    *("planning/methods", "planning/minimum_energy", "planning/multi_target"),
    *("metrics", "selector", "loop", "simulation", "recording", "pages", "analysis"),
    *("calibration", "api", "drafting", "paper", "ros", "cli"),
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_above_it(layer):
    home = ROOT / "sensorsel_ros" / layer
    paths = home.rglob("*.py") if home.is_dir() else [home.with_suffix(".py")]
    names = {name for path in paths for name in imports_of(path)}
    below = [one.replace("/", ".") for one in LAYERS[LAYERS.index(layer) + 1 :]]
    banned = tuple(f"sensorsel_ros.{one}." for one in below)
    assert [name for name in names if f"{name}.".startswith(banned)] == []
    assert any(name.startswith("rclpy") for name in names) == (layer == "ros")


def test_the_planners_modules_import_each_other_in_no_circle():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imports_of(path))
        for path in (ROOT / "sensorsel_ros" / "planning").rglob("*.py")
    }
    assert set(TopologicalSorter(modules).static_order()) >= modules.keys()


def test_every_package_is_a_layer():
    packages = {path.parent.name for path in (ROOT / "sensorsel_ros").glob("*/__init__.py")}
    assert packages | {"loop"} == {layer.split("/")[0] for layer in LAYERS}


def test_planning_loads_no_heavy_library():
    code = (
        "import sys, sensorsel_ros as s;"
        f"s.simulate(s.load_scenario({str(ROOT / 'config/jammer.yaml')!r}), steps=2);"
        "print(sorted({'cvxpy', 'matplotlib', 'rosbags', 'rclpy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_reading_a_bag_loads_no_image_library():
    code = "import sys, sensorsel_ros.recording.recorded; print('scipy.ndimage' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_every_public_name_resolves():
    assert all(callable(getattr(sensorsel_ros, name)) for name in sensorsel_ros.__all__)
    with pytest.raises(AttributeError):
        _ = sensorsel_ros.Loop


def test_the_method_table_matches_the_modules():
    folder = ROOT / "sensorsel_ros" / "planning" / "methods"
    assert {path.stem for path in folder.glob("*.py")} - {"__init__"} == set(METHODS)


def test_versions_agree():
    version = ElementTree.parse(ROOT / "package.xml").findtext("version")
    assert version == sensorsel_ros.__version__
    assert f'version="{version}"' in (ROOT / "setup.py").read_text()


def test_the_sdist_and_its_wheel_pass_twine_and_hold_the_shipped_files(tmp_path):
    for tool in ("build", "twine"):
        pytest.importorskip(tool, reason=f"{tool} is not installed")
    source = tmp_path / "source"  # Building writes beside the sources.
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "test")
    )
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True)
    wheel, sdist = sorted((source / "dist").iterdir())
    subprocess.run([sys.executable, "-m", "twine", "check", "--strict", sdist, wheel], check=True)
    with ZipFile(wheel) as archive:
        held = {name.partition("share/sensorsel_ros/")[2] for name in archive.namelist()}
    wanted = [*ROOT.glob("config/*"), *ROOT.glob("launch/*.py")]
    assert held >= {path.relative_to(ROOT).as_posix() for path in wanted}


def test_shipped_scenarios_load_and_can_be_planned():
    paths = [path for path in (ROOT / "config").glob("*.yaml") if path.name != "nodes.yaml"]
    assert len(paths) >= 10
    for path in paths:
        check_plannable(sensorsel_ros.load_scenario(path))


def test_the_demos_target_stays_in_the_field_and_is_tracked_honestly():
    scenario = sensorsel_ros.load_scenario(ROOT / "config" / "demo.yaml")
    field, places = SimulatedField(scenario, 0, 5000), []
    while field.next_step():
        places.append(field.state[::2].copy())
    assert (np.abs(np.subtract(places, [300, 200])) <= 300).all()
    assert 1.5 < sensorsel_ros.simulate(scenario, 600).nees < 2.6


def test_the_benchmarks_import_only_what_exists():
    """They take too long to run here, and use private modules, which move."""
    pytest.importorskip("rclpy")
    trees = [ast.parse(path.read_text("utf-8")) for path in ROOT.glob("benchmarks/*.py")]
    wanted = {
        (node.module, alias.name)
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sensorsel_ros")
        for alias in node.names
    }
    assert wanted
    assert [
        (m, name) for m, name in wanted if not hasattr(__import__(m, fromlist=[name]), name)
    ] == []
