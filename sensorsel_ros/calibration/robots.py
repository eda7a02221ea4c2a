"""What `calibrate` does about robots: it surveys anchors from a drive, and keeps their settings.

The sensors' errors are then fitted from the readings alone, as for any tag.
"""

from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.calibration.drive_survey import DriveSurvey, survey_drive
from sensorsel_ros.calibration.drives import range_sensors, read_drives
from sensorsel_ros.calibration.scenario_writer import typed, with_keys
from sensorsel_ros.calibration.sensor_keys import with_corrections
from sensorsel_ros.calibration.uncertainty import ParameterEstimate
from sensorsel_ros.calibration.unknowns import Unknowns, area_around
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario

_VAGUE = 0.25  # of an anchor's distance from the path; its place then says little


class AnchorSurvey(NamedTuple):
    """A scenario with the anchors that a drive has found, and what there is to say of those."""

    scenario: Scenario
    unknowns: Unknowns  # that are left
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    parameters: Sequence[ParameterEstimate] = ()


def without_odometry(scenario: Scenario) -> Scenario:
    """Return the scenario with every robot taken for a plain tag."""
    if not scenario.robots:
        return scenario
    document = _without_key(scenario.document.value)
    if scenario.targets:
        document["targets"] = [_without_key(item) for item in document["targets"]]
    return parse_scenario(document, scenario.source)


def _without_key(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    return {key: value for key, value in entry.items() if key != "odometry"}


def restore_odometry(document: dict[str, Any], given: Scenario) -> None:
    """Put the robots' settings back into a fitted scenario's document."""
    original = typed(given.document.value)
    if "odometry" in original:
        document["odometry"] = original["odometry"]
    listed = original["targets"] if given.targets and given.robots else []
    robots = [item for item in listed if isinstance(item, dict) and "odometry" in item]
    settings = {item["id"]: item["odometry"] for item in robots}
    for item in document["targets"] if settings else ():
        if isinstance(item, dict) and item["id"] in settings:
            item["odometry"] = settings[item["id"]]


def survey_anchors(
    scenario: Scenario, excerpts: Sequence[Excerpt], unknowns: Unknowns
) -> AnchorSurvey:
    """Find unknown anchors from the longest drive, unless there is a truth to find them from."""
    is_range = range_sensors(scenario)
    missing = [sensor for sensor in unknowns.missing if is_range[sensor]]
    drives = []
    for excerpt in excerpts if missing and scenario.robots else ():
        with closing(Recorded(scenario, excerpt)) as source:
            if source.has_truth:
                return AnchorSurvey(scenario, unknowns)
            drives += read_drives(scenario, source)
    if not drives:
        return AnchorSurvey(scenario, unknowns)

    drive = max(drives, key=lambda drive: len(drive.readings))
    if drive.odometers[-1].moving == drive.odometers[0].moving:
        raise InputError(f"{scenario.source}: the robot never moves, so no anchor can be found")
    found = scenario.targets.find(drive.target) if scenario.targets else None
    alone = scenario.for_target(found[1]) if found else scenario
    try:
        survey = survey_drive(alone, drive, missing)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{scenario.source}: no drive fits both ranges and odometry; check units and clocks"
        ) from None
    return _described(scenario, unknowns, survey)


def _described(scenario: Scenario, unknowns: Unknowns, survey: DriveSurvey) -> AnchorSurvey:
    ids = scenario.sensor_ids
    notes = [_frame_note(survey, ids)]
    warnings = []
    parameters = []
    for sensor, anchor in survey.anchors.items():
        deviation = float(np.linalg.norm(anchor.deviations[:2]))
        place = anchor.position.round(2).tolist()
        notes.append(
            f"{ids[sensor]} stands at {place}, to about {short(deviation, 2)} m in the plane."
        )
        distance = float(np.linalg.norm(survey.path - anchor.position[:2], axis=1).mean())
        if anchor.alternative is not None or deviation > _VAGUE * distance:
            alternative = (
                ""
                if anchor.alternative is None
                else f", as {anchor.alternative.round(2).tolist()} fits too"
            )
            warnings.append(
                f"The drive is too straight or too short to tell where {ids[sensor]} stands"
                f"{alternative}. Drive a loop around the site."
            )
        for axis, value, error in zip("xyz", anchor.position, anchor.deviations, strict=True):
            numbers = float(value), float(error)
            parameters.append(
                ParameterEstimate("position", axis, ids[sensor], None, *numbers, True)
            )

    keys = {sensor: {"position": anchor.position} for sensor, anchor in survey.anchors.items()}
    scenario = with_keys(scenario, keys)
    scenario = with_corrections(scenario, survey.corrections, [*survey.anchors, *survey.known])
    unknowns = unknowns.without(survey.anchors)
    if unknowns.area or len(survey.known) < 2:
        scenario = _in_new_frame(scenario, survey)
        unknowns = Unknowns(unknowns.positions, False, unknowns.missing)
    return AnchorSurvey(scenario, unknowns, notes, warnings, parameters)


def _frame_note(survey: DriveSurvey, ids: Sequence[str]) -> str:
    known = listing(ids[sensor] for sensor in survey.known)
    if len(survey.known) > 1:
        return f"The anchors were surveyed from the drive, in the frame of {known}."
    origin = f"{known} keeps its place" if known else "the origin is where the robot started"
    return (
        f"The anchors were surveyed from the drive: {origin}, x is the way that it first faced, "
        "and the wheels give the metre. The area is new, and any prior is dropped."
    )


def _in_new_frame(scenario: Scenario, survey: DriveSurvey) -> Scenario:
    """Give the scenario an area around the survey. A prior in another frame is of no use."""
    points = np.vstack([survey.path, *(one.position[:2] for one in survey.anchors.values())])
    area = area_around(points) + [[-100.0, 100.0]] * (scenario.motion.dims - 2)
    document = {**scenario.document.value, "area": area}
    if len(survey.known) < 2:
        document.pop("prior", None)
    return parse_scenario(document, scenario.source)
