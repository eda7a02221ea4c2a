"""Edit a scenario's document, and write it as a file: the user's own, with the fitted values."""

import os
from hashlib import sha256
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.files import replacing
from sensorsel_ros.recording.outputs import keep_copy
from sensorsel_ros.scenario.maps_file import SiteMaps, packed
from sensorsel_ros.scenario.paths import named_path
from sensorsel_ros.scenario.scenario import VERSION, Scenario, parse_scenario
from sensorsel_ros.scenario.sensors import LAYOUT_KEYS

Keys = dict[str, Any]
"""New values for keys of a sensor. None removes a key."""

# Keys whose values stay text even if they look like numbers, as the id "007" does.
_TEXT_KEYS = (
    "id",
    "alias",
    "frame",
    "own_frame",
    "truth_frame",
    "messages",
    "targets",
    "name",
    "sensors",
    "group",
    "always_on",
    "always_off",
    "never_together",
    "relative_to",
    "map",
    "maps",
)


def calibrated_document(
    scenario: Scenario, keys: dict[int, Keys], joint: Array | None
) -> dict[str, Any]:
    """Return the scenario's document with new `keys` by sensor, and `joint` as its `joint_noise`.

    A layout (`grid` or `random`) is expanded into an entry for each sensor, as they now differ.
    """
    document = {"version": VERSION, **typed(scenario.document.value)}
    entries = []
    for entry in document["sensors"]:
        sensor_count = prod(entry.get("grid") or [entry.get("random") or 1])
        entries += [entry] * int(sensor_count)
    document["sensors"] = []
    for index, (entry, sensor) in enumerate(zip(entries, scenario.catalogue.sensors, strict=True)):
        fitted = {key: value for key, value in entry.items() if key not in LAYOUT_KEYS}
        is_from_layout = len(fitted) < len(entry)
        if is_from_layout:
            fitted.update(
                id=sensor.id, position=sensor.position.tolist(), noise=_shortest_form(sensor.noise)
            )
        fitted.update({key: _shortest_form(value) for key, value in keys.get(index, {}).items()})
        fitted = {key: value for key, value in fitted.items() if value is not None}
        document["sensors"].append(fitted)
    document.pop("joint_noise", None)
    if joint is not None:
        document["joint_noise"] = digits(joint)
    return document


def with_keys(
    scenario: Scenario, keys: dict[int, Keys], area: list[list[float]] | None = None
) -> Scenario:
    """Return the scenario with some sensors' keys replaced, and perhaps its area."""
    if not (keys or area):
        return scenario
    document = calibrated_document(scenario, keys, scenario.network.joint_noise)
    if area:
        document["area"] = area
    return parse_scenario(document, scenario.source)


def with_section(scenario: Scenario, name: str, section: Any) -> Scenario:
    """Return the scenario with one of its top-level keys replaced."""
    return parse_scenario({**scenario.document.value, name: section}, scenario.source)


def with_hidden_error(scenario: Scenario, variance: float) -> Scenario:
    """Return the scenario with another `fusion.hidden_error`. A 0 is not written."""
    if variance == scenario.fusion.hidden_error:
        return scenario
    document = dict(scenario.document.value)
    fusion = {**(document.pop("fusion", None) or {}), "hidden_error": digits(variance)}
    if not variance:
        del fusion["hidden_error"]
    if fusion:
        document["fusion"] = fusion
    return parse_scenario(document, scenario.source)


def with_maps(scenario: Scenario, maps: SiteMaps | None) -> Scenario:
    return with_section(scenario, "maps", maps)


def write_scenario(document: dict[str, Any], source: Path, out: Path, verb: str) -> Path | None:
    """Write a document that was made from the file `source` to `out`, with any new maps beside it.

    `verb` names the command in the file's header. The document's paths are changed in place to
    those that were written. If `out` is the source, returns the path of its backup.
    """
    real_out = out.resolve() if out.is_file() else out  # A link is written through.
    if out.resolve() != source.resolve():
        _rebase_paths(document, source, real_out.parent.resolve())
    maps = document.get("maps")
    if isinstance(maps, SiteMaps):
        document["maps"] = _write_maps(maps, real_out)
    is_source = out.is_file() and source.is_file() and out.samefile(source)
    body = yaml.safe_dump(
        document, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
    with replacing(out) as file:
        file.write(f"# Fitted by sensorsel {verb}.\n{body}")
        file.flush()  # A full disk then leaves no needless copy.
        return keep_copy(out) if is_source else None


def _write_maps(maps: SiteMaps, scenario_path: Path) -> str:
    """Write maps beside a scenario file, and return the path by which the scenario names them.

    The name holds a hash of the contents. So no earlier scenario or backup loses its maps, and a
    kill between the two files leaves the old scenario whole. If the scenario goes to a pipe or a
    device, the maps go to the working directory.
    """
    contents = packed(maps)
    name = f"{scenario_path.stem[:100]}.{sha256(contents).hexdigest()[:8]}.maps.npz"
    is_stream = scenario_path.exists() and not scenario_path.is_file()
    path = Path(name).absolute() if is_stream else scenario_path.with_name(name)
    with replacing(path, "wb") as file:
        file.write(contents)
    return str(path) if is_stream else name


def _rebase_paths(document: dict[str, Any], source: Path, new_folder: Path) -> None:
    """Rewrite the paths that are relative to the source's folder, to be relative to a new one."""
    path_keys = [(entry, "definitions") for entry in document.get("messages") or ()]
    path_keys += [(document.get("area"), "map"), (document, "maps")]
    for section, key in path_keys:
        path = section.get(key) if isinstance(section, dict) else None
        if isinstance(path, str) and not path.startswith(("/", "~")):
            file = named_path(Entry(path, str(source)))
            section[key] = os.path.relpath(file.parent.resolve() / file.name, new_folder)


def typed(value: Any, is_name: bool = False) -> Any:
    """Return a copy of a document with numbers as numbers, so that any YAML reader sees them so.

    The scenario's reader keeps every scalar as text. A value that `is_name` stays text.
    """
    if isinstance(value, dict):
        # `sensors` and `targets` may list names, or entries whose other keys hold numbers.
        is_entry = "id" in value or "type" in value
        holds_names = is_name and not is_entry
        return {key: typed(item, key in _TEXT_KEYS or holds_names) for key, item in value.items()}
    if isinstance(value, list):
        return [typed(item, is_name) for item in value]
    if isinstance(value, np.generic):  # A Python caller's document may hold NumPy's numbers.
        return typed(value.item(), is_name)
    if isinstance(value, str) and not is_name:
        try:
            number = float(value.replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            return None if value.strip().lower() in ("", "~", "null") else value
        return int(number) if number.is_integer() and abs(number) < 1e15 else number
    return value


def _shortest_form(value: Any) -> Any:
    """Round a key's value. A diagonal matrix becomes a list, and a list of one a number."""
    if value is None:
        return None
    if isinstance(value, dict):
        return {key: _shortest_form(item) for key, item in value.items()}
    array = np.asarray(value, dtype=float)
    if array.ndim == 2 and not (array - np.diag(np.diag(array))).any():
        array = np.diag(array)
    return digits(array.reshape(()) if array.size == 1 else array)


def digits(array: Any) -> Any:
    """Return a number or an array as plain floats and lists, rounded to 8 significant digits."""
    return np.vectorize(lambda number: float(f"{number:.8g}"))(array).tolist()
