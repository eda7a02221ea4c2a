"""Draft a first scenario from a recording.

1. Survey the topics or the columns, for the sensors and their types.
2. Read the recording by a provisional scenario that has only those.
3. Take first values from the readings and any truth, and check that they are plausible.
4. Write it all as commented YAML, with what was guessed and what is still missing.
"""

from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.drafting import first_values
from sensorsel_ros.drafting.folder import Folder, classify_folder
from sensorsel_ros.drafting.from_bags import survey_bag
from sensorsel_ros.drafting.from_tables import survey_tables, with_guessed_columns
from sensorsel_ros.drafting.odometry import note_odometry, with_odometry_table
from sensorsel_ros.drafting.plausibility import check_plausibility
from sensorsel_ros.drafting.positions import read_positions
from sensorsel_ros.drafting.survey import Survey
from sensorsel_ros.drafting.text import scenario_text
from sensorsel_ros.drafting.truth import (
    find_truth,
    note_true_targets,
    truth_name_in_log,
    verify_truth,
    with_truth_time_unit,
)
from sensorsel_ros.model.events import PoseReport, Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.recording.bags.events import BagEvents, Event
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.formats import is_bag
from sensorsel_ros.recording.tables.readings import SeveralTargetsError, TableReadings
from sensorsel_ros.recording.truth import Truth
from sensorsel_ros.scenario.scenario import LOG_KEYS, Scenario, parse_scenario

_MAX_EVENTS = 200_000  # enough to judge rates and noise by
_SPEED_OF_SOUND = 343  # m/s; it stands in for a speed that the user must give


@dataclass(frozen=True)
class Draft:
    """A first scenario, and what the user must know about it."""

    text: str  # YAML
    sensors: list[str]  # their ids
    missing: list[str]  # what the user must fill in
    checks: list[str]  # what was guessed
    descriptions: list[str]  # of how the files were read
    has_truth: bool


def draft(excerpt: Excerpt, positions: Path | None = None) -> Draft:
    """Draft a scenario from a bag, a table or a folder of tables.

    `positions` is a table of the sensors' positions. Without it, one is looked for in a folder.
    """
    if is_bag(excerpt.path):
        with closing(Bag(excerpt.path)) as bag:
            survey = survey_bag(bag, excerpt.truth, excerpt.odometry)
            if not survey.sensors:
                raise InputError(
                    f"{excerpt.path}: no topic looks like a sensor's. Found {bag.described()}"
                )
            return _draft_from_survey(excerpt, survey, bag, positions)

    excerpt = with_odometry_table(excerpt)
    folder = classify_folder(excerpt, positions)
    if folder.truth:
        try:
            return _draft_from_tables(replace(excerpt, truth=str(folder.truth)), folder, positions)
        except InputError as error:  # Any fault of the readings is raised again below.
            folder.checks.append(f"{folder.truth.name} cannot serve as the truth: {error}.")
            folder.unused.append(folder.truth)
    return _draft_from_tables(excerpt, folder, positions)


def _draft_from_tables(excerpt: Excerpt, folder: Folder, positions: Path | None) -> Draft:
    excerpt = replace(excerpt, skip=folder.skip)
    excerpt, column_checks = with_guessed_columns(excerpt, folder.readings or excerpt.tables)
    survey = survey_tables(excerpt)
    survey.checks = [*folder.checks, *column_checks, *survey.checks]
    if folder.truth and excerpt.truth:
        survey.checks.insert(0, f"{folder.truth.name} is taken for the truth.")
    if not positions:
        for file in folder.positions:  # The first that can be read serves.
            try:
                read_positions(file, survey)
                break
            except InputError as error:
                survey.checks.append(f"No positions were taken from {error}.")
    return _draft_from_survey(excerpt, survey, None, positions)


def _draft_from_survey(
    excerpt: Excerpt, survey: Survey, bag: Bag | None, positions: Path | None
) -> Draft:
    """Complete a survey from the readings and the truth. `bag` is the open recording, if a bag."""
    if positions:
        read_positions(positions, survey)
    truth = find_truth(excerpt, survey, bag)
    true_points = None
    if truth and truth.paths:
        true_points = np.vstack([path.points for path in truth.paths.values()])
    dims = first_values.guess_dims(true_points)
    if not bag and "targets" in survey.top_level:
        _drop_targets_if_only_notes(excerpt, survey, dims)
    if truth:
        note_true_targets(excerpt, survey, truth)

    events, descriptions = _read_events(excerpt, _provisional_scenario(survey, dims), bag)
    series = _collect_series(survey, islice(events, _MAX_EVENTS), keep_positions=bool(positions))
    if truth and series:
        seconds = np.concatenate([rows[:, 0] for rows in series.values()])
        excerpt = with_truth_time_unit(excerpt, truth, seconds * NANOSECONDS, survey)
    if excerpt.odometry and "odometry" not in survey.top_level:
        note_odometry(survey, Path(excerpt.odometry).name, [])
    if log := _log_section(excerpt, survey, truth):
        survey.top_level["log"] = log

    motion = first_values.guess_motion(series, true_points, dims)
    survey.retype_ranges_that_are_arrivals(series)
    check_plausibility(survey, series)
    first_values.add_noise(survey, series)
    area = first_values.guess_area(survey, series, true_points, dims)

    missing = []
    unplaced = [sensor["id"] for sensor in survey.sensors if sensor.get("position") == "unknown"]
    if unplaced:
        missing.append(f"position: [x, y, z] of {listing(unplaced)}")
    missing += first_values.add_signal_speed(survey, series)
    if area is None:
        missing.append("area: [[x min, x max], [y min, y max]], where the target can be")

    if truth:
        scenario = _provisional_scenario(survey, dims, motion["dt"])
        descriptions += verify_truth(scenario, excerpt, survey)
    elif dims == 2 and any(sensor["type"] != "position" for sensor in survey.sensors):
        survey.checks.append("The target's height is taken as 0; give it under motion.")
    return Draft(
        text=scenario_text(survey, motion, area or "unknown", missing),
        sensors=[sensor["id"] for sensor in survey.sensors],
        missing=missing,
        checks=survey.checks,
        descriptions=descriptions,
        has_truth=truth is not None,
    )


