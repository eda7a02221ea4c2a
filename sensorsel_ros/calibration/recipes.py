"""All that some walks tell, and the scenario that a recipe makes of it."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from sensorsel_ros.calibration.falloff import fit_falloff
from sensorsel_ros.calibration.motion import fit_damping, white_intensity
from sensorsel_ros.calibration.samples import Keys, joined_path, samples_of
from sensorsel_ros.calibration.scenario_writer import calibrated_document, digits
from sensorsel_ros.calibration.sensors import fit_sensors
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.scenario.maps_file import SiteMaps
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario


@dataclass(frozen=True)
class Recipe:
    """How to turn the fitted figures into a scenario."""

    blocked: tuple[int, ...] = ()  # the ranges that get blocked paths
    motion: str | None = None  # the model to fit; None keeps the scenario's as it is
    agility: float = 1.0  # times the q of the true path
    drift_size: float = 1.0  # times each drift's variance
    drift_time: float = 1.0  # times its time constant
    hidden_error: float = 0.0


class Fits:
    """All that some walks tell, worked out once for every recipe that needs it."""

    def __init__(self, scenario: Scenario, walks: Sequence[Walk], *, is_final: bool = True) -> None:
        """Until a path `is_final`, no floor or falloff is added."""
        self._floors = is_final or scenario.catalogue.has_floors
        self._falloff = fit_falloff(scenario, walks) if is_final else {}
        self.samples = samples_of(scenario, walks)
        self.is_wide = bool(self._falloff)  # beside the sensors' reach
        self.given_intensity = scenario.document["motion"]["q"].number(0.0)
        self.walks = walks
        self._scenario, self._path = scenario, joined_path(scenario, walks)
        self.sensors = cache(self._sensors)

    def _sensors(self, blocked: tuple[int, ...]) -> tuple[dict[int, Keys], dict[str, Any]]:
        """Return the sensors' new keys, and the scenario's document with them put in."""
        keys, joint = fit_sensors(self._scenario, self.samples, blocked, floors=self._floors)
        for sensor in self._scenario.catalogue.fades.nonzero()[0].tolist():
            keys.get(sensor, {}).pop("detection", None)  # It is that of a target close by.
        keys |= {sensor: keys.get(sensor, {}) | own for sensor, own in self._falloff.items()}
        return keys, calibrated_document(self._scenario, keys, joint)

    @cached_property
    def white_intensity(self) -> float | None:
        return white_intensity(self._path, self._scenario.motion.dt)

    @cached_property
    def motions(self) -> dict[str, dict[str, float]]:
        """The keys of each motion model, by its name; none if the scenario's is `linear`."""
        motion = self._scenario.motion
        damping = None if motion.intensity is None else fit_damping(self._path, motion.dt)
        if damping is None:
            return {}
        intensity = self.white_intensity or damping[0]
        return {
            "damped_velocity": {"q": intensity, "time_constant": damping[1]},
            "constant_velocity": {"q": intensity},
        }

    def scenario(self, recipe: Recipe, maps: SiteMaps | None = None) -> Scenario:
        return parse_scenario({**self.document(recipe), "maps": maps}, self._scenario.source)

    def document(self, recipe: Recipe) -> dict[str, Any]:
        refitted, fitted = self.sensors(recipe.blocked)
        document = deepcopy(fitted)
        if keys := self.motions.get(recipe.motion or ""):
            keys = {**keys, "q": recipe.agility * keys["q"]}
            document["motion"].pop("time_constant", None)
            document["motion"].update({k: digits(v) for k, v in keys.items()}, model=recipe.motion)
        for sensor in refitted:
            if drift := document["sensors"][sensor].get("drift"):
                drift["variance"] = digits(recipe.drift_size * np.array(drift["variance"]))
                drift["time_constant"] = digits(recipe.drift_time * drift["time_constant"])
        fusion = document.pop("fusion", None) or {}
        fusion["hidden_error"] = digits(recipe.hidden_error) or None
        fusion = {key: value for key, value in fusion.items() if value is not None}
        return {**document, "fusion": fusion} if fusion else document
