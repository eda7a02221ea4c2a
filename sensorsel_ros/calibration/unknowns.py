"""A scenario that leaves positions, or its area, for `calibrate` to find."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.scenario.scenario import Scenario, read_scenario
from sensorsel_ros.scenario.yaml_file import read_yaml

_MARGIN = 0.25  # of the path's extent, around it; a later run may go a little farther


@dataclass(frozen=True)
class Unknowns:
    """What a scenario leaves to be found. It holds stand-ins for them meanwhile."""

    positions: tuple[int, ...] = ()
    area: bool = False
    missing: tuple[int, ...] = ()  # those of `positions` that have not even a guess

    def without(self, known: Collection[int]) -> "Unknowns":
        """Leave out sensors whose positions have turned up."""
        positions = tuple(sensor for sensor in self.positions if sensor not in known)
        missing = tuple(sensor for sensor in self.missing if sensor not in known)
        return Unknowns(positions, self.area, missing)

    def need_truth(self, scenario: Scenario) -> bool:
        """Tell whether too few sensors have a position for a path to be fitted to the readings."""
        placed = len(scenario.catalogue) - len(self.missing)
        return bool(self.missing) and placed <= scenario.motion.dims


def load_unfinished(path: str, *, find_all: bool) -> tuple[Scenario, Unknowns]:
    """Load a scenario in which positions and the area may be `unknown`."""
    return read_unfinished(Entry(read_yaml(Path(path)), path), find_all=find_all)


def read_unfinished(given: Entry, *, find_all: bool) -> tuple[Scenario, Unknowns]:
    """Check such a scenario's document, which is left as it is."""
    if not isinstance(given.value, dict):
        return read_scenario(given), Unknowns()  # It raises.
    root = deepcopy(given)
    names = []
    for item in root["sensors"].items():
        if item["position"].is_unknown:
            item.value["position"] = ["0", "0"]
            names.append(item["id"].text())
    root.value.pop("maps", None)  # Lost or stale ones must not stand in the way of new ones.
    if lacks_area := root["area"].is_unknown:
        root.value["area"] = [["-1", "1"]] * root["motion"]["dims"].integer(2, least=1, most=3)
    scenario = read_scenario(root)
    catalogue = scenario.catalogue
    positions = np.flatnonzero(~catalogue.linear).tolist() if find_all else []
    missing = tuple(catalogue.index[name] for name in names)
    return scenario, Unknowns(tuple(sorted({*positions, *missing})), lacks_area, missing)


def area_around(points: Array) -> list[list[float]]:
    """Return an `area` for a path (T, dims), which may have gaps of NaN."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = max(_MARGIN * float((high - low).max()), 1.0)
    return np.column_stack([np.floor(low - margin), np.ceil(high + margin)]).tolist()
