"""What a calibration has to say: its notes and its warnings."""

from collections.abc import Collection
from itertools import combinations

import numpy as np

from sensorsel_ros.calibration.held_out import WORSE
from sensorsel_ros.calibration.misplaced import misplaced
from sensorsel_ros.calibration.placing import Placement
from sensorsel_ros.calibration.recipes import Fits, Recipe
from sensorsel_ros.calibration.self_calibration import Paths
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.model.effects.bias import Scale
from sensorsel_ros.scenario.scenario import Scenario

_BLIND = 0.7  # of the error of a fixed guess: the sensors then explain under half of the motion
_ODD_SCALE = 1.25  # No ranging hardware is a quarter off.
_VAGUE_PLACE = 0.25  # of the path's spread; the direction to the sensor is then 15 degrees out
_DISHONEST = 2.0  # times too high a NEES, or twice that too low, earns a warning


def misplacements(scenario: Scenario, paths: Paths, found: Collection[int]) -> list[str]:
    """Warn of sensors that seem to stand elsewhere. Only their owner can say, so none is moved."""
    ids, given = scenario.sensor_ids, scenario.network.positions[:, :2]
    better = {} if paths.is_still else misplaced(scenario, paths.walks, {*found, *paths.swapped})
    places = {sensor: one.keys["position"][:2] for sensor, one in better.items()}
    pairs = [paths.swapped] * bool(paths.swapped)
    for a, b in combinations(places, 2):
        off = max(np.linalg.norm(places[a] - given[b]), np.linalg.norm(places[b] - given[a]))
        pairs += [(a, b)] * bool(off < np.linalg.norm(given[a] - given[b]) / 4)
    return [
        f"{ids[a]} and {ids[b]} look swapped: each one's readings fit the other's position. "
        "Check their ids, and calibrate again."
        for a, b in pairs
    ] + [
        f"The position of {ids[sensor]} looks wrong: its readings fit about "
        f"{place.round(1).tolist()} better than {given[sensor].tolist()}. Measure it or write "
        "unknown, and calibrate again."
        for sensor, place in places.items()
        if not any(sensor in pair for pair in pairs)
    ]


def placed(
    scenario: Scenario, found: dict[int, Placement], spread: float
) -> tuple[list[str], list[str]]:
    """Return a note for each position found, and warnings of those that are in doubt."""
    notes, warnings = [], []
    for sensor, one in found.items():
        name, place = scenario.sensor_ids[sensor], one.keys["position"].round(2).tolist()
        notes.append(f"{name} stands at {place}, to about {short(one.doubt, 2)} m in the plane.")
        if one.rival is not None or one.doubt > _VAGUE_PLACE * spread:
            rival = "" if one.rival is None else f": {one.rival.round(2).tolist()} fits too"
            warnings.append(
                f"The position of {name} is in doubt{rival}. Measure it, or record a path that "
                "goes around more of the site."
            )
    return notes, warnings


def choices(scenario: Scenario, fits: Fits, recipe: Recipe) -> list[str]:
    notes = []
    keys, ids = fits.sensors(recipe.blocked)[0], scenario.sensor_ids
    for done, fate in ((True, "given the others' median figures"), (False, "left as they were")):
        names = [n for s, n in enumerate(ids) if s not in fits.samples and (s in keys) == done]
        if names:
            notes.append(f"Too few readings, so {fate}: {listing(names)}.")
    if scenario.network.jammed & fits.samples.keys():
        notes.append(
            "Interference is kept as given; the sensors it reaches get bias and noise only."
        )
    if recipe.blocked:
        notes.append("Ranges read long more than short, so they are fitted with blocked paths.")
    if any(own.shared and not scenario.catalogue.is_timed[s] for s, own in fits.samples.items()):
        notes.append("The readings bear out the given joint_noise, so its pattern is kept.")
    if fits.is_wide:
        notes.append("Sensors hear less from afar, so a silence now counts as evidence too.")
    if (recipe.drift_size, recipe.drift_time) != (1, 1):
        notes.append(
            f"Drift has {recipe.drift_size:g} times the variance and "
            f"{short(recipe.drift_time, 2)} times the time constant that the errors show, as a "
            "fit hides a part of a slow error."
        )
    if recipe.hidden_error:
        notes.append(
            f"An error of {short(recipe.hidden_error**0.5, 2)} m on each axis does not show in the "
            "readings. It is added to the covariance, as fusion.hidden_error."
        )
    return notes


def poor_fit(
    dims: int, guess: float, before: dict[str, float], after: dict[str, float]
) -> list[str]:
    """Say what is poor about the fit, given the error of a fixed guess."""
    rmse, nees, found = after["rmse"], after["nees"], []
    if not 0.5 / _DISHONEST < nees / dims < _DISHONEST:
        found.append(f"NEES is {short(nees)} where {dims} is honest")
    if rmse > WORSE * before["rmse"]:
        found.append(f"the error grew from {short(before['rmse'])} m to {short(rmse)} m")
    if rmse > _BLIND * guess:
        found.append(f"a fixed guess errs by {short(guess)} m, and tracking by {short(rmse)} m")
    advice = "Check the sensors' positions and any truth's clock, and record a longer, varied run."
    return [f"The fit is poor: on data held out, {', and '.join(found)}. {advice}"] if found else []


def odd_scale(fitted: Scenario) -> list[str]:
    sensors = fitted.catalogue.sensors
    scales = np.array([sensor.figures_of(Scale)[0, 0] for sensor in sensors])
    if 1 / _ODD_SCALE <= (worst := scales[np.abs(np.log(scales)).argmax()]) <= _ODD_SCALE:
        return []
    return [
        f"The fit is poor: ranges read {short(worst)} times the true distance. "
        "Check their unit, and that any truth is of this run."
    ]
