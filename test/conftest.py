"""Shared fixtures. Nothing that a test starts may leave this machine."""

import json
import os
import shutil
from pathlib import Path

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.pop("ROS_STATIC_PEERS", None)
os.environ.pop("ROS_DOMAIN_ID", None)
os.environ.pop("DISPLAY", None)  # With a display, the live page would open a browser.
os.environ.pop("WAYLAND_DISPLAY", None)
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import yaml
from hypothesis.internal.conjecture import providers

from sensorsel_ros.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
QUIET = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"

# Hypothesis also draws from the constants of whichever modules are loaded, and has no setting for
# that. A seeded test's examples would then change with the tests that ran before it.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(autouse=True)
def _own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path / "ros_home"))
    paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(paths))


@pytest.fixture
def data():
    """The folder of public recordings."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public recordings are not in ../shared/data")
    return folder


@pytest.fixture
def write(tmp_path):
    """Write a scenario document to a file, and return its path."""

    def write(document, name="scenario.yaml"):
        (tmp_path / name).write_text(yaml.safe_dump(document), encoding="utf-8")
        return tmp_path / name

    return write


class Cli:
    """Runs `sensorsel` in this process."""

    def __init__(self, capture):
        self._capture = capture

    def text(self, *arguments):
        code = main([str(argument) for argument in arguments])
        out, self.err = self._capture.readouterr()
        assert code == 0, self.err
        return out

    def json(self, *arguments):
        return json.loads(self.text(*arguments, "--json"))

    def refusal(self, *arguments):
        """Expect exit code 2, nothing on stdout and no traceback; return the message."""
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = self._capture.readouterr()
        assert (code, out) == (2, "")
        assert "Traceback" not in err
        return err


@pytest.fixture
def cli(capfd):
    return Cli(capfd)


@pytest.fixture
def browser(tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = [*QUIET.split(), "disable-component-update", f"user-data-dir={tmp_path / 'profile'}"]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver
