"""`smooth` beside the filter on the public recordings, and its time and memory on long ones."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from common import DATA, table, timed

import numpy as np
import yaml
from analyze_speed import sensorsel
from joblib import Parallel, delayed
from recordings import cases, chosen, listed

from sensorsel_ros import load_scenario
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.calibration.scenario_writer import write_scenario

DT, CORNERS = 0.25, np.array([[0, 0], [20, 0], [20, 15], [0, 15]])


def errors_of(path, learn, check):
    """Return the RMSE and NEES of the filter with all sensors on, and of the smoother."""
    with TemporaryDirectory() as folder:
        scenario = DATA / path
        if learn:
            document = calibrate(load_scenario(scenario), listed(learn)).document
            scenario = Path(folder, "fitted.yaml")
            write_scenario(document, DATA / path, scenario, "calibrate")
        source = check.path, "--truth", check.truth, "--scenario", scenario
        source += "--start", check.start, "--end", min(check.end, 1e9)
        filtered = sensorsel("analyze", *source, "--method", "all")[0]["runs"][0]
        smoothed = sensorsel("smooth", *source, "--out", Path(folder, "path.csv"))[0]
    return [[one["rmse"], one["nees"]] for one in (filtered, smoothed)]


def accuracy():
    rows = []
    for name, (path, pairs) in chosen(cases()).items():
        found = np.mean(Parallel(-1)(delayed(errors_of)(path, *pair) for pair in pairs), axis=0)
        rows.append([name, *(f"{rmse:#.3g} ({nees:.1f})" for rmse, nees in found)])
    table("Mean RMSE in metres (NEES), all sensors on", ["Recording", "Filter", "`smooth`"], rows)


def growth(folder):
    sensor, log, rows = {"type": "range", "noise": 0.01}, folder / "log.csv", []
    anchors = [{"id": f"a{n}", "position": at, **sensor} for n, at in enumerate(CORNERS.tolist())]
    document = {"motion": {"dt": DT, "q": 0.2}, "area": [[0, 20], [0, 15]], "sensors": anchors}
    (folder / "site.yaml").write_text(yaml.safe_dump(document), encoding="utf-8")
    for hours in (0.25, 1, 4):
        times = DT * np.arange(hours * 3600 / DT)
        walk = CORNERS[2] * (0.5 + 0.4 * np.sin(times[:, None] * [0.07, 0.11]))
        ranges = np.random.default_rng(0).normal(
            np.linalg.norm(walk[:, None] - CORNERS, axis=2), 0.1
        )
        header = "time,a0,a1,a2,a3"
        np.savetxt(log, np.column_stack([times, ranges]), "%.3f", ",", header=header, comments="")
        arguments = log, "--scenario", folder / "site.yaml", "--out", folder / "path.csv", "--force"
        (result, megabytes), seconds = timed(sensorsel, "smooth", *arguments)
        rows.append(
            [hours, result["rows"], f"{1e3 * seconds / len(times):.2f}", f"{megabytes:.0f}"]
        )
    table("Four ranges at 4 Hz", ["Hours", "Steps", "ms a step", "Peak MB"], rows)


if __name__ == "__main__":
    if "growth" not in sys.argv and DATA.is_dir():
        accuracy()
    if "accuracy" not in sys.argv:
        with TemporaryDirectory() as scratch:
            growth(Path(scratch))
