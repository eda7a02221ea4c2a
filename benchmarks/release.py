"""This tree beside the released commit, case by case in turn, each in a process of its own.

Arguments choose rows by a word.
"""

import compileall
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from common import DATA, DRIFT, hall, live_field, table, timed

import numpy as np

RELEASE = "82e41d4"
ROOT = Path(__file__).resolve().parents[1]
REPEATS = int(os.environ.get("REPEATS", 5))


def without_priors(document):
    return {**document, "targets": [target["id"] for target in document["targets"]]}


HALL = {"kind": "range", "sensors": 400, "targets": 100, "count": 20, "max_range": 20}
LOOPS = {
    "100 tags at 10 Hz": (hall(**HALL, dt=0.1), 100),
    "100 tags from a cold start": (without_priors(hall(**HALL, dt=0.1)), 150),
    "100 tags at 2 Hz": (hall(**HALL, dt=0.5), 50),
    "25 sensors": (live_field(25, 2), 300),
    "400 sensors": (live_field(400, 10), 100),
    "2,000 sensors": (live_field(2000, 10), 50),
    "400 drifting sensors": (live_field(400, 10, **DRIFT), 100),
    "25 ranges": ({**live_field(25, 2, type="range"), "interference": []}, 300),
}
UWB, WIFI = DATA / "uwb", DATA / "wifi"
COMMANDS = {
    "`analyze` of the UWB bag": (
        "analyze",
        UWB / "bag",
        "--scenario",
        UWB / "scenario.yaml",
        "--method",
        "auto",
    ),
    "`analyze --report` of 300 steps": (
        *("analyze", UWB / "ranges.csv", "--truth", UWB / "truth.csv", "--end", 30),
        *("--scenario", UWB / "scenario.yaml", "--report", "report.html"),
    ),
    "`calibrate` on the first Wi-Fi walk": (
        *("calibrate", WIFI / "walk1/readings.csv", "--truth", WIFI / "walk1/truth.csv"),
        *("--scenario", WIFI / "scenario.yaml", "--out", "fitted.yaml", "--force"),
    ),
}


def loop_here(name, seed):
    """Print a step's milliseconds of CPU, and the RMSE, with whichever tree is on the path."""
    from sensorsel_ros import parse_scenario, simulate

    document, steps = LOOPS[name]
    simulate(scenario := parse_scenario(document), 2)
    began, rmse = time.process_time(), simulate(scenario, steps, int(seed)).rmse
    print(json.dumps([1e3 * (time.process_time() - began) / steps, rmse]))


def run(tree, *command):
    """Return a command's JSON and its seconds."""
    with TemporaryDirectory() as folder:
        output, seconds = timed(
            subprocess.check_output,
            [sys.executable, *map(str, command)],
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": str(tree)},
            cwd=folder,
        )
    return json.loads(output), seconds


def loop(name, tree, seed):
    return run(tree, __file__, "--loop", name, seed)[0]


def command(name, tree, _):
    result, seconds = run(tree, "-m", "sensorsel_ros", *COMMANDS[name], "--json")
    return seconds, (result["runs"][0] if "runs" in result else result["held_out"]["after"])["rmse"]


def row(name, trees):
    measure, unit = (loop, "ms") if name in LOOPS else (command, "s")
    found = np.array([[measure(name, tree, seed) for tree in trees] for seed in range(REPEATS)])
    times, ratios = np.median(found[..., 0], axis=0), found[:, 0, 0] / found[:, 1, 0]
    return [
        name,
        *(f"{time:.3g} {unit}" for time in times),
        f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})",
        "{:.3g}, {:.3g}".format(*found[..., 1].mean(axis=0)),
    ]


def main():
    names = [*LOOPS, *(COMMANDS if DATA.is_dir() else ())]
    names = [name for name in names if any(word in name for word in sys.argv[1:] or [""])]
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        for tree in (Path(folder), ROOT):  # as an installation leaves them
            compileall.compile_dir(tree / "sensorsel_ros", quiet=1)
        rows = [row(name, (Path(folder), ROOT)) for name in names]
    table("Medians", ["Case", "0.3.0", "Now", "Times faster", "RMSE, m: then, now"], rows)


if __name__ == "__main__":
    loop_here(*sys.argv[2:]) if sys.argv[1:2] == ["--loop"] else main()
