"""`sensorsel smooth`: write a recording's smoothed path as a CSV file."""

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
from sensorsel_ros.common.numbers import format_number
from sensorsel_ros.metrics.errors import nees_of, pooled
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser)
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="CSV",
        help="the file to write, with a position and its covariance for each step",
    )
    parser.add_argument("--force", action="store_true", help="replace an existing output file")


def run(options: argparse.Namespace) -> Result:
    scenario = load_scenario(options.scenario)
    inputs = [scenario.source, options.recording, options.truth, options.odometry]
    check_outputs([options.out], inputs, force=options.force)
    excerpt = excerpt_of(options, options.recording, options.truth, options.odometry)
    path, source = smoothed_path(scenario, excerpt, progress=True)
    rmse, nees = _errors_against_truth(path, source)
    write_csv(options.out, _header(path), _rows(path))

    expected_error = float(np.sqrt(np.einsum("rii->r", path.covariances).mean()))
    lines = [
        *source.descriptions,
        f"Wrote {options.out}: {len(path.stamps)} rows. "
        f"The expected error is {format_number(expected_error)} m.",
    ]
    if rmse is None:
        lines.append(
            "That holds if the scenario is right. "
            "A wrong position or bias can shift the path unseen."
        )
    else:
        lines.append(
            f"Against the truth, RMSE is {format_number(rmse)} m and NEES {format_number(nees)}."
        )
    warnings = [*source.truth_warnings, *path.warnings]
    for warning in warnings:
        logging.getLogger(__name__).warning("%s", warning)
    data = {
        "out": str(options.out),
        "rows": len(path.stamps),
        "expected_error": expected_error,
        "rmse": rmse,
        "nees": nees,
        "warnings": warnings,
        "read": source.descriptions,
    }
    return Result(data, "\n".join(lines))


def _errors_against_truth(
    path: SmoothedPath, source: Recorded
) -> tuple[float | None, float | None]:
    """Return the RMSE in metres and the mean NEES. Both are None without ground truth."""
    dims = path.positions.shape[1]
    row_targets = np.array(path.targets, dtype=object)
    offsets = np.full(path.positions.shape, np.nan)
    for name, truth in source.paths.items():
        is_target = row_targets == name
        true_positions = truth.at(path.stamps[is_target])[:, :dims]
        offsets[is_target] = path.positions[is_target] - true_positions
    return pooled(np.linalg.norm(offsets, axis=1), nees_of(offsets, path.covariances))


def _header(path: SmoothedPath) -> list[str]:
    axes = "xyz"[: path.positions.shape[1]]
    header = ["time", *axes]
    header += [f"sd_{axis}" for axis in axes]
    header += [f"cov_{first}{second}" for first, second in combinations(axes, 2)]
    if path.yaws is not None:
        header.append("yaw")
    if any(path.targets):
        header.append("target")
    return header


def _rows(path: SmoothedPath) -> Iterator[list[Any]]:
    deviations = np.sqrt(np.einsum("rii->ri", path.covariances))
    first_axes, second_axes = np.triu_indices(path.positions.shape[1], 1)
    off_diagonals = path.covariances[:, first_axes, second_axes]
    table = np.hstack([path.positions, deviations, off_diagonals])
    if path.yaws is not None:
        table = np.column_stack([table, path.yaws])
    for stamp, values, target in zip(path.stamps, table, path.targets, strict=True):
        seconds = Decimal(int(stamp)) / 10**9  # A float would lose the last digits of a date.
        row: list[Any] = [seconds, *(float(f"{value:.10g}") for value in values)]
        if target:
            row.append(target)
        yield row
