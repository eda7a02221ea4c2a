"""The sensors that one table holds: named in a column, by the headings, or by the file.

A `Slot` says where a reading stands in a row: the columns of its values, and `who`, the column that
names its sensor, if there is one.
"""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.drafting import contents
from sensorsel_ros.drafting.columns import VAGUE_SENSOR_NAMES
from sensorsel_ros.drafting.positions import Axes, axes_among, place_sensors
from sensorsel_ros.drafting.sample import Sample, columns_without_role
from sensorsel_ros.drafting.survey import (
    Survey,
    is_named_as_true_path,
    is_named_as_truth,
    type_by_names,
)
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
from sensorsel_ros.recording.tables.table import Table, is_number
from sensorsel_ros.recording.tables.timeline import Timeline
from sensorsel_ros.recording.tables.truth import holds_a_path

# A heading's two parts: a sensor's name, and a value's, as in a0_range or tag.pose.position.x
_SENSOR_AND_VALUE = re.compile(r"(.+?)((?:[./_ ](?:pose|position|point|vector))*[./_ \[]\w+?\]?)")
_MAX_SENSORS = 10_000  # A column with more names than this counts something else.


class NoReadingsError(InputError):
    """A table can be read, and none of its columns can be a sensor's readings."""


class TableSensors:
    """Reads a table through, and finds its sensors.

    The user may have said that some columns are the truth: by their common name `truth_topic`, or
    by the flags in `truth_hints`.
    """

    def __init__(
        self, path: Path, hints: Hints, truth_topic: str = "", truth_hints: Hints | None = None
    ) -> None:
        self.table = Table(path, hints)
        self.rows_by_sensor = Counter[str]()
        self.rows_by_target = Counter[str]()
        self.are_bare_columns = False  # whether nothing but their cells says that they are sensors
        self._timeline = Timeline(self.table, hints, None)
        self._truth_topic = truth_topic
        self._truth_hints = truth_hints
        self._left_out: dict[Column, str] = {}  # each with what it holds

        # What the user mapped comes first. Standard headings complete the first slot.
        mapped, slots_by_sensor = mapped_slots(self._timeline, None)
        first = mapped[0] if mapped else Slot()
        has_mapped_values = bool(first.values)
        if not slots_by_sensor:
            first.values = first.values or named_values(self._timeline.free)
            if not first.who:
                first.who = _sensor_column(self.table, columns_without_role(self._timeline))

        # Sensors that the rows name.
        row_slots = [slot for slot in (first, *mapped[1:]) if slot.who and slot.values]
        candidate_axes = axes_among(self._timeline.free) if len(row_slots) < 2 else []
        # For each set of columns that may be the sensors' positions: each sensor's point.
        self._fixed_points: dict[Axes, dict[str, list[float]]] = {
            axes: {} for axes in candidate_axes
        }
        self._read_rows(row_slots, slots_by_sensor)
        self._stamps = self._timeline.stamps()
        if len(slots_by_sensor) > _MAX_SENSORS:
            raise self.table.error(
                f"{first.who} names too many sensors; choose with --columns sensor=COLUMN"
            )

        # Failing those, sensors that the headings name. Failing those, the file is one sensor's.
        # Columns x and y alone do not settle that, as they may be a path beside the readings.
        is_single_sensor = first.values and type_by_names(dict(first.values)) != "position"
        if not (slots_by_sensor or has_mapped_values or is_single_sensor):
            slots_by_sensor = self._slots_by_heading(Sample(path, hints), first)
        self.slots = slots_by_sensor or {path.stem: first}  # by the sensor's name
        if not any(slot.values for slot in self.slots.values()):
            raise self._no_values_error()

    def roles(self) -> dict[int, str]:
        """Return what each column that is used holds, by its index."""
        timeline = self._timeline
        free = {column.place for column in timeline.free}
        roles = {column.place: "time" for column in self.table.columns if column.place not in free}
        roles[timeline.time.place] = f"time ({timeline.times.described})"
        for role, column in extras_of(timeline, list(self.slots.values())).items():
            roles[column.place] = role
        for sensor, slot in self.slots.items():
            roles |= _slot_roles(sensor, slot)
        if axes := self._position_axes():
            roles |= {column.place: "sensor's position" for column in axes.columns}
        return roles

    def add_to(self, survey: Survey) -> None:
        """Add the sensors' positions, and what else the table shows, to a survey that has them."""
        intervals = np.diff(np.unique(self._stamps)) / NANOSECONDS
        if len(intervals):
            survey.row_interval = float(np.median(intervals))
        if self._timeline.assumed:
            survey.add_check_once(self._timeline.assumed)
        if self._truth_topic:
            survey.top_level["truth_topic"] = self._truth_topic
        if self._left_out:
            survey.add_check_once(
                f"Left out as no sensor's readings: {self._describe_left_out()}. To use such a "
                "column, name every sensor's, as in --columns a0=COLUMN,a1=COLUMN."
            )
        if axes := self._position_axes():
            place_sensors(survey, self.table, self._fixed_points[axes], axes)

    def _read_rows(self, row_slots: list[Slot], slots_by_sensor: dict[str, Slot]) -> None:
        """Count each name's rows, and add the sensors that the rows name to `slots_by_sensor`."""
        target_column = extras_of(self._timeline, row_slots).get("target")
        for line, row in self._timeline.rows():
            if target_column and row[target_column.place]:
                self.rows_by_target[row[target_column.place]] += 1
            sensor = self.table.path.stem
            for slot in row_slots:
                sensor = row[slot.who.place] if slot.who else ""
                if sensor.lower() not in EMPTY and len(slots_by_sensor) <= _MAX_SENSORS:
                    slots_by_sensor.setdefault(sensor, slot)
                    self.rows_by_sensor[sensor] += 1
            self._note_position(loosely(sensor), line, row)

    def _note_position(self, sensor: str, line: int, row: list[str]) -> None:
        """Keep the positions that never change for a sensor. The others are the target's."""
        for axes, points in list(self._fixed_points.items()):
            if axes.are_filled(row):
                point = axes.read(self.table, line, row)
                if points.setdefault(sensor, point) != point:
                    del self._fixed_points[axes]

    def _position_axes(self) -> Axes | None:
        """Return the columns that give the position of each row's sensor, if there are any."""
        if any(type_by_names(dict(slot.values)) == "position" for slot in self.slots.values()):
            return None
        min_points = 2 if len(self.slots) > 1 else 1  # One point for all is a resting tag's.
        for axes, points in self._fixed_points.items():
            if len(set(map(tuple, points.values()))) >= min_points:
                return axes
        return None

    def _no_values_error(self) -> InputError:
        advice = "say what the columns hold, as in --columns time=1,sensor=2,range=3"
        if not self._left_out:
            return self.table.unknown_layout("names no values", advice)
        problem = f"names no values ({self._describe_left_out()})"
        return NoReadingsError(str(self.table.unknown_layout(problem, advice)))

    def _describe_left_out(self) -> str:
        columns_holding = defaultdict(list)
        for column, held in self._left_out.items():
            columns_holding[held].append(str(column))
        return "; ".join(
            f"{held} in {listing(columns, 4)}" for held, columns in columns_holding.items()
        )

    def _slots_by_heading(self, sample: Sample, first: Slot) -> dict[str, Slot]:
        """Return the sensors that the headings name: with a value, as in `p.x`, or bare, as `a0`.

        `first` has any columns that name a sensor or hold a position.
        """
        taken = self._taken_columns(first)
        slots: dict[str, Slot] = {}
        bare = []
        for column in sample.free:
            if column in taken or column.key in TARGET_NAMES or not column.key:
                continue
            if parts := _split_heading(column):
                sensor, value = parts
                slots.setdefault(sensor, Slot()).values.append((value, column))
            elif column.text.startswith(("field.", "/")):  # as in a table exported from a bag
                self._left_out[column] = "a message's other fields"
            else:
                bare.append(column)
        slots = {name: slot for name, slot in slots.items() if self._accept(sample, name, slot)}

        is_beside_path = holds_a_path(sample.free)
        bare, rejected = contents.screen_columns(sample, bare, is_beside_path=is_beside_path)
        self._left_out |= rejected
        are_numbered = bool(contents.numbered_siblings(bare))
        if not are_numbered and _surely_names_sensors(sample, first.who):
            bare = []  # Any of them may be the value of the sensor that a row names.
        self.are_bare_columns = bool(bare) and not (slots or are_numbered)
        slots |= {column.name: Slot(values=[("0", column)]) for column in bare}
        return self._without_smooth_paths(sample, slots)

    def _taken_columns(self, first: Slot) -> list[Column]:
        """Return the columns of the first slot and of the truth, which no further sensor has."""
        taken = [column for _, column in first.values]
        if first.who and first.who.key in SENSOR_NAMES:
            taken.append(first.who)
        if self._truth_hints:
            with suppress(InputError):  # The truth is in another file.
                truth_columns = self._truth_hints.mapped(self.table)
                taken += [self.table.columns[column.place] for _, column in truth_columns]
        return taken

    def _accept(self, sample: Sample, name: str, slot: Slot) -> bool:
        """Tell whether columns such as `name.x` or `name_range` can be those of a sensor.

        If not, they are noted as the truth's, or as left out.
        """
        columns = [column for _, column in slot.values]
        is_point = {"x", "y"} <= dict(slot.values).keys()
        is_given_truth = self._truth_topic and holds_name(words_of(name), self._truth_topic)
        is_true_path = is_point and (is_given_truth or is_named_as_true_path(name))
        if is_true_path or is_named_as_truth(name):
            if is_point and not self._truth_topic:
                self._truth_topic = name
            return False

        if re.search(r"/(header|twist|orientation)\b", name):
            held = "a message's other fields"
        elif not any(map(sample.filled, columns)):
            held = "nothing"
        else:  # A topic's namespace says nothing of what it holds, but for a position.
            held = contents.other_quantity(name if is_point else name.rpartition("/")[2])
        if held:
            self._left_out |= dict.fromkeys(columns, held)
        return not held

    def _without_smooth_paths(self, sample: Sample, slots: dict[str, Slot]) -> dict[str, Slot]:
        """Leave out smooth paths beside other readings. They are the truth, or an estimate."""
        smooth = [name for name, slot in slots.items() if _is_smooth_path(sample, slot)]
        if len(smooth) == len(slots):
            return slots
        for name in smooth:
            columns = [column for _, column in slots.pop(name).values]
            self._left_out |= dict.fromkeys(columns, "a smooth path, as a truth has,")
        return slots


