"""`sensorsel sim`."""

import argparse
from pathlib import Path

from sensorsel_ros.cli.common import SCENARIO_HELP, Result, add_policy, number, scenario_of
from sensorsel_ros.cli.live import add_live, rate_of, run_nodes
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.scenario.shipped import DEFAULT_SCENARIO, shipped
from sensorsel_ros.selector.selector import check_plannable
from sensorsel_ros.simulation.field import keeps_wall_time

_STEPS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", nargs="?", help=f"{SCENARIO_HELP}; by default jammer")
    parser.add_argument(
        "--steps",
        type=number(int, 1),
        help=f"steps to run ({_STEPS}); with --watch and no other output, until it is stopped",
    )
    parser.add_argument(
        "--seed", type=number(int, 0), default=0, help="seed of the path and the noise (0)"
    )
    add_live(parser)
    add_policy(parser)
    parser.add_argument(
        "--record", type=Path, metavar="BAG", help="record an MCAP bag in this new folder"
    )
    parser.add_argument("--report", type=Path, metavar="HTML", help="write a report")
    parser.add_argument("--force", action="store_true", help="replace an existing report")


def run(options: argparse.Namespace) -> Result:
    options.scenario = options.scenario or shipped(DEFAULT_SCENARIO)
    scenario = scenario_of(options)
    check_outputs([options.report], [scenario.source], force=options.force)
    if options.record and options.record.exists():
        raise InputError(f"{options.record}: exists; record into a new folder")
    if options.record:  # The selector's own refusal would come after the bag is begun.
        check_plannable(scenario)
    is_only_watched = options.watch and not (options.json or options.record or options.report)
    settings = {
        "steps": options.steps or (0 if is_only_watched else _STEPS),
        "seed": options.seed,
        "record": options.record and str(options.record),
        "report": options.report and str(options.report),
    }
    sim_time = not keeps_wall_time(scenario, rate_of(options))
    return run_nodes(scenario, options, "sensor_field", settings, sim_time=sim_time)
