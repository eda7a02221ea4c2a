"""Write a first scenario, with comments, from a survey and from the readings themselves."""

from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from sensorsel_ros.calibration.unknowns import area_around
from sensorsel_ros.common.arrays import MAD, Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.drafting.doubts import check_against
from sensorsel_ros.drafting.folder import Folder, sort_folder
from sensorsel_ros.drafting.from_bags import survey_bag
from sensorsel_ros.drafting.from_tables import read_as_guessed, survey_tables
from sensorsel_ros.drafting.odometry import note_odometry, with_odometry_table
from sensorsel_ros.drafting.positions import read_positions
from sensorsel_ros.drafting.survey import RADIO_DELAY, Survey
from sensorsel_ros.drafting.text import scenario_text
from sensorsel_ros.drafting.truth import confirm, first_look, name_in_log, with_unit_of_time
from sensorsel_ros.model.events import PoseReport, Reading
from sensorsel_ros.model.kinds.arrival import later_by
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.recording.bags.events import BagEvents, Event
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.formats import is_bag
from sensorsel_ros.recording.tables.readings import SeveralTargetsError, TableReadings
from sensorsel_ros.recording.truth import Truth
from sensorsel_ros.scenario.scenario import LOG_KEYS, Scenario, parse_scenario

_MOST_EVENTS = 200_000  # enough to judge rates and noise by
_STEPS = (0.1, 0.2, 0.25, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600)  # seconds
_FLYING = 1.0  # metres of change in height; a walker's tag moves less
_SOUND = 343  # m/s; it stands in for a speed that the user must give
_DETECTOR = {"detection": 0.8, "clutter": 0.5}  # neither trusting nor dismissing a scan
_RADIO = {"reference": -60, "exponent": 2}  # Bluetooth at a metre, and free space
# Variances. Readings scatter less from one to the next than they err, so these are a floor.
_LEAST_NOISE = {
    "range": 0.01,
    "position": 0.01,
    "rssi": 25.0,
    "arrival": 0.04,
    "bearing": 1e-3,
    "range_bearing": 0.01,
}


@dataclass(frozen=True)
class Draft:
    text: str
    sensors: list[str]
    missing: list[str]  # what the user must fill in
    checks: list[str]  # what was guessed
    descriptions: list[str]  # of how the files were read
    has_truth: bool


def draft(excerpt: Excerpt, positions: Path | None = None) -> Draft:
    """`positions` is a table of the sensors'. One may also lie in a folder of logs."""
    if is_bag(excerpt.path):
        with closing(Bag(excerpt.path)) as bag:
            survey = survey_bag(bag, excerpt.truth, excerpt.odometry)
            if not survey.sensors:
                raise InputError(
                    f"{excerpt.path}: no topic looks like a sensor's. Found {bag.described()}"
                )
            return _draft_of(excerpt, survey, bag, positions)
    excerpt = with_odometry_table(excerpt)
    folder = sort_folder(excerpt, positions)
    if folder.truth:
        try:
            return _draft_of_tables(replace(excerpt, truth=str(folder.truth)), folder, positions)
        except InputError as error:  # Any fault of the readings is raised again below.
            folder.checks.append(f"{folder.truth.name} cannot serve as the truth: {error}.")
            folder.others.append(folder.truth)
    return _draft_of_tables(excerpt, folder, positions)


def _draft_of_tables(excerpt: Excerpt, folder: Folder, positions: Path | None) -> Draft:
    excerpt = replace(excerpt, skip=folder.skip)
    excerpt, guesses = read_as_guessed(excerpt, folder.readings or excerpt.tables)
    survey = survey_tables(excerpt)
    survey.checks[:0] = [*folder.checks, *guesses]
    if folder.truth and excerpt.truth:
        survey.checks.insert(0, f"{folder.truth.name} is taken for the truth.")
    for file in () if positions else folder.positions:
        try:
            read_positions(file, survey)
            break
        except InputError as error:
            survey.checks.append(f"No positions were taken from {error}.")
    return _draft_of(excerpt, survey, None, positions)


