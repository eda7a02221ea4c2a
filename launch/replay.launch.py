"""Selector and fusion on simulated time, fed by `ros2 bag play --clock`."""

from typing import Any

from launch import LaunchDescription
from launch.actions import ExecuteProcess, Shutdown

from sensorsel_ros.ros import launching


def actions(given: launching.Arguments) -> list[Any]:
    nodes = launching.core_nodes(given, {"use_sim_time": True}, "none", on_exit=Shutdown())
    if not given["bag"]:
        return nodes
    # The delay lets the nodes find the bag's topics before the first message.
    play = [
        "ros2",
        "bag",
        "play",
        given["bag"],
        "--clock",
        "200",
        "--rate",
        given["rate"],
        "--delay",
        "3",
    ]
    return [*nodes, ExecuteProcess(cmd=play, output="screen", on_exit=Shutdown())]


def generate_launch_description() -> LaunchDescription:
    arguments = {
        "scenario": (None, "The scenario file."),
        "bag": ("", "The bag to play; empty leaves the playing to you."),
        "rate": ("1.0", "Speed of playback."),
    }
    return launching.describe(arguments, actions)
