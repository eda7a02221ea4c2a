"""The choices that statistics alone cannot make, which are made by how the filter does."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from sensorsel_ros.calibration.falloff import fit_falloff
from sensorsel_ros.calibration.held_out import Outcome, standard_errors
from sensorsel_ros.calibration.motion import fit_damping, white_intensity
from sensorsel_ros.calibration.samples import Keys, joined_path, samples_of
from sensorsel_ros.calibration.scenario_writer import calibrated_document, digits
from sensorsel_ros.calibration.sensors import fit_sensors
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.scenario.maps_file import SiteMaps
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

# Times the q of the true path. That is a floor, as a path is smoother than either model.
_AGILITIES = {"damped_velocity": (1.0, 3.0, 9.0, 27.0), "constant_velocity": (1.0, 3.0, 9.0)}
_AS_GOOD = 0.05  # in the score: the truth is then 5% less likely under a step's estimate
_FAR_BELOW, _LITTLE = 10.0, 1.2  # times the given q, which is a guess; times the least error
# Times a blocked spell's length. A wall comes between at once, and a quicker drift follows that.
_SPELLS = (1.0, 1 / 3, 1 / 9)
_DRIFTS = ((1.0, 3.0), (2.0, 1.0), (2.0, 3.0))  # times the variance, times the time constant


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


def chosen_recipe(
    fits: Fits, recipe: Recipe, trial: Callable[[Recipe], Outcome], *, is_blind: bool
) -> Recipe:
    """Choose the error model, then the motion, then the drift. Without truth it `is_blind`."""

    def score(recipe: Recipe) -> float:
        return float(trial(recipe).scores.mean())

    if recipe.blocked:
        recipe = replace(recipe, agility=9.0)  # Lively enough not to decide the matter.
        spells = [replace(recipe, drift_time=share) for share in _SPELLS]
        # Broad errors predict a sleeping sensor well even from a poor track. They cannot compete.
        recipe = min(spells + [replace(recipe, blocked=())] * (not is_blind), key=score)
    motions = [replace(recipe, motion=m, agility=a) for m in fits.motions for a in _AGILITIES[m]]
    recipe = min([*motions, replace(recipe, motion=None, agility=1.0)], key=score)
    if recipe.motion and not fits.white_intensity:
        ladder = [other for other in motions if other.motion == recipe.motion]
        recipe = _livelier(fits, recipe, ladder, trial)
    # A short run hides part of a slow error in the fitted bias.
    if fits.scenario(recipe).catalogue.drifts[list(fits.samples)].any():
        others = [
            replace(recipe, drift_size=v, drift_time=t * recipe.drift_time) for v, t in _DRIFTS
        ]
        if is_blind and not recipe.blocked:  # A fitted path hides more, and no reading shows that.
            # On a large site the target rests for long, and its shadows then seem to last.
            times = [others[-1].drift_time * share for share in _SPELLS[: 3 if fits.is_wide else 1]]
            recipe = min((replace(others[-1], drift_time=one) for one in times), key=score)
            return replace(recipe, hidden_error=trial(recipe).hidden_error())
        slower = min(others, key=score)
        if standard_errors(trial(recipe).scores - trial(slower).scores) > 1:
            recipe = slower
    return replace(recipe, hidden_error=trial(recipe).hidden_error())


def _livelier(
    fits: Fits, best: Recipe, ladder: Sequence[Recipe], trial: Callable[[Recipe], Outcome]
) -> Recipe:
    """Raise q while that costs little, as the next run may be livelier than this one.

    Too small a q loses the track, and too large a one only blurs it. One calm run is also weak
    evidence against the q that the scenario gave, so going far below that must really pay.
    """
    path_q, chosen = fits.motions[str(best.motion)]["q"], best
    for other in ladder[ladder.index(best) + 1 :]:
        is_as_good = trial(other).scores.mean() < trial(best).scores.mean() + _AS_GOOD
        is_far_below = chosen.agility * path_q < fits.given_intensity / _FAR_BELOW
        costs_little = trial(other).figures["rmse"] < _LITTLE * trial(best).figures["rmse"]
        if is_as_good or (is_far_below and costs_little):
            chosen = other
    return chosen
