"""`sensorsel calibrate`."""

import argparse
import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.analysis.verdict import nees_explained
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.calibration.result import Calibration
from sensorsel_ros.calibration.scenario_writer import write_scenario
from sensorsel_ros.calibration.uncertainty import ParameterEstimate
from sensorsel_ros.calibration.unknowns import load_unfinished
from sensorsel_ros.cli.common import Result, add_recording, aligned, excerpt_of
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.common.numbers import figure
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.scenario.scenario import parse_scenario

_FURTHER_KEYS = (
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
    parser.add_argument("--out", type=Path, required=True, help="the scenario file to write")
    parser.add_argument(
        "--find-positions",
        action="store_true",
        help="find where all sensors stand, and not only those with position: unknown",
    )
    parser.add_argument("--report", type=Path, metavar="HTML", help="write a report, with the maps")
    parser.add_argument("--no-maps", action="store_true", help="learn nothing by place")
    parser.add_argument(
        "--force", action="store_true", help="replace existing files; of --scenario a copy is kept"
    )


def run(options: argparse.Namespace) -> Result:
    scenario, unknowns = load_unfinished(options.scenario, find_all=options.find_positions)
    inputs = [*options.recording, *(options.truth or ()), *(options.odometry or ())]
    check_outputs([options.out, options.report], inputs, force=options.force)
    check_outputs([options.report], [options.scenario], force=options.force)
    excerpts, maps = _excerpts(options), not options.no_maps
    calibration = calibrate(scenario, excerpts, unknowns, maps=maps, progress=True)
    document, held_out = calibration.document, calibration.held_out
    fitted = parse_scenario(document, scenario.source) if options.report else None
    backup = write_scenario(document, Path(options.scenario), options.out, "calibrate")
    is_unlabelled = bool(scenario.targets and scenario.targets.is_unlabelled)
    tables = [(_detector_table if is_unlabelled else _sensor_table)(calibration)]
    tables += [_parameter_table(calibration.parameters)] if calibration.parameters else []
    tables += [_maps_table(calibration.maps_held_out)] if calibration.maps_held_out else []
    if held_out:
        titles = {"gospa": "GOSPA, m"} if is_unlabelled else {}
        titles |= {"rmse": "RMSE, m", "nees": "NEES"}
        rows = [[name, *(figure(own.get(key)) for key in titles)] for name, own in held_out.items()]
        tables.append([["Held out", *titles.values()], *rows])
    lines = [*calibration.descriptions, aligned(tables[0]), *calibration.notes]
    lines += [*map(aligned, tables[1:]), *[nees_explained(scenario.motion.dims)] * bool(held_out)]
    if fitted:
        from sensorsel_ros.calibration.report import write_report

        write_report(calibration, fitted, tables, _inputs_in_words(options), options.report)
    motion = document["motion"]
    model = (
        f"{motion['model']} with q {_shown(motion['q'])}"
        if {"model", "q"} <= motion.keys()
        else "motion as given"
    )
    correlated = "with" if "joint_noise" in document else "without"
    lines.append(f"Wrote {options.out}: {model}, {correlated} correlation between sensors.")
    if "maps" in document:
        lines.append(f"Its maps are in {document['maps']}; keep the two files together.")
    if backup:
        lines.append(f"The scenario as it was is kept in {backup}.")
    for warning in calibration.warnings:
        logging.getLogger(__name__).warning("%s", warning)
    data = {
        "out": str(options.out),
        "backup": backup and str(backup),
        "scenario": document,
        "notes": [*calibration.notes, *calibration.warnings],
        "read": calibration.descriptions,
        "parameters": [asdict(estimate) for estimate in calibration.parameters],
        "held_out": held_out,
        "maps_held_out": calibration.maps_held_out,
        "warnings": calibration.warnings,
    }
    return Result(data, "\n".join(lines))


def _inputs_in_words(options: argparse.Namespace) -> list[str]:
    recordings = ", ".join(map(str, options.recording))
    truth = f", with the truth in {', '.join(options.truth)}" if options.truth else ""
    return [
        f"It was fitted to {recordings}{truth}.",
        f"The scenario was {options.scenario}, and the fitted one is {options.out}.",
    ]


def _excerpts(options: argparse.Namespace) -> list[Excerpt]:
    paths = options.recording
    truths = _for_each(options.truth, "--truth", len(paths))
    odometries = _for_each(options.odometry, "--odometry", len(paths))
    return [excerpt_of(options, *each) for each in zip(paths, truths, odometries, strict=True)]


def _for_each(given: list[str] | None, flag: str, recordings: int) -> list[str | None]:
    """Return a flag's value for each recording."""
    values: list[str | None] = [*given] if given else [None]
    if recordings == 1 or len(values) == 1:
        return values[-1:] * recordings
    if len(values) != recordings:
        raise InputError(
            f"{flag} is given {len(values)} times for {recordings} recordings; "
            "give it once for all, or once for each in their order"
        )
    return values


def _maps_table(figures: dict[str, dict[str, dict[str, float]]]) -> list[list[str]]:
    rows = [["By turns, held out", "RMSE without maps, m", "NEES", "RMSE with maps, m", "NEES"]]
    for name, pair in figures.items():
        cells = [figure(own[key]) for own in pair.values() for key in ("rmse", "nees")]
        rows.append([f"by {name}", *cells])
    return rows


def _parameter_table(estimates: Sequence[ParameterEstimate]) -> list[list[str]]:
    rows = [["Parameter", "Correction", "Uncertainty", "Unit"]]
    for estimate in estimates:
        correction = figure(estimate.value) if estimate.is_corrected else "as given"
        rows.append([estimate.name, correction, figure(estimate.deviation), estimate.unit or "-"])
    return rows


def _sensor_table(calibration: Calibration) -> list[list[str]]:
    figures = ["Bias or reference", "Noise", "Drift", "Over, s"]
    rows = [["Sensor", "Readings", "Outliers", *figures, "Also fitted"]]
    for place, (used, outliers) in calibration.readings.items():
        sensor = calibration.document["sensors"][place]
        values = [sensor.get("reference", sensor.get("bias")), sensor["noise"]]
        values += map(sensor.get("drift", {}).get, ("variance", "time_constant"))
        further = " ".join(key for key in _FURTHER_KEYS if key in sensor) or "-"
        rows.append([str(sensor["id"]), str(used), str(outliers), *map(_shown, values), further])
    return rows


def _detector_table(calibration: Calibration) -> list[list[str]]:
    """A camera's bias and noise are along its line of sight, and across it."""
    rows = [["Sensor", "True", "False", "Detection", "Clutter", "Bias", "Noise", "Also fitted"]]
    for place, counts in calibration.readings.items():
        sensor = calibration.document["sensors"][place]
        values = [sensor["detection"], sensor["clutter"]]
        for key in ("bias", "noise"):
            has_sight = f"{key}_along" in sensor
            values.append(
                [sensor[f"{key}_{w}"] for w in ("along", "across")] if has_sight else sensor[key]
            )
        further = " ".join(key for key in ("occlusion", "scores") if key in sensor) or "-"
        rows.append([str(sensor["id"]), *map(str, counts), *map(_shown, values), further])
    return rows


def _shown(value: Any) -> str:
    if value is None:
        return "-"
    values = np.atleast_1d(value)
    return " ".join(map(figure, np.diag(values) if values.ndim == 2 else values))
