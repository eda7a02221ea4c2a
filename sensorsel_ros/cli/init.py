"""`sensorsel init`."""

import argparse
from pathlib import Path

from sensorsel_ros.cli.common import Result, add_recording, excerpt_of
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.files import replacing
from sensorsel_ros.drafting.draft import draft
from sensorsel_ros.recording.outputs import check_outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser, scenario=False, excerpt=False)
    parser.add_argument(
        "--out", type=Path, default=Path("scenario.yaml"), help="the file to write (scenario.yaml)"
    )
    parser.add_argument(
        "--positions",
        type=Path,
        metavar="TABLE",
        help="where the sensors stand: id, x, y, z, or id, latitude, longitude, altitude",
    )
    parser.add_argument("--force", action="store_true", help="replace it if it exists")


def run(options: argparse.Namespace) -> Result:
    inputs = [options.recording, options.truth, options.positions]
    check_outputs([options.out], inputs, force=options.force)
    result = draft(excerpt_of(options, options.recording, options.truth), options.positions)
    with replacing(options.out) as file:
        file.write(result.text)
    if result.has_truth and result.missing:
        following = "fill that in, or let sensorsel calibrate find it from the truth"
    else:
        following = "fill that in, and " * bool(result.missing) + "fit it with sensorsel calibrate"
    count = f"{len(result.sensors)} sensor" + "s" * (len(result.sensors) > 1)
    lines = [
        *result.descriptions,
        f"Wrote {options.out}, with {count}: {listing(result.sensors, 12)}.",
        *(f"Fill in {item}." for item in result.missing),
        *(f"Check: {check}" for check in result.checks),
        f"Next: {following}.",
    ]
    data = {"out": str(options.out), "ids": result.sensors, "fill_in": result.missing}
    return Result({**data, "check": result.checks, "read": result.descriptions}, "\n".join(lines))
