"""Selector, fusion and a simulated sensor field."""

from typing import Any

from launch import LaunchDescription
from launch.actions import Shutdown
from launch_ros.actions import Node

from sensorsel_ros.ros import launching
from sensorsel_ros.scenario.scenario import load_scenario
from sensorsel_ros.scenario.shipped import DEFAULT_SCENARIO, shipped
from sensorsel_ros.simulation.field import keeps_wall_time


def actions(given: launching.Arguments) -> list[Any]:
    is_lockstep = given["rate"] == "max"
    wall_time = is_lockstep or keeps_wall_time(
        load_scenario(given["scenario"]), float(given["rate"])
    )
    shared = {"lockstep": is_lockstep, "use_sim_time": not wall_time}
    field = {name: given[name] for name in ("seed", "steps", "rate", "record")}
    nodes = [
        *launching.core_nodes(given, shared, "none", on_exit=Shutdown()),
        launching.node("sensor_field", given, field, on_exit=Shutdown()),
    ]
    if launching.is_true(given["rviz"]):
        view = ["-d", str(shipped("sim.rviz"))]
        nodes.append(
            Node(
                package="rviz2",
                executable="rviz2",
                namespace=given["namespace"] or None,
                arguments=view,
            )
        )
    return nodes


def generate_launch_description() -> LaunchDescription:
    arguments = {
        "scenario": (str(shipped(DEFAULT_SCENARIO)), "The scenario file."),
        "seed": ("0", "Seed of the target's path and of the noise."),
        "steps": ("0", "Steps to run; 0 runs until stopped."),
        "rate": ("1", "A multiple of real time, or max for a repeatable run at full speed."),
        "record": ("", "A new folder to record an MCAP bag in."),
        "rviz": ("false", "Open RViz."),
    }
    return launching.describe(arguments, actions)
