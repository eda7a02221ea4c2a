"""`sensorsel learnt`, on a stored file."""

import json
import shutil
from pathlib import Path

import pytest
import yaml
from sites import site

SITE = site(targets=["=one", "0*"])


@pytest.fixture
def saved(tmp_path):
    """What fusion learnt where all ranges read 1.06 times the distance, and 007's 0.6 m more."""
    return Path(shutil.copy(Path(__file__).with_name("learnt.json"), tmp_path))


def test_the_verb_writes_a_scenario_that_the_file_is_then_not_added_to(cli, write, saved, caplog):
    path = write(SITE)
    text = cli.text("learnt", saved, "--scenario", path, "--out", path, "--force")
    assert "all ranges read 1.06 times the distance" in text
    assert "007's ranges share a bias of +0.6" in text
    assert "007 are left out" in caplog.text
    sensor = yaml.safe_load(path.read_text(encoding="utf-8"))["sensors"][0]
    assert float(sensor["scale"]) == pytest.approx(1.06, abs=0.01)
    assert "other sensors, positions or parameters" in cli.refusal(
        "learnt", saved, "--scenario", path
    )


@pytest.mark.parametrize(
    "change",
    [
        {"version": 2},
        {"vector": [1]},
        {"figures": 3},
        {"settled": [["bias", "range", "a0", None, 1, 0]]},
    ],
)
def test_a_broken_file_is_refused(cli, write, saved, change):
    saved.write_text(json.dumps({**json.loads(saved.read_text()), **change}))
    assert "not a learnt file" in cli.refusal("learnt", saved, "--scenario", write(SITE))
