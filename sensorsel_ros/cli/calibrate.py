"""`sensorsel calibrate`: fit a scenario's parameters to recordings, and write the result."""

import argparse
import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.analysis.verdict import explain_nees
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.calibration.result import Calibration
from sensorsel_ros.calibration.scenario_writer import write_scenario
from sensorsel_ros.calibration.uncertainty import ParameterEstimate
from sensorsel_ros.calibration.unknowns import load_with_unknowns
from sensorsel_ros.cli.common import Result, add_recording, aligned, excerpt_of
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.common.numbers import format_number
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.scenario.scenario import parse_scenario

# Keys of a sensor that have no column of their own, and are named under "Also fitted".
_OPTIONAL_DETECTOR_KEYS = ("occlusion", "scores")
_OPTIONAL_SENSOR_KEYS = (
    "scale",
    "noise_per_metre",
    "noise_per_square_metre",
    "tails",
    "blocked",
    "floor",
    "detection",
    "falloff",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser, several=True)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="YAML", help="the fitted scenario file to write"
    )
    parser.add_argument(
        "--find-positions",
        action="store_true",
        help="estimate every sensor's position, and not only those with 'position: unknown'",
    )
    parser.add_argument(
        "--report",
        type=Path,
        metavar="HTML",
        help="write an HTML report, with any maps of the errors",
    )
    parser.add_argument(
        "--no-maps",
        action="store_true",
        help="do not map how each sensor's errors depend on the target's position",
    )
    parser.add_argument(
        "--force",
        action="store_true",
        help="replace existing output files; if --out is the --scenario file, keep a backup",
    )


def run(options: argparse.Namespace) -> Result:
    scenario, unknowns = load_with_unknowns(options.scenario, find_all=options.find_positions)
    inputs = [*options.recording, *(options.truth or ()), *(options.odometry or ())]
    check_outputs([options.out, options.report], inputs, force=options.force)
    check_outputs([options.report], [options.scenario], force=options.force)
    excerpts = _excerpts(options)
    calibration = calibrate(scenario, excerpts, unknowns, maps=not options.no_maps, progress=True)
    document = calibration.document
    # This comes first, as writing the scenario changes the paths in the document.
    scenario_for_report = parse_scenario(document, scenario.source) if options.report else None
    backup = write_scenario(document, Path(options.scenario), options.out, "calibrate")

    is_unlabelled = bool(scenario.targets and scenario.targets.is_unlabelled)
    tables = _tables(calibration, is_unlabelled=is_unlabelled)
    if scenario_for_report:
        from sensorsel_ros.calibration.report import write_report  # Matplotlib is slow to load.

        write_report(
            calibration, scenario_for_report, tables, _describe_inputs(options), options.report
        )

    sensor_table, *further_tables = tables
    lines = [*calibration.descriptions, aligned(sensor_table), *calibration.notes]
    lines += map(aligned, further_tables)
    if calibration.held_out:
        lines.append(explain_nees(scenario.motion.dims))
    lines += _describe_outputs(document, options.out, backup)
    for warning in calibration.warnings:
        logging.getLogger(__name__).warning("%s", warning)
    data = {
        "out": str(options.out),
        "backup": str(backup) if backup else None,
        "scenario": document,
        "notes": [*calibration.notes, *calibration.warnings],
        "read": calibration.descriptions,
        "parameters": [asdict(estimate) for estimate in calibration.parameters],
        "held_out": calibration.held_out,
        "maps_held_out": calibration.maps_held_out,
        "warnings": calibration.warnings,
    }
    return Result(data, "\n".join(lines))


def _excerpts(options: argparse.Namespace) -> list[Excerpt]:
    paths = options.recording
    truths = _per_recording(options.truth, "--truth", len(paths))
    odometries = _per_recording(options.odometry, "--odometry", len(paths))
    return [
        excerpt_of(options, path, truth, odometry)
        for path, truth, odometry in zip(paths, truths, odometries, strict=True)
    ]


def _per_recording(flag_values: list[str] | None, flag: str, count: int) -> list[str | None]:
    """Return a repeatable flag's value for each of `count` recordings."""
    values: list[str | None] = [*flag_values] if flag_values else [None]
    if count == 1 or len(values) == 1:
        return [values[-1]] * count
    if len(values) != count:
        raise InputError(
            f"{flag} is given {len(values)} times for {count} recordings; "
            "give it once for all, or once for each in their order"
        )
    return values


def _describe_inputs(options: argparse.Namespace) -> list[str]:
    recordings = ", ".join(map(str, options.recording))
    truth = f", with the truth in {', '.join(options.truth)}" if options.truth else ""
    return [
        f"It was fitted to {recordings}{truth}.",
        f"The scenario was {options.scenario}, and the fitted one is {options.out}.",
    ]


