"""`analyze`, `calibrate` and `smooth` as calls, on files and on arrays."""

import subprocess
import sys
from copy import deepcopy

import numpy as np
import pytest
import yaml
from sites import DT, PLACES, measured, site, tour, write_log

from sensorsel_ros import InputError, Recording, analyze, calibrate, load_scenario, smooth

STEPS = 120
IDS = [f"a{n}" for n in range(8)]
TIMES = 100 + DT * np.arange(STEPS)
PATH = tour(STEPS)
TRUTH = np.column_stack([TIMES, PATH])
BIASES = np.linspace(-0.4, 0.4, 8)


def rows_of(values):
    return [(TIMES[step], IDS[sensor], value) for (step, sensor), value in np.ndenumerate(values)]


def layouts(values):
    rows = rows_of(values)
    times, sensors, numbers = zip(*rows, strict=True)
    return {
        "rows": rows,
        "rows backwards, from an iterator": reversed(rows),
        "columns": {"time": np.array(times), "sensor": sensors, "value": np.array(numbers)},
        "a column per sensor": {"time": TIMES, **dict(zip(IDS, values.T, strict=True))},
        "a structured array": np.array(rows, [("time", "f8"), ("sensor", "U2"), ("value", "f8")]),
    }


def test_arrays_in_any_layout_give_what_the_verb_gives_for_their_file(cli, write, tmp_path):
    values = measured(PATH).round(4)
    log, truth = write_log(tmp_path, {"": values}, {"": PATH})
    flags = "--truth", truth, "--method", "round_robin", "--count", 2, "--start", 5, "--end", 20
    (wanted,) = cli.json("analyze", log, "--scenario", write(site()), *flags)["runs"]
    truths = [truth, TRUTH, TRUTH.tolist(), dict(zip(("time", "x", "y"), TRUTH.T, strict=True))]
    for number, readings in enumerate([log, *layouts(values).values()]):
        recording = Recording(readings, truths[number % 4], start=5, end=20)
        (run,) = analyze(site(), recording, methods="round_robin", counts=2).runs
        assert (run.method, run.count, run.steps) == ("round_robin", 2, 60)
        assert (run.rmse, run.nees) == pytest.approx((wanted["rmse"], wanted["nees"]), rel=1e-6)
        assert run.activations == wanted["activations"]


def test_the_verdict_and_the_report_are_the_verbs(cli, write, tmp_path):
    log, _ = write_log(tmp_path, {"": measured(PATH[:50])})
    scenario = write(site())
    wanted = cli.json("analyze", log, "--scenario", scenario)
    analysis = analyze(scenario, log)
    assert list(analysis.verdict) == wanted["verdict"]["text"]
    assert analysis.recommended.count == wanted["verdict"]["count"]
    assert [run.method for run in analysis.runs] == ["auto", "random", "all"]
    assert not analysis.has_truth
    with pytest.raises(InputError, match="never replaced"):
        analysis.save_report(log)


def test_a_report_can_be_made_of_arrays(tmp_path):
    analysis = analyze(site(), iter(rows_of(measured(PATH[:30]))), truth=TRUTH, methods=["auto"])
    analysis.save_report(tmp_path / "report.html")
    assert "30 steps of 0.25 s" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_bad_rows_are_dropped_and_counted_and_a_gap_in_a_column_is_no_reading():
    values = measured(PATH)
    values[7, 2] = np.nan
    rows = [*rows_of(values), (np.nan, "a0", 3.0)]
    assert analyze(site(), rows, truth=TRUTH, methods="all").runs[0].drops == {
        "bad_value": 1,
        "bad_stamp": 1,
    }
    wide = layouts(values)["a column per sensor"]
    assert analyze(site(), wide, truth=TRUTH, methods="all").runs[0].drops == {}


def test_how_the_scenario_reads_its_tables_does_not_bear_on_arrays():
    document = site(log={"columns": "time=Stamp[ms]", "where": "tag=A", "truth": "truth.csv"})
    assert analyze(document, rows_of(measured(PATH[:5])), methods="all").runs[0].steps == 5


def test_several_targets_in_arrays():
    paths = {"cart": PATH, "lift": tour(STEPS, phase=2)}
    rows = [(*row, name) for name, path in paths.items() for row in rows_of(measured(path))]
    truth = {
        "time": np.tile(TIMES, 2),
        "target": np.repeat(list(paths), STEPS),
        **dict(zip("xy", np.vstack(list(paths.values())).T, strict=True)),
    }
    (run,) = analyze(site(targets=list(paths)), rows, truth=truth, methods="all").runs
    assert {name: target["rmse"] < 0.1 for name, target in run.targets.items()} == {
        "cart": True,
        "lift": True,
    }


