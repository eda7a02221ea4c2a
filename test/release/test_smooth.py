"""`smooth` as release 0.3.0 has it: the verb, its CSV file, and the library's function."""

import csv

import numpy as np
import pytest
from bags import ranges, write_bag
from release import hall
from scenarios import ring

from sensorsel_ros import InputError, SmoothedPath, parse_scenario, smooth

WALK = hall.walk(24)
RANGES = hall.noisy(hall.distances(WALK))
TIMES = hall.START + hall.DT * np.arange(len(WALK))


@pytest.fixture
def smoothed(cli, write, tmp_path):
    """Run the verb, and return its JSON and the columns of its file."""

    def smoothed(log, document, *flags):
        out = tmp_path / "path.csv"
        result = cli.json("smooth", log, "--scenario", write(document), "--out", out, *flags)
        header, *rows = csv.reader(out.read_text().splitlines())
        return result, dict(zip(header, np.transpose(rows), strict=True))

    return smoothed


def numbers(columns, *names):
    return np.column_stack([columns[name] for name in names]).astype(float)


def test_the_verb_and_the_library_give_one_path(smoothed, tmp_path):
    log = hall.write_log(tmp_path / "log.csv", RANGES)
    result, columns = smoothed(log, hall.scenario())
    assert list(columns)[:6] == ["time", "x", "y", "sd_x", "sd_y", "cov_xy"]
    assert (result["out"], result["rows"]) == (str(tmp_path / "path.csv"), 24)
    assert (result["rmse"], result["nees"], result["warnings"]) == (None, None, [])
    assert "log.csv" in result["read"][0]
    assert 0.02 < result["expected_error"] < 0.06

    path = smooth(parse_scenario(hall.scenario()), str(log))
    assert isinstance(path, SmoothedPath)
    assert (path.targets, path.warnings) == (("",) * 24, ())
    assert path.stamps.tolist() == [round(time * 1e9) for time in TIMES]
    assert hall.rmse(path.positions, WALK) < 0.06
    np.testing.assert_allclose(numbers(columns, "time")[:, 0], TIMES)
    np.testing.assert_allclose(numbers(columns, "x", "y"), path.positions, rtol=1e-6)
    variances = np.diagonal(path.covariances, axis1=1, axis2=2)
    np.testing.assert_allclose(numbers(columns, "sd_x", "sd_y") ** 2, variances, rtol=1e-6)
    np.testing.assert_allclose(numbers(columns, "cov_xy"), path.covariances[:, 0, 1:], rtol=1e-6)


def test_it_is_exact_for_linear_sensors(tmp_path):
    """A random walk's smoothed path solves one linear system."""
    readings = np.random.default_rng(0).normal(size=8).cumsum()
    prior_variance, process_noise, noise = 2.0, 0.5, 0.8
    document = {
        "motion": {"model": "linear", "dt": 1, "F": [[1]], "Q": [process_noise]},
        "prior": {"mean": [0], "covariance": prior_variance},
        "sensors": [{"id": "p", "type": "linear", "H": [[1]], "noise": noise}],
    }
    log = hall.write_table(tmp_path / "log.csv", ["time", "p"], enumerate(readings.tolist(), 1))
    moves = np.diff(np.eye(8), axis=0)
    information = np.eye(8) / noise + moves.T @ moves / process_noise
    information[0, 0] += 1 / (prior_variance + process_noise)
    covariance = np.linalg.inv(information)
    path = smooth(parse_scenario(document), log)
    np.testing.assert_allclose(path.positions[:, 0], covariance @ readings / noise, atol=1e-6)
    np.testing.assert_allclose(path.covariances[:, 0, 0], np.diag(covariance), atol=1e-6)


