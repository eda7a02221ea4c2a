"""`sensorsel init`: draft a first scenario from a recording."""

import argparse
from pathlib import Path

from sensorsel_ros.cli.common import Result, add_recording, excerpt_of
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.files import replacing
from sensorsel_ros.drafting.draft import Draft, draft
from sensorsel_ros.recording.outputs import check_outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser, with_scenario=False, with_time_range=False)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("scenario.yaml"),
        metavar="YAML",
        help="the scenario file to write (default: scenario.yaml)",
    )
    parser.add_argument(
        "--positions",
        type=Path,
        metavar="TABLE",
        help="a table of the sensors' positions: id, x, y, z, or id, latitude, longitude, altitude",
    )
    parser.add_argument("--force", action="store_true", help="replace an existing output file")


def run(options: argparse.Namespace) -> Result:
    inputs = [options.recording, options.truth, options.odometry, options.positions]
    check_outputs([options.out], inputs, force=options.force)
    excerpt = excerpt_of(options, options.recording, options.truth, options.odometry)
    result = draft(excerpt, options.positions)
    with replacing(options.out) as file:
        file.write(result.text)
    count = "1 sensor" if len(result.sensors) == 1 else f"{len(result.sensors)} sensors"
    lines = [
        *result.descriptions,
        f"Wrote {options.out}, with {count}: {listing(result.sensors, 12)}.",
        *(f"Fill in {item}." for item in result.missing),
        *(f"Check: {check}" for check in result.checks),
        f"Next: {_next_step(result)}.",
    ]
    data = {
        "out": str(options.out),
        "ids": result.sensors,
        "fill_in": result.missing,
        "check": result.checks,
        "read": result.descriptions,
    }
    return Result(data, "\n".join(lines))


def _next_step(result: Draft) -> str:
    if not result.missing:
        return "fit it with sensorsel calibrate"
    if not result.has_truth:
        return "fill that in, and fit it with sensorsel calibrate"
    if any(item.startswith("speed") for item in result.missing):
        return "fill in the speed; sensorsel calibrate can find the rest from the truth"
    return "fill that in, or let sensorsel calibrate find it from the truth"
