"""Survey the sensors in a recording's tables, from their headings and cells."""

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
    natural_sort_key,
    type_by_names,
    type_by_values,
)
from sensorsel_ros.drafting.table_sensors import TableSensors
from sensorsel_ros.model.names import look_alikes, plain_id, ros_spelling
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.formats import each_readable, size_of
from sensorsel_ros.recording.tables.cells import Numbers
from sensorsel_ros.recording.tables.headings import SENSOR_NAMES, Column, named
from sensorsel_ros.recording.tables.layout import Slot, named_values
from sensorsel_ros.recording.tables.table import Table, is_plain_number

# A name is taken for a damaged cell if it has at most so many rows, while the typical name has
# over so many times that.
_MAX_STRAY_ROWS = 2
_MIN_STRAY_CONTRAST = 10


def with_guessed_columns(excerpt: Excerpt, files: Sequence[Path]) -> tuple[Excerpt, list[str]]:
    """Add to an excerpt's `columns` the roles that the longest file shows. Returns checks too."""
    try:
        sample = Sample(max(files, key=size_of), excerpt.hints)
        guess = guess_columns(sample)
        has_roles = guess.roles or excerpt.columns
        if not has_roles and (column := _value_column_of_all_files(sample, files)):
            guess.roles.append(sample.role("value", column))
            guess.checks.append(f"Each file is taken for a sensor's, and {column} for its value.")
    except InputError:  # The survey says why, or passes over that file.
        return excerpt, []
    return replace(excerpt, columns=excerpt.hints.with_roles(guess.roles).columns), guess.checks


def _value_column_of_all_files(sample: Sample, files: Sequence[Path]) -> Column | None:
    """Return a file's only column of readings, if a second file of the same time has it too.

    The heading then names no sensor, and each file is one sensor's. Files that follow one another
    in time are instead the parts of one log.
    """
    columns, _ = contents.screen_columns(sample, sample.free)
    if len(files) < 2 or len(columns) != 1 or named_values(sample.free):
        return None
    second_file = next(file for file in files if file != sample.table.path)
    second = Sample(second_file, sample.timeline.hints)
    is_shared = any(column.text == columns[0].text for column in second.free)
    if not (is_shared and len(second)) or named(sample.free, SENSOR_NAMES):
        return None
    overlap = second.seconds[0] < sample.seconds[-1] and sample.seconds[0] < second.seconds[-1]
    return columns[0] if overlap else None


def survey_tables(excerpt: Excerpt) -> Survey:
    """Find the sensors and any labelled targets in all the tables of a recording."""
    survey = Survey()
    files = each_readable(excerpt.tables, partial(_read_table_sensors, excerpt))
    slots = {name: (file.table, slot) for file in files for name, slot in file.slots.items()}
    rows_by_sensor = sum((file.rows_by_sensor for file in files), Counter[str]())
    for name in _spurious_names(rows_by_sensor, survey, "sensor"):
        del slots[name]
    rows_by_target = sum((file.rows_by_target for file in files), Counter[str]())
    targets = rows_by_target.keys() - _spurious_names(rows_by_target, survey, "target")
    if len(targets) > 1:
        survey.top_level["targets"] = listed_targets(targets)

    topics = [name for name in slots if name.startswith("/")]  # in a table exported from a bag
    id_of_topic = dict(zip(topics, ids_of_topics(topics), strict=True))
    guessed_types = set()
    for name in sorted(slots, key=natural_sort_key):
        table, slot = slots[name]
        sensor_type = type_by_names(dict(slot.values))
        if sensor_type is None:
            sensor_type = _type_by_cells(table, slot)
            guessed_types.add(sensor_type)
        if name in id_of_topic:
            sensor = {"id": id_of_topic[name], "type": sensor_type, "topic": ros_spelling(name)}
        else:
            sensor = {"id": plain_id(name), "type": sensor_type}
        survey.sensors.append(sensor)
    for file in files:
        file.add_to(survey)
    if guessed_types:
        survey.note_guessed_type(" or ".join(sorted(guessed_types)))
    return survey


def _type_by_cells(table: Table, slot: Slot) -> str:
    """Guess the type of a sensor whose values have no names."""
    _, column = slot.values[0]
    numbers = [Numbers().value(cell) for cell in table.cells_of(column) if is_plain_number(cell)]
    return "position" if len(slot.values) > 1 else type_by_values(numbers, column.unit)


def _read_table_sensors(excerpt: Excerpt, path: Path) -> TableSensors:
    """Read a table of readings, in which the truth may have columns too."""
    truth = excerpt.truth or ""
    truth_file = Path(truth if Path(truth).exists() else truth.partition(":")[0])  # FILE:SHEET
    if not (truth and truth_file.exists()):  # It is no file, so it can only name columns.
        return TableSensors(path, excerpt.hints, truth, excerpt.truth_hints)
    holds_truth = truth_file.resolve() == path.resolve() and excerpt.truth_sheet == excerpt.sheet
    return TableSensors(path, excerpt.hints, "", excerpt.truth_hints if holds_truth else None)


def column_roles(excerpt: Excerpt) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the longest file's columns with the roles that `init` would give, and its checks."""
    excerpt, checks = with_guessed_columns(excerpt, excerpt.tables)
    table = Table(max(excerpt.tables, key=size_of), excerpt.hints)
    try:
        roles = TableSensors(table.path, excerpt.hints).roles()
    except InputError as error:
        roles = {}
        checks.append(f"{error}.")
    columns = [
        {
            "number": column.place + 1,
            "heading": column.text,
            "role": roles.get(column.place, ""),
            "values": [cell[:30] for cell in table.cells_of(column)[:4]],  # to fit on a line
        }
        for column in table.columns
    ]
    return columns, checks


def _spurious_names(row_counts: Counter[str], survey: Survey, noun: str) -> list[str]:
    """Return the names that are another's spelling, or so rare that they are damaged cells.

    They are noted among the survey's checks, where `noun` says what the names are of.
    """
    misspelt = []
    for spellings in look_alikes(name for name, _ in row_counts.most_common()):
        survey.checks.append(f"{' and '.join(map(ascii, spellings))} are taken for one {noun}.")
        misspelt += spellings[1:]

    counts = list(row_counts.values())
    typical_rows = np.median(counts) if len(counts) > 2 else max(counts, default=0)
    if typical_rows / _MIN_STRAY_CONTRAST <= _MAX_STRAY_ROWS:
        return misspelt
    strays = [
        name
        for name, count in row_counts.items()
        if count <= _MAX_STRAY_ROWS and name not in misspelt
    ]
    if strays:
        names = listing((repr(name[:40]) for name in strays), 5)
        survey.checks.append(f"Left out as no {noun}, as each has a row or two: {names}.")
    return misspelt + strays
