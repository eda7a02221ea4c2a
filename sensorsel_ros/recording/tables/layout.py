"""Which columns of a table hold whose values."""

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
_BREAK = re.compile(r"[\s._/:\[\]-]")
_MOST_BREAKS = 24  # in a heading, within which a sensor's name is looked for
EXTRAS = {"target": TARGET_NAMES, "score": ("score", "confidence"), "frame": FRAME_NAMES}


@dataclass
class Slot:
    """Where one reading stands in a row. Its sensor is fixed, or named in the column `who`."""

    sensor: int | None = None
    who: Column | None = None
    values: list[tuple[str, Column]] = field(default_factory=list)  # each after its `value_name`

    def columns_for(self, table: Table, sensor: Sensor) -> list[tuple[Column, float]]:
        """Return the column of each of a sensor's values, and the worth of its unit.

        Numbered values come first, and then those that the sensor's type names. A point can
        carry any type's values, as a Vector3Stamped does, if nothing else is on offer.
        """
        numbered = sorted((name for name, _ in self.values if name.isdigit()), key=int)
        offered = {name for name, _ in self.values}
        is_point = offered <= set("xyz") and (sensor.size > 1 or not self._has_y(table))
        own = list(sensor.value_names)
        options = [own, numbered] if self.who is None else [numbered, own]
        for names in (*options, *[list("xyz")] * (is_point or sensor.kind == "linear")):
            fits = (
                len(names) >= sensor.size
                if self.who or names is not numbered
                else len(names) == sensor.size
            )
            if fits and offered.issuperset(names[: sensor.size]):
                pairs = zip(names, own, strict=False)
                return [self._column(table, name, QUANTITIES.get(mine)) for name, mine in pairs]
        wanted = ", ".join(name or f"value{n}" for n, name in enumerate(own))
        found = listing(str(column) for _, column in self.values) or "none"
        raise table.error(
            f"{sensor.id} measures {wanted}, and the columns for it are {found}; "
            "give it one for each value, or choose them with --columns"
        )

    def described(self, sensor: Sensor, columns: list[tuple[Column, float]]) -> str:
        whose = f"sensor from {self.who}, {sensor.kind}" if self.who else sensor.id
        shown = (f"{c} in {c.unit}" if worth != 1 else str(c) for c, worth in columns)
        return f"{whose} from {' and '.join(shown)}"

    def _has_y(self, table: Table) -> bool:
        """Tell whether y is filled in every row, as the y of an anchor's position would be."""
        cells = [cell for n, c in self.values if n == "y" for cell in table.cells_of(c)]
        return len(cells) == len(table.samples) and any(cell.strip("0.,") for cell in cells)

    def _column(self, table: Table, name: str, quantity: str | None) -> tuple[Column, float]:
        found = [column for own, column in self.values if own == name]
        if len(found) > 1:
            raise table.error(f"{found[0]} and {found[1]} hold the same; choose with --columns")
        if quantity == "time" and any(map(is_clock, table.cells_of(found[0]))):
            return found[0], 1.0  # Its unit is a zone or the like.
        return found[0], unit_worth(table, found[0], quantity)


def unit_worth(table: Table, column: Column, quantity: str | None) -> float:
    """Return the factor for a column. A word in brackets that is no unit may be a remark."""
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
    taken = {c.place for slot in slots for c in (slot.who, *dict(slot.values).values()) if c}
    free = [column for column in timeline.free if column.place not in taken]
    found = {role: dict(timeline.mapped).get(role) or named(free, n) for role, n in EXTRAS.items()}
    return {role: column for role, column in found.items() if column}


def mapped_slots(
    timeline: Timeline, catalogue: Catalogue | None
) -> tuple[list[Slot], dict[str, Slot]]:
    """Return the slots that `--columns` gives: those that name their sensor, and those by name.

    Each further `sensor=` begins another reading in the same row.
    """
    slots, by_name = [Slot()], dict[str, Slot]()
    for role, column in timeline.mapped:
        is_id = catalogue is not None and role in catalogue.index
        if role == "sensor":
            slots += [Slot()] * bool(slots[-1].who)
            slots[-1].who = column
        elif not is_id and not role.isdigit() and (name := value_name(words_of(role))):
            slots[-1].values.append((name, column))
        elif role not in EXTRAS:
            owner, _, part = role.rpartition(".")
            name = None if is_id or not owner else value_name(words_of(part))
            by_name.setdefault(owner if name else role, Slot()).values.append((name or "0", column))
    return [slot for slot in slots if slot.who or slot.values], by_name


def named_values(columns: Sequence[Column]) -> list[tuple[str, Column]]:
    """Return the columns whose heading alone names a value."""
    pairs = ((value_name(c.words), c) for c in columns if c.words and not c.key.isdigit())
    return [(name, column) for name, column in pairs if name]


