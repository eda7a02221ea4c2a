"""Fit a scenario to recordings, and choose its models on data held out."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sensorsel_ros.analysis.workers import Pool, affordable_workers
from sensorsel_ros.calibration import words
from sensorsel_ros.calibration.choosing import chosen_recipe
from sensorsel_ros.calibration.corrected import targets_with
from sensorsel_ros.calibration.held_out import WORSE, Fold, folds_of
from sensorsel_ros.calibration.map_trials import Choice, MapTrials
from sensorsel_ros.calibration.placing import orientation_keys, placements
from sensorsel_ros.calibration.recipes import Fits, Recipe
from sensorsel_ros.calibration.samples import LEAST_READINGS, Keys, joined_path
from sensorsel_ros.calibration.scenario_writer import typed, with_keys, with_means_of
from sensorsel_ros.calibration.self_calibration import Paths, paths_of
from sensorsel_ros.calibration.sensors import blockable
from sensorsel_ros.calibration.trials import Trials
from sensorsel_ros.calibration.unknowns import Unknowns, area_around
from sensorsel_ros.calibration.unlabelled.calibrate import fitted
from sensorsel_ros.calibration.unlabelled.scans import Moment, read_moments
from sensorsel_ros.calibration.walks import Walk, read_walks
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.events import PoseReport
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

_MOST_PLANNED = 100  # sensors; in a larger network the check lets them take turns, to save time
_TRIALS, _MAP_TRIALS = 18, 6  # about the most that are made, for the progress
_OF_SEVERAL = ("targets", "population", "gospa_cutoff")
_TOO_SHORT = "Too short to check on data held out; record for longer."


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fitted scenario, and how far to trust it."""

    document: dict[str, Any]
    readings: dict[int, tuple[int, int]]  # by sensor: how many were used, and how many outliers
    held_out: dict[str, dict[str, float]] | None  # `before` and `after`, each with rmse and nees
    notes: list[str]
    warnings: list[str]
    descriptions: list[str]  # of how the files were read
    maps_held_out: dict[str, dict[str, dict[str, float]]] | None = None  # see `Choice.figures`
    walks: Sequence[Walk] = ()


def calibrate(
    scenario: Scenario,
    excerpts: Sequence[Excerpt],
    unknowns: Unknowns | None = None,
    *,
    maps: bool = True,
    progress: bool = False,
) -> Calibration:
    """Fit the sensors' errors and the target's motion, after finding what is unknown."""
    scenario = _without(scenario, "maps")  # They are on top of figures that are fitted anew.
    poses: dict[int, PoseReport] = {}
    unknowns, descriptions, doubts = unknowns or Unknowns(), list[str](), list[str]()
    is_unlabelled, parts = scenario.targets and scenario.targets.is_unlabelled, list[Any]()
    for excerpt in excerpts:
        with closing(Recorded(scenario, excerpt, progress=progress)) as source:
            if is_unlabelled and not source.has_truth:
                raise InputError(
                    f"{source.path}: has no ground truth on {scenario.truth_topic}, which "
                    "unlabelled readings need; use --truth"
                )
            if is_unlabelled:
                parts += read_moments(scenario, source, poses)
            else:
                parts += read_walks(scenario, source, poses, unknowns)
        descriptions += source.descriptions
        doubts += source.doubts
    if is_unlabelled:
        result = _of_scans(scenario, parts, poses, unknowns)
    else:
        names = listing(str(excerpt.path) for excerpt in excerpts)
        own = _own_figures(scenario, parts)
        alone = _placed(_alone(scenario), poses)
        unknowns = unknowns.without(poses)
        paths = paths_of(alone, parts, own, unknowns, progress)
        result = _of_walks(alone, paths, unknowns, names, maps, progress)
        if scenario.targets:
            given = typed(scenario.document.value)
            result.document.update({key: given[key] for key in _OF_SEVERAL if key in given})
            result.document["targets"] = targets_with(scenario, given["targets"], paths.own)
    return replace(result, warnings=doubts + result.warnings, descriptions=descriptions)


def _without(scenario: Scenario, key: str) -> Scenario:
    if not scenario.document[key]:
        return scenario
    document = {name: value for name, value in scenario.document.value.items() if name != key}
    return parse_scenario(document, scenario.source)


def _own_figures(scenario: Scenario, walks: Sequence[Walk]) -> dict[str, Corrections]:
    found = (scenario.targets.find(walk.target) for walk in walks if scenario.targets)
    return {name: target.corrections for name, target in filter(None, found)}


def _alone(scenario: Scenario) -> Scenario:
    """Return the scenario of one target. Each labelled one is a walk of that."""
    if scenario.targets is None:
        return scenario
    document = {k: v for k, v in scenario.document.value.items() if k not in _OF_SEVERAL}
    if scenario.area is None and not scenario.document["prior"]:
        document["prior"] = scenario.document["targets"].items()[0]["prior"].value
    return parse_scenario(document, scenario.source)


