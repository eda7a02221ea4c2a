"""Large real networks: a grid of 108 receivers, a campus, and hydrophones.

    large.py [FOLDER]

FOLDER holds day 3 of the grid, as ../shared/tools/convert_finch.py writes it. Without it, the grid
is left out.
"""

import sys
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from common import DATA, table

import numpy as np
from joblib import Parallel, delayed
from recordings import run

from sensorsel_ros import load_scenario, parse_scenario
from sensorsel_ros.analysis.compare import compare
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.calibration.walks import read_walks
from sensorsel_ros.loop import Loop
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded

METHODS = ("auto", "round_robin", "all")
FOUND, COLD_STARTS = 200.0, 8  # metres, about the grid's spacing; stops of each walker


def walk_of(scenario, excerpt):
    """Return a recording up to its last true position."""
    with closing(Recorded(scenario, excerpt)) as source:
        walk = max(read_walks(scenario, source, {}), key=len)
    return walk.part(0, np.flatnonzero(walk.is_known)[-1] + 1)


def tracked(scenario, walk):
    """Return each step's error (T, 2) and its covariance."""
    loop = Loop(scenario)
    for row in range(len(walk)):
        loop.step(walk.first + row, partial(walk.frame, scenario, row))
    return loop.history.positions - walk.course, loop.history.covariances


def figures(document, excerpt, method):
    scenario = parse_scenario(document).with_selection(method=method)
    errors, covariances = tracked(scenario, walk_of(scenario, excerpt))
    nees = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(covariances), errors)
    return f"{np.sqrt(np.nanmean((errors**2).sum(axis=1))):.3g} ({np.nanmean(nees):.1f})"


def together(document, excerpt, method):
    scenario = parse_scenario({**document, "targets": ["a", "b", "c"]})
    summary = compare(scenario, excerpt, [method]).runs[0].summary
    return f"{summary.rmse:.3g} ({summary.nees:.1f})"


def centroid(document, excerpt):
    """Return the error of the receivers' mean, weighted by power and held through silences."""
    scenario = parse_scenario(document)
    walk = walk_of(scenario, excerpt)
    powers, places = 10 ** (walk.values[:, 0] / 10), scenario.network.positions[walk.sensors]
    total, x, y = (np.bincount(walk.rows, powers * own, len(walk)) for own in (1, *places.T[:2]))
    last = np.maximum.accumulate(np.where(total > 0, np.arange(len(walk)), walk.rows[0]))
    errors = np.column_stack([x[last], y[last]]) / total[last, None] - walk.course
    return f"{np.sqrt(np.nanmean((errors**2).sum(axis=1))):.3g}"


def cold_starts(document, excerpt):
    """Return the seconds until the track is near, from the start of each of some stops.

    A walker is slow, so the stop stands for the truth a little after it has ended, too.
    """
    scenario = parse_scenario(document)
    walk, found = walk_of(scenario, excerpt), []
    starts = np.flatnonzero(np.diff(walk.is_known, prepend=False) & walk.is_known)
    for start in starts[np.linspace(0, len(starts) - 1, COLD_STARTS).astype(int)]:
        part = walk.part(start, start + 30)
        errors = tracked(scenario, replace(part, course=walk.course[start]))[0]
        near = np.flatnonzero(np.linalg.norm(errors, axis=1) < FOUND)
        found.append(scenario.motion.dt * (near[0] + 1) if len(near) else np.inf)
    return f"{np.median(found):.0f} s, at worst {max(found):.0f} s"


def fitted(scenario, excerpt):
    return calibrate(load_scenario(scenario), [excerpt]).document


def main(grid):
    def walker(name):
        return Excerpt(grid / name / "readings.csv", str(grid / name / "truth.csv"))

    fits = [(DATA / "campus/scenario.yaml", run("campus/cycle1"))]
    fits += [(grid / "scenario.yaml", walker("high_a"))] if grid else []
    campus, *others = Parallel(-1)(delayed(fitted)(*one) for one in fits)
    hydrophones = load_scenario(DATA / "hydrophones/scenario.yaml").document.value
    rows = {f"Campus, `{n}`": (campus, run(f"campus/{n}")) for n in ("drive", "november")}
    rows["Hydrophones, as given"] = hydrophones, run("hydrophones")
    jobs = {name: [delayed(figures)(*one, m) for m in METHODS] for name, one in rows.items()}
    for document in others:
        for who in "bc":
            high = document, walker(f"high_{who}")
            jobs[f"Grid, walker {who}"] = [delayed(figures)(*high, m) for m in METHODS]
            jobs[f"cold {who}"] = [delayed(cold_starts)(*high)]
        each = (delayed(together)(document, walker("high_tags"), m) for m in METHODS[:2])
        jobs["Grid, all three at once"] = [*each, delayed(str)("")]
        for who in "abc":
            low = document, walker(f"low_{who}")
            jobs[f"low {who}"] = [delayed(figures)(*low, "all"), delayed(centroid)(*low)]
    cells = iter(Parallel(-1)(job for own in jobs.values() for job in own))
    rows = [[name, *(next(cells) for _ in own)] for name, own in jobs.items()]
    for title, header in (
        ("RMSE in metres (NEES)", ["Recording", *METHODS]),
        ("Low tags", ["Walker", "all", "Weighted centroid"]),
        ("Cold starts", ["Walker", "Median time to find it"]),
    ):
        table(title, header, [row for row in rows if len(row) == len(header)])


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("the public recordings are not in ../shared/data")
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
