"""`sensorsel sim`: run the live nodes on simulated sensors."""

import argparse
from pathlib import Path

from sensorsel_ros.cli.common import SCENARIO_HELP, Result, add_policy, number, scenario_of
from sensorsel_ros.cli.live import add_live, rate_of, run_nodes
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.scenario.shipped import DEFAULT_SCENARIO, shipped
from sensorsel_ros.selector.selector import check_plannable
from sensorsel_ros.simulation.field import keeps_wall_time

_DEFAULT_STEPS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", nargs="?", help=f"{SCENARIO_HELP} (default: jammer)")
    parser.add_argument(
        "--steps",
        type=number(int, 1),
        help=f"the number of steps to run (default: {_DEFAULT_STEPS}; with --watch and no other "
        "output, until interrupted)",
    )
    parser.add_argument(
        "--seed",
        type=number(int, 0),
        default=0,
        help="the seed of the simulated path and noise (default: 0)",
    )
    add_live(parser)
    add_policy(parser)
    parser.add_argument(
        "--record", type=Path, metavar="BAG", help="record an MCAP bag in this new folder"
    )
    parser.add_argument("--report", type=Path, metavar="HTML", help="write an HTML report")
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
    default_steps = 0 if is_only_watched else _DEFAULT_STEPS  # 0 runs without end.
    settings = {
        "steps": options.steps or default_steps,
        "seed": options.seed,
        "record": str(options.record) if options.record else None,
        "report": str(options.report) if options.report else None,
    }
    sim_time = not keeps_wall_time(scenario, rate_of(options))
    return run_nodes(scenario, options, "sensor_field", settings, sim_time=sim_time)