def _of_scans(
    scenario: Scenario, moments: list[Moment], poses: dict[int, PoseReport], unknowns: Unknowns
) -> Calibration:
    if set(unknowns.positions) - poses.keys():
        raise InputError(
            f"{scenario.source}: positions are not found from unlabelled readings; give them"
        )
    points = [position for moment in moments for position in moment.truth.values()]
    area = area_around(np.array(points)) if unknowns.area else None
    document, readings, held_out = fitted(_placed(scenario, poses, area), moments)
    short = [name for sensor, name in enumerate(scenario.sensor_ids) if sensor not in readings]
    notes = [f"Too few readings with truth, so left as they were: {listing(short)}."] * bool(short)
    warnings = [_TOO_SHORT] * (held_out is None)
    if held_out and held_out["after"]["gospa"] > WORSE * held_out["before"]["gospa"]:
        warnings.append("The fit is poor: on data held out, GOSPA grew. Check the truth's clock.")
    return Calibration(document, readings, held_out, notes, warnings, [])


def _of_walks(
    scenario: Scenario, paths: Paths, unknowns: Unknowns, names: str, maps: bool, progress: bool
) -> Calibration:
    walks = paths.walks
    found = placements(scenario, walks, unknowns.positions)
    path = joined_path(scenario, walks)
    scenario = with_keys(scenario, {sensor: one.keys for sensor, one in found.items()})
    if unknowns.area:
        others = scenario.network.positions[:, : path.shape[1]] if paths.is_fitted else path
        scenario = with_keys(scenario, {}, area_around(np.vstack([path, others])))
    fits, folds = Fits(scenario, walks), [] if paths.is_still else folds_of(scenario, walks)
    if not fits.samples:
        raise InputError(
            f"{names}: no sensor has {LEAST_READINGS} "
            "usable readings while the path is known; record for longer, and check the sensors' "
            "frames"
        )
    spread = float(np.sqrt(np.nanvar(path, axis=0).sum()))
    recipe = Recipe(
        tuple(blockable(scenario, fits.samples, is_fitted=paths.is_fitted)),
        next(iter(fits.motions), None),
    )
    held_out, warnings = None, [] if paths.is_still else [_TOO_SHORT]
    choice = Choice(recipe, None, [])
    if folds:
        choice, held_out = _tried(scenario, fits, folds, recipe, maps, progress)
        recipe = choice.recipe
        warnings = words.poor_fit(scenario.motion.dims, spread, **held_out)
    if paths.is_still:
        document = with_means_of(scenario, fits.document(replace(recipe, motion=None)))
    else:
        document = fits.document(recipe) | ({"maps": choice.maps} if choice.maps else {})
    readings = {}
    for sensor, own in fits.samples.items():
        outliers = 0 if sensor in recipe.blocked else int((~own.kept).sum())
        readings[sensor] = len(own.rows) - outliers, outliers
    placed, unsure = words.placed(scenario, found, spread)
    notes = [*paths.notes, *placed, *words.choices(scenario, fits, recipe), *choice.notes]
    result = parse_scenario(document, scenario.source)
    # The test of a position takes signal strength for a line, which a floor bends.
    untested = [s for s, one in enumerate(result.catalogue.sensors) if NoiseFloor in one.effects]
    moved = words.misplacements(scenario, paths, {*found, *untested})
    warnings = [*moved, *paths.warnings, *unsure, *warnings]
    warnings += words.odd_scale(result) + mirror_warnings(result)
    return Calibration(document, readings, held_out, notes, warnings, [], choice.figures, walks)


def _placed(
    scenario: Scenario, poses: dict[int, PoseReport], area: list[list[float]] | None = None
) -> Scenario:
    """Put the sensors where the recordings say that they stand, as the filter would."""
    keys: dict[int, Keys] = {}
    for sensor, pose in poses.items():
        keys[sensor] = {"position": pose.position}
        if scenario.catalogue.is_angle[sensor].any() and pose.rotation is not None:
            keys[sensor] |= orientation_keys(pose.rotation, scenario.catalogue.sensors[sensor])
    return with_keys(scenario, keys, area)


def _tried(
    scenario: Scenario, fits: Fits, folds: Sequence[Fold], start: Recipe, maps: bool, progress: bool
) -> tuple[Choice, dict[str, dict[str, float]]]:
    """Return what tracks best on the folds, and the figures before and after."""
    partial_fits = [Fits(scenario, fold.rest) for fold in folds]
    bar = Progress(len(folds) * (_TRIALS + _MAP_TRIALS * maps), "run", shown=progress)
    with bar, Pool(affordable_workers()) as pool:
        trials = Trials(folds, partial_fits, pool, bar)
        recipe = chosen_recipe(fits, start, trials, is_blind=bool(folds[0].held_out.doubts.any()))
        choice = Choice(recipe, None, [None] * len(folds))
        if maps:
            choice = MapTrials(fits, trials).chosen(recipe)
        after = [
            fit.scenario(choice.recipe, own)
            for fit, own in zip(partial_fits, choice.of_folds, strict=True)
        ]
        # On a wide site turns seldom wake a sensor that hears, and would show little of the fit.
        planned = len(scenario.catalogue) <= _MOST_PLANNED or after[0].catalogue.has_falloff
        both = ([scenario] * len(folds), after)
        both_auto = ([one.with_selection(method="auto") for one in own] for own in both)
        before_it, after_it = trials.track(*both_auto, planned=planned)
    return choice, {"before": before_it.figures, "after": after_it.figures}
