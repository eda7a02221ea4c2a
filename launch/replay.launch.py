"""Selector and fusion on simulated time, fed by `ros2 bag play --clock`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from launch import LaunchDescription
from launch.actions import ExecuteProcess

from sensorsel_ros.ros import launching


def actions(arguments: launching.Arguments) -> list[Any]:
    environment = arguments.environment
    rate = arguments["rate"].number(least=1e-3, most=1e4)
    processes = launching.core_nodes(arguments, {"use_sim_time": True}, env=environment)
    if bag := arguments["bag"].text(""):
        if not Path(bag).exists():
            raise arguments["bag"].error(f"{bag} does not exist; check the path")
        if not find_spec("ros2bag"):
            raise arguments["bag"].error("needs ros2 bag; install ros2bag, or use sensorsel replay")
        # /clock is sent at 200 Hz. The delay of 3 s lets the nodes find the bag's topics first.
        play = ["ros2", "bag", "play", bag, "--clock", "200", "--rate", str(rate), "--delay", "3"]
        processes.append(ExecuteProcess(cmd=play, output="screen", env=environment))
    return launching.with_exit_handlers(processes, stop_together=True)


def generate_launch_description() -> LaunchDescription:
    specific = {
        "scenario": (None, launching.SCENARIO_DESCRIPTION),
        "bag": ("", "The bag to play; empty leaves the playing to you."),
        "rate": ("1.0", "Speed of playback."),
        "network": launching.NETWORK_ARGUMENT,
    }
    return launching.describe(specific, actions)
