"""`sensorsel replay`: run the live nodes on a recording."""

import argparse

from sensorsel_ros.cli.common import Result, add_policy, add_recording, scenario_of, table_flags
from sensorsel_ros.cli.live import add_live, run_nodes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser, with_time_range=False)
    add_live(parser)
    add_policy(parser)


def run(options: argparse.Namespace) -> Result:
    settings = {
        "recording": str(options.recording),
        "truth": options.truth,
        "odometry": options.odometry,
        "recorded_namespace": options.namespace,
        **table_flags(options),
    }
    return run_nodes(scenario_of(options), options, "player", settings, sim_time=True)