def _drop_targets_if_only_notes(excerpt: Excerpt, survey: Survey, dims: int) -> None:
    """Keep `targets` only for a table that the other verbs would refuse without them."""
    without_targets = {key: value for key, value in survey.top_level.items() if key != "targets"}
    with suppress(SeveralTargetsError):
        single_target = _provisional_scenario(replace(survey, top_level=without_targets), dims)
        TableReadings(excerpt.tables, single_target, excerpt.hints, is_quiet=True)
        survey.top_level = without_targets
        survey.checks.append(
            "The column of tags was taken for notes on one target. If it names several, "
            "say so with --columns target=COLUMN."
        )


def _provisional_scenario(survey: Survey, dims: int, dt: float | None = None) -> Scenario:
    """Return a scenario that is good enough to read the recording by. Its numbers are dummies."""
    sensors = []
    for surveyed in survey.sensors:
        sensor = {**surveyed, "position": [0, 0], "noise": 1}
        if sensor["type"] == "rssi":
            sensor.update(first_values.RSSI_DEFAULTS)
        if sensor.get("speed") == "unknown":
            sensor["speed"] = _SPEED_OF_SOUND
        sensors.append(sensor)
    if not dt:
        dt = min(max(survey.row_interval, 1e-3), 1e6)  # seconds; a scenario refuses extremes
    document = {key: value for key, value in survey.top_level.items() if key != "odometry"}
    document |= {
        "motion": {"dt": dt, "dims": dims},
        "area": [[0, 1]] * dims,
        "messages": survey.messages,
        "sensors": sensors,
    }
    return parse_scenario(document, "the first scenario")


def _read_events(
    excerpt: Excerpt, scenario: Scenario, bag: Bag | None
) -> tuple[Iterable[Event], list[str]]:
    """Return the recording's events, and descriptions of how its tables are read."""
    if bag:
        return BagEvents(bag, scenario, "").read(Drops(), lambda _: None), []
    tables = TableReadings(excerpt.tables, scenario, excerpt.hints, is_quiet=True)
    descriptions = tables.descriptions
    return tables.read(lambda _: None), descriptions


def _collect_series(
    survey: Survey, events: Iterable[Event], *, keep_positions: bool
) -> dict[int, Array]:
    """Return each sensor's readings as rows (k, 1 + m) of a time in seconds and m values.

    It also gives the sensors the positions that the events report. With `keep_positions`, those
    that the survey has already are kept.
    """
    placed: set[int] = set()
    if keep_positions:
        placed = {index for index, sensor in enumerate(survey.sensors) if "position" in sensor}
    for sensor in survey.sensors:
        if sensor["type"] != "position":
            sensor.setdefault("position", "unknown")

    rows_by_sensor: dict[int, list[tuple[float, ...]]] = {}
    first_target: dict[int, str] = {}  # by sensor; a series holds one target's readings only
    for event in events:
        # A gateway's batch may number sensors that have no topic of their own.
        if isinstance(event, Reading) and 0 <= event.sensor < len(survey.sensors):
            is_valid = event.values and np.isfinite(event.values).all()
            if is_valid and event.target == first_target.setdefault(event.sensor, event.target):
                row = (event.stamp / NANOSECONDS, *event.values)
                rows_by_sensor.setdefault(event.sensor, []).append(row)
        elif isinstance(event, PoseReport) and not event.is_source and event.index not in placed:
            survey.sensors[event.index]["position"] = event.position.round(4).tolist()
    return {index: np.array(rows) for index, rows in rows_by_sensor.items()}


def _log_section(excerpt: Excerpt, survey: Survey, truth: Truth | None) -> dict[str, str]:
    """Return the scenario's `log`, by which the other verbs read the files without any flags."""
    log = {key: getattr(excerpt, key) for key in LOG_KEYS}
    log["truth"] = truth_name_in_log(excerpt, truth) if truth else ""
    log["odometry"] = ""
    if excerpt.odometry and "targets" not in survey.top_level:
        odometry = Path(excerpt.odometry)
        if odometry.parent.resolve() == excerpt.path.resolve():
            log["odometry"] = odometry.name
    return {key: value for key, value in log.items() if value}
