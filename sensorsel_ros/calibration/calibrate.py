"""Fit a scenario to recordings with ground truth, and choose its models on data held out."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from sensorsel_ros.calibration.choice import chosen_recipe
from sensorsel_ros.calibration.held_out import Fold, Outcome, folds_of, outcome
from sensorsel_ros.calibration.placing import Placement, placement
from sensorsel_ros.calibration.recipes import Fits, Recipe
from sensorsel_ros.calibration.samples import LEAST_READINGS, Keys, Walk, joined_path, read_walks
from sensorsel_ros.calibration.scenario_writer import calibrated_document
from sensorsel_ros.calibration.sensors import SensorFit, blockable
from sensorsel_ros.calibration.unknowns import Unknowns, area_around
from sensorsel_ros.loop.progress import progress_bar
from sensorsel_ros.model.errors import InputError, listing
from sensorsel_ros.model.events import PoseReport
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

_MOST_PLANNED = 100  # sensors; in a larger network the check lets them take turns, to save time
_BLIND = 0.7  # of the error of a fixed guess: the sensors then explain under half of the motion
_ODD_SCALE = 1.25  # No ranging hardware is a quarter off.
_VAGUE_PLACE = 0.25  # of the path's spread; the direction to the sensor is then 15 degrees out
_DISHONEST = 2.0  # times too high a NEES, or twice that too low, earns a warning


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fitted scenario, and how far to trust it."""

    document: dict[str, Any]
    readings: dict[int, tuple[int, int]]  # by sensor: how many were used, and how many outliers
    held_out: dict[str, dict[str, float]] | None  # `before` and `after`, each with rmse and nees
    notes: list[str]
    warnings: list[str]
    descriptions: list[str]  # of how the files were read


def calibrate(
    scenario: Scenario,
    excerpts: Sequence[Excerpt],
    unknowns: Unknowns | None = None,
    *,
    progress: bool = False,
) -> Calibration:
    """Fit the sensors' errors and the target's motion, after finding what is unknown."""
    poses: dict[int, PoseReport] = {}
    walks, descriptions, doubts = [], [], []
    for excerpt in excerpts:
        with closing(Recorded(scenario, excerpt, progress=progress)) as source:
            walks += read_walks(scenario, source, poses)
        descriptions += source.descriptions
        doubts += source.doubts
    unknowns = unknowns or Unknowns()
    found = {s: placement(scenario, walks, s) for s in unknowns.positions if s not in poses}
    area = area_around(joined_path(scenario, walks)) if unknowns.area else None
    scenario = _placed(scenario, poses, found, area)
    fits, folds = Fits(scenario, walks), folds_of(scenario, walks)
    if not fits.samples:
        raise InputError(
            f"{listing(str(excerpt.path) for excerpt in excerpts)}: no sensor has {LEAST_READINGS} "
            "usable readings while the truth is known; record for longer, and check the sensors' "
            "frames"
        )
    recipe = Recipe(tuple(blockable(scenario, fits.samples)), next(iter(fits.motions), None))
    held_out, warnings = None, ["Too short to check on data held out; record for longer."]
    if folds:
        recipe, held_out = _tried(scenario, fits, folds, recipe, progress)
        warnings = _warnings(scenario, walks, **held_out)
    document, outliers = fits.document(recipe), fits.sensors(recipe.blocked)[0].outliers
    scales = parse_scenario(document, "the calibrated scenario").catalogue.scale[:, 0]
    if (worst := scales[np.abs(np.log(scales)).argmax()]) > _ODD_SCALE or worst < 1 / _ODD_SCALE:
        warnings.append(
            f"The fit is poor: ranges read {worst:.3g} times the true distance. "
            "Check their unit, and that the truth is of this run."
        )
    readings = {s: (len(own.rows) - outliers[s], outliers[s]) for s, own in fits.samples.items()}
    placed, unsure = _placements_in_words(scenario, walks, found)
    notes = [*placed, *_notes(scenario, fits, recipe)]
    return Calibration(
        document, readings, held_out, notes, doubts + unsure + warnings, descriptions
    )


def _placed(
    scenario: Scenario,
    poses: dict[int, PoseReport],
    found: dict[int, Placement],
    area: list[list[float]] | None,
) -> Scenario:
    """Put the sensors where the recordings say that they stand, as the filter would."""
    if not (poses or found or area):
        return scenario
    keys: dict[int, Keys] = {sensor: one.keys for sensor, one in found.items()}
    for sensor, pose in poses.items():
        keys[sensor] = {"position": pose.position}
        if scenario.catalogue.is_angle[sensor].any():
            keys[sensor]["yaw"] = pose.yaw
    document = calibrated_document(scenario, SensorFit(keys, scenario.network.joint_noise, {}))
    return parse_scenario({**document, "area": area} if area else document, scenario.source)


