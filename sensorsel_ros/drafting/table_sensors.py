"""The sensors that one table holds: named in a column, by the headings, or by the file."""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.drafting import contents
from sensorsel_ros.drafting.columns import VAGUE_SENSOR_NAMES
from sensorsel_ros.drafting.positions import Axes, axes_among, place
from sensorsel_ros.drafting.sample import Sample
from sensorsel_ros.drafting.survey import Survey, is_truth, is_truth_table, type_by_names
from sensorsel_ros.model.kinds import KINDS
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.names import loosely
from sensorsel_ros.recording.tables.cells import EMPTY
from sensorsel_ros.recording.tables.headings import (
    FRAME_NAMES,
    SENSOR_NAMES,
    TARGET_NAMES,
    Column,
    holds_name,
    named,
    value_name,
    words_of,
)
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.layout import Slot, extras_of, mapped_slots, named_values
from sensorsel_ros.recording.tables.table import Table, is_number, is_plain_number
from sensorsel_ros.recording.tables.timeline import Timeline
from sensorsel_ros.recording.tables.truth import holds_a_path

_OWNED = re.compile(r"(.+?)((?:[./_ ](?:pose|position|point|vector))*[./_ \[]\w+?\]?)")
_MOST_SENSORS = 10_000  # A column with more names than this counts something else.


class NoReadingsError(InputError):
    """A table can be read, and none of its columns can be a sensor's readings."""


