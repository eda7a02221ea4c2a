"""No input is ever an output, and no file is ever half written."""

import os
import resource
import subprocess
import sys

import pytest
from bags import ranges, write_bag
from scenarios import ring
from tables import record

from sensorsel_ros.model.files import replacing


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("alias", [None, os.symlink, os.link], ids=["name", "symlink", "link"])
@pytest.mark.parametrize("victim", ["readings.csv", "truth.csv", "scenario.yaml"])
def test_an_input_is_refused_as_an_output(cli, write, tmp_path, victim, alias):
    readings, truth = record(ring(), tmp_path, 30)
    source, out = (readings, "--truth", truth, "--scenario", write(ring())), tmp_path / victim
    if alias:
        alias(out, out := tmp_path / "other")
    before = contents(tmp_path)
    assert "is an input" in cli.refusal("analyze", *source, "--csv", out, "--force")
    assert "is an input" in cli.refusal("calibrate", *source, "--out", out, "--force")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["run/run.mcap", "run/metadata.yaml", "run/new.mcap", "moved"])
def test_no_bag_is_replaced_or_added_to(cli, write, tmp_path, name):
    source = (write_bag(tmp_path / "run", ranges()), "--scenario", write(ring()), "--force")
    (write_bag(tmp_path / "other", ranges()) / "other.mcap").rename(tmp_path / "moved")
    before = contents(tmp_path)
    assert "belongs to a bag" in cli.refusal("analyze", *source, "--csv", tmp_path / name)
    assert contents(tmp_path) == before


def test_a_table_beside_a_bag_may_be_written_again(cli, write, tmp_path):
    source = (write_bag(tmp_path / "run", ranges(9)), "--scenario", write(ring()), "--force")
    for method in ("all", "random"):
        cli.text("analyze", *source, "--method", method, "--csv", tmp_path / "run" / "runs.csv")
    assert "\nrandom" in (tmp_path / "run" / "runs.csv").read_text()


def test_an_unwritable_output_is_refused_before_the_recording_is_opened(cli, write):
    arguments = ("analyze", "absent.csv", "--scenario", write(ring()), "--csv", "/proc/runs.csv")
    assert "/proc/runs.csv: cannot be written" in cli.refusal(*arguments)


def test_a_full_disk_leaves_the_old_file(write, tmp_path):
    readings, truth = record(ring(), tmp_path, 30)
    arguments = [readings, "--truth", truth, "--scenario", write(ring()), "--force"]
    (tmp_path / "out.yaml").write_text("mine")
    before = contents(tmp_path)
    result = subprocess.run(
        [sys.executable, "-Bm", "sensorsel_ros", "calibrate", *arguments, "--out", "out.yaml"],
        cwd=tmp_path,
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
    )
    assert (result.returncode, contents(tmp_path)) == (2, before)
    assert b"left as it was" in result.stderr


def test_a_link_is_followed_and_the_mode_is_kept(tmp_path):
    (tmp_path / "real").touch(0o640)
    (tmp_path / "link").symlink_to("real")
    with replacing(tmp_path / "link") as file:
        file.write("new")
    assert (tmp_path / "link").is_symlink()
    assert ((tmp_path / "real").read_text(), (tmp_path / "real").stat().st_mode & 0o777) == (
        "new",
        0o640,
    )
