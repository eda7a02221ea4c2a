"""Every package that is imported is declared, for pip and for a ROS 2 workspace."""

import ast
import re
import runpy
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]
STANDARD = {*sys.stdlib_module_names, "compression"}  # The last came with Python 3.14.
ON_PYPI = {  # where it is not the name that is imported
    "PIL": "pillow",
    "backports": "backports-zstd",
    "dateutil": "python-dateutil",
    "yaml": "pyyaml",
}
ONLY_IN_A_WORKSPACE = {"ament_index_python", "launch", "launch_ros", "tf2_msgs"}
RECOGNISED_BY_NAME = {"vision_msgs"}  # Its users have it; no message of it is ever made.


def packages_used_in(source):
    """Yield what a module imports, and the packages of the message types that it loads by name."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield from re.findall(r"^(\w+_(?:msgs|interfaces))/msg/", node.value)


def is_of_ros(package):
    return package == "rclpy" or package.endswith(("_msgs", "_srvs", "_interfaces"))


def requirements_in(lines):
    texts = (line.partition("#")[0].strip() for line in lines)
    return [Requirement(text) for text in texts if text]


def in_file(name):
    return requirements_in((ROOT / name).read_text().splitlines())


def names_of(requirements):
    return {canonicalize_name(requirement.name) for requirement in requirements}


def versions_of(requirements, operator):
    """Return each package's least version after an operator."""
    versions = {}
    for requirement in requirements:
        for limit in requirement.specifier:
            if limit.operator == operator:
                versions.setdefault(canonicalize_name(requirement.name), []).append(
                    Version(limit.version)
                )
    return {name: min(found) for name, found in versions.items()}


@pytest.fixture(scope="module")
def used():
    paths = [*ROOT.glob("sensorsel_ros/**/*.py"), *ROOT.glob("launch/*.py")]
    found = {name for path in paths for name in packages_used_in(path.read_text("utf-8"))}
    assert {"numpy", "rclpy", "launch", "builtin_interfaces"} <= found
    return found - STANDARD - RECOGNISED_BY_NAME - {"sensorsel_ros"}


@pytest.fixture
def setup(monkeypatch):
    """The arguments that setup.py gives to setuptools."""
    arguments = {}
    pytest.importorskip("setuptools")
    monkeypatch.setattr("setuptools.setup", arguments.update)
    runpy.run_path(str(ROOT / "setup.py"))
    return arguments


def test_pip_installs_and_the_constraints_pin_all_that_is_imported(used, setup):
    wanted = used - ONLY_IN_A_WORKSPACE
    of_ros = {canonicalize_name(f"ros-{name}") for name in wanted if is_of_ros(name)}
    others = {canonicalize_name(ON_PYPI.get(name, name)) for name in wanted if not is_of_ros(name)}
    assert of_ros - names_of(requirements_in(setup["extras_require"]["ros"])) == set()
    assert others - names_of(requirements_in(setup["install_requires"])) == set()
    assert (of_ros | others) - names_of(in_file("constraints.txt")) == set()


def test_a_workspace_gets_all_that_is_imported(used):
    by_rosdep = {key.text for key in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")}
    by_pip = names_of(in_file("requirements-ros.txt"))
    missing = {
        name
        for name in used
        if not {name, f"python3-{name.lower()}"} & by_rosdep
        and canonicalize_name(ON_PYPI.get(name, name)) not in by_pip
    }
    assert missing == set()


def test_the_oldest_versions_agree_everywhere(setup):
    floors = versions_of(requirements_in(setup["install_requires"]), ">=")
    in_a_workspace = versions_of(in_file("requirements-ros.txt"), ">=")
    assert "scipy" in in_a_workspace
    assert in_a_workspace == {name: floors[name] for name in in_a_workspace}
    tested = versions_of(in_file("constraints-oldest.txt"), "==")
    for name, floor in floors.items():
        assert tested[name].release[: len(floor.release)] == floor.release, name
