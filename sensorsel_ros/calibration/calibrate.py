"""Read recordings, and fit a scenario to them."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from sensorsel_ros.calibration.corrected import corrected_targets
from sensorsel_ros.calibration.held_out import WORSE_RATIO
from sensorsel_ros.calibration.labelled import fit_to_walks
from sensorsel_ros.calibration.notes import (
    TOO_SHORT,
)
from sensorsel_ros.calibration.placement import orientation_keys
from sensorsel_ros.calibration.result import Calibration
from sensorsel_ros.calibration.robots import restore_odometry, survey_anchors, without_odometry
from sensorsel_ros.calibration.scenario_writer import Keys, typed, with_keys
from sensorsel_ros.calibration.unknowns import Unknowns, area_around
from sensorsel_ros.calibration.unlabelled.calibrate import fitted
from sensorsel_ros.calibration.unlabelled.scans import Moment, read_moments
from sensorsel_ros.calibration.walks import Walk, read_walks
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.events import PoseReport
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.odometry import with_odometry_of
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

_OF_SEVERAL = ("targets", "population", "gospa_cutoff")


def calibrate(
    scenario: Scenario,
    excerpts: Sequence[Excerpt],
    unknowns: Unknowns | None = None,
    *,
    maps: bool = True,
    progress: bool = False,
) -> Calibration:
    """Fit the sensors' errors and the target's motion, after finding what is unknown."""
    scenario = _without(scenario, "maps")  # They are on top of values that are fitted anew.
    scenario = with_odometry_of(_without_clocks(scenario), excerpts)
    survey = survey_anchors(scenario, excerpts, unknowns or Unknowns())
    plain = without_odometry(survey.scenario)
    result = _fitted(plain, excerpts, survey.unknowns, maps=maps, progress=progress)
    restore_odometry(result.document, scenario)
    return replace(
        result,
        notes=[*survey.notes, *result.notes],
        warnings=[*survey.warnings, *result.warnings],
        parameters=[*survey.parameters, *result.parameters],
    )


def _fitted(
    scenario: Scenario,
    excerpts: Sequence[Excerpt],
    unknowns: Unknowns,
    *,
    maps: bool,
    progress: bool,
) -> Calibration:
    poses: dict[int, PoseReport] = {}
    descriptions: list[str] = []
    truth_warnings: list[str] = []
    is_unlabelled, parts = scenario.targets and scenario.targets.is_unlabelled, list[Any]()
    for excerpt in excerpts:
        with closing(
            Recorded(scenario, excerpt, progress=progress, needs_odometry=False)
        ) as source:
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
        truth_warnings += source.truth_warnings
    if is_unlabelled:
        result = _of_scans(scenario, parts, poses, unknowns)
    else:
        names = listing(str(excerpt.path) for excerpt in excerpts)
        own = _own_corrections(scenario, parts)
        alone = _placed(_alone(scenario), poses)
        unknowns = unknowns.without(poses)
        result = fit_to_walks(alone, parts, own, unknowns, names, maps=maps, progress=progress)
        if scenario.targets:
            given = typed(scenario.document.value)
            result.document.update({key: given[key] for key in _OF_SEVERAL if key in given})
            result.document["targets"] = corrected_targets(
                scenario, given["targets"], result.target_corrections
            )
    return replace(result, warnings=truth_warnings + result.warnings, descriptions=descriptions)


def _without(scenario: Scenario, key: str) -> Scenario:
    if not scenario.document[key]:
        return scenario
    document = {name: value for name, value in scenario.document.value.items() if name != key}
    return parse_scenario(document, scenario.source)


def _without_clocks(scenario: Scenario) -> Scenario:
    sensors = enumerate(scenario.catalogue.sensors)
    drifting = [place for place, one in sensors if one.traits.is_timed and one.parameters[1]]
    return with_keys(scenario, {place: {"clock": None} for place in drifting})


def _own_corrections(scenario: Scenario, walks: Sequence[Walk]) -> dict[str, Corrections]:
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
    warnings = [TOO_SHORT] * (held_out is None)
    if held_out and held_out["after"]["gospa"] > WORSE_RATIO * held_out["before"]["gospa"]:
        warnings.append("The fit is poor: on data held out, GOSPA grew. Check the truth's clock.")
    return Calibration(document, readings, held_out, notes, warnings)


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
