"""This tree beside the released commit, case by case in turn, each in a process of its own."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from common import DATA, DRIFT, live_field, table, timed

import numpy as np

RELEASE, ROOT, REPEATS = "f22976b", Path(__file__).resolve().parents[1], 3
PATIENCE = 120  # seconds; the release takes over ten minutes on the largest dense field


def dense_field(sensors):
    """Ranges whose noise is shared over some 20 m, in a field of 100 m."""
    places = np.random.default_rng(0).uniform(0, 100, (sensors, 2)).round(2)
    return {
        "motion": {"dt": 1, "q": 1},
        "prior": {"mean": [50, 0, 50, 0], "covariance": 10},
        "sensors": [
            {"id": f"s{n}", "type": "range", "position": at, "noise": 1}
            for n, at in enumerate(places.tolist())
        ],
        "joint_noise": np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 20)
        .round(2)
        .tolist(),
        "selection": {"horizon": 5, "count": 10, "budget": 2},
    }


def loop_here(path, steps, seed):
    """Print a step's milliseconds of CPU, and the RMSE, with whichever tree is on the path."""
    from sensorsel_ros import load_scenario, simulate

    simulate(scenario := load_scenario(path), 2)
    began, rmse = time.process_time(), simulate(scenario, int(steps), int(seed)).rmse
    print(json.dumps([1e3 * (time.process_time() - began) / int(steps), rmse]))


def run(tree, *command):
    """Return a command's JSON, if it succeeds, and its seconds."""
    environment = {**os.environ, "PYTHONPATH": str(tree)}
    try:
        result, seconds = timed(
            subprocess.run,
            [sys.executable, *map(str, command)],
            capture_output=True,
            env=environment,
            cwd=tree,
            timeout=PATIENCE,
        )
    except subprocess.TimeoutExpired:
        return None, np.inf
    return json.loads(result.stdout) if result.returncode == 0 else None, seconds


def in_turn(trees, measure, repeats=REPEATS):
    """Return each tree's figures, (trees, repeats, figures)."""
    return np.swapaxes([[measure(tree, n) for tree in trees] for n in range(repeats)], 0, 1)


def row(name, figures, unit, second=""):
    old, new = np.median(figures[..., 0], axis=1)
    also = ", ".join(second.format(value) for value in figures[..., -1].mean(axis=1)) * bool(second)
    return [name, f"{old:.3g} {unit}", f"{new:.3g} {unit}", f"{old / new:.2g}", also]


def loops(trees, path):
    for name, document, steps in (
        ("25 sensors", live_field(25, 2), 300),
        ("400 sensors", live_field(400, 10), 100),
        ("2,000 sensors", live_field(2000, 10), 50),
        ("400 drifting sensors", live_field(400, 10, **DRIFT), 100),
        ("25 ranges", {**live_field(25, 2, type="range"), "interference": []}, 300),
    ):
        path.write_text(json.dumps(document))
        figures = in_turn(trees, lambda tree, seed, n=steps: run(tree, __file__, path, n, seed)[0])
        yield row(f"A step of the loop, {name}", figures, "ms", "RMSE {:.3g} m")


def commands(trees, path):
    def sensorsel(*arguments, repeats=REPEATS):
        def measure(tree, _):
            result, seconds = run(tree, "-m", "sensorsel_ros", *arguments, "--json")
            return seconds, (result or {}).get("gap", np.nan)

        return in_turn(trees, measure, repeats)

    for methods in ("auto", "auto,random,all") * DATA.is_dir():
        source = DATA / "uwb/bag", "--scenario", DATA / "uwb/scenario.yaml"
        yield row(
            f"`analyze` of the UWB bag, `{methods}`",
            sensorsel("analyze", *source, "--method", methods),
            "s",
        )
    for name, document in (
        ("400 drifting sensors", live_field(400, 10, **DRIFT)),
        ("25 drifting sensors, 2 a step", live_field(25, 2, **DRIFT)),
        ("a `joint_noise` of 100 rows", dense_field(100)),
        ("one of 300 rows", dense_field(300)),
        ("one of 2,000 rows", dense_field(2000)),
        ("one of 2,001 rows, to refuse it", dense_field(2001)),
    ):
        path.write_text(json.dumps(document))
        gap = "" if "refuse" in name else "gap {:.1%}"
        yield row(f"`plan`, {name}", sensorsel("plan", path, repeats=1), "s", gap)


def main():
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        trees, path = (Path(folder), ROOT), Path(folder, "case.yaml")
        rows = [*loops(trees, path), *commands(trees, path)]
    table("Medians", ["Case", "Release 0.1.0", "Now", "Times faster", "Then, and now"], rows)


if __name__ == "__main__":
    loop_here(*sys.argv[1:]) if sys.argv[1:] else main()