def _draft_of(excerpt: Excerpt, survey: Survey, bag: Bag | None, positions: Path | None) -> Draft:
    if positions:
        read_positions(positions, survey)
    truth = first_look(excerpt, survey, bag)
    points = [path.points for path in truth.paths.values()] if truth else []
    path = np.vstack(points) if points else None
    dims = _dims(path)
    if not bag and "targets" in survey.top:
        _drop_targets_if_notes(excerpt, survey, dims)
    if truth:
        _note_bodies(excerpt, survey, truth)
    if bag:
        descriptions = []
        events = BagEvents(bag, _stand_in(survey, dims), "").read(Drops(), lambda _: None)
    else:
        table = TableReadings(excerpt.tables, _stand_in(survey, dims), excerpt.hints, is_quiet=True)
        descriptions = table.descriptions
        events = table.read(lambda _: None)
    series = _series(survey, islice(events, _MOST_EVENTS), keep_places=bool(positions))
    if truth and series:
        seconds = np.concatenate([rows[:, 0] for rows in series.values()])
        excerpt = with_unit_of_time(excerpt, truth, seconds * NANOSECONDS, survey)
    log = {key: getattr(excerpt, key) for key in LOG_KEYS}
    log["truth"] = name_in_log(excerpt, truth) if truth else ""
    is_in_folder = Path(excerpt.odometry or "").parent.resolve() == excerpt.path.resolve()
    is_used = excerpt.odometry and is_in_folder and "targets" not in survey.top
    log["odometry"] = Path(excerpt.odometry or "").name if is_used else ""
    if excerpt.odometry and "odometry" not in survey.top:
        note_odometry(survey, Path(excerpt.odometry).name, [])
    if any(log.values()):
        survey.top["log"] = {key: value for key, value in log.items() if value}
    dt = _step(series.values())
    motion = {"model": "constant_velocity", "dims": dims, "dt": dt, "q": 0.3}
    if dims == 2:
        height = np.median(path[:, 2]) if path is not None else 0.0
        motion["height"] = round(float(np.nan_to_num(height)), 2)
    survey.take_clocks_for_arrivals(series)
    check_against(survey, series)
    _add_noise(survey, series)
    area = _area(survey, series, path, dims)
    unplaced = [sensor["id"] for sensor in survey.sensors if sensor.get("position") == "unknown"]
    missing = [f"position: [x, y, z] of {listing(unplaced)}"] if unplaced else []
    missing += _add_speed(survey, series)
    if area is None:
        missing.append("area: [[x min, x max], [y min, y max]], where the target can be")
    if truth:
        descriptions += _confirmed(excerpt, survey, _stand_in(survey, dims, dt))
    elif dims == 2 and any(sensor["type"] != "position" for sensor in survey.sensors):
        survey.checks.append("The target's height is taken as 0; give it under motion.")
    ids = [sensor["id"] for sensor in survey.sensors]
    text = scenario_text(survey, motion, area or "unknown", missing)
    return Draft(text, ids, missing, survey.checks, descriptions, truth is not None)


def _confirmed(excerpt: Excerpt, survey: Survey, scenario: Scenario) -> list[str]:
    """Return how the other verbs read the truth. One that was asked for must suit them."""
    try:
        return [confirm(scenario, excerpt)]
    except InputError as error:
        if excerpt.truth or excerpt.truth_hints:
            raise
        survey.checks.append(f"The other verbs will refuse the truth: {error}.")
        return []


def _dims(path: Array | None) -> int:
    """Return the dimensions that a target moves in, by its true points (T, 3)."""
    if path is None:
        return 2
    low, high = np.quantile(path[:, 2], [0.05, 0.95])
    return 3 if high - low > _FLYING else 2


def _note_bodies(excerpt: Excerpt, survey: Survey, truth: Truth) -> None:
    if "targets" not in survey.top:
        _check_bodies(survey, truth)
    if (excerpt.truth or "").lstrip("/").partition(":")[0] == "tf":
        survey.top["truth_topic"] = "/tf"
        if "targets" not in survey.top:
            survey.top["truth_frame"] = next(iter(truth.paths), "")


def _area(
    survey: Survey, series: dict[int, Array], path: Array | None, dims: int
) -> list[list[float]] | None:
    """Return a box around the truth, or else the readings, or else the sensors."""
    seen = [rows[:, 1:] for n, rows in series.items() if survey.sensors[n]["type"] == "position"]
    places = [sensor.get("position", "unknown") for sensor in survey.sensors]
    if path is None and seen:
        path = np.quantile(np.vstack(seen), [0.01, 0.99], axis=0)
    elif path is None and "unknown" not in places and len(places) > 2:
        path = np.array(places)
        survey.checks.append("The area is a box around the sensors; make it the room.")
    return None if path is None else area_around(path[:, :dims])


def _drop_targets_if_notes(excerpt: Excerpt, survey: Survey, dims: int) -> None:
    """Keep `targets` only for a table that the other verbs would refuse without them."""
    top = {key: value for key, value in survey.top.items() if key != "targets"}
    with suppress(SeveralTargetsError):
        alone = _stand_in(replace(survey, top=top), dims)
        TableReadings(excerpt.tables, alone, excerpt.hints, is_quiet=True)
        survey.top = top
        survey.checks.append(
            "The column of tags was taken for notes on one target. If it names several, "
            "say so with --columns target=COLUMN."
        )


