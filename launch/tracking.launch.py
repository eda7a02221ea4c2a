"""Selector and fusion alone, for real sensors."""

from typing import Any

from launch import LaunchDescription

from sensorsel_ros.ros import launching


def actions(given: launching.Arguments) -> list[Any]:
    shared = {"use_sim_time": launching.is_true(given["use_sim_time"])}
    respawn = launching.is_true(given["respawn"])
    return launching.core_nodes(
        given, shared, given["energy_file"], respawn=respawn, respawn_delay=1.0
    )


def generate_launch_description() -> LaunchDescription:
    arguments = {
        "scenario": (None, "The scenario file."),
        "use_sim_time": ("false", "Take the time from /clock."),
        "energy_file": ("", "Where spent energy is kept; empty is under ROS_HOME."),
        "respawn": ("false", "Start a node again if it dies."),
    }
    return launching.describe(arguments, actions)
