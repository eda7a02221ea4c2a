"""The sensors in a recording's tables, from their headings and cells."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.drafting import contents
from sensorsel_ros.drafting.columns import guess_columns
from sensorsel_ros.drafting.sample import Sample
from sensorsel_ros.drafting.survey import (
    Survey,
    ids_of_topics,
    listed_targets,
    naturally,
    type_by_names,
    type_by_values,
)
from sensorsel_ros.drafting.table_sensors import TableSensors
from sensorsel_ros.model.names import look_alikes, plain_id, ros_spelling
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.formats import each_readable, size_of
from sensorsel_ros.recording.tables.cells import Numbers
from sensorsel_ros.recording.tables.headings import SENSOR_NAMES, Column, named
from sensorsel_ros.recording.tables.layout import named_values
from sensorsel_ros.recording.tables.table import Table, is_plain_number

_STRAY = 2  # rows of a name, where others have over ten times as many


def read_as_guessed(excerpt: Excerpt, files: Sequence[Path]) -> tuple[Excerpt, list[str]]:
    """Add to `columns` what the longest of some files shows. Returns what to check, too."""
    try:
        sample = Sample(max(files, key=size_of), excerpt.hints)
        guess = guess_columns(sample)
        if not (guess.roles or excerpt.columns) and (column := _shared_value(sample, files)):
            guess.roles.append(sample.role("value", column))
            guess.checks.append(f"Each file is taken for a sensor's, and {column} for its value.")
    except InputError:  # The survey says why, or passes over that file.
        return excerpt, []
    return replace(excerpt, columns=excerpt.hints.with_roles(guess.roles).columns), guess.checks


def _shared_value(sample: Sample, files: Sequence[Path]) -> Column | None:
    """Return the one column of readings, if several files of one time have it under one heading.

    Its heading then names no sensor, unless the files are parts of one log and follow one another.
    """
    columns, _ = contents.screened(sample, sample.free)
    if len(files) < 2 or len(columns) != 1 or named_values(sample.free):
        return None
    other = Sample(next(f for f in files if f != sample.table.path), sample.timeline.hints)
    is_shared = columns[0].text in (column.text for column in other.free)
    if not (is_shared and len(other)) or named(sample.free, SENSOR_NAMES):
        return None
    overlaps = other.seconds[0] < sample.seconds[-1] and sample.seconds[0] < other.seconds[-1]
    return columns[0] if overlaps else None


def survey_tables(excerpt: Excerpt) -> Survey:
    survey = Survey()
    files = each_readable(excerpt.tables, partial(_sensors_in, excerpt))
    rows = sum((file.rows for file in files), Counter[str]())
    slots = {name: (file.table, slot) for file in files for name, slot in file.slots.items()}
    for name in _not_their_own(rows, survey, "sensor"):
        del slots[name]
    labels = sum((file.labels for file in files), Counter[str]())
    if len(names := labels.keys() - _not_their_own(labels, survey, "target")) > 1:
        survey.top["targets"] = listed_targets(names)
    topics = [name for name in slots if name.startswith("/")]
    ids = dict(zip(topics, ids_of_topics(topics), strict=True))
    guessed = set()
    for name in sorted(slots, key=naturally):
        table, slot = slots[name]
        kind = type_by_names([own for own, _ in slot.values])
        if kind is None:
            column = slot.values[0][1]
            numbers = [Numbers().value(c) for c in table.cells_of(column) if is_plain_number(c)]
            kind = "position" if len(slot.values) > 1 else type_by_values(numbers, column.unit)
            guessed.add(kind)
        topic = {"topic": ros_spelling(name)} if name in ids else {}
        survey.sensors.append({"id": ids.get(name, plain_id(name)), "type": kind, **topic})
    for file in files:
        file.add_to(survey)
    if guessed:
        survey.guess_type(" or ".join(sorted(guessed)))
    return survey


def _sensors_in(excerpt: Excerpt, path: Path) -> TableSensors:
    """Read a table of readings, in which the truth may have columns too."""
    truth = excerpt.truth or ""
    file = Path(truth if Path(truth).exists() else truth.partition(":")[0])
    if not (truth and file.exists()):
        return TableSensors(path, excerpt.hints, truth, excerpt.truth_hints)
    is_own_file = file.resolve() == path.resolve() and excerpt.truth_sheet == excerpt.sheet
    return TableSensors(path, excerpt.hints, "", excerpt.truth_hints if is_own_file else None)


def column_roles(excerpt: Excerpt) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the longest file's columns with the roles that `init` would give, and its doubts."""
    excerpt, checks = read_as_guessed(excerpt, excerpt.tables)
    table = Table(max(excerpt.tables, key=size_of), excerpt.hints)
    try:
        roles = TableSensors(table.path, excerpt.hints).roles()
    except InputError as error:
        roles, checks = {}, [*checks, f"{error}."]
    return [
        {
            "number": column.place + 1,
            "heading": column.text,
            "role": roles.get(column.place, ""),
            "values": [cell[:30] for cell in table.cells_of(column)[:4]],
        }
        for column in table.columns
    ], checks


def _not_their_own(rows: Counter[str], survey: Survey, noun: str) -> list[str]:
    """Return the names that are another's spelling, or so rare that they are damage."""
    left_out = []
    for group in look_alikes(name for name, _ in rows.most_common()):
        survey.checks.append(f"{' and '.join(map(ascii, group))} are taken for one {noun}.")
        left_out += group[1:]
    usual = (
        np.median(list(rows.values()) or [0]) if len(rows) > 2 else max(rows.values(), default=0)
    )
    strays = [n for n, count in rows.items() if count <= _STRAY < usual / 10 and n not in left_out]
    if strays:
        names = listing((repr(name[:40]) for name in strays), 5)
        survey.checks.append(f"Left out as no {noun}, as each has a row or two: {names}.")
    return left_out + strays