def _check_bodies(survey: Survey, truth: Truth) -> None:
    """Several bodies in a table, beside positions that do not say whose, are unlabelled targets."""
    truth.join_if_one_body()
    are_points = all(sensor["type"] == "position" for sensor in survey.sensors)
    if len(truth.paths) > 1 and are_points and truth.times:
        survey.top["targets"] = "unlabelled"
        survey.checks.append("The truth holds several bodies, so the readings are taken for scans.")
    else:
        truth.only_path()  # It refuses several.


def _stand_in(survey: Survey, dims: int, dt: float | None = None) -> Scenario:
    """Return a scenario that is good enough to read the recording by."""
    sensors = [
        {**sensor, "position": [0, 0], "noise": 1, **(_RADIO if sensor["type"] == "rssi" else {})}
        for sensor in survey.sensors
    ]
    for sensor in sensors:
        if sensor.get("speed") == "unknown":
            sensor["speed"] = _SOUND
    motion = {"dt": dt or min(max(survey.spacing, 1e-3), 1e6), "dims": dims}
    document = {"motion": motion, "area": [[0, 1]] * dims, "messages": survey.messages}
    top = {key: value for key, value in survey.top.items() if key != "odometry"}
    return parse_scenario({**top, **document, "sensors": sensors}, "the first scenario")


def _series(survey: Survey, events: Iterable[Event], *, keep_places: bool) -> dict[int, Array]:
    """Return each sensor's seconds and values, (k, 1 + m), and note where sensors stand.

    With `keep_places`, the positions that the survey has already count for more.
    """
    placed = {n for n, sensor in enumerate(survey.sensors) if keep_places and "position" in sensor}
    rows: dict[int, list[tuple[float, ...]]] = {}
    first: dict[int, str] = {}  # the one labelled target that each sensor is judged by
    for sensor in survey.sensors:
        if sensor["type"] != "position":
            sensor.setdefault("position", "unknown")
    for event in events:
        # A gateway's batch may number sensors that have no topic of their own.
        if isinstance(event, Reading) and 0 <= event.sensor < len(survey.sensors):
            is_sound = event.values and np.isfinite(event.values).all()
            if is_sound and event.target == first.setdefault(event.sensor, event.target):
                rows.setdefault(event.sensor, []).append((event.stamp / NANOSECONDS, *event.values))
        elif isinstance(event, PoseReport) and not event.is_source and event.index not in placed:
            survey.sensors[event.index]["position"] = event.position.round(4).tolist()
    return {sensor: np.array(own) for sensor, own in rows.items()}


def _step(series: Iterable[Array]) -> float:
    """Return the shortest round step in which most sensors have a reading."""
    gaps = [np.median(np.diff(np.unique(own[:, 0]))) for own in series if np.ptp(own[:, 0]) > 0]
    usual = float(np.median(gaps)) if gaps else 0.0
    return next((step for step in _STEPS if step > 0.9 * usual), float(f"{usual:.2g}"))


def _add_noise(survey: Survey, series: dict[int, Array]) -> None:
    """A second difference of white noise has six times its variance, and little of the motion."""
    for place, sensor in enumerate(survey.sensors):
        values, kind = series.get(place, np.zeros((0, 2)))[:, 1], sensor["type"]
        scatter = MAD * np.median(np.abs(np.diff(values, 2))) if len(values) > 10 else 0.0
        if survey.top.get("targets") == "unlabelled":
            scatter = 0.0  # One reading is then not the next one's target.
            sensor.update(_DETECTOR)
        scatter *= kind != "arrival"  # Its values are times.
        sensor["noise"] = float(f"{max(scatter**2 / 6, _LEAST_NOISE[kind]):.2g}")
        sensor.update(_RADIO if kind == "rssi" else {})


def _add_speed(survey: Survey, series: dict[int, Array]) -> list[str]:
    """Tell radio from sound by how far apart two sensors' arrivals are. Returns what is missing."""
    timed = [n for n, one in enumerate(survey.sensors) if one["type"] == "arrival" and n in series]
    if len(timed) < 2:
        return []
    one, other = sorted((series[n] for n in timed), key=len)[-2:]
    nearest = np.abs(one[:100, None, 0] - other[:, 0]).argmin(axis=1)
    apart = list(map(later_by, one[:100, 1], other[nearest, 1]))
    if np.quantile(np.abs(apart), 0.25) < RADIO_DELAY:
        survey.checks.append("The arrivals are taken for a radio's, at the speed of light.")
        return []
    for sensor in survey.sensors:
        sensor.update({"noise": 1, "speed": "unknown"} if sensor["type"] == "arrival" else {})
    return ["speed: of sound, in m/s: 343 in air, or about 1500 in water"]
