"""`sensorsel learnt`."""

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
    parser.add_argument("file", type=Path, help="the fusion node's learnt_file")
    add_scenario(parser)
    parser.add_argument("--out", type=Path, help="a scenario file to write, with the figures in it")
    parser.add_argument(
        "--force", action="store_true", help="replace it if it exists; of --scenario a copy is kept"
    )


def run(options: argparse.Namespace) -> Result:
    scenario = load_scenario(options.scenario)
    check_outputs([options.out], [options.file], force=options.force)
    found = storage.load(scenario, options.file).corrections(scenario.network)
    corrections = {key: value for key, (value, _) in found.items()}
    lines = described(scenario.sensor_ids, corrections) or ["No figure has proved wrong."]
    if options.out:
        document = corrected_document(scenario, corrections)
        backup = write_scenario(document, Path(options.scenario), options.out, "learnt")
        lines.append(f"Wrote {options.out}.")
        lines += [f"The scenario as it was is kept in {backup}."] * bool(backup)
        if names := unlisted(scenario, corrections):
            logging.getLogger(__name__).warning(
                "the figures of %s are left out; name them under targets", listing(names, 10)
            )
    figures = [
        {
            **key._asdict(),
            "sensor": None if key.sensor is None else scenario.sensor_ids[key.sensor],
            "value": value,
            "deviation": variance**0.5,
        }
        for key, (value, variance) in found.items()
    ]
    return Result({"figures": figures, "out": options.out and str(options.out)}, "\n".join(lines))
