"""Calibrate with robots: survey unknown anchors from a drive, and keep the odometry settings.

After the survey, the sensors' errors are fitted from the readings alone, as for any tag.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.calibration.drive_survey import DriveSurvey, SurveyedAnchor, survey_drive
from sensorsel_ros.calibration.drives import range_sensors, read_drives
from sensorsel_ros.calibration.notes import position_note
from sensorsel_ros.calibration.scenario_writer import typed, with_keys
from sensorsel_ros.calibration.sensor_keys import with_corrections
from sensorsel_ros.calibration.uncertainty import ParameterEstimate
from sensorsel_ros.calibration.unknowns import Unknowns, area_around
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

# Of an anchor's mean distance from the path. With a larger deviation, its position says little.
_MAX_POSITION_DEVIATION = 0.25
_ANY_HEIGHT = [-100.0, 100.0]  # metres, for a 3D area, as a drive on the floor shows no limits


class AnchorSurvey(NamedTuple):
    """A scenario with the anchors that a drive has located, and what to report of them."""

    scenario: Scenario
    unknowns: Unknowns  # that are left
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    parameters: Sequence[ParameterEstimate] = ()


def without_odometry(scenario: Scenario) -> Scenario:
    """Return the scenario with every robot taken for a plain tag."""
    if not scenario.robots:
        return scenario
    document = _without_odometry_key(scenario.document.value)
    if scenario.targets:
        document["targets"] = [_without_odometry_key(entry) for entry in document["targets"]]
    return parse_scenario(document, scenario.source)


def _without_odometry_key(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    return {key: value for key, value in entry.items() if key != "odometry"}


def restore_odometry(document: dict[str, Any], given: Scenario) -> None:
    """Put the robots' settings back into a fitted scenario's document."""
    original = typed(given.document.value)
    if "odometry" in original:
        document["odometry"] = original["odometry"]
    if not (given.targets and given.robots):
        return
    settings = {
        entry["id"]: entry["odometry"]
        for entry in original["targets"]
        if isinstance(entry, dict) and "odometry" in entry
    }
    if not settings:
        return
    for entry in document["targets"]:
        if isinstance(entry, dict) and entry["id"] in settings:
            entry["odometry"] = settings[entry["id"]]


def survey_anchors(
    scenario: Scenario, excerpts: Sequence[Excerpt], unknowns: Unknowns
) -> AnchorSurvey:
    """Find unknown anchors from the longest drive, unless there is a truth to find them from."""
    unchanged = AnchorSurvey(scenario, unknowns)
    is_range = range_sensors(scenario)
    missing = [sensor for sensor in unknowns.missing if is_range[sensor]]
    if not (missing and scenario.robots):
        return unchanged
    drives = []
    for excerpt in excerpts:
        with closing(Recorded(scenario, excerpt)) as source:
            if source.has_truth:
                return unchanged
            drives += read_drives(scenario, source)
    if not drives:
        return unchanged

    drive = max(drives, key=lambda drive: len(drive.readings))
    if drive.odometers[-1].moving == drive.odometers[0].moving:
        raise InputError(f"{scenario.source}: the robot never moves, so no anchor can be found")
    robot_scenario = scenario
    if scenario.targets and (match := scenario.targets.find(drive.target)):
        _, target = match
        robot_scenario = scenario.for_target(target)
    try:
        survey = survey_drive(robot_scenario, drive, missing)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{scenario.source}: no drive fits both ranges and odometry; check units and clocks"
        ) from None
    return _apply_survey(scenario, unknowns, survey)


def _apply_survey(scenario: Scenario, unknowns: Unknowns, survey: DriveSurvey) -> AnchorSurvey:
    """Write a survey's anchors and range corrections into the scenario, and report them."""
    ids = scenario.sensor_ids
    notes = [_frame_note(survey, ids)]
    warnings = []
    parameters = []
    for sensor, anchor in survey.anchors.items():
        deviation = float(np.linalg.norm(anchor.deviations[:2]))
        notes.append(position_note(ids[sensor], anchor.position.round(2).tolist(), deviation))
        distance = float(np.linalg.norm(survey.path - anchor.position[:2], axis=1).mean())
        if anchor.alternative is not None or deviation > _MAX_POSITION_DEVIATION * distance:
            warnings.append(_uncertain_anchor_warning(ids[sensor], anchor))
        parameters += _position_estimates(ids[sensor], anchor)

    keys = {sensor: {"position": anchor.position} for sensor, anchor in survey.anchors.items()}
    scenario = with_keys(scenario, keys)
    scenario = with_corrections(scenario, survey.corrections, [*survey.anchors, *survey.known])
    unknowns = unknowns.without(survey.anchors)
    if unknowns.area or len(survey.known) < 2:
        scenario = _with_surveyed_area(scenario, survey)
        unknowns = replace(unknowns, area=False)
    return AnchorSurvey(scenario, unknowns, notes, warnings, parameters)


def _uncertain_anchor_warning(sensor_id: str, anchor: SurveyedAnchor) -> str:
    clause = ""
    if anchor.alternative is not None:
        clause = f", as {anchor.alternative.round(2).tolist()} fits too"
    return (
        f"The drive is too straight or too short to tell where {sensor_id} stands{clause}. "
        "Drive a loop around the site."
    )


def _position_estimates(sensor_id: str, anchor: SurveyedAnchor) -> list[ParameterEstimate]:
    return [
        ParameterEstimate(
            kind="position",
            quantity=axis,
            sensor=sensor_id,
            target=None,
            value=float(value),
            deviation=float(deviation),
            is_corrected=True,
        )
        for axis, value, deviation in zip("xyz", anchor.position, anchor.deviations, strict=True)
    ]


def _frame_note(survey: DriveSurvey, ids: Sequence[str]) -> str:
    known = listing(ids[sensor] for sensor in survey.known)
    if len(survey.known) > 1:
        return f"The anchors were surveyed from the drive, in the frame of {known}."
    origin = f"{known} keeps its place" if known else "the origin is where the robot started"
    return (
        f"The anchors were surveyed from the drive: {origin}, x is the way that it first faced, "
        "and the wheels give the metre. The area is new, and any prior is dropped."
    )


def _with_surveyed_area(scenario: Scenario, survey: DriveSurvey) -> Scenario:
    """Give the scenario an area around the survey, and drop its prior if the frame is new."""
    anchors = [anchor.position[:2] for anchor in survey.anchors.values()]
    area = area_around(np.vstack([survey.path, *anchors]))
    if scenario.motion.dims == 3:
        area.append(list(_ANY_HEIGHT))
    document = {**scenario.document.value, "area": area}
    if len(survey.known) < 2:
        document.pop("prior", None)
    return parse_scenario(document, scenario.source)
