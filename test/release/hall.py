"""The made-up hall that the files in stored_0.3.0 were fitted to. It uses no code of the package.

Those files are never written again, so nothing here may change its values.
"""

import csv
from pathlib import Path

import numpy as np

STORED = Path(__file__).with_name("stored_0.3.0")
DT = 0.25
START = 100.0  # seconds, the time of a log's first row
NOISE = 0.05  # metres
ANCHORS = {"a0": (0, 0), "a1": (16, 0), "a2": (16, 12), "a3": (0, 12), "a4": (8, 0), "a5": (8, 12)}


def scenario(**keys):
    """Return the scenario as the hall's owner would write it, who knows of no error."""
    return {
        "motion": {"model": "damped_velocity", "dt": DT, "q": 0.3, "time_constant": 4},
        "area": [[0, 16], [0, 12]],
        "sensors": [
            {"id": name, "type": "range", "position": list(position), "noise": NOISE**2}
            for name, position in ANCHORS.items()
        ],
        "selection": {"count": 3, "horizon": 1},
        **keys,
    }


def walk(steps, phase=0.0):
    """Return a smooth path (steps, 2) through the hall."""
    times = DT * np.arange(steps)[:, None]
    return [8, 6] + np.array([6, 4.5]) * np.sin(times * [0.24, 0.35] + [phase, 1 + phase])


def distances(path):
    """Return the true distance to every anchor, (steps, anchors)."""
    return np.linalg.norm(np.asarray(path)[:, None] - list(ANCHORS.values()), axis=2)


def shadowed(path):
    """Return ranges of which a0's read up to 1.5 m long in the east, and a2's in the west."""
    ranges = distances(path)
    for anchor, centre in ((0, [12, 8]), (2, [4, 4])):
        ranges[:, anchor] += 1.5 * np.exp(-np.sum(np.subtract(path, centre) ** 2, axis=1) / 18)
    return ranges


def miscalibrated(path, tag):
    """Return ranges that are all 4% long. a1's are 0.3 m longer, and those of tag7 0.5 m."""
    ranges = 1.04 * distances(path)
    ranges[:, 1] += 0.3
    return ranges + (0.5 if tag == "tag7" else 0.0)


def noisy(ranges, seed=0):
    return ranges + np.random.default_rng(seed).normal(0, NOISE, ranges.shape)


def write_table(file, header, rows):
    with file.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([header, *rows])
    return file


def write_log(file, ranges):
    """Write one target's ranges (steps, anchors), or a dict of them by target."""
    return _write_by_target(file, list(ANCHORS), ranges)


def write_truth(file, path):
    """Write one target's path (steps, 2), or a dict of them by target."""
    return _write_by_target(file, ["x", "y"], path)


def _write_by_target(file, columns, values):
    if not isinstance(values, dict):
        rows = [[START + DT * step, *row] for step, row in enumerate(values.tolist())]
        return write_table(file, ["time", *columns], rows)
    rows = [
        [START + DT * step, *row, target]
        for target, table in values.items()
        for step, row in enumerate(table.tolist())
    ]
    return write_table(file, ["time", *columns, "target"], sorted(rows))


def rmse(positions, path):
    return float(np.sqrt(np.mean(np.sum(np.subtract(positions, path) ** 2, axis=1))))
