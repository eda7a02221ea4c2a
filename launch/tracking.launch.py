"""Selector and fusion alone, for real sensors."""

from typing import Any

from launch import LaunchDescription

from sensorsel_ros.ros import launching


def actions(arguments: launching.Arguments) -> list[Any]:
    shared = {name: arguments.flag(name) for name in ("use_sim_time", "autostart")}
    nodes = launching.core_nodes(
        arguments,
        shared,
        is_real=True,
        respawn=bool(arguments.flag("respawn")),
        respawn_delay=1.0,
    )
    return launching.with_exit_handlers(nodes, stop_together=False)


def generate_launch_description() -> LaunchDescription:
    specific = {
        "scenario": (None, launching.SCENARIO_DESCRIPTION),
        "use_sim_time": (
            "",
            "Take the time from /clock; false unless a parent or params_file sets it.",
        ),
        "autostart": ("", "False leaves both nodes unconfigured, for a lifecycle manager."),
        "energy_file": ("", "Where spent energy is kept; empty is under ROS_HOME."),
        "learnt_file": ("", "Where learnt parameters are kept; empty is under ROS_HOME."),
        "respawn": ("false", "Start a node again if it dies."),
    }
    return launching.describe(specific, actions)
