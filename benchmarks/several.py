"""Several targets under one schedule: real walks overlaid in time, and simulated halls."""

import csv
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from common import DATA, hall, table, timed

import numpy as np
from joblib import Parallel, delayed
from recorded_runs import WALKS, run

from sensorsel_ros import load_scenario, make_problem, parse_scenario, select, simulate
from sensorsel_ros.analysis.compare import compare
from sensorsel_ros.analysis.policies import Question
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.recording.excerpt import Excerpt

SEEDS, STEPS, METHODS = 4, 150, ("auto", "round_robin", "nearest")
SPANS = [[("walk2", start, start + 230) for start in range(first, 1400, 470)] for first in (0, 235)]


def drawn(walk, seconds):
    """Return six overlays of three stretches from anywhere in a walk."""
    starts = np.random.default_rng(0).integers(0, seconds - 200, (6, 3)).tolist()
    return [[(walk, start, start + 200) for start in own] for own in starts]


OVERLAID = {  # by the run to fit to, the overlays: each tag's run, start and end in seconds
    "Wi-Fi, 3 tags": (
        "wifi",
        {"walk1": SPANS + drawn("walk2", 1350), "walk2": drawn("walk1", 700)},
    ),
    "Wi-Fi, 2 tags": ("wifi", {"walk1": [*zip(*SPANS, strict=True)]}),
    "Bluetooth, 2 tags": (
        "ble",
        {fit: [[(w, 0, 1e3) for w in WALKS if w != fit]] for fit in WALKS},
    ),
}
HALLS = {
    "ranges to 20 m": ("range", {"max_range": 20}),
    "bearings over 120° to 30 m": (
        "bearing",
        {"max_range": 30, "fov": 2.1, "noise": 4e-4, "noise_per_square_metre": 0},
    ),
    "positions over 90° to 30 m": ("position", {"max_range": 30, "fov": 1.57}),
    "the same, unlabelled": (
        "position",
        {"max_range": 30, "fov": 1.57, "detection": 0.9, "clutter": 0.5},
    ),
}


def overlay(folder, site, tags, dt):
    """Write the tags' readings and truth as one run, each moved by whole steps to start with it."""
    for name in ("readings.csv", "truth.csv"):
        lines = []
        for tag, (walk, start, end) in tags.items():
            first = float(rows_of(DATA / site / walk / "readings.csv")[1][0]) // dt * dt
            header, *rows = rows_of(DATA / site / walk / name)
            if header[1] == "target":
                header, *rows = ([row[0], *row[2:]] for row in (header, *rows))
            moved = ([float(row[0]) - first - start // dt * dt, *row[1:], tag] for row in rows)
            lines += [row for row in moved if 0 <= row[0] < end - start]
        with Path(folder, name).open("w", newline="") as file:
            csv.writer(file).writerows([[*header, "target"], *lines])
    return Excerpt(Path(folder, "readings.csv"), str(Path(folder, "truth.csv")))


def rows_of(path):
    with path.open() as file:
        return list(csv.reader(file))


def overlaid(site, learn, overlays):
    """Return three methods' RMSE and NEES on each overlay, and how far a tag is from alone."""
    given = load_scenario(DATA / site / "scenario.yaml")
    document, dt, results = calibrate(given, [run(f"{site}/{learn}")]).document, given.motion.dt, []
    for walks in overlays:
        tags = {f"tag{n}": walk for n, walk in enumerate(walks)}
        scenario = parse_scenario({**document, "targets": list(tags)})
        with TemporaryDirectory() as folder:
            runs = compare(
                scenario, overlay(folder, site, tags, dt), Question([*METHODS[:2], "all"])
            ).runs
            first = overlay(folder, site, {"tag0": walks[0]}, dt)
            (alone,) = compare(parse_scenario(document), first, Question(["all"])).runs
        apart = abs(runs[2].summary.targets["tag0"]["rmse"] / alone.summary.rmse - 1)
        results.append([*(f for one in runs for f in (one.summary.rmse, one.summary.nees)), apart])
    return results


def overlaid_row(name, results):
    results = np.array(results)
    errors = [
        f"{rmse:.3g} ({nees:.2g})" for rmse, nees in results[:, :6].mean(axis=0).reshape(3, 2)
    ]
    wins = f"{(results[:, 0] < results[:, 2]).sum()} of {len(results)}"
    return [name, *errors, wins, f"{results[:, 6].max():.1%}"]


def simulated(name, seed):
    kind, keys = HALLS[name]
    document = hall(kind, 100, 10, 5, seed, **keys)
    if "unlabelled" in name:
        document.update(targets="unlabelled", population={"count": 10, "stay": 300}, gospa_cutoff=3)
    scenario = parse_scenario(document)
    return [simulate(scenario.with_selection(method=m), STEPS, seed).error for m in METHODS]


def hall_row(name, errors):
    ratios = np.log(errors[:, :1] / errors[:, 1:])
    doubts = np.exp(ratios.mean(axis=0)) * ratios.std(axis=0, ddof=1) / SEEDS**0.5
    changes = zip(np.expm1(ratios.mean(axis=0)), doubts, strict=True)
    typical = np.exp(np.log(errors).mean(axis=0))
    return [name, *(f"{e:.3g}" for e in typical), *(f"{c:+.0%} ± {d:.0%}" for c, d in changes)]


def planned(scale):
    document = hall("range", 100 * scale, 10 * scale, 5 * scale, max_range=20)
    problem, stating = timed(make_problem, parse_scenario(document))
    greedy, plan = select(problem, "greedy"), select(problem)
    pairs = len(problem.targets.sensors)
    times = (f"{1e6 * seconds / pairs:.0f}" for seconds in (stating, greedy.seconds, plan.seconds))
    return [
        f"{100 * scale} x {10 * scale}",
        pairs,
        *times,
        f"{greedy.value / plan.value - 1:.0%}",
        f"{plan.gap:.0%}",
    ]


def main():
    parallel = Parallel(-1)
    jobs = [(name, site, *fit) for name, (site, fits) in OVERLAID.items() for fit in fits.items()]
    done = list(zip(jobs, parallel(delayed(overlaid)(*job[1:]) for job in jobs), strict=True))
    rows = [
        overlaid_row(name, [r for job, own in done if job[0] == name for r in own])
        for name in OVERLAID
    ]
    header = ["Site", "`auto`", "`round_robin`", "`all`", "`auto` beats turns in", "From alone"]
    table("Overlaid walks: mean RMSE in metres (NEES)", header, rows)
    errors = parallel(delayed(simulated)(name, seed) for name in HALLS for seed in range(SEEDS))
    rows = map(hall_row, HALLS, np.reshape(errors, (len(HALLS), SEEDS, -1)))
    header = ["Sensors", *(f"`{m}`" for m in METHODS), "Against turns", "Against `nearest`"]
    table("5 of 100 sensors, 10 targets: RMSE or GOSPA in metres", header, [*rows])
    header = [
        "Sensors x targets",
        "Pairs",
        "Stating",
        "`greedy`",
        "`auto`",
        "`greedy` is worse by",
        "Gap",
    ]
    table("One plan: microseconds a pair", header, [planned(scale) for scale in (1, 4, 16)])


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("the public recordings are not in ../shared/data")
    main()