def _describe_outputs(document: dict[str, Any], out: Path, backup: Path | None) -> list[str]:
    motion = document["motion"]
    model = "motion as given"
    if "model" in motion and "q" in motion:
        model = f"{motion['model']} with q {_cell(motion['q'])}"
    correlated = "with" if "joint_noise" in document else "without"
    lines = [f"Wrote {out}: {model}, {correlated} correlation between sensors."]
    if "maps" in document:
        lines.append(f"Its maps are in {document['maps']}; keep the two files together.")
    if backup:
        lines.append(f"The scenario as it was is kept in {backup}.")
    return lines


def _tables(calibration: Calibration, *, is_unlabelled: bool) -> list[list[list[str]]]:
    """Return the table of the sensors, and then any others. Each begins with its header."""
    tables = [_detector_table(calibration) if is_unlabelled else _sensor_table(calibration)]
    if calibration.parameters:
        tables.append(_parameter_table(calibration.parameters))
    if calibration.maps_held_out:
        tables.append(_maps_table(calibration.maps_held_out))
    if calibration.held_out:
        tables.append(_held_out_table(calibration.held_out, is_unlabelled=is_unlabelled))
    return tables


def _sensor_table(calibration: Calibration) -> list[list[str]]:
    parameter_headings = ["Bias or reference", "Noise", "Drift", "Over, s"]
    rows = [["Sensor", "Readings", "Outliers", *parameter_headings, "Also fitted"]]
    for index, (used, outliers) in calibration.readings.items():
        sensor = calibration.document["sensors"][index]
        drift = sensor.get("drift", {})
        values = [
            sensor.get("reference", sensor.get("bias")),
            sensor["noise"],
            drift.get("variance"),
            drift.get("time_constant"),
        ]
        also_fitted = " ".join(key for key in _OPTIONAL_SENSOR_KEYS if key in sensor) or "-"
        rows.append([str(sensor["id"]), str(used), str(outliers), *map(_cell, values), also_fitted])
    return rows


def _detector_table(calibration: Calibration) -> list[list[str]]:
    """Return the table of sensors that detect unlabelled targets."""
    rows = [["Sensor", "True", "False", "Detection", "Clutter", "Bias", "Noise", "Also fitted"]]
    for index, counts in calibration.readings.items():
        sensor = calibration.document["sensors"][index]
        values = [sensor["detection"], sensor["clutter"]]
        for key in ("bias", "noise"):
            if f"{key}_along" in sensor:  # A camera's are along its line of sight, and across it.
                values.append([sensor[f"{key}_along"], sensor[f"{key}_across"]])
            else:
                values.append(sensor[key])
        also_fitted = " ".join(key for key in _OPTIONAL_DETECTOR_KEYS if key in sensor) or "-"
        rows.append([str(sensor["id"]), *map(str, counts), *map(_cell, values), also_fitted])
    return rows


def _parameter_table(estimates: Sequence[ParameterEstimate]) -> list[list[str]]:
    rows = [["Parameter", "Correction", "Uncertainty", "Unit"]]
    for estimate in estimates:
        correction = format_number(estimate.value) if estimate.is_corrected else "as given"
        rows.append(
            [estimate.name, correction, format_number(estimate.deviation), estimate.unit or "-"]
        )
    return rows


def _maps_table(metrics_by_split: dict[str, dict[str, dict[str, float]]]) -> list[list[str]]:
    """Return a row for each way of holding data out, with its metrics without maps and with."""
    rows = [["By turns, held out", "RMSE without maps, m", "NEES", "RMSE with maps, m", "NEES"]]
    for split, without_and_with in metrics_by_split.items():
        row = [f"by {split}"]
        for metrics in without_and_with.values():
            row += [format_number(metrics["rmse"]), format_number(metrics["nees"])]
        rows.append(row)
    return rows


def _held_out_table(
    metrics_by_name: dict[str, dict[str, float]], *, is_unlabelled: bool
) -> list[list[str]]:
    headings = {"gospa": "GOSPA, m"} if is_unlabelled else {}
    headings |= {"rmse": "RMSE, m", "nees": "NEES"}
    rows = [["Held out", *headings.values()]]
    for name, metrics in metrics_by_name.items():
        rows.append([name, *(format_number(metrics.get(key)) for key in headings)])
    return rows


def _cell(value: Any) -> str:
    """Format a number, a vector, or the diagonal of a matrix."""
    if value is None:
        return "-"
    values = np.atleast_1d(value)
    if values.ndim == 2:
        values = np.diag(values)
    return " ".join(map(format_number, values))