class TableSensors:
    """One table, read through: each sensor's slot by its name, and how many rows each name has.

    The user may have said that some columns are the truth, by their `truth_topic` or by flags.
    """

    def __init__(
        self, path: Path, hints: Hints, truth_topic: str = "", truth_hints: Hints | None = None
    ) -> None:
        self.table = Table(path, hints)
        self._timeline = timeline = Timeline(self.table, hints, None)
        self.rows = Counter[str]()  # by sensor
        self.labels = Counter[str]()  # rows by target
        self.truth_topic = truth_topic
        self._truth_hints = truth_hints
        self.are_bare_columns = False  # whether only their numbers say that they are sensors
        self._left_out: dict[Column, str] = {}  # each with what it holds
        slots, by_name = mapped_slots(timeline, None)
        first = slots[0] if slots else Slot()
        is_told = bool(first.values)
        if not by_name:
            first.values = first.values or named_values(timeline.free)
            taken = {column.place for _, column in timeline.mapped}
            free = [column for column in timeline.free if column.place not in taken]
            first.who = first.who or _names_sensors(self.table, free)
        slots = [slot for slot in (first, *slots[1:]) if slot.who and slot.values]
        each = axes_among(timeline.free) if len(slots) < 2 else []
        self._points: dict[Axes, dict[str, list[float]]] = {axes: {} for axes in each}
        self._read(timeline, slots, by_name)
        self._stamps = timeline.stamps()
        if len(by_name) > _MOST_SENSORS:
            raise self.table.error(
                f"{first.who} names too many sensors; choose with --columns sensor=COLUMN"
            )
        is_one_sensors = first.values and type_by_names(dict(first.values)) != "position"
        if not (by_name or is_told or is_one_sensors):
            by_name = self._by_heading(Sample(path, hints), first)
        self.slots = by_name or {path.stem: first}
        if not any(slot.values for slot in self.slots.values()):
            error = self.table.unknown_layout(
                f"names no values{f' ({self._what_was_left_out})' if self._left_out else ''}",
                "say what the columns hold, as in --columns time=1,sensor=2,range=3",
            )
            raise NoReadingsError(str(error)) if self._left_out else error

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

    def add_to(self, survey: Survey) -> None:
        """Tell a survey that has its sensors where those stand, and what else the table shows."""
        gaps = np.diff(np.unique(self._stamps)) / NANOSECONDS
        if len(gaps):
            survey.spacing = float(np.median(gaps))
        if self._timeline.assumed:
            survey.check(self._timeline.assumed)
        if self.truth_topic:
            survey.top["truth_topic"] = self.truth_topic
        if self._left_out:
            survey.check(
                f"Left out as no sensor's readings: {self._what_was_left_out}. To use such a "
                "column, name every sensor's, as in --columns a0=COLUMN,a1=COLUMN."
            )
        if axes := self.positions:
            place(survey, self.table, self._points[axes], axes)

    @property
    def _what_was_left_out(self) -> str:
        columns_of = defaultdict(list)
        for column, what in self._left_out.items():
            columns_of[what].append(str(column))
        return "; ".join(f"{what} in {listing(names, 4)}" for what, names in columns_of.items())

    @property
    def positions(self) -> Axes | None:
        """The columns that say where each row's sensor stands."""
        kinds = [type_by_names([name for name, _ in slot.values]) for slot in self.slots.values()]
        for axes, points in self._points.items():
            is_telling = len(set(map(tuple, points.values()))) > (len(self.slots) > 1)
            if is_telling and "position" not in kinds:  # One point for all is a resting tag's.
                return axes
        return None

    def _by_heading(self, sample: Sample, first: Slot) -> dict[str, Slot]:
        """Take each column that can be for a sensor, or for one of its values, as in `p.x`.

        `first` has any columns that name a sensor or hold a position.
        """
        taken = [column for _, column in first.values]
        taken += [first.who] if first.who and first.who.key in SENSOR_NAMES else []
        with suppress(InputError):  # The truth is in another file.
            of_truth = self._truth_hints.mapped(self.table) if self._truth_hints else []
            taken += [self.table.columns[column.place] for _, column in of_truth]
        slots: dict[str, Slot] = {}
        bare = []
        for column in sample.free:
            if column in taken or column.key in TARGET_NAMES or not column.key:
                continue
            if owned := _owner_and_value(column):
                slots.setdefault(owned[0], Slot()).values.append((owned[1], column))
            elif column.text.startswith(("field.", "/")):
                self._left_out[column] = "a message's other fields"
            else:
                bare.append(column)
        slots = {name: slot for name, slot in slots.items() if self._can_be(sample, name, slot)}
        bare, others = contents.screened(sample, bare, is_beside_path=holds_a_path(sample.free))
        self._left_out |= others
        is_numbered = bool(contents.families(bare))
        is_named = first.who and first.who.key in set(SENSOR_NAMES) - set(VAGUE_SENSOR_NAMES)
        if first.who and is_named and not is_numbered and sample.is_label(first.who):
            bare = []  # Any of them may be the value of the sensor that a row names.
        self.are_bare_columns = bool(bare) and not (slots or is_numbered)
        slots |= {column.name: Slot(values=[("0", column)]) for column in bare}
        return self._without_smooth_paths(sample, slots)

    def _can_be(self, sample: Sample, name: str, slot: Slot) -> bool:
        """Tell whether columns such as `name.x` or `name_range` can be those of a sensor."""
        columns = [column for _, column in slot.values]
        is_point = {"x", "y"} <= dict(slot.values).keys()
        is_given = holds_name(words_of(name), self.truth_topic) if self.truth_topic else False
        if is_truth(name) or (is_point and (is_given or is_truth_table(name))):
            self.truth_topic = self.truth_topic or (name if is_point else "")
            return False
        # A topic's namespace says nothing of what it holds, but for a position.
        what = contents.other_quantity(name if is_point else name.rpartition("/")[2])
        if re.search(r"/(header|twist|orientation)\b", name):
            what = "a message's other fields"
        elif not any(map(sample.filled, columns)):
            what = "nothing"
        self._left_out |= dict.fromkeys(columns if what else (), what)
        return not what

    def _without_smooth_paths(self, sample: Sample, slots: dict[str, Slot]) -> dict[str, Slot]:
        """Beside other readings, a smooth path is the truth or an estimate, and no sensor's."""
        smooth = [
            name
            for name, slot in slots.items()
            if type_by_names(values := dict(slot.values)) == "position"
            and not contents.scatters_like_a_sensor(sample, [values["x"], values["y"]])
        ]
        for name in smooth if len(smooth) < len(slots) else ():
            columns = [column for _, column in slots.pop(name).values]
            self._left_out |= dict.fromkeys(columns, "a smooth path, as a truth has,")
        return slots


def _owner_and_value(column: Column) -> tuple[str, str] | None:
    """Split a heading such as `a0_range` or `/uwb/a0/range`. That of `anchor_1` is an id."""
    parts = _OWNED.fullmatch(column.name)
    name = parts and value_name(words_of(parts[2]))
    if not (parts and name) or column.text.startswith("field."):
        return None
    return None if name.isdigit() and parts[2][0] in "_ " else (parts[1], name)


def _names_sensors(table: Table, columns: list[Column]) -> Column | None:
    """Return the column that is named for the sensor, or else the only one of text."""
    varied = [c for c in columns if c.key not in FRAME_NAMES or len(set(table.cells_of(c))) > 1]
    texts = [c for c in varied if not all(map(is_number, table.cells_of(c)))]
    texts = [column for column in texts if column.text and column.key not in TARGET_NAMES]
    return named(varied, SENSOR_NAMES) or (texts[0] if len(texts) == 1 else None)
