"""Write a calibrated scenario: the user's own, with the fitted values put in."""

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

_NAMES = (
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
    """Return a document that loads. Layouts become lists, as each sensor now differs."""
    document = {"version": VERSION, **typed(scenario.document.value)}
    entries = []
    for entry in document["sensors"]:
        copies = prod(entry.get("grid") or [entry.get("random") or 1])
        entries += [entry] * int(copies)
    document["sensors"] = []
    for place, (entry, sensor) in enumerate(zip(entries, scenario.catalogue.sensors, strict=True)):
        fitted = {key: value for key, value in entry.items() if key not in LAYOUT_KEYS}
        if len(fitted) < len(entry):
            fitted.update(
                id=sensor.id, position=sensor.position.tolist(), noise=_rounded(sensor.noise)
            )
        fitted.update({key: _rounded(v) for key, v in keys.get(place, {}).items()})
        document["sensors"].append({key: v for key, v in fitted.items() if v is not None})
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
    return parse_scenario({**document, "area": area} if area else document, scenario.source)


def with_section(scenario: Scenario, name: str, section: Any) -> Scenario:
    """Return the scenario with one of its top keys replaced."""
    return parse_scenario({**scenario.document.value, name: section}, scenario.source)


def with_hidden_error(scenario: Scenario, variance: float) -> Scenario:
    """Return the scenario with another `fusion.hidden_error`. A 0 is not written."""
    if variance == scenario.fusion.hidden_error:
        return scenario
    document = dict(scenario.document.value)
    fusion = {**(document.pop("fusion", None) or {}), "hidden_error": digits(variance)}
    if not variance:
        del fusion["hidden_error"]
    return parse_scenario({**document, "fusion": fusion} if fusion else document, scenario.source)


def with_maps(scenario: Scenario, maps: SiteMaps | None) -> Scenario:
    return with_section(scenario, "maps", maps)


def write_scenario(document: dict[str, Any], source: Path, out: Path, verb: str) -> Path | None:
    """Write a fitted scenario, and any new maps. Return where a copy of a replaced source is.

    The document is left as it was written.
    """
    real_out = out.resolve() if out.is_file() else out  # A link is written through.
    if out.resolve() != source.resolve():
        _rebase_paths(document, source, real_out.parent.resolve())
    if isinstance(maps := document.get("maps"), SiteMaps):
        document["maps"] = _write_maps(maps, real_out)
    is_source = out.is_file() and source.is_file() and out.samefile(source)
    body = yaml.safe_dump(
        document, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
    with replacing(out) as file:
        file.write(f"# Fitted by sensorsel {verb}.\n{body}")
        file.flush()  # A full disk then leaves no needless copy.
        return keep_copy(out) if is_source else None


def _write_maps(maps: SiteMaps, scenario: Path) -> str:
    """Write maps beside a scenario file, and return their name there.

    It holds a digest of them. So no earlier scenario or copy loses its own maps, and a kill
    between the two files leaves the old scenario whole.
    """
    contents = packed(maps)
    name = f"{scenario.stem[:100]}.{sha256(contents).hexdigest()[:8]}.maps.npz"
    is_stream = scenario.exists() and not scenario.is_file()
    path = Path(name).absolute() if is_stream else scenario.with_name(name)
    with replacing(path, "wb") as file:
        file.write(contents)
    return str(path) if is_stream else name


def _rebase_paths(document: dict[str, Any], source: Path, new_folder: Path) -> None:
    """Keep paths that are relative to the scenario's folder true in another."""
    owners = [(item, "definitions") for item in document.get("messages") or ()]
    for owner, key in [*owners, (document.get("area"), "map"), (document, "maps")]:
        if isinstance(owner, dict) and isinstance(path := owner.get(key), str):
            if path.startswith(("/", "~")):
                continue
            found = named_path(Entry(path, str(source)))
            owner[key] = os.path.relpath(found.parent.resolve() / found.name, new_folder)


def typed(value: Any, is_name: bool = False) -> Any:
    """Turn the file's text back into numbers, so that any YAML reader sees them as such."""
    if isinstance(value, dict):
        is_sensor = "id" in value or "type" in value  # or a target; ids' lists have the same names
        return {k: typed(v, k in _NAMES or (is_name and not is_sensor)) for k, v in value.items()}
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


def _rounded(value: Any) -> Any:
    """Write a covariance in its shortest form: a variance, a diagonal or a matrix."""
    if value is None:
        return None
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    array = np.asarray(value, dtype=float)
    if array.ndim == 2 and not (array - np.diag(np.diag(array))).any():
        array = np.diag(array)
    return digits(array.reshape(()) if array.size == 1 else array)


def digits(array: Any) -> Any:
    """Return an array as plain lists of numbers, cut to eight digits."""
    return np.vectorize(lambda number: float(f"{number:.8g}"))(array).tolist()
