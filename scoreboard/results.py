"""Results over a case's trials, the stored ones, and whether one is worse than the other."""

import csv
from collections.abc import Iterator, Sequence
from math import isclose
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scoreboard.cases import Metrics

STORED = Path(__file__).with_name("stored.csv")

METRICS = (
    "error",  # metres: RMSE, or for unlabelled targets GOSPA, which counts misses and false tracks
    "nees",  # the mean of the squared error, normalised by the stated covariance
    "awake",  # the mean number of sensors that a step wakes
    "false_alarms",  # sound sensors that were called faulty
    "missed_faults",  # faulty sensors that were not
)

# A share of the mean. With all sensors on, trials may agree to three digits, which rounding moves.
_LEAST_SPREAD = 0.01
# What a right covariance gives in a plane. In space it is 3, so the one such case is held tighter.
_HONEST_NEES = 2.0
# When NEES halves, the stated deviation has grown by a factor of 1.4 against the true error.
_TOO_CAUTIOUS = 0.5
# Values are stored to four digits.
_STORED_PRECISION = 1e-3


class Result(NamedTuple):
    """One metric over a case's trials."""

    mean: float
    spread: float  # the greatest value less the least
    first: float  # the first trial's value


Row = dict[str, Result]
"""One method's results in one case, by metric."""

Rows = dict[tuple[str, str], Row]
"""By case and method."""


def summed_up(trials: Sequence[Metrics]) -> Row:
    """Return the result of one or more trials, which all have the same metrics."""
    values = {metric: [trial[metric] for trial in trials] for metric in trials[0]}
    return {
        metric: Result(float(np.mean(each)), float(np.ptp(each)), each[0])
        for metric, each in values.items()
    }


def repeats(row: Row, stored: Row) -> bool:
    """Tell whether a row's first trial gave what the stored one's did, to the digits stored."""
    return row.keys() == stored.keys() and all(
        isclose(row[metric].first, stored[metric].first, rel_tol=_STORED_PRECISION)
        for metric in stored
    )


def regressions(row: Row, stored: Row) -> Iterator[str]:
    """Yield a phrase for each metric that is worse than the stored one by more than its spread."""
    for metric, before in stored.items():
        now = row[metric].mean if metric in row else np.nan
        least, most = _allowed(metric, before)
        if not least <= now <= most:  # NaN fails too.
            yield f"{metric} is {now:.4g}, and was {before.mean:.4g} (spread {before.spread:.2g})"


def _allowed(metric: str, before: Result) -> tuple[float, float]:
    """Return the least and the most that a metric may be. For all but NEES, less is better.

    NEES may move freely towards its honest value. It is also held from below, or any error could
    be excused by a huge covariance.
    """
    spread = max(before.spread, _LEAST_SPREAD * before.mean)
    if metric != "nees":
        return 0.0, before.mean + spread
    return _TOO_CAUTIOUS * min(before.mean, _HONEST_NEES), max(before.mean, _HONEST_NEES) + spread


def _columns(metric: str) -> tuple[str, str, str]:
    """Return the file's columns for the fields of a metric's Result."""
    return metric, f"{metric}_spread", f"{metric}_first"


def load(path: Path) -> Rows:
    with path.open(newline="", encoding="utf-8") as file:
        return {
            (line["case"], line["method"]): {
                metric: Result(*(float(line[column]) for column in _columns(metric)))
                for metric in METRICS
                if line[metric]
            }
            for line in csv.DictReader(file)
        }


def save(rows: Rows, path: Path) -> None:
    columns = [column for metric in METRICS for column in _columns(metric)]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["case", "method", *columns], lineterminator="\n")
        writer.writeheader()
        for (case, method), row in sorted(rows.items()):
            cells = {"case": case, "method": method}
            for metric, result in row.items():
                for column, value in zip(_columns(metric), result, strict=True):
                    cells[column] = f"{value:.4g}"
            writer.writerow(cells)
