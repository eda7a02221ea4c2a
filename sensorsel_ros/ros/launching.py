"""What the launch files share. Only they import this, as it needs `launch` and `launch_ros`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ament_index_python import get_package_prefix
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, RegisterEventHandler, Shutdown
from launch.event_handlers import OnProcessExit
from launch.logging import get_logger
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.ros.environment import isolation_warning, on_this_machine
from sensorsel_ros.ros.params_file import adapted_params_file
from sensorsel_ros.scenario.scenario import load_scenario
from sensorsel_ros.scenario.selection import METHODS
from sensorsel_ros.scenario.shipped import shipped
from sensorsel_ros.tracking.shares import WHOLE, all_shares, fusion_name, read_total

SCENARIO_DESCRIPTION = "The scenario file, or the name of a shipped one, such as tags."
NETWORK_ARGUMENT = ("false", "Let the nodes reach other hosts, where real sensors would obey them.")

_PACKAGE = "sensorsel_ros"
_BAD_INPUT = 2  # the exit code of a node that would only fail again


class Arguments:
    """A launch file's arguments, checked as they are read. An empty one counts as not given."""

    def __init__(self, values: Mapping[str, str], pushed_namespace: str) -> None:
        self._values = values
        # A parent may both push its namespace and hold it in an argument of the same name.
        namespace = values["namespace"].strip("/")
        is_pushed = f"/{pushed_namespace.strip('/')}".endswith(f"/{namespace}")
        self.namespace = values["namespace"] if namespace and not is_pushed else None
        self.scenario = load_scenario(self["scenario"].text())
        if not Path(self["params_file"].text()).is_file():
            raise self["params_file"].error("is not a file; check the path")

    def __getitem__(self, name: str) -> Entry:
        return Entry(self._values[name], "", f"argument {name}")

    def flag(self, name: str) -> bool | None:
        """Return an argument that is true or false, or None if it is not given."""
        if not self[name]:
            return None
        return self[name].choice(("true", "false", "1", "0")) in ("true", "1")

    @property
    def selection(self) -> dict[str, Any]:
        """The selector's parameters that replace the scenario's. It takes -1 as no limit."""
        values: dict[str, Any] = {
            name: self[name].number() for name in ("max_error", "lifetime") if self[name]
        }
        if links := self["links"]:
            values["links"] = links.integer(least=-1)
        if method := self["method"]:
            values["method"] = method.choice(METHODS)
        if count := self["count"]:
            texts = count.text().strip("[]").split(",")
            counts = [replace(count, value=text).integer(least=-1) for text in texts]
            values["count"] = counts if len(counts) > 1 else counts[0]
        return values

    @property
    def shares(self) -> int:
        """How many fusion nodes to start."""
        return read_total(self["shares"], self.scenario)

    @cached_property
    def environment(self) -> dict[str, str] | None:
        """The environment that keeps simulated commands on this machine, unless `network`."""
        if self.flag("network"):
            return None
        if warning := isolation_warning(os.environ):
            get_logger("sensorsel").warning(warning)
        return on_this_machine(os.environ)


def describe(
    specific: Mapping[str, tuple[str | None, str]], actions: Callable[[Arguments], list[Any]]
) -> LaunchDescription:
    """Return a launch description that declares its arguments, and starts `actions` of them.

    `specific` has a (default, description) for each argument beyond the common ones. All are
    checked before anything starts. `launch` shows an error in one line and exits with 1.
    """
    declared = {
        **specific,
        "namespace": ("", "Namespace of all nodes and topics."),
        "method": ("", "Selection method; empty keeps the scenario's."),
        "count": ("", "Sensors awake in each step; empty keeps the scenario's, and -1 is free."),
        "links": ("", "The most exchanges with targets in a step; empty keeps the scenario's."),
        "max_error": ("", "Metres of error to keep within, with as few sensors as will do."),
        "lifetime": ("", "Seconds that the batteries must last."),
        "publish_tf": ("", "True broadcasts the estimates on /tf."),
        "localise": ("", "True sends map → odom for each robot, as Nav2 asks of a localiser."),
        "frame_prefix": ("", "Put before the names of the broadcast frames, such as north/."),
        "shares": ("1", "Fusion nodes among which labelled targets are shared out."),
        "watch": ("false", "Serve a live page of the nodes, on this machine."),
        "params_file": (str(shipped("nodes.yaml")), "Parameter file for all nodes."),
    }

    def build(context: Any) -> list[Any]:
        configurations = context.launch_configurations
        values = {name: configurations[name] for name in declared}
        return actions(Arguments(values, configurations.get("ros_namespace", "")))

    declarations = (
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in declared.items()
    )
    return LaunchDescription([*declarations, OpaqueFunction(function=build)])