def test_targets_in_space_have_their_columns(smoothed, tmp_path):
    document = {
        "motion": {"dt": 1, "dims": 3},
        "area": [[0, 9]] * 3,
        "targets": ["cart", "lift"],
        "sensors": [{"id": "p", "type": "position", "noise": 0.01}],
    }
    places = {"cart": [1, 2, 3], "lift": [6, 5, 4]}
    rows = [[time, "p", *places[name], name] for time in range(1, 6) for name in places]
    log = hall.write_table(tmp_path / "log.csv", ["time", "sensor", *"xyz", "target"], rows)
    _, columns = smoothed(log, document)
    assert ",".join(columns).startswith("time,x,y,z,sd_x,sd_y,sd_z,cov_xy,cov_xz,cov_yz,target")
    assert sorted(columns["target"]) == ["cart"] * 5 + ["lift"] * 5
    wanted = [places[name] for name in columns["target"]]
    np.testing.assert_allclose(numbers(columns, *"xyz"), wanted, atol=0.1)
    with pytest.raises(InputError):
        smooth(parse_scenario({**document, "targets": "unlabelled"}), log)


def test_start_and_end_cut_the_path_and_only_force_replaces_it(smoothed, cli, write, tmp_path):
    log = hall.write_log(tmp_path / "log.csv", RANGES)
    _, columns = smoothed(log, hall.scenario(), "--start", 1, "--end", 3)
    assert numbers(columns, "time")[:, 0].tolist() == TIMES[4:12].tolist()
    again = (log, "--scenario", write(hall.scenario()), "--out", tmp_path / "path.csv")
    assert "--force" in cli.refusal("smooth", *again)
    assert smoothed(log, hall.scenario(), "--force")[0]["rows"] == 24


def test_its_file_can_stand_in_for_the_truth(smoothed, cli, write, tmp_path):
    log = hall.write_log(tmp_path / "log.csv", RANGES)
    out = smoothed(log, hall.scenario())[0]["out"]
    source = (log, "--scenario", write(hall.scenario()), "--truth", out)
    result = cli.json("analyze", *source, "--method", "all")
    assert result["reference"] == "truth"
    assert result["runs"][0]["rmse"] < 0.06


@pytest.mark.parametrize("given_by", ["flags", "scenario"])
def test_columns_and_conditions_say_how_to_read_the_log_and_the_truth(smoothed, tmp_path, given_by):
    """Each table also has the rows of another run, which lie a metre off on each axis."""
    rows, truth_rows = [], []
    for step, (time, position) in enumerate(zip(1000 * TIMES, WALK, strict=True)):
        for run, shift in (("B", 1), ("A", 0)):
            metres = hall.noisy(hall.distances([position + shift])[0], seed=step)
            pairs = zip(hall.ANCHORS, 100 * metres, strict=True)
            rows += [[run, time, anchor, centimetres] for anchor, centimetres in pairs]
            truth_rows.append([run, time, *(position[::-1] + shift)])
    log = hall.write_table(tmp_path / "log.csv", ["run", "c2", "c3", "c4"], rows)
    truth = hall.write_table(tmp_path / "truth.csv", ["run", "c2", "c3", "c4"], truth_rows)
    hints = {"columns": "time=c2[ms],sensor=3,range=c4[cm]", "where": "run=A"}
    every = hints | {"truth_columns": "time=c2[ms],x=c4,y=c3", "truth_where": "run!=B"}
    if given_by == "flags":
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in every.items()]
        result, columns = smoothed(log, hall.scenario(), "--truth", truth, *flags)
        path = smooth(parse_scenario(hall.scenario()), log, **hints)
    else:
        result, columns = smoothed(log, hall.scenario(log=every), "--truth", truth)
        path = smooth(parse_scenario(hall.scenario(log=every)), log)
    assert result["rmse"] == pytest.approx(hall.rmse(numbers(columns, "x", "y"), WALK), rel=1e-4)
    assert result["rmse"] < 0.06
    assert 0.7 < result["nees"] < 4
    assert hall.rmse(path.positions, WALK) < 0.06


def test_the_namespace_chooses_a_network_of_a_bag(smoothed, tmp_path):
    bag = write_bag(tmp_path / "bag", ranges(5, "/north") + ranges(8, "/south"))
    assert smoothed(bag, ring(), "--namespace", "north")[0]["rows"] == 5
    assert len(smooth(parse_scenario(ring()), bag, namespace="/south").stamps) == 8


def test_readings_that_do_not_fit_draw_a_warning(smoothed, tmp_path):
    wild = RANGES + np.random.default_rng(1).normal(0, 0.5, RANGES.shape)
    assert smoothed(hall.write_log(tmp_path / "log.csv", wild), hall.scenario())[0]["warnings"]
