"""Checks of the arguments that several of the library's calls take."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.scenario.scenario import Scenario, load_scenario, parse_scenario

ScenarioLike = Scenario | str | PathLike[str] | Mapping[str, Any]
"""A loaded scenario, its file, the name of a shipped one, or its keys as dicts and lists."""


def as_scenario(scenario: ScenarioLike) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        return parse_scenario(scenario)
    if isinstance(scenario, str):
        return load_scenario(scenario)
    if isinstance(scenario, PathLike):
        return load_scenario(Path(scenario))
    raise InputError(
        f"the scenario is a {type(scenario).__name__}; give a Scenario, a file or a dict"
    )


def checked_step(motion: Motion, stamp: int, last_step: int | None, class_name: str) -> int:
    """Return the step of a time in nanoseconds. Raises InputError if it is before `last_step`."""
    step = motion.step_of(stamp)
    if last_step is not None and step < last_step:
        raise InputError(
            f"the time went back by {(last_step - step) * motion.dt:g} s; "
            f"to start again, make a new {class_name}"
        )
    return step
