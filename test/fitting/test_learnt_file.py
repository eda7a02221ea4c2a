"""Private: what was learnt is kept in a file, and can be written as a scenario."""

import numpy as np
import pytest
from sites import measured, run, site, tour

from sensorsel_ros import parse_scenario
from sensorsel_ros.calibration.corrected import corrected_document
from sensorsel_ros.fitting import storage
from sensorsel_ros.model.corrections import Parameter, corrected, of_target

PATHS = {"=one": tour(80), "007": tour(80, 2.0)}
SITE = site(targets=["=one", "0*"])


@pytest.fixture(scope="module")
def learner():
    values = {name: measured(path, scale=1.06) for name, path in PATHS.items()}
    values["007"] += 0.6
    return run(SITE, values, PATHS)[0].tracker._filter.learner


@pytest.fixture
def saved(learner, tmp_path):
    storage.save(learner.posterior, parse_scenario(SITE), tmp_path / "learnt.json")
    return tmp_path / "learnt.json"


def test_it_loads_whole_even_if_the_sensors_order_and_noise_have_changed(learner, saved):
    same = storage.load(parse_scenario(SITE), saved)
    np.testing.assert_equal(vars(same.open), vars(learner.posterior.open))
    reordered = {**SITE, "sensors": [{**sensor, "noise": 0.02} for sensor in SITE["sensors"][::-1]]}
    parameters = storage.load(parse_scenario(reordered), saved).open.parameters
    assert [7 - key.sensor for key in parameters if key.kind == "bias"] == [
        key.sensor for key in same.open.parameters if key.kind == "bias"
    ]


def test_the_verb_reads_what_was_just_saved(cli, write, saved):
    text = cli.text("learnt", saved, "--scenario", write(SITE))
    assert "all ranges read 1.06 times the distance" in text
    assert "007's ranges share a bias of +0.6" in text


@pytest.mark.parametrize("kind", ["range", "rssi", "bearing"])
def test_the_written_scenario_expects_what_the_corrected_one_does(kind):
    target = {"id": "007", "offset": {"range": 0.3, "rssi": 2}, "height": 1.4}
    document = site(kind, targets=[target, "other"])
    document["sensors"][2]["bias"] = 0.2
    corrections = {Parameter("bias", kind, 2): 0.1, Parameter("height"): -0.3}
    if kind != "bearing":
        corrections |= {Parameter("scale", kind): 0.1, Parameter("offset", kind): -0.4}
        corrections |= {
            Parameter("offset", kind, target="007"): 0.7,
            Parameter("height", target="007"): 1,
        }
    before = parse_scenario(document)
    after = parse_scenario(corrected_document(before, corrections))
    for old, new in zip(before.targets.listed, after.targets.listed, strict=True):
        as_given = corrected(before.network, old.corrections)
        learnt = corrected(as_given, of_target(corrections, old.id))
        written = corrected(after.network, new.corrections)
        state = np.array([[3.0, 0, 4, 0]])
        values = [network.expect(state, np.arange(8))[0] for network in (learnt, written)]
        np.testing.assert_allclose(*values, rtol=1e-6)
