"""`calibrate` keeps a correlation that the user gave, unless the data refute it."""

import numpy as np
import pytest
from shortcuts import shorten_checks
from sites import measured, site, tour, write_log

PATH = tour(200)
ONES = np.ones((8, 8))


@pytest.fixture
def fitted(cli, write, tmp_path, monkeypatch):
    def fitted(joint, errors):
        shorten_checks(monkeypatch, 1)
        log, truth = write_log(tmp_path, {"": measured(PATH) + errors}, {"": PATH})
        arguments = log, "--truth", truth, "--scenario", write(site(joint_noise=joint.tolist()))
        document = cli.json("calibrate", *arguments, "--out", tmp_path / "a.yaml")["scenario"]
        noise = [sensor["noise"] for sensor in document["sensors"]]
        return np.array(document.get("joint_noise", 0 * ONES)), noise

    return fitted


@pytest.mark.parametrize(
    ("given", "true", "kept"),
    [(25, 25, 25), (1e4, 25, 1e4), (0.02, 0.02, 0.02), (0.02, 25, 25), (25, 0, 0)],
)
def test_a_common_offset_is_kept_or_scaled_or_dropped(fitted, given, true, kept):
    offsets = np.random.default_rng(1).normal(0, true**0.5, (len(PATH), 1))
    joint, noise = fitted(given * ONES, offsets)
    assert joint == pytest.approx(kept * ONES, rel=0.4 if given < kept else 1e-6)
    assert noise == pytest.approx([0.01] * 8, rel=0.25)


def test_a_correlation_too_weak_to_show_in_the_data_stays(fitted):
    joint = 0.0015 * (np.eye(8, k=1) + np.eye(8, k=-1))
    assert fitted(joint, 0.0)[0] == pytest.approx(joint, abs=4e-4)