def _placements_in_words(
    scenario: Scenario, walks: Sequence[Walk], found: dict[int, Placement]
) -> tuple[list[str], list[str]]:
    """Return a note for each position found, and warnings of those that are in doubt."""
    notes, warnings = [], []
    spread = float(np.sqrt(np.nanvar(joined_path(scenario, walks), axis=0).sum()))
    for sensor, one in found.items():
        name, place = scenario.sensor_ids[sensor], one.keys["position"].round(2).tolist()
        notes.append(f"{name} stands at {place}, to about {one.doubt:.2g} m in the plane.")
        if one.rival is not None or one.doubt > _VAGUE_PLACE * spread:
            rival = "" if one.rival is None else f": {one.rival.round(2).tolist()} fits too"
            warnings.append(
                f"The position of {name} is in doubt{rival}. Measure it, or record a path that "
                "goes around more of the site."
            )
    return notes, warnings


def _tried(
    scenario: Scenario, fits: Fits, folds: Sequence[Fold], start: Recipe, progress: bool
) -> tuple[Recipe, dict[str, dict[str, float]]]:
    """Return the recipe that tracks best on the folds, and the figures before and after."""
    partial_fits = [Fits(scenario, fold.rest) for fold in folds]

    def scenarios(recipe: Recipe) -> list[Scenario]:
        return [parse_scenario(own.document(recipe)) for own in partial_fits]

    with progress_bar(None, "trial", shown=progress) as bar:

        @cache
        def trial(recipe: Recipe) -> Outcome:
            bar.update()
            return outcome(scenarios(recipe), folds, planned=False)

        recipe = chosen_recipe(fits, start, trial)
    planned = len(scenario.catalogue) <= _MOST_PLANNED
    figures = {}
    for name, each in (("before", [scenario] * len(folds)), ("after", scenarios(recipe))):
        each = [one.with_selection(method="auto") for one in each]
        figures[name] = outcome(each, folds, planned=planned).figures
    return recipe, figures


def _notes(scenario: Scenario, fits: Fits, recipe: Recipe) -> list[str]:
    notes = []
    fitted, ids = fits.sensors(recipe.blocked)[0].keys, scenario.sensor_ids
    for done, fate in ((True, "given the others' median figures"), (False, "left as they were")):
        short = [n for s, n in enumerate(ids) if s not in fits.samples and (s in fitted) == done]
        if short:
            notes.append(f"Too few readings with truth, so {fate}: {listing(short)}.")
    if scenario.network.jammed & fits.samples.keys():
        notes.append(
            "Interference is kept as given; the sensors it reaches get bias and noise only."
        )
    if recipe.blocked:
        notes.append("Ranges read long more than short, so they are fitted with blocked paths.")
    if (recipe.drift_size, recipe.drift_time) != (1, 1):
        notes.append(
            f"Drift has {recipe.drift_size:g} times the variance and {recipe.drift_time:.2g} times "
            "the time constant that the errors show, which tracked better on data held out."
        )
    if recipe.hidden_error:
        notes.append(
            f"An error of {recipe.hidden_error**0.5:.2g} m on each axis does not show in the "
            "readings. It is added to the covariance, as fusion.hidden_error."
        )
    return notes


def _warnings(
    scenario: Scenario, walks: Sequence[Walk], before: dict[str, float], after: dict[str, float]
) -> list[str]:
    """Say what is poor about the fit."""
    dims, rmse, nees = scenario.motion.dims, after["rmse"], after["nees"]
    guess = float(np.sqrt(np.nanvar(joined_path(scenario, walks), axis=0).sum()))
    problems = {
        f"NEES is {nees:.3g} where {dims} is honest": not 0.5 / _DISHONEST
        < nees / dims
        < _DISHONEST,
        f"the error grew from {before['rmse']:.3g} m to {rmse:.3g} m": rmse > 1.2 * before["rmse"],
        f"a fixed guess errs by {guess:.3g} m, and tracking by {rmse:.3g} m": rmse > _BLIND * guess,
    }
    found = [problem for problem, holds in problems.items() if holds]
    advice = "Check the sensors' positions and the truth's clock, and record a longer, varied run."
    return [f"The fit is poor: on data held out, {', and '.join(found)}. {advice}"] if found else []
