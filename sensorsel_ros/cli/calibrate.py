"""`sensorsel calibrate`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.analysis.tables import figure
from sensorsel_ros.calibration.calibrate import calibrate
from sensorsel_ros.calibration.consistency import widen_drift
from sensorsel_ros.calibration.scenario_writer import as_yaml, calibrated_document
from sensorsel_ros.cli.common import Result, add_recording, aligned, check_outputs
from sensorsel_ros.recording.recorded import Excerpt
from sensorsel_ros.scenario.scenario import load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser)
    parser.add_argument("--out", type=Path, required=True, help="the scenario file to write")
    parser.add_argument("--force", action="store_true", help="replace it if it exists")


def run(options: argparse.Namespace) -> Result:
    scenario = load_scenario(options.scenario)
    check_outputs([options.out], force=options.force)
    excerpt = Excerpt(
        options.recording, options.truth, options.namespace, options.start, options.end
    )
    calibration = calibrate(scenario, excerpt, progress=True)
    document, factor = widen_drift(calibrated_document(scenario, calibration), excerpt)
    notes = list(calibration.notes)
    if factor > 1:
        notes.append(
            f"Drift is widened {factor:.2f} times, for slow errors that the sensors share."
        )
    options.out.write_text(as_yaml(document), encoding="utf-8")
    rows = [["Sensor", "Readings", "Outliers", "Bias or reference", "Noise", "Drift", "Over, s"]]
    for place, (used, outliers) in calibration.readings.items():
        sensor = document["sensors"][place]
        drift = sensor.get("drift", {})
        figures = (
            sensor.get("reference", sensor.get("bias")),
            sensor["noise"],
            *map(drift.get, ("variance", "time_constant")),
        )
        rows.append([sensor["id"], str(used), str(outliers), *map(_shown, figures)])
    correlated = "with" if "joint_noise" in document else "without"
    lines = [
        aligned(rows),
        *notes,
        f"Wrote {options.out}: q {figure(calibration.intensity)}, "
        f"{correlated} correlation between sensors.",
    ]
    return Result({"out": str(options.out), "scenario": document, "notes": notes}, "\n".join(lines))


def _shown(value: Any) -> str:
    if value is None:
        return "-"
    values = np.atleast_1d(value)
    return " ".join(map(figure, np.diag(values) if values.ndim == 2 else values))
