"""The sensors in a table, from its headings and cells."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.drafting.columns import guess_columns
from sensorsel_ros.drafting.positions import Axes, axes_among, place
from sensorsel_ros.drafting.survey import (
    Survey,
    ids_of_topics,
    is_truth,
    listed_targets,
    naturally,
    type_by_names,
    type_by_values,
)
from sensorsel_ros.model.kinds import KINDS
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.names import look_alikes, loosely, plain_id, ros_spelling
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.formats import each_readable, size_of
from sensorsel_ros.recording.tables.cells import EMPTY, Numbers
from sensorsel_ros.recording.tables.headings import (
    FRAME_NAMES,
    SENSOR_NAMES,
    TARGET_NAMES,
    Column,
    named,
    value_name,
    words_of,
)
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.layout import Slot, extras_of, mapped_slots, named_values
from sensorsel_ros.recording.tables.table import Table, is_number, is_plain_number
from sensorsel_ros.recording.tables.timeline import COUNTERS, Timeline

_OWNED = re.compile(r"(.+?)((?:[./_ ](?:pose|position|point|vector))*[./_ \[]\w+?\]?)")
_MOST_SENSORS = 10_000  # A column with more names than this counts something else.
_STRAY = 2  # rows of a name, where others have over ten times as many
_BESIDE_A_POSE = re.compile(r"[qv][xyzw]|yaw|pitch|roll|theta|heading|quality|score|confidence")


def read_as_guessed(excerpt: Excerpt) -> tuple[Excerpt, list[str]]:
    """Add to `columns` what the longest file's contents show. Returns what to check, too."""
    longest = max(excerpt.tables, key=size_of)
    try:
        guess = guess_columns(longest, excerpt.hints)
    except InputError:  # The survey says why, or passes over that file.
        return excerpt, []
    return replace(excerpt, columns=excerpt.hints.with_roles(guess.roles).columns), guess.checks


def survey_tables(excerpt: Excerpt) -> Survey:
    survey, guessed = Survey(), set()
    files = each_readable(excerpt.tables, partial(_File, excerpt.hints, survey))
    rows = sum((one.rows for one in files), Counter[str]())
    slots = {name: (one.table, slot) for one in files for name, slot in one.slots.items()}
    for name in _not_their_own(rows, survey, "sensor"):
        del slots[name]
    labels = sum((one.labels for one in files), Counter[str]())
    if len(names := labels.keys() - _not_their_own(labels, survey, "target")) > 1:
        survey.top["targets"] = listed_targets(names)
    topics = [name for name in slots if name.startswith("/")]
    ids = dict(zip(topics, ids_of_topics(topics), strict=True))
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
    for one in files:
        one.place_sensors(survey)
    if guessed:
        survey.guess_type(" or ".join(sorted(guessed)))
    return survey


def column_roles(excerpt: Excerpt) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the longest file's columns with the roles that `init` would give, and its doubts."""
    excerpt, checks = read_as_guessed(excerpt)
    table = Table(max(excerpt.tables, key=size_of), excerpt.hints)
    try:
        roles = _File(excerpt.hints, Survey(), table.path).roles()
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