def _slot_roles(sensor: str, slot: Slot) -> dict[int, str]:
    """Return the roles of a sensor's columns by their index, but for values that it ignores."""
    sensor_type = type_by_names(dict(slot.values))
    roles = {}
    for value, column in slot.values:
        if value.isdigit():
            role = "value"
        elif not sensor_type or value in KINDS[sensor_type].values:
            role = value
        else:
            continue
        if column.unit:
            role += f" ({column.unit})"
        roles[column.place] = role if slot.who else f"{role} of {sensor}"
    if slot.who:
        roles[slot.who.place] = "sensor"
    return roles


def _is_smooth_path(sample: Sample, slot: Slot) -> bool:
    column_of = dict(slot.values)
    if type_by_names(column_of) != "position":
        return False
    return not contents.scatters_like_a_sensor(sample, [column_of["x"], column_of["y"]])


def _surely_names_sensors(sample: Sample, column: Column | None) -> bool:
    if not column or column.key not in SENSOR_NAMES or column.key in VAGUE_SENSOR_NAMES:
        return False
    return sample.is_label(column)


def _split_heading(column: Column) -> tuple[str, str] | None:
    """Split a heading such as `a0_range` or `/uwb/a0/range` into a sensor's name and a value's."""
    match = _SENSOR_AND_VALUE.fullmatch(column.name)
    if not match or column.text.startswith("field."):
        return None
    sensor, suffix = match.groups()
    value = value_name(words_of(suffix))
    if not value:
        return None
    if value.isdigit() and suffix[0] in "_ ":  # `anchor_1` is an id, and `anchor[1]` a value.
        return None
    return sensor, value


def _sensor_column(table: Table, columns: list[Column]) -> Column | None:
    """Return the column that is named for the sensor, or else the only one of text.

    A column of frames counts only if it holds several.
    """
    candidates = [
        column
        for column in columns
        if column.key not in FRAME_NAMES or len(set(table.cells_of(column))) > 1
    ]
    if by_heading := named(candidates, SENSOR_NAMES):
        return by_heading
    text_columns = [
        column
        for column in candidates
        if column.text
        and column.key not in TARGET_NAMES
        and not all(map(is_number, table.cells_of(column)))
    ]
    return text_columns[0] if len(text_columns) == 1 else None
