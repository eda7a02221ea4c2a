"""Find which columns of a table hold which sensor's values, from the flags and the headings."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from sensorsel_ros.common.errors import listing
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.model.units import QUANTITIES, is_unit, worth
from sensorsel_ros.recording.tables.clocks import is_clock, parse_clock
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
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline

_LOG = logging.getLogger(__name__)
_WORD_BREAK = re.compile(r"[\s._/:\[\]-]")
_MAX_WORD_BREAKS = 24  # of a heading, as the search for a sensor's name is quadratic in them
_EXTRA_ROLES = {"target": TARGET_NAMES, "score": ("score", "confidence"), "frame": FRAME_NAMES}


@dataclass
class Slot:
    """The columns of one reading in a row. A row may hold several readings."""

    sensor: int | None = None  # its index, if it is the same in every row
    who: Column | None = None  # or else the column that names the sensor
    values: list[tuple[str, Column]] = field(default_factory=list)  # each after its `value_name`

    def columns_for(self, table: Table, sensor: Sensor) -> list[tuple[Column, float]]:
        """Return the column of each of a sensor's values, with the factor that converts its unit.

        Columns may be numbered, or named as the sensor's type names its values. Where rows name
        their sensor, numbered ones are preferred. As a last resort x, y and z can carry any type's
        values, as a Vector3Stamped does. Raises InputError if none of these fit.
        """
        numbered = sorted((name for name, _ in self.values if name.isdigit()), key=int)
        offered = {name for name, _ in self.values}
        value_names = list(sensor.value_names)
        if self.who:
            options = [numbered, value_names]
        elif len(numbered) == sensor.size:
            options = [value_names, numbered]
        else:  # Columns of this sensor alone must not have numbers to spare.
            options = [value_names]
        has_only_axes = offered <= set("xyz")
        is_point = has_only_axes and (sensor.size > 1 or not self._has_y_in_every_row(table))
        if is_point or sensor.kind == "linear":
            options.append(list("xyz"))
        for names in options:
            if len(names) >= sensor.size and offered.issuperset(names[: sensor.size]):
                return [
                    self._scaled_column(table, name, QUANTITIES.get(measured))
                    for name, measured in zip(names, value_names, strict=False)
                ]
        wanted = ", ".join(name or f"value{index}" for index, name in enumerate(value_names))
        available = listing(str(column) for _, column in self.values) or "none"
        raise table.error(
            f"{sensor.id} measures {wanted}, and the columns for it are {available}; "
            "give it one for each value, or choose them with --columns"
        )

    def described(self, sensor: Sensor, columns: list[tuple[Column, float]]) -> str:
        source = f"sensor from {self.who}, {sensor.kind}" if self.who else sensor.id
        return f"{source} from {' and '.join(shown_with_units(columns))}"

    def _has_y_in_every_row(self, table: Table) -> bool:
        """Tell whether y is filled in every row, as the y of an anchor's position would be."""
        y_columns = [column for name, column in self.values if name == "y"]
        cells = [cell for column in y_columns for cell in table.cells_of(column)]
        return len(cells) == len(table.samples) and any(cell.strip("0.,") for cell in cells)

    def _scaled_column(self, table: Table, name: str, quantity: str | None) -> tuple[Column, float]:
        """Return the one column of a value, and the factor that converts its unit."""
        column, *duplicates = [column for key, column in self.values if key == name]
        if duplicates:
            raise table.error(f"{column} and {duplicates[0]} hold the same; choose with --columns")
        if quantity == "time" and any(map(is_clock, table.cells_of(column))):
            return column, 1.0  # Its unit is a zone or the like.
        return column, unit_factor(table, column, quantity)


def shown_with_units(columns: Sequence[tuple[Column, float]]) -> list[str]:
    """Name some columns for the user, with the unit of each that a factor converts."""
    return [
        f"{column} in {column.unit}" if factor != 1 else str(column) for column, factor in columns
    ]


def unit_factor(table: Table, column: Column, quantity: str | None) -> float:
    """Return the factor from a column's unit to the one that is used for a quantity.

    Raises InputError for a unit of another quantity, or an unknown one from `--columns`. An unknown
    word in the heading's brackets may be a remark, so it gives 1 and a warning.
    """
    try:
        return worth(column.unit, quantity)
    except ValueError as error:
        if is_unit(column.unit) or column.unit not in column.text.casefold():
            raise table.error(f"{column}: {error}") from None
        if quantity:
            _LOG.warning("%s: %s: %s. It was not converted", table.path, column, error)
        return 1.0