class _File:
    """One table, read through: each sensor's slot by its name, and how many rows each name has."""

    def __init__(self, hints: Hints, survey: Survey, path: Path) -> None:
        timeline = self._timeline = Timeline(Table(path, hints), hints, None)
        self.table, (slots, by_name) = timeline.table, mapped_slots(timeline, None)
        first = slots[0] if slots else Slot()
        is_told = bool(first.values)
        if not by_name:
            first.values = first.values or named_values(timeline.free)
            taken = {column.place for _, column in timeline.mapped}
            free = [column for column in timeline.free if column.place not in taken]
            first.who = first.who or _names_sensors(self.table, free)
        slots = [slot for slot in (first, *slots[1:]) if slot.who and slot.values]
        self.rows, self.labels = Counter[str](), Counter[str]()
        each = axes_among(timeline.free) if len(slots) < 2 else []
        self._points: dict[Axes, dict[str, list[float]]] = {axes: {} for axes in each}
        self._read(timeline, slots, by_name)
        if len(by_name) > _MOST_SENSORS:
            raise self.table.error(
                f"{first.who} names too many sensors; choose with --columns sensor=COLUMN"
            )
        by_heading = {} if by_name or is_told else _by_heading(timeline, survey)
        self.slots = by_name or by_heading or {path.stem: first}
        if not any(slot.values for slot in self.slots.values()):
            raise self.table.unknown_layout(
                "names no values",
                "say what the columns hold, as in --columns time=1,sensor=2,range=3",
            )
        gaps = np.diff(np.unique(timeline.stamps())) / NANOSECONDS
        survey.spacing = float(np.median(gaps)) if len(gaps) else survey.spacing
        survey.checks += [timeline.assumed] * bool(timeline.assumed)

    def _read(self, timeline: Timeline, slots: list[Slot], by_name: dict[str, Slot]) -> None:
        target = extras_of(timeline, slots).get("target")
        for line, row in timeline.rows():
            if target and row[target.place]:
                self.labels[row[target.place]] += 1
            name = self.table.path.stem
            for slot in slots:
                name = row[slot.who.place] if slot.who else ""
                if name.lower() not in EMPTY and len(by_name) <= _MOST_SENSORS:
                    by_name.setdefault(name, slot)
                    self.rows[name] += 1
            self._note_position(loosely(name), line, row)

    def _note_position(self, name: str, line: int, row: list[str]) -> None:
        """Keep the positions that never change for a sensor. The others are the target's."""
        for axes, points in list(self._points.items()):
            if all(is_plain_number(row[column.place]) for column in axes.columns[:2]):
                point = axes.read(self.table, line, row)
                if points.setdefault(name, point) != point:
                    del self._points[axes]

    def roles(self) -> dict[int, str]:
        """Return what each column that is used holds, by its place."""
        timeline, slots = self._timeline, self.slots
        free = {column.place for column in timeline.free}
        roles = {column.place: "time" for column in self.table.columns if column.place not in free}
        roles[timeline.time.place] = f"time ({timeline.times.described})"
        roles |= {c.place: role for role, c in extras_of(timeline, list(slots.values())).items()}
        for name, slot in slots.items():
            kind = type_by_names([own for own, _ in slot.values])
            for own, column in slot.values:
                if own.isdigit() or not kind or own in KINDS[kind].values:
                    role = "value" if own.isdigit() else own
                    role += f" ({column.unit})" * bool(column.unit)
                    roles[column.place] = role if slot.who else f"{role} of {name}"
            roles |= {slot.who.place: "sensor"} if slot.who else {}
        if axes := self.positions:
            roles |= {column.place: "sensor's position" for column in axes.columns}
        return roles

    def place_sensors(self, survey: Survey) -> None:
        if axes := self.positions:
            place(survey, self.table, self._points[axes], axes)

    @property
    def positions(self) -> Axes | None:
        """The columns that say where each row's sensor stands."""
        kinds = [type_by_names([name for name, _ in slot.values]) for slot in self.slots.values()]
        for axes, points in self._points.items():
            is_telling = len(set(map(tuple, points.values()))) > (len(self.slots) > 1)
            if is_telling and "position" not in kinds:  # One point for all is a resting tag's.
                return axes
        return None


def _names_sensors(table: Table, columns: list[Column]) -> Column | None:
    """Return the column that is named for the sensor, or else the only one of text."""
    varied = [c for c in columns if c.key not in FRAME_NAMES or len(set(table.cells_of(c))) > 1]
    texts = [c for c in varied if not all(map(is_number, table.cells_of(c)))]
    texts = [column for column in texts if column.text and column.key not in TARGET_NAMES]
    return named(varied, SENSOR_NAMES) or (texts[0] if len(texts) == 1 else None)


def _by_heading(timeline: Timeline, survey: Survey) -> dict[str, Slot]:
    """Take each column of numbers for a sensor, or for one of its values, as in `p.x`."""
    table, slots = timeline.table, dict[str, Slot]()
    own = named_values(timeline.free)
    if own and type_by_names([name for name, _ in own]) != "position":
        return {}  # One sensor's file.
    for column in timeline.free:
        cells = table.cells_of(column)
        is_other = column.key in (*COUNTERS, *TARGET_NAMES) or column.text.startswith("field.")
        is_other |= bool(own and _BESIDE_A_POSE.fullmatch(column.key))
        if (
            is_other
            or column in [c for _, c in own]
            or (cells and not any(map(is_plain_number, cells)))
        ):
            continue
        parts = _OWNED.fullmatch(column.name)
        name = parts and value_name(words_of(parts[2]))
        if parts and name and not (name.isdigit() and parts[2][0] in "_ "):  # anchor_1 is an id.
            if is_truth(parts[1]):
                survey.top["truth_topic"] = parts[1]
            elif not re.search(r"/(header|twist|orientation|min|max)\b|/(min|max)$", parts[1]):
                slots.setdefault(parts[1], Slot()).values.append((name, column))
        elif not column.name.startswith("/"):
            slots[column.name] = Slot(values=[("0", column)])
    return slots
