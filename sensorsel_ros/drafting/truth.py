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

_UNITS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_ALIKE = 0.1  # of the time that either covers; a wrong unit leaves a thousandth
_FIRST_STEPS = 100  # in which the truth is looked for, before all are read


def first_look(excerpt: Excerpt, survey: Survey, bag: Bag | None) -> Truth | None:
    """Return any truth, before there is a scenario to read it by."""
    origin = survey.top.get("origin")
    wanted = TruthWanted(
        topic=survey.top.get("truth_topic", "ground_truth"),
        frame=survey.top.get("frame", "map"),
        sensor_frames=frozenset(sensor.get("own_frame", "") for sensor in survey.sensors),
        is_of_several="targets" in survey.top,
        origin=(origin["latitude"], origin["longitude"], origin["altitude"]) if origin else None,
    )
    return read_truth(excerpt, wanted, bag)


def with_unit_of_time(excerpt: Excerpt, truth: Truth, stamps: Array, survey: Survey) -> Excerpt:
    """Give a truth's bare counts the unit in which they cover the readings' `stamps`."""
    times, span = truth.times, truth.span
    if not (times and span and len(stamps)) or times.unit or times.described != "s":
        return excerpt

    def overlap(seconds_a_count: float) -> float:
        first, last = (seconds_a_count * int(end) for end in span)
        shared = min(last, stamps.max()) - max(first, stamps.min())
        return float(shared / max(max(last, stamps.max()) - min(first, stamps.min()), 1))

    unit = max(_UNITS, key=lambda name: overlap(_UNITS[name]))
    if not overlap(1.0) < _ALIKE < overlap(_UNITS[unit]):
        return excerpt
    hints = excerpt.truth_hints
    with suppress(InputError):  # It is among the readings, in lines of their template.
        table = Table(Path(truth.source), hints)
        role = role_text(table, "time", Timeline(table, hints, None).time)
        survey.check(f"The truth's times are taken for {unit}, as they then match the readings'.")
        return replace(excerpt, truth_columns=hints.with_roles([f"{role}[{unit}]"]).columns)
    return excerpt


def name_in_log(excerpt: Excerpt, truth: Truth) -> str:
    """Return how the scenario's `log` can lead other verbs to a table's truth, if it can."""
    if not truth.times:
        return ""
    file = Path(truth.source)
    if excerpt.path.is_dir() and file.resolve() not in [f.resolve() for f in excerpt.tables]:
        return file.name if file.resolve() == (excerpt.path / file.name).resolve() else ""
    is_own_file = excerpt.path.is_dir() or file.samefile(excerpt.path)
    is_described = excerpt.truth_columns or excerpt.truth_line
    is_own_sheet = excerpt.truth_sheet in ("", excerpt.sheet)
    return AMONG_READINGS if is_own_file and is_described and is_own_sheet else ""


def confirm(scenario: Scenario, excerpt: Excerpt) -> str:
    """Open the recording as the other verbs do, and return how they read its truth.

    Raises InputError for a truth that they would refuse.
    """
    with closing(Recorded(scenario, excerpt, needs_odometry=False)) as source:
        steps = iter(source.next_step, None)
        stamps = [step * scenario.motion.period for step in islice(steps, _FIRST_STEPS)]
        try:
            source.truth_at(np.array(stamps))
        except InputError:  # It may begin later.
            stamps += [step * scenario.motion.period for step in steps]
            source.truth_at(np.array(stamps))
        return source.descriptions[-1]
