"""Selector, fusion and a simulated sensor field."""

from typing import Any

from ament_index_python import get_packages_with_prefixes
from launch import LaunchDescription
from launch_ros.actions import Node

from sensorsel_ros.messages.markers import fitted_view
from sensorsel_ros.ros import launching
from sensorsel_ros.ros.params_file import temporary_file
from sensorsel_ros.scenario.shipped import shipped
from sensorsel_ros.simulation.field import keeps_wall_time


def actions(arguments: launching.Arguments) -> list[Any]:
    rate = arguments["rate"]
    is_lockstep = rate.text() == "max"
    use_sim_time = False
    if not is_lockstep:
        use_sim_time = not keeps_wall_time(arguments.scenario, rate.number(least=1e-3, most=1e4))
    for name in ("seed", "steps"):
        arguments[name].integer(0)  # A bad value is refused before anything starts.

    shared = {"lockstep": is_lockstep, "use_sim_time": use_sim_time}
    field: dict[str, Any] = {
        name: arguments[name].text("") for name in ("seed", "steps", "rate", "record")
    }
    field["shares"] = str(arguments.shares)
    field["use_sim_time"] = False  # It is the field that publishes /clock.
    environment = arguments.environment
    nodes = launching.core_nodes(arguments, shared, env=environment)
    nodes.append(launching.node("sensor_field", arguments, field, env=environment))

    if arguments.flag("rviz"):
        if "rviz2" not in get_packages_with_prefixes():
            raise arguments["rviz"].error("RViz is not installed; install rviz2, or leave it out")
        rviz = Node(
            package="rviz2",
            executable="rviz2",
            namespace=arguments.namespace,
            arguments=["-d", temporary_file(fitted_view(arguments.scenario), ".rviz")],
            parameters=[{"use_sim_time": use_sim_time}],
            env=environment,
        )
        nodes.append(rviz)
    return launching.with_exit_handlers(nodes, stop_together=True)


def generate_launch_description() -> LaunchDescription:
    specific = {
        "scenario": (str(shipped("demo.yaml")), launching.SCENARIO_DESCRIPTION),
        "seed": ("", "Seed of the target's path and of the noise; 0 unless params_file has one."),
        "steps": ("", "Steps to run; 0, unless params_file has some, runs until stopped."),
        "rate": ("1", "A multiple of real time, or max for a repeatable run at full speed."),
        "record": ("", "A new folder to record an MCAP bag in."),
        "rviz": ("false", "Open RViz, with a view that fits the scenario."),
        "network": launching.NETWORK_ARGUMENT,
    }
    return launching.describe(specific, actions)
