"""The truth of a recording that is being drafted, read as the other verbs will read it."""

from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.drafting.sample import role_text
from sensorsel_ros.drafting.survey import Survey
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.excerpt import AMONG_READINGS, Excerpt, read_truth
from sensorsel_ros.recording.recorded import Recorded
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline
from sensorsel_ros.recording.truth import Truth, TruthWanted
from sensorsel_ros.scenario.scenario import Scenario

_SECONDS_PER_UNIT = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_MIN_OVERLAP = 0.1  # of the time that truth or readings cover; a wrong unit leaves a thousandth
_FIRST_STEPS = 100  # in which the truth is looked for, to save reading all


def find_truth(excerpt: Excerpt, survey: Survey, bag: Bag | None) -> Truth | None:
    """Return any truth, before there is a scenario to read it by."""
    origin = survey.top_level.get("origin")
    wanted = TruthWanted(
        topic=survey.top_level.get("truth_topic", "ground_truth"),
        frame=survey.top_level.get("frame", "map"),
        sensor_frames=frozenset(sensor.get("own_frame", "") for sensor in survey.sensors),
        has_several_targets="targets" in survey.top_level,
        origin=(origin["latitude"], origin["longitude"], origin["altitude"]) if origin else None,
    )
    return read_truth(excerpt, wanted, bag)


def note_true_targets(excerpt: Excerpt, survey: Survey, truth: Truth) -> None:
    """Add to the survey what the truth shows: several unlabelled targets, or its frame in tf."""
    if "targets" not in survey.top_level:
        truth.join_if_one_body()
        are_points = all(sensor["type"] == "position" for sensor in survey.sensors)
        is_table = bool(truth.times)
        if len(truth.paths) > 1 and are_points and is_table:
            survey.top_level["targets"] = "unlabelled"
            survey.checks.append(
                "The truth holds several bodies, so the readings are taken for scans."
            )
        else:
            truth.only_path()  # It raises InputError if there are several.

    truth_topic = (excerpt.truth or "").lstrip("/").partition(":")[0]
    if truth_topic == "tf":
        survey.top_level["truth_topic"] = "/tf"
        if "targets" not in survey.top_level:
            survey.top_level["truth_frame"] = next(iter(truth.paths), "")


def with_truth_time_unit(excerpt: Excerpt, truth: Truth, stamps: Array, survey: Survey) -> Excerpt:
    """Give a truth's bare times the unit in which they cover the readings' `stamps`, in ns."""
    times = truth.times
    span = truth.span
    if not (times and span and len(stamps)) or times.unit or times.described != "s":
        return excerpt

    def overlap(seconds_per_unit: float) -> float:
        """Return the intersection over the union of the truth's and the readings' intervals."""
        first, last = (seconds_per_unit * int(stamp) for stamp in span)
        intersection = min(last, stamps.max()) - max(first, stamps.min())
        union = max(last, stamps.max()) - min(first, stamps.min())
        return float(intersection / max(union, 1))

    unit = max(_SECONDS_PER_UNIT, key=lambda name: overlap(_SECONDS_PER_UNIT[name]))
    if not overlap(1.0) < _MIN_OVERLAP < overlap(_SECONDS_PER_UNIT[unit]):
        return excerpt
    hints = excerpt.truth_hints
    with suppress(InputError):  # The truth may be among the readings, in lines of their template.
        table = Table(Path(truth.source), hints)
        role = role_text(table, "time", Timeline(table, hints, None).time)
        survey.add_check_once(
            f"The truth's times are taken for {unit}, as they then match the readings'."
        )
        return replace(excerpt, truth_columns=hints.with_roles([f"{role}[{unit}]"]).columns)
    return excerpt


def truth_name_in_log(excerpt: Excerpt, truth: Truth) -> str:
    """Return the scenario's `log.truth`, by which other verbs find a table's truth, or else "".

    It can name a file in the recording's folder, or say that the truth is among the readings.
    """
    if not truth.times:  # It is no table.
        return ""
    file = Path(truth.source)
    is_folder = excerpt.path.is_dir()
    if is_folder and file.resolve() not in [table.resolve() for table in excerpt.tables]:
        is_in_folder = file.resolve() == (excerpt.path / file.name).resolve()
        return file.name if is_in_folder else ""
    is_same_file = is_folder or file.samefile(excerpt.path)
    is_same_sheet = excerpt.truth_sheet in ("", excerpt.sheet)
    has_truth_flags = excerpt.truth_columns or excerpt.truth_line
    return AMONG_READINGS if is_same_file and is_same_sheet and has_truth_flags else ""


def verify_truth(scenario: Scenario, excerpt: Excerpt, survey: Survey) -> list[str]:
    """Read the truth as the other verbs will, and return a description of how they do.

    If they would refuse it, that raises InputError for a truth that the user named. For any other
    it is only noted among the survey's checks.
    """
    try:
        return [_describe_truth(scenario, excerpt)]
    except InputError as error:
        if excerpt.truth or excerpt.truth_hints:
            raise
        survey.checks.append(f"The other verbs will refuse the truth: {error}.")
        return []


def _describe_truth(scenario: Scenario, excerpt: Excerpt) -> str:
    with closing(Recorded(scenario, excerpt, needs_odometry=False)) as source:
        steps = iter(source.next_step, None)
        stamps = [step * scenario.motion.period for step in islice(steps, _FIRST_STEPS)]
        try:
            source.truth_at(np.array(stamps))
        except InputError:  # It may begin later.
            stamps += [step * scenario.motion.period for step in steps]
            source.truth_at(np.array(stamps))
        return source.descriptions[-1]
