"""What the launch files share. Only they import this, as it needs `launch` and `launch_ros`."""

from collections.abc import Callable, Mapping
from typing import Any

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from sensorsel_ros.scenario.shipped import shipped

Arguments = Mapping[str, str]


def describe(
    arguments: Mapping[str, tuple[str | None, str]], actions: Callable[[Arguments], list[Any]]
) -> LaunchDescription:
    """Declare arguments (default, description) and the common ones, and build from them."""
    declared = {
        **arguments,
        "namespace": ("", "Namespace of all nodes and topics."),
        "method": ("", "Selection method; empty keeps the scenario's."),
        "params_file": (str(shipped("nodes.yaml")), "Parameter file for all nodes."),
    }
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(n, default_value=d, description=text)
                for n, (d, text) in declared.items()
            ),
            OpaqueFunction(
                function=lambda context: actions(
                    {n: context.launch_configurations[n] for n in declared}
                )
            ),
        ]
    )


def node(name: str, given: Arguments, parameters: Mapping[str, Any], **options: Any) -> Node:
    """Return one of the package's nodes. Empty values leave the parameter file's in force."""
    values = {
        key: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for key, value in {"scenario": given["scenario"], **parameters}.items()
        if value != ""
    }
    return Node(
        package="sensorsel_ros",
        executable=name,
        namespace=given["namespace"] or None,
        parameters=[given["params_file"], values],
        output="screen",
        **options,
    )


def core_nodes(
    given: Arguments, shared: Mapping[str, Any], energy_file: str, **options: Any
) -> list[Node]:
    """Return the selector and the fusion node."""
    own = {"method": given["method"], "energy_file": energy_file}
    return [
        node("selector", given, {**shared, **own}, **options),
        node("fusion", given, shared, **options),
    ]


def is_true(text: str) -> bool:
    return text.lower() in ("true", "1")