def extras_of(timeline: Timeline, slots: Sequence[Slot]) -> dict[str, Column]:
    """Return the columns of the target, the score and the frame, where there are any."""
    taken: set[int] = set()
    for slot in slots:
        taken.update(column.place for column in dict(slot.values).values())
        if slot.who:
            taken.add(slot.who.place)
    free = [column for column in timeline.free if column.place not in taken]
    mapped = dict(timeline.mapped)
    extras = {}
    for role, names in _EXTRA_ROLES.items():
        if column := mapped.get(role) or named(free, names):
            extras[role] = column
    return extras


def mapped_slots(
    timeline: Timeline, catalogue: Catalogue | None
) -> tuple[list[Slot], dict[str, Slot]]:
    """Return the slots that `--columns` gives, in two groups.

    The list comes from roles such as `sensor=2,range=3`, where each further `sensor=` begins
    another reading in the same row. The dict, by the sensor's name, comes from roles such as
    `a0=2` or `a0.x=2`.
    """
    slots = [Slot()]
    by_name: dict[str, Slot] = {}
    for role, column in timeline.mapped:
        is_id = catalogue is not None and role in catalogue.index
        if role == "sensor":
            if slots[-1].who:
                slots.append(Slot())
            slots[-1].who = column
        elif not is_id and not role.isdigit() and (name := value_name(words_of(role))):
            slots[-1].values.append((name, column))
        elif role not in _EXTRA_ROLES:
            prefix, _, suffix = role.rpartition(".")
            name = value_name(words_of(suffix)) if prefix and not is_id else None
            sensor_name = prefix if name else role
            by_name.setdefault(sensor_name, Slot()).values.append((name or "0", column))
    return [slot for slot in slots if slot.who or slot.values], by_name


def named_values(columns: Sequence[Column]) -> list[tuple[str, Column]]:
    """Return the columns whose heading alone names a value, each after its `value_name`."""
    worded = [column for column in columns if column.words and not column.key.isdigit()]
    pairs = ((value_name(column.words), column) for column in worded)
    return [(name, column) for name, column in pairs if name]


def slots_of(timeline: Timeline, catalogue: Catalogue) -> list[Slot]:
    """Return a table's slots: what `--columns` says, completed from the headings and first rows.

    A long table has a column that names each row's sensor, and a wide one has columns for each
    sensor. A file may also be of one sensor alone. Raises InputError if it is none of these.
    """
    table = timeline.table
    if timeline.guessed and catalogue.names.find(timeline.guessed.text) is not None:
        raise table.error("has no column of times; add one called time")
    slots, by_name = mapped_slots(timeline, catalogue)
    for name, slot in by_name.items():
        sensor = catalogue.names.find(name)
        if sensor is None:
            raise table.error(
                f"--columns: '{name}' is no sensor ({listing(catalogue.ids, 8)}), "
                "and none of time, date, nanosec, sensor, value, range, rssi, arrival, bearing, "
                "x, y, z, target and score"
            )
        slot.sensor = sensor
    if by_name and not slots:
        return list(by_name.values())

    first = slots[0] if slots else Slot()
    taken = {column.place for _, column in timeline.mapped}
    free = [column for column in timeline.free if column.place not in taken]
    first.values = first.values or named_values(free)
    value_columns = [column for _, column in first.values]
    free = [column for column in free if column not in value_columns]
    wide = [] if slots else _slots_by_heading(_without_axes(timeline, first, catalogue), catalogue)
    if not (first.values or wide) and catalogue.is_timed.all() and _times_can_be_arrivals(timeline):
        first.values = [("arrival", replace(timeline.time, unit=""))]
    if first.values and not first.who:
        first.who = _sensor_column(table, free, catalogue, by_content=not wide)
    if first.values and not first.who and not wide:
        first.sensor = _sensor_of_file(table, catalogue)
    if first.values and (first.who or first.sensor is not None):
        return [first, *slots[1:], *by_name.values()]
    if wide:
        return wide
    missing = "values" if first.who else f"sensor of the scenario ({listing(catalogue.ids, 8)})"
    raise table.unknown_layout(
        f"names no {missing}",
        "say which column names the sensor and which holds the value, as in "
        f"--columns sensor=2,value=3, or each sensor's, as in --columns {catalogue.ids[0]}=2",
    )


