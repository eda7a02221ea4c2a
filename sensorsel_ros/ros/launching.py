"""What the launch files share. Only they import this, as it needs `launch` and `launch_ros`."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import yaml
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, RegisterEventHandler, Shutdown
from launch.event_handlers import OnProcessExit
from launch.logging import get_logger
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.ros.environment import isolation_warning, on_this_machine
from sensorsel_ros.scenario.scenario import load_scenario
from sensorsel_ros.scenario.selection import METHODS
from sensorsel_ros.scenario.shipped import shipped
from sensorsel_ros.tracking.shares import WHOLE, all_shares, fusion_name, read_total

SCENARIO = "The scenario file, or the name of a shipped one, such as tags."
NETWORK = ("false", "Let the nodes reach other hosts, where real sensors would obey them.")

_BAD_INPUT = 2  # the exit code of a node that would only fail again


class Arguments:
    """A launch file's arguments, checked as they are read. An empty one is not given."""

    def __init__(self, values: Mapping[str, str], pushed_namespace: str) -> None:
        self._values = values
        # A parent may both push its namespace and hold it in an argument of the same name.
        own = values["namespace"].strip("/")
        is_pushed = f"/{pushed_namespace.strip('/')}".endswith(f"/{own}")
        self.namespace = None if is_pushed or not own else values["namespace"]
        self.scenario = load_scenario(self["scenario"].text())
        if not Path(self["params_file"].text()).is_file():
            raise self["params_file"].error("is no file; check the path")

    def __getitem__(self, name: str) -> Entry:
        return Entry(self._values[name], "", f"argument {name}")

    def flag(self, name: str) -> bool | None:
        return (
            self[name].choice(("true", "false", "1", "0")) in ("true", "1") if self[name] else None
        )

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
            words = count.text().strip("[]").split(",")
            counts = [replace(count, value=word).integer(least=-1) for word in words]
            values["count"] = counts if len(counts) > 1 else counts[0]
        return values

    @property
    def shares(self) -> int:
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
    arguments: Mapping[str, tuple[str | None, str]], actions: Callable[[Arguments], list[Any]]
) -> LaunchDescription:
    """Declare arguments (default, description) and the common ones, and build from them.

    All is checked before anything starts. `launch` shows an error in one line and exits with 1.
    """
    declared = {
        **arguments,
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
        values = context.launch_configurations
        return actions(Arguments({n: values[n] for n in declared}, values.get("ros_namespace", "")))

    declarations = (
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in declared.items()
    )
    return LaunchDescription([*declarations, OpaqueFunction(function=build)])


def node(
    name: str, given: Arguments, parameters: Mapping[str, Any], program: str = "", **options: Any
) -> Node:
    """Return one of the package's nodes. Values that are not given leave the file's in force."""
    values = {
        key: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for key, value in {"scenario": given.scenario.source, **parameters}.items()
        if value not in ("", None)
    }
    return Node(
        package="sensorsel_ros",
        executable=program or name,
        name=name,
        namespace=given.namespace or "",
        parameters=[_adapted(Path(given["params_file"].text()), values, name), values],
        output="screen",
        **options,
    )


def _adapted(path: Path, names: Collection[str], owner: str) -> str:
    """Return a parameter file, or a copy of it for one node that lacks some parameters.

    Coming later is not enough for an argument to win. rcl prefers a section that names the node,
    and within a section a number to a string. A share's node gets the section of `fusion` too.
    """

    def adapt(part: yaml.Node, is_parameters: bool) -> bool:
        if not isinstance(part, yaml.MappingNode):
            return False
        before = part.value
        changed = [adapt(value, key.value == "ros__parameters") for key, value in before]
        part.value = [
            (key, value)
            for key, value in before
            if not (is_parameters and key.value in names) and value.value != []
        ]
        for key, _ in part.value if owner.startswith("fusion_") and not is_parameters else ():
            if f"/{key.value}".endswith("/fusion"):
                key.value = key.value.removesuffix("fusion") + owner
                changed.append(True)
        return any(changed) or len(part.value) < len(before)

    try:
        document = yaml.compose(path.read_bytes(), yaml.SafeLoader)
    except yaml.YAMLError as error:
        raise InputError(f"argument params_file: {path} is not valid YAML ({error})") from None
    if document is None or not adapt(document, False):
        return str(path)
    if not document.value:  # rcl refuses an empty file.
        return str(shipped("nodes.yaml"))
    return temporary_file(yaml.serialize(document), ".yaml")


def temporary_file(text: str, suffix: str) -> str:
    """Return the path of a new file. Like launch_ros's own, it stays for a node that respawns."""
    with NamedTemporaryFile(
        "w", encoding="utf-8", prefix="sensorsel_", suffix=suffix, delete=False
    ) as file:
        file.write(text)
    return file.name


def core_nodes(
    given: Arguments, shared: Mapping[str, Any], *, is_real: bool = False, **options: Any
) -> list[Node]:
    """Return selector, fusion and any live page. Only a real system's keep anything on disk."""
    selector = {
        **given.selection,
        "energy_file": given["energy_file"].text("") if is_real else "none",
    }
    fusion = {
        "learnt_file": given["learnt_file"].text("") if is_real else "none",
        "publish_tf": given.flag("publish_tf"),
        "localise": given.flag("localise"),
        "frame_prefix": given["frame_prefix"].text(""),
    }
    nodes = [node("selector", given, {**shared, **selector}, **options)]
    for share in all_shares(given.shares):
        own = {**shared, **fusion, "share": None if share == WHOLE else str(share)}
        nodes.append(node(fusion_name(share), given, own, "fusion", **options))
    page = [node("watch", given, {}, "watch_page", **options)] if given.flag("watch") else []
    return [*nodes, *page]


def watched(processes: list[Any], *, together: bool) -> list[Any]:
    """Return the processes, with handlers that stop everything and say why when one fails.

    Unless they run `together`, only bad input counts, and the others outlive one that is killed.
    """

    def on_exit(event: Any, context: Any) -> list[Any]:
        code = event.returncode
        if context.is_shutdown or not (together or code == _BAD_INPUT):
            return []
        if code:
            raise InputError(f"{event.process_name} failed with code {code}; see its last message")
        return [Shutdown(reason=f"{event.process_name} has ended")]

    handlers = (OnProcessExit(target_action=process, on_exit=on_exit) for process in processes)
    return [*map(RegisterEventHandler, handlers), *processes]
