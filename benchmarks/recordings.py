"""Accuracy on the public recordings, on runs that the scenario was not fitted to."""

import sys
from dataclasses import replace
from itertools import permutations

from common import DATA, table

import numpy as np
import yaml
from joblib import Parallel, delayed

from sensorsel_ros import parse_scenario
from sensorsel_ros.analysis.compare import compare
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.recording.excerpt import Excerpt

SEEDS = 5  # of `random`
# A short walk's error turns on its first step, so it is run from several.
STARTS = {"ble/scenario.yaml": 8, "wifi/scenario_walk6.yaml": 4}
BLOCKS, DRAWS = 10, 2000  # a run's stretches, which the bootstrap takes as independent
NO_BIAS = " without bias"
WALKS = ("rectangular", "zigzagging", "straight_05")


def run(folder, readings="readings.csv", **span):
    return Excerpt(DATA / folder / readings, str(DATA / folder / "truth.csv"), **span)


def halves(folder, seconds, **names):
    return [*permutations([run(folder, end=seconds, **names), run(folder, start=seconds, **names)])]


def cases():
    """Return each row's scenario, and its pairs of a run to fit to and a run to check on."""
    walks = [run(f"ble/{name}") for name in WALKS]
    return {
        "Bluetooth, calibrated on two": (
            "ble/scenario.yaml",
            [([other for other in walks if other != walk], walk) for walk in walks],
        ),
        "Bluetooth, as given": ("ble/scenario.yaml", [(None, walk) for walk in walks]),
        "Wi-Fi, calibrated": (
            "wifi/scenario.yaml",
            [*permutations([run("wifi/walk1"), run("wifi/walk2")])],
        ),
        "Wi-Fi, other layout, by halves": ("wifi/scenario_walk6.yaml", halves("wifi/walk6", 445)),
        "Wi-Fi, as given": ("wifi/scenario.yaml", [(None, run("wifi/walk1"))]),
        "UWB, calibrated by halves": (
            "uwb/scenario.yaml",
            halves("uwb", 67.5, readings="ranges.csv"),
        ),
        "UWB, as given": ("uwb/scenario.yaml", [(None, run("uwb", "ranges.csv"))]),
    }


def listed(learn):
    return learn if isinstance(learn, list) else [learn]


def without_truth():
    """Return the rows of a user who has no truth, and so no `bias` to write for UWB."""
    rows = {}
    for name, (path, pairs) in cases().items():
        path += NO_BIAS * path.startswith("uwb")
        if pairs[0][0]:
            blind = [
                ([replace(one, truth=None) for one in listed(learn)], check)
                for learn, check in pairs
            ]
            rows[f"{name}, no truth"] = path, blind
        elif path.endswith(NO_BIAS):
            rows[f"{name}, no `bias`"] = path, pairs
    return rows


def chosen(rows):
    """Return the rows whose names hold every word of the command line that begins with a plus."""
    words = [word[1:] for word in sys.argv[1:] if word.startswith("+")]
    return {name: row for name, row in rows.items() if all(word in name for word in words)}


def scenario_at(path):
    document = yaml.safe_load((DATA / path.removesuffix(NO_BIAS)).read_text(encoding="utf-8"))
    for sensor in document["sensors"] * path.endswith(NO_BIAS):
        del sensor["bias"]
    return parse_scenario(document)


def errors_of(path, learn, check):
    """Return the errors and NEES, (policies, 2, T), of auto, round_robin, all and each random."""
    scenario = scenario_at(path)
    if learn:
        scenario = parse_scenario(calibrate(scenario, listed(learn)).document)
    starts = range(STARTS.get(path, 1))
    found = [pooled(scenario, check, ["auto", "round_robin", "all"], starts)]
    found += [pooled(scenario.with_selection(seed=s), check, ["random"], [0]) for s in range(SEEDS)]
    found = np.concatenate(found)
    return found[..., np.isfinite(found[0, 0])]


def pooled(scenario, check, methods, starts):
    """Return each step's root mean square error and mean NEES over runs that start steps apart."""
    found = []
    for late in starts:
        excerpt = replace(check, start=check.start + late * scenario.motion.dt)
        comparison = compare(scenario, excerpt, methods)
        errors = np.array([one.history.errors(comparison.reference) for one in comparison.runs])
        errors[:, 0] **= 2
        found.append(np.pad(errors, ((0, 0), (0, 0), (late, 0)), constant_values=np.nan))
    means = np.ma.masked_invalid(found).mean(axis=0).filled(np.nan)
    means[:, 0] **= 0.5
    return means


def row(results):
    """Sum up the runs. Differences are paired: a draw takes the same stretches for each policy."""
    random, draws = np.random.default_rng(0), []
    for found in results:
        blocks = np.array(
            [part.mean(1) for part in np.array_split(found[:, 0] ** 2, BLOCKS, axis=1)]
        )
        draws.append(np.sqrt(blocks[random.integers(BLOCKS, size=(DRAWS, BLOCKS))].mean(axis=1)))
    draws = np.mean(draws, axis=0)  # (DRAWS, policies)
    rmse = np.mean([np.sqrt((found[:, 0] ** 2).mean(axis=1)) for found in results], axis=0)
    nees = np.mean([found[:, 1].mean(axis=1) for found in results], axis=0)
    chance = f"{rmse[3:].mean():#.3g} ± {rmse[3:].std(ddof=1) / SEEDS**0.5:.1g}"
    against = []
    for other in (slice(1, 2), slice(3, None), slice(2, 3)):
        doubt = (draws[:, 0] / draws[:, other].mean(axis=1)).std()
        against.append(f"{rmse[0] / rmse[other].mean() - 1:+.0%} ± {doubt:.0%}")
    return [
        len(results),
        f"{rmse[0]:#.3g} ({nees[0]:.1f})",
        f"{rmse[1]:#.3g}",
        chance,
        f"{rmse[2]:#.3g} ({nees[2]:.1f})",
        *against,
    ]


def main():
    every = chosen(cases() | without_truth())
    jobs = [(name, path, *pair) for name, (path, pairs) in every.items() for pair in pairs]
    results = Parallel(-1)(delayed(errors_of)(*job[1:]) for job in jobs)
    rows = [
        [name, *row([found for job, found in zip(jobs, results, strict=True) if job[0] == name])]
        for name in sorted(every)
    ]
    header = ["Recording", "Runs", "`auto` (NEES)", "`round_robin`", "`random`", "`all` (NEES)"]
    header += ["`auto` against turns", "against `random`", "against `all`"]
    table("Mean RMSE in metres, ± one standard error", header, rows)


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("the public recordings are not in ../shared/data")
    main()