def _without_axes(timeline: Timeline, slot: Slot, catalogue: Catalogue) -> list[Column]:
    """Return the free columns, without a slot's x and y if it has both and they are no ids."""
    axes = [
        column
        for name, column in slot.values
        if name in ("x", "y") and column.text not in catalogue.index
    ]
    return [column for column in timeline.free if len(axes) < 2 or column not in axes]


def _times_can_be_arrivals(timeline: Timeline) -> bool:
    """Tell whether the rows' times have fractions of a second, and no other time is beside them."""
    clocks = map(parse_clock, timeline.table.cells_of(timeline.time))
    has_fractions = any(clock.nanoseconds % NANOSECONDS for clock in clocks if clock)
    has_other_time = any(
        column.mentions_time or "arrival" in (value_name([word]) for word in column.words)
        for column in timeline.free
    )
    return has_fractions and not has_other_time


def _sensor_column(
    table: Table, columns: Sequence[Column], catalogue: Catalogue, *, by_content: bool
) -> Column | None:
    """Return the column whose cells name the most sensors, or else one with a heading for that.

    With `by_content`, a column of any heading may be chosen, if most of its cells name sensors.
    """

    def sensor_count(column: Column) -> int:
        cells = table.cells_of(column)
        sensors = [sensor for sensor in map(catalogue.names.find, cells) if sensor is not None]
        count = len(set(sensors))
        if column.key in SENSOR_NAMES:
            return count
        is_mostly_sensors = 2 * len(sensors) > len(cells)
        # One constant number may equal an id by chance.
        is_distinctive = count > 1 or not all(cell.isdigit() for cell in cells)
        may_be_chosen = by_content and column.key not in TARGET_NAMES
        return count if may_be_chosen and is_mostly_sensors and is_distinctive else 0

    counts = {column: sensor_count(column) for column in columns}
    highest = max(counts.values(), default=0)
    best = [column for column in columns if counts[column] == highest > 0]
    if len(best) > 1 and not named(best, SENSOR_NAMES):
        raise table.error(
            f"line {table.header_line}: {best[0]} or {best[1]} may name the sensor; "
            "choose, as in --columns sensor=COLUMN"
        )
    if best:
        return named(best, SENSOR_NAMES) or best[0]
    return named([column for column in columns if column.key not in FRAME_NAMES], SENSOR_NAMES)


def _sensor_of_file(table: Table, catalogue: Catalogue) -> int | None:
    """Return the sensor that a file is named after, as a topic's export may be, or the only one."""
    words = words_of(table.path.stem)
    matches = {
        index
        for index, sensor in enumerate(catalogue.sensors)
        for name in (sensor.id, sensor.names.topic)
        if name and holds_name(words, name)
    }
    if len(matches) == 1:
        return matches.pop()
    return 0 if len(catalogue) == 1 else None


def is_sensors_heading(catalogue: Catalogue, heading: str) -> bool:
    """Tell whether a column with a heading would hold a value of one of the sensors."""
    return bool(_slots_by_heading([Column.of(0, heading)], catalogue))


def _slots_by_heading(columns: Sequence[Column], catalogue: Catalogue) -> list[Slot]:
    """Return a slot for each sensor with columns such as `a0`, `a0.x` or `/uwb/a0/range`."""
    slots: dict[int, Slot] = {}
    for column in columns:
        sensor = catalogue.names.find(column.text)
        if sensor is not None:
            if column.name != column.text:  # The whole heading is an id, so cam_m has no unit.
                column = Column(column.place, column.text, column.text)
            slots.setdefault(sensor, Slot(sensor)).values.append(("0", column))
        elif split := _split_sensor_heading(column.name, catalogue):
            sensor, name = split
            slots.setdefault(sensor, Slot(sensor)).values.append((name, column))
    return list(slots.values())


def _split_sensor_heading(heading: str, catalogue: Catalogue) -> tuple[int, str] | None:
    """Split a heading into a sensor, named by its longest such part, and a `value_name`."""
    breaks = [match.start() for match in _WORD_BREAK.finditer(heading)][:_MAX_WORD_BREAKS]
    starts = [0, *(offset + 1 for offset in breaks)]
    ends = [*breaks, len(heading)]
    spans = [(start, end) for start in starts for end in ends if start < end]
    spans.sort(key=lambda span: span[1] - span[0], reverse=True)
    for start, end in spans:
        sensor = catalogue.names.find(heading[start:end])
        if sensor is not None:
            before = "" if heading[:start].endswith("/") else heading[:start]  # Skip a namespace.
            if name := value_name(words_of(f"{before} {heading[end:]}")):
                return sensor, name
    return None
