"""The library's `calibrate`, which does what `sensorsel calibrate` does, and its result."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.api.arguments import ScenarioLike, as_scenario
from sensorsel_ros.api.recording import Recording, as_excerpt, files_of, is_file
from sensorsel_ros.calibration.calibrate import calibrate as fit_scenario
from sensorsel_ros.calibration.scenario_writer import write_scenario
from sensorsel_ros.calibration.uncertainty import ParameterEstimate
from sensorsel_ros.calibration.unknowns import Unknowns, load_with_unknowns, read_with_unknowns
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.common.memory import tuned_for_steps
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario
from sensorsel_ros.scenario.shipped import find_scenario


@dataclass(frozen=True, eq=False)
class Calibration:
    """A scenario that was fitted to recordings, and how far to trust it."""

    scenario: Scenario
    warnings: tuple[str, ...]
    """Reasons to distrust the fit, such as a sensor that looks misplaced. Read these first."""
    notes: tuple[str, ...]
    """What was fitted, and what was left as given."""
    parameters: tuple[ParameterEstimate, ...]
    """Each bias, offset, scale, height and position: its correction, and how uncertain that is."""
    _inputs: list[Path | str | None] = field(repr=False)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the scenario file, and any maps beside it.

        It replaces an earlier file, but never a recording. If that is the scenario that was given,
        a copy of it is kept.
        """
        check_outputs([Path(path)], self._inputs, force=True)
        document = deepcopy(self.scenario.document.value)  # Writing changes the paths in it.
        write_scenario(document, Path(self.scenario.source), Path(path), "calibrate")


def calibrate(
    scenario: ScenarioLike,
    recordings: Any,
    *,
    truth: Any = None,
    odometry: Any = None,
    find_positions: bool = False,
    maps: bool = True,
) -> Calibration:
    """Fit the sensors' errors and the target's motion to a list of recordings.

    Each is a Recording, or its readings alone. `truth` and `odometry` are optional, and serve them
    all. A scenario whose positions are `unknown` cannot be loaded, so give its file or its dict.
    With `find_positions`, all sensors' positions are estimated, and not only the unknown ones.
    With `maps`, it also tries maps of how each sensor's errors depend on the target's position.
    """
    loaded, unknowns = _load_with_unknowns(scenario, find_all=find_positions)
    excerpts = [
        as_excerpt(recording, truth=truth, odometry=odometry) for recording in _as_list(recordings)
    ]
    with tuned_for_steps():
        fit = fit_scenario(loaded, excerpts, unknowns, maps=maps)
    return Calibration(
        scenario=parse_scenario(fit.document, loaded.source),
        warnings=tuple(fit.warnings),
        notes=tuple(fit.notes),
        parameters=tuple(fit.parameters),
        _inputs=files_of(excerpts),
    )


def _load_with_unknowns(scenario: ScenarioLike, *, find_all: bool) -> tuple[Scenario, Unknowns]:
    """Load a scenario that may leave its sensors' positions or its area to be found."""
    if isinstance(scenario, str):
        return load_with_unknowns(find_scenario(scenario), find_all=find_all)
    if isinstance(scenario, PathLike):
        return load_with_unknowns(str(Path(scenario)), find_all=find_all)
    if isinstance(scenario, Mapping):
        return read_with_unknowns(Entry(dict(scenario), "scenario"), find_all=find_all)
    return read_with_unknowns(as_scenario(scenario).document, find_all=find_all)


def _as_list(recordings: Any) -> list[Any]:
    """Return a list of recordings, given either several or a single one in any of its forms."""
    is_single = isinstance(recordings, (Recording, np.ndarray)) or is_file(recordings)
    has_named_columns = hasattr(recordings, "keys")
    if is_single or has_named_columns:
        return [recordings]
    try:
        items = list(recordings)
    except TypeError:
        items = []
    if not items:
        raise InputError("there is no recording; give a list of files, or of Recordings")
    first = items[0]
    are_rows = isinstance(first, (tuple, list)) and len(first) > 0 and np.isscalar(first[0])
    return [items] if are_rows else items
