"""`sensorsel smooth`."""

import argparse
import logging
from collections.abc import Iterator
from decimal import Decimal
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.analysis.smoothing import SmoothedPath, smoothed_path
from sensorsel_ros.analysis.tables import write_csv
from sensorsel_ros.cli.common import Result, add_recording, excerpt_of
from sensorsel_ros.common.numbers import figure
from sensorsel_ros.metrics.errors import nees_of, pooled
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser)
    parser.add_argument("--out", type=Path, required=True, help="the CSV file to write")
    parser.add_argument("--force", action="store_true", help="replace it if it exists")


def run(options: argparse.Namespace) -> Result:
    scenario = load_scenario(options.scenario)
    inputs = [scenario.source, options.recording, options.truth, options.odometry]
    check_outputs([options.out], inputs, force=options.force)
    excerpt = excerpt_of(options, options.recording, options.truth, options.odometry)
    path, source = smoothed_path(scenario, excerpt, progress=True)
    rmse, nees = _errors(path, source)
    write_csv(options.out, _header(path), _rows(path))
    doubt = float(np.sqrt(np.einsum("rii->r", path.covariances).mean()))
    lines = [
        *source.descriptions,
        f"Wrote {options.out}: {len(path.stamps)} rows. The expected error is {figure(doubt)} m.",
        "That holds if the scenario is right. A wrong position or bias can shift the path unseen."
        if rmse is None
        else f"Against the truth, RMSE is {figure(rmse)} m and NEES {figure(nees)}.",
    ]
    warnings = [*source.truth_warnings, *path.warnings]
    for warning in warnings:
        logging.getLogger(__name__).warning("%s", warning)
    data = {"out": str(options.out), "rows": len(path.stamps), "expected_error": doubt}
    data |= {"rmse": rmse, "nees": nees, "warnings": warnings, "read": source.descriptions}
    return Result(data, "\n".join(lines))


def _errors(path: SmoothedPath, source: Recorded) -> tuple[float | None, float | None]:
    """Return the RMSE and the mean NEES, if the recording has a truth."""
    offsets, names = np.full(path.positions.shape, np.nan), np.array(path.targets, dtype=object)
    dims = path.positions.shape[1]
    for name, truth in source.paths.items():
        own = names == name
        offsets[own] = path.positions[own] - truth.at(path.stamps[own])[:, :dims]
    return pooled(np.linalg.norm(offsets, axis=1), nees_of(offsets, path.covariances))


def _header(path: SmoothedPath) -> list[str]:
    axes = "xyz"[: path.positions.shape[1]]
    doubt = [*(f"sd_{a}" for a in axes), *(f"cov_{a}{b}" for a, b in combinations(axes, 2))]
    return [
        "time",
        *axes,
        *doubt,
        *["yaw"] * (path.yaws is not None),
        *["target"] * any(path.targets),
    ]


def _rows(path: SmoothedPath) -> Iterator[list[Any]]:
    rows, columns = np.triu_indices(path.positions.shape[1], 1)
    deviations = np.sqrt(np.einsum("rii->ri", path.covariances))
    numbers = np.hstack([path.positions, deviations, path.covariances[:, rows, columns]])
    if path.yaws is not None:
        numbers = np.column_stack([numbers, path.yaws])
    for stamp, own, name in zip(path.stamps, numbers, path.targets, strict=True):
        seconds = Decimal(int(stamp)) / 10**9  # A float would lose the last digits of a date.
        yield [seconds, *(float(f"{number:.10g}") for number in own), *[name] * bool(name)]
