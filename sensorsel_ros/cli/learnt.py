"""`sensorsel learnt`: show the parameter corrections that the fusion node has stored."""

import argparse
import logging
from pathlib import Path

from sensorsel_ros.calibration.corrected import corrected_document, unlisted
from sensorsel_ros.calibration.scenario_writer import write_scenario
from sensorsel_ros.cli.common import Result, add_scenario
from sensorsel_ros.common.errors import listing
from sensorsel_ros.fitting import storage
from sensorsel_ros.fitting.words import described
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.scenario.scenario import load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, help="the file named by the fusion node's parameter learnt_file"
    )
    add_scenario(parser)
    parser.add_argument(
        "--out", type=Path, metavar="YAML", help="write the scenario with the corrections applied"
    )
    parser.add_argument(
        "--force",
        action="store_true",
        help="replace an existing output file; if that is the --scenario file, keep a backup",
    )


def run(options: argparse.Namespace) -> Result:
    scenario = load_scenario(options.scenario)
    check_outputs([options.out], [options.file], force=options.force)
    estimates = storage.load(scenario, options.file).corrections(scenario.network)
    corrections = {parameter: value for parameter, (value, _) in estimates.items()}
    lines = described(scenario.sensor_ids, corrections) or ["No parameter has proved wrong."]
    if options.out:
        document = corrected_document(scenario, corrections)
        backup = write_scenario(document, Path(options.scenario), options.out, "learnt")
        lines.append(f"Wrote {options.out}.")
        if backup:
            lines.append(f"The scenario as it was is kept in {backup}.")
        if names := unlisted(scenario, corrections):
            logging.getLogger(__name__).warning(
                "the corrections of %s are left out; name them under targets", listing(names, 10)
            )
    records = [
        {
            **parameter._asdict(),
            "sensor": None if parameter.sensor is None else scenario.sensor_ids[parameter.sensor],
            "value": value,
            "deviation": variance**0.5,
        }
        for parameter, (value, variance) in estimates.items()
    ]
    data = {"figures": records, "out": str(options.out) if options.out else None}
    return Result(data, "\n".join(lines))