@pytest.mark.parametrize(
    ("recording", "words"),
    [
        ([(0, "a0", 1), (1, "b7", 1)], "row 1: there is no sensor 'b7'"),
        ([(0, "a0", [1, 2])], r"row 0: the value of a0 has the shape \(2,\)"),
        ([(0, 5.0)], "row 0 is"),
        (np.zeros((5, 9)), "row 0 is"),
        ([], "no usable readings"),
        (7, "give a file, rows or columns"),
        ({"sensor": ["a0"], "value": [1]}, "no column time"),
        ({"time": [0, 1], "a0": [1]}, "differ in length"),
        ({"time": [0], "sensor": "a0", "value": [1]}, "is one value"),
        (Recording([(0, "a0", 1)], np.zeros(3)), "give rows of time, x, y"),
        (Recording([(0, "a0", 1)], "nowhere.csv"), "no such file"),
        (Recording([(0, "a0", 1)], TRUTH), "one clock"),
        (Recording([(0, "a0", 1)], where="tag=A"), "for files"),
        (Recording([(0, "a0", 1)], start=5, end=2), "start < end"),
        ("nowhere.csv", "nowhere.csv"),
    ],
)
def test_a_wrong_recording_is_refused(recording, words):
    with pytest.raises(InputError, match=words):
        analyze(site(), recording, methods="all")


@pytest.mark.parametrize("keywords", [{"methods": "best"}, {"counts": 2.5}, {"max_errors": [-1]}])
def test_wrong_settings_are_refused(keywords):
    with pytest.raises(InputError):
        analyze(site(), rows_of(measured(PATH[:5])), **keywords)


def test_smooth_takes_arrays_too(tmp_path):
    values = measured(PATH).round(4)
    log, _ = write_log(tmp_path, {"": values})
    found = smooth(site(), rows_of(values)).positions
    assert found == pytest.approx(smooth(site(), log).positions)
    assert np.abs(found - PATH).max() < 0.2


def test_calibrate_finds_the_biases_and_saves_what_the_verb_writes(cli, write, tmp_path):
    values = measured(PATH, bias=BIASES).round(4)
    log, truth = write_log(tmp_path, {"": values}, {"": PATH})
    scenario = write(site())
    flags = "--truth", truth, "--out", tmp_path / "verb.yaml", "--no-maps"
    wanted = cli.json("calibrate", log, "--scenario", scenario, *flags)

    fit = calibrate(load_scenario(scenario), [Recording(log, truth)], maps=False)
    fit.save(tmp_path / "call.yaml")
    saved = yaml.safe_load((tmp_path / "call.yaml").read_text(encoding="utf-8"))
    assert saved == wanted["scenario"]
    assert list(fit.warnings) == wanted["warnings"]
    assert [sensor["bias"] for sensor in saved["sensors"]] == pytest.approx(BIASES, abs=0.05)

    for recorded in (log, truth):
        with pytest.raises(InputError, match="never replaced"):
            fit.save(recorded)
    fit.save(scenario)
    assert yaml.safe_load((tmp_path / "scenario.yaml.1.bak").read_text(encoding="utf-8")) == site()


def test_calibrate_finds_an_unknown_position_in_a_dict_and_leaves_the_dict_alone(tmp_path):
    document = site()
    document["sensors"][2]["position"] = "unknown"
    document["sensors"][0]["max_range"] = np.float64(50)
    before = deepcopy(document)
    fit = calibrate(document, rows_of(measured(PATH)), truth=TRUTH, maps=False)
    fit.save(tmp_path / "fitted.yaml")
    saved = yaml.safe_load((tmp_path / "fitted.yaml").read_text(encoding="utf-8"))
    assert saved["sensors"][2]["position"][:2] == pytest.approx(PLACES[2, :2], abs=0.3)
    assert document == before
    found = [row.value for row in fit.parameters if (row.kind, row.sensor) == ("position", "a2")]
    assert found[:2] == pytest.approx(saved["sensors"][2]["position"][:2], abs=0.01)


def test_calibrate_needs_a_recording():
    with pytest.raises(InputError, match="no recording"):
        calibrate(site(), [])


def test_none_of_it_needs_ros(write, tmp_path):
    log, _ = write_log(tmp_path, {"": measured(PATH[:20])})
    program = (
        "import sys, sensorsel_ros as s; site, log = sys.argv[1:];"
        "s.Selector(site).observe(s.Tracker(site).step(0)); s.analyze(site, log); s.calibrate;"
        "print([name for name in sys.modules if name.startswith(('rclpy', 'std_msgs'))])"
    )
    output = subprocess.check_output([sys.executable, "-c", program, write(site()), log], text=True)
    assert output.strip() == "[]"
