"""Adapts a launch file's `params_file` to one node, so that launch arguments override it.

Coming later on the command line is not enough for an argument to win. rcl prefers a section that
names the node, and within a section a number to a string. So the node gets a copy of the file
without those parameters.
"""

from collections.abc import Collection
from pathlib import Path
from tempfile import NamedTemporaryFile

import yaml

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.scenario.shipped import shipped


def adapted_params_file(path: Path, overridden: Collection[str], node_name: str) -> str:
    """Return the path of a parameter file without the `overridden` parameters.

    For a share's node, such as `fusion_2`, the sections of `fusion` are renamed to apply to it.
    If nothing needs to change, the path is the given one.
    """
    try:
        document = yaml.compose(path.read_bytes(), yaml.SafeLoader)
    except yaml.YAMLError as error:
        raise InputError(f"argument params_file: {path} is not valid YAML ({error})") from None
    if document is None or not _adapt(document, overridden, node_name, is_parameters=False):
        return str(path)
    if not document.value:  # rcl refuses an empty file.
        return str(shipped("nodes.yaml"))
    return temporary_file(yaml.serialize(document), ".yaml")


def _adapt(
    section: yaml.Node, overridden: Collection[str], node_name: str, *, is_parameters: bool
) -> bool:
    """Edit a YAML mapping and those within it in place, and return whether anything changed.

    `is_parameters` says that it is the value of a `ros__parameters`.
    """
    if not isinstance(section, yaml.MappingNode):
        return False
    has_changed = False
    pairs = section.value
    for key, value in pairs:
        if _adapt(value, overridden, node_name, is_parameters=key.value == "ros__parameters"):
            has_changed = True

    section.value = []
    for key, value in pairs:
        is_overridden = is_parameters and key.value in overridden
        is_empty = value.value == []
        if is_overridden or is_empty:
            has_changed = True
        else:
            section.value.append((key, value))

    if node_name.startswith("fusion_") and not is_parameters:
        for key, _ in section.value:
            if f"/{key.value}".endswith("/fusion"):
                key.value = key.value.removesuffix("fusion") + node_name
                has_changed = True
    return has_changed


def temporary_file(text: str, suffix: str) -> str:
    """Return the path of a new file. Like launch_ros's own, it stays for a node that respawns."""
    with NamedTemporaryFile(
        "w", encoding="utf-8", prefix="sensorsel_", suffix=suffix, delete=False
    ) as file:
        file.write(text)
    return file.name
