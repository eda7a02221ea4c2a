"""Load a scenario that leaves sensor positions, or its area, for `calibrate` to find."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.scenario.scenario import Scenario, read_scenario
from sensorsel_ros.scenario.yaml_file import read_yaml

_AREA_MARGIN = 0.25  # of the path's extent, added around it; a later run may go a little farther


@dataclass(frozen=True)
class Unknowns:
    """What a scenario leaves to be found. Until then, the scenario holds placeholders."""

    positions: tuple[int, ...] = ()  # the sensors whose positions are to be fitted
    area: bool = False
    missing: tuple[int, ...] = ()  # those of `positions` that have not even an initial guess

    def without(self, known: Collection[int]) -> "Unknowns":
        """Return the unknowns that are left once the positions of some sensors are `known`."""
        positions = tuple(sensor for sensor in self.positions if sensor not in known)
        missing = tuple(sensor for sensor in self.missing if sensor not in known)
        return Unknowns(positions, self.area, missing)

    def need_truth(self, scenario: Scenario) -> bool:
        """Tell whether too few sensors have a position for a path to be fitted to the readings."""
        known_count = len(scenario.catalogue) - len(self.missing)
        return bool(self.missing) and known_count <= scenario.motion.dims


def load_with_unknowns(path: str, *, find_all: bool) -> tuple[Scenario, Unknowns]:
    """Load a scenario file in which positions and the area may be `unknown`.

    With `find_all`, the position of every nonlinear sensor is to be fitted, even if it is given.
    """
    return read_with_unknowns(Entry(read_yaml(Path(path)), path), find_all=find_all)


def read_with_unknowns(document: Entry, *, find_all: bool) -> tuple[Scenario, Unknowns]:
    """Do as `load_with_unknowns`, given the document. That is not modified."""
    if not isinstance(document.value, dict):
        return read_scenario(document), Unknowns()  # This raises the usual error.
    root = deepcopy(document)
    missing_ids = []
    for entry in root["sensors"].items():
        if entry["position"].is_unknown:
            entry.value["position"] = ["0", "0"]
            missing_ids.append(entry["id"].text())
    root.value.pop("maps", None)  # A lost or stale maps file must not prevent making a new one.
    lacks_area = root["area"].is_unknown
    if lacks_area:
        dims = root["motion"]["dims"].integer(2, least=1, most=3)
        root.value["area"] = [["-1", "1"]] * dims
    scenario = read_scenario(root)

    catalogue = scenario.catalogue
    missing = tuple(catalogue.index[sensor_id] for sensor_id in missing_ids)
    positions = set(missing)
    if find_all:
        positions.update(np.flatnonzero(~catalogue.linear).tolist())
    return scenario, Unknowns(tuple(sorted(positions)), lacks_area, missing)


def area_around(points: Array) -> list[list[float]]:
    """Return an `area` in whole metres around points (T, dims), of which some may be NaN."""
    low = np.nanmin(points, axis=0)
    high = np.nanmax(points, axis=0)
    margin = max(_AREA_MARGIN * float((high - low).max()), 1.0)
    return np.column_stack([np.floor(low - margin), np.ceil(high + margin)]).tolist()


def sensor_extent(scenario: Scenario) -> float:
    """Return the longest side, in metres, of the box around the sensors."""
    return float(np.ptp(np.nan_to_num(scenario.network.positions), axis=0).max())
