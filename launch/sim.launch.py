"""Selector, fusion and a simulated sensor field."""

from typing import Any

from ament_index_python import get_packages_with_prefixes
from launch import LaunchDescription
from launch_ros.actions import Node

from sensorsel_ros.messages.markers import fitted_view
from sensorsel_ros.ros import launching
from sensorsel_ros.scenario.shipped import shipped
from sensorsel_ros.simulation.field import keeps_wall_time


def actions(given: launching.Arguments) -> list[Any]:
    rate = given["rate"]
    is_lockstep = rate.text() == "max"
    wall_time = is_lockstep or keeps_wall_time(given.scenario, rate.number(least=1e-3, most=1e4))
    for name in ("seed", "steps"):
        given[name].integer(0)
    shared = {"lockstep": is_lockstep, "use_sim_time": not wall_time}
    field = {name: given[name].text("") for name in ("seed", "steps", "rate", "record")}
    field["shares"] = str(given.shares)
    environment = given.environment
    nodes = [
        *launching.core_nodes(given, shared, env=environment),
        launching.node("sensor_field", given, {**field, "use_sim_time": False}, env=environment),
    ]
    if given.flag("rviz"):
        if "rviz2" not in get_packages_with_prefixes():
            raise given["rviz"].error("RViz is not installed; install rviz2, or leave it out")
        view = Node(
            package="rviz2",
            executable="rviz2",
            namespace=given.namespace,
            arguments=["-d", launching.temporary_file(fitted_view(given.scenario), ".rviz")],
            parameters=[{"use_sim_time": not wall_time}],
            env=environment,
        )
        nodes.append(view)
    return launching.watched(nodes, together=True)


def generate_launch_description() -> LaunchDescription:
    arguments = {
        "scenario": (str(shipped("demo.yaml")), launching.SCENARIO),
        "seed": ("", "Seed of the target's path and of the noise; 0 unless params_file has one."),
        "steps": ("", "Steps to run; 0, unless params_file has some, runs until stopped."),
        "rate": ("1", "A multiple of real time, or max for a repeatable run at full speed."),
        "record": ("", "A new folder to record an MCAP bag in."),
        "rviz": ("false", "Open RViz, with a view that fits the scenario."),
        "network": launching.NETWORK,
    }
    return launching.describe(arguments, actions)