def node(
    name: str,
    arguments: Arguments,
    parameters: Mapping[str, Any],
    executable: str = "",
    **options: Any,
) -> Node:
    """Return one of the package's nodes. A parameter of None or "" leaves `params_file` in force.

    The executable is by default the node's name. `options` are passed on to `Node`.
    """
    values = {}
    for key, value in {"scenario": arguments.scenario.source, **parameters}.items():
        if value in ("", None):
            continue
        # Without a type, launch_ros would read a string as YAML.
        values[key] = ParameterValue(value, value_type=str) if isinstance(value, str) else value
    params_file = adapted_params_file(Path(arguments["params_file"].text()), values, name)
    return Node(
        **_program(executable or name),
        name=name,
        namespace=arguments.namespace or "",
        parameters=[params_file, values],
        output="screen",
        **options,
    )


def _program(executable: str) -> dict[str, str]:
    """Return the arguments by which `Node` finds one of the package's programs.

    colcon installs them in `lib/sensorsel_ros/`, where ROS looks. pip installs them in `bin/`.
    """
    prefix = Path(get_package_prefix(_PACKAGE))
    if (prefix / "lib" / _PACKAGE / executable).exists():
        return {"package": _PACKAGE, "executable": executable}
    return {"executable": str(prefix / "bin" / executable)}


def core_nodes(
    arguments: Arguments, shared: Mapping[str, Any], *, is_real: bool = False, **options: Any
) -> list[Node]:
    """Return the selector, the fusion nodes and any live page.

    Selector and fusion get the `shared` parameters. They keep files on disk only if `is_real`.
    """
    selector = {
        **arguments.selection,
        "energy_file": arguments["energy_file"].text("") if is_real else "none",
    }
    fusion = {
        "learnt_file": arguments["learnt_file"].text("") if is_real else "none",
        "publish_tf": arguments.flag("publish_tf"),
        "localise": arguments.flag("localise"),
        "frame_prefix": arguments["frame_prefix"].text(""),
    }
    nodes = [node("selector", arguments, {**shared, **selector}, **options)]
    for share in all_shares(arguments.shares):
        parameters = {**shared, **fusion, "share": None if share == WHOLE else str(share)}
        nodes.append(node(fusion_name(share), arguments, parameters, "fusion", **options))
    if arguments.flag("watch"):
        nodes.append(node("watch", arguments, {}, "watch_page", **options))
    return nodes


def with_exit_handlers(processes: list[Any], *, stop_together: bool) -> list[Any]:
    """Return the processes, with handlers that stop them all, and say why, when one exits.

    Without `stop_together`, only an exit on bad input does so. The others outlive a killed node.
    """

    def on_exit(event: Any, context: Any) -> list[Any]:
        code = event.returncode
        if context.is_shutdown or not (stop_together or code == _BAD_INPUT):
            return []
        if code:
            raise InputError(f"{event.process_name} failed with code {code}; see its last message")
        return [Shutdown(reason=f"{event.process_name} has ended")]

    handlers = (OnProcessExit(target_action=process, on_exit=on_exit) for process in processes)
    return [*map(RegisterEventHandler, handlers), *processes]