def slots_of(timeline: Timeline, catalogue: Catalogue) -> list[Slot]:
    """Return what `--columns` says, with the rest found from the headings and the first rows."""
    table = timeline.table
    if timeline.guessed and catalogue.names.find(timeline.guessed.text) is not None:
        raise table.error("has no column of times; add one called time")
    slots, by_name = mapped_slots(timeline, catalogue)
    for name, slot in by_name.items():
        if (sensor := catalogue.names.find(name)) is None:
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
    free = [column for column in free if column not in [c for _, c in first.values]]
    axes = [c for name, c in first.values if name in ("x", "y") and c.text not in catalogue.index]
    others = [column for column in timeline.free if len(axes) < 2 or column not in axes]
    wide = [] if slots else _by_heading(others, catalogue)
    if not (first.values or wide) and catalogue.is_timed.all() and _is_of_detections(timeline):
        first.values = [("arrival", replace(timeline.time, unit=""))]
    if first.values and not first.who:
        first.who = _sensor_column(table, free, catalogue, by_content=not wide)
    if first.values and not first.who and not wide:
        first.sensor = _sensor_of_file(table, catalogue)
    if first.values and (first.who or first.sensor is not None):
        return [first, *slots[1:], *by_name.values()]
    if wide:
        return wide
    lack = "values" if first.who else f"sensor of the scenario ({listing(catalogue.ids, 8)})"
    raise table.unknown_layout(
        f"names no {lack}",
        "say which column names the sensor and which holds the value, as in "
        f"--columns sensor=2,value=3, or each sensor's, as in --columns {catalogue.ids[0]}=2",
    )


def _is_of_detections(timeline: Timeline) -> bool:
    """Tell whether the rows' times can be arrivals: fine ones, with no other time beside them."""
    clocks = map(parse_clock, timeline.table.cells_of(timeline.time))
    is_fine = any(clock.nanoseconds % NANOSECONDS for clock in clocks if clock)
    has_other_time = any(
        column.hints_at_time or "arrival" in (value_name([word]) for word in column.words)
        for column in timeline.free
    )
    return is_fine and not has_other_time


def _sensor_column(
    table: Table, columns: Sequence[Column], catalogue: Catalogue, *, by_content: bool
) -> Column | None:
    """Return the column whose cells are the scenario's sensors, or else one named for that."""

    def known(column: Column) -> int:
        cells = table.cells_of(column)
        found = [sensor for sensor in map(catalogue.names.find, cells) if sensor is not None]
        if column.key in SENSOR_NAMES:
            return len(set(found))
        is_plain = by_content and column.key not in TARGET_NAMES and 2 * len(found) > len(cells)
        is_telling = len(set(found)) > 1 or not all(cell.isdigit() for cell in cells)
        return len(set(found)) if is_plain and is_telling else 0

    counts = {column: known(column) for column in columns}
    best = [column for column in columns if counts[column] == max(counts.values()) > 0]
    if len(best) > 1 and not named(best, SENSOR_NAMES):
        raise table.error(
            f"line {table.header_line}: {best[0]} or {best[1]} may name the sensor; "
            "choose, as in --columns sensor=COLUMN"
        )
    plain = [column for column in columns if column.key not in FRAME_NAMES]
    return named(best, SENSOR_NAMES) or next(iter(best), None) or named(plain, SENSOR_NAMES)


def _sensor_of_file(table: Table, catalogue: Catalogue) -> int | None:
    """Return the sensor that a file is named after, as an export of one topic may be."""
    words = words_of(table.path.stem)
    found = {
        place
        for place, sensor in enumerate(catalogue.sensors)
        for name in (sensor.id, sensor.names.topic)
        if name and holds_name(words, name)
    }
    return found.pop() if len(found) == 1 else 0 if len(catalogue) == 1 else None


def is_sensors_heading(catalogue: Catalogue, heading: str) -> bool:
    """Tell whether a column with a heading would hold a value of one of the sensors."""
    return bool(_by_heading([Column.of(0, heading)], catalogue))


def _by_heading(columns: Sequence[Column], catalogue: Catalogue) -> list[Slot]:
    """Return a slot for each sensor with columns such as `a0`, `a0.x` or `/uwb/a0/range`."""
    slots: dict[int, Slot] = {}
    for column in columns:
        if (sensor := catalogue.names.find(column.text)) is not None:
            whole = Column(column.place, column.text, column.text)  # The id cam_m has no unit.
            own = column if column.name == column.text else whole
            slots.setdefault(sensor, Slot(sensor)).values.append(("0", own))
        elif found := _owner(column.name, catalogue):
            sensor, name = found
            slots.setdefault(sensor, Slot(sensor)).values.append((name, column))
    return list(slots.values())


def _owner(heading: str, catalogue: Catalogue) -> tuple[int, str] | None:
    """Return the sensor whose name is the longest part of a heading, and the value that is left."""
    breaks = [found.start() for found in _BREAK.finditer(heading)][:_MOST_BREAKS]
    starts, ends = [0, *(place + 1 for place in breaks)], [*breaks, len(heading)]
    spans = sorted(((a, b) for a in starts for b in ends if a < b), key=lambda s: s[0] - s[1])
    for start, end in spans:
        if (sensor := catalogue.names.find(heading[start:end])) is not None:
            before = "" if heading[:start].endswith("/") else heading[:start]  # A namespace.
            if name := value_name(words_of(f"{before} {heading[end:]}")):
                return sensor, name
    return None
