"""The entry point of calibration: read recordings, and fit a scenario to them."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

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
from sensorsel_ros.calibration.unlabelled.calibrate import fit_to_scans
from sensorsel_ros.calibration.unlabelled.scans import TruthStep, read_truth_steps
from sensorsel_ros.calibration.walks import Walk, read_walks
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.events import PoseReport
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.odometry import with_odometry_of
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

_MULTI_TARGET_KEYS = ("targets", "population", "gospa_cutoff")


def calibrate(
    scenario: Scenario,
    excerpts: Sequence[Excerpt],
    unknowns: Unknowns | None = None,
    *,
    maps: bool = True,
    progress: bool = False,
) -> Calibration:
    """Fit the sensors' errors and the target's motion to some recordings, and find any `unknowns`.

    `maps` allows maps of the errors by position, and `progress` shows progress bars.
    """
    scenario = _without_clock_rates(_without_maps(scenario))
    scenario = with_odometry_of(scenario, excerpts)
    survey = survey_anchors(scenario, excerpts, unknowns or Unknowns())
    result = _fit_to_recordings(
        without_odometry(survey.scenario), excerpts, survey.unknowns, maps=maps, progress=progress
    )
    restore_odometry(result.document, scenario)
    return replace(
        result,
        notes=[*survey.notes, *result.notes],
        warnings=[*survey.warnings, *result.warnings],
        parameters=[*survey.parameters, *result.parameters],
    )


def _fit_to_recordings(
    scenario: Scenario,
    excerpts: Sequence[Excerpt],
    unknowns: Unknowns,
    *,
    maps: bool,
    progress: bool,
) -> Calibration:
    is_unlabelled = scenario.targets and scenario.targets.is_unlabelled
    moments: list[TruthStep] = []
    walks: list[Walk] = []
    poses: dict[int, PoseReport] = {}
    descriptions: list[str] = []
    truth_warnings: list[str] = []
    for excerpt in excerpts:
        source = Recorded(scenario, excerpt, progress=progress, needs_odometry=False)
        with closing(source):
            if not is_unlabelled:
                walks += read_walks(scenario, source, poses, unknowns)
            elif source.has_truth:
                moments += read_truth_steps(scenario, source, poses)
            else:
                raise InputError(
                    f"{source.path}: has no ground truth on {scenario.truth_topic}, which "
                    "unlabelled readings need; use --truth"
                )
        descriptions += source.descriptions
        truth_warnings += source.truth_warnings

    if is_unlabelled:
        result = _fit_unlabelled(scenario, moments, poses, unknowns)
    else:
        result = fit_to_walks(
            _with_reported_poses(_single_target_scenario(scenario), poses),
            walks,
            _given_target_corrections(scenario, walks),
            unknowns.without(poses),
            listing(str(excerpt.path) for excerpt in excerpts),
            maps=maps,
            progress=progress,
        )
        _restore_targets(result, scenario)
    return replace(result, warnings=truth_warnings + result.warnings, descriptions=descriptions)


def _without_maps(scenario: Scenario) -> Scenario:
    """Drop any maps, as they are relative to values that are now fitted again."""
    if not scenario.document["maps"]:
        return scenario
    document = {key: value for key, value in scenario.document.value.items() if key != "maps"}
    return parse_scenario(document, scenario.source)


def _without_clock_rates(scenario: Scenario) -> Scenario:
    """Drop the `clock` of arrival sensors, as `mistakes.py` fits those again."""
    keys: dict[int, Keys] = {
        index: {"clock": None}
        for index, sensor in enumerate(scenario.catalogue.sensors)
        if sensor.kind_definition.is_timed and sensor.parameters[1]  # the clock's rate
    }
    return with_keys(scenario, keys)


def _given_target_corrections(scenario: Scenario, walks: Sequence[Walk]) -> dict[str, Corrections]:
    """Return the offset and height that the scenario gives each walk's labelled target."""
    corrections = {}
    for walk in walks:
        if scenario.targets and (match := scenario.targets.find(walk.target)):
            name, target = match
            corrections[name] = target.corrections
    return corrections


def _single_target_scenario(scenario: Scenario) -> Scenario:
    """Return the scenario without its targets. Each labelled one is fitted as a walk of that."""
    if scenario.targets is None:
        return scenario
    document = {
        key: value
        for key, value in scenario.document.value.items()
        if key not in _MULTI_TARGET_KEYS
    }
    if scenario.area is None and not scenario.document["prior"]:
        document["prior"] = scenario.document["targets"].items()[0]["prior"].value
    return parse_scenario(document, scenario.source)


def _restore_targets(result: Calibration, scenario: Scenario) -> None:
    """Put any labelled targets back into the result's document, with their fitted corrections."""
    if not scenario.targets:
        return
    given = typed(scenario.document.value)
    result.document.update({key: given[key] for key in _MULTI_TARGET_KEYS if key in given})
    result.document["targets"] = corrected_targets(
        scenario, given["targets"], result.target_corrections
    )


def _fit_unlabelled(
    scenario: Scenario, moments: list[TruthStep], poses: dict[int, PoseReport], unknowns: Unknowns
) -> Calibration:
    if set(unknowns.positions) - poses.keys():
        raise InputError(
            f"{scenario.source}: positions are not found from unlabelled readings; give them"
        )
    area = None
    if unknowns.area:
        points = [position for moment in moments for position in moment.truth.values()]
        area = area_around(np.array(points))
    document, counts, held_out = fit_to_scans(_with_reported_poses(scenario, poses, area), moments)

    notes = []
    unfitted = [name for sensor, name in enumerate(scenario.sensor_ids) if sensor not in counts]
    if unfitted:
        notes.append(f"Too few readings with truth, so left as they were: {listing(unfitted)}.")
    warnings = []
    if held_out is None:
        warnings.append(TOO_SHORT)
    elif held_out["after"]["gospa"] > WORSE_RATIO * held_out["before"]["gospa"]:
        warnings.append("The fit is poor: on data held out, GOSPA grew. Check the truth's clock.")
    return Calibration(document, counts, held_out, notes, warnings)


def _with_reported_poses(
    scenario: Scenario, poses: dict[int, PoseReport], area: list[list[float]] | None = None
) -> Scenario:
    """Put the sensors where the recordings say that they stand, as the filter would."""
    keys: dict[int, Keys] = {}
    for sensor, pose in poses.items():
        keys[sensor] = {"position": pose.position}
        if scenario.catalogue.is_angle[sensor].any() and pose.rotation is not None:
            keys[sensor] |= orientation_keys(pose.rotation, scenario.catalogue.sensors[sensor])
    return with_keys(scenario, keys, area)
