"""The `messages` section: which fields of a vendor's own message type hold the readings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.model.units import QUANTITIES, worth
from sensorsel_ros.scenario.paths import named_path
from sensorsel_ros.scenario.sensors import find_sensors, read_topic

FieldPath = tuple[str, ...]
"""The field names and array indices that lead from a message to a field. Empty means no field."""

_FIELD_PATH = re.compile(r"[A-Za-z]\w*(\.\w+)*", re.ASCII)


@dataclass(frozen=True, eq=False)
class MessageFormat:
    """Where the readings are in the messages of one topic."""

    sensors: tuple[int, ...]  # the sensors that may report on the topic
    slots: tuple[int | None, ...]  # the sensor of each array element, unless `sensor` is given
    sensor: FieldPath  # to the sensor's id
    values: tuple[FieldPath, ...]  # to the measured values
    units: tuple[str, ...]  # one for all values, or one for each
    variance: FieldPath
    target: FieldPath  # to the target's name
    score: FieldPath  # to a detector's confidence
    time: FieldPath
    seconds_per_time_unit: float  # seconds per unit of `time`, if that is a plain number
    where: tuple[tuple[FieldPath, str], ...]  # the values that some fields must have
    definitions: Path | None  # of the message type

    def sensor_in_slot(self, slot: int) -> int | None:
        """Return the sensor of an array's element `slot`, or None if that element is unused."""
        if len(self.slots) == 1:
            return self.slots[0]
        return self.slots[slot] if slot < len(self.slots) else None

    def unit_factors(self, sensor: Sensor) -> list[float]:
        """Return the unit conversion factor of each of a sensor's values. Raises ValueError."""
        units = self.units * sensor.size if len(self.units) == 1 else self.units
        if len(units) < sensor.size:
            raise ValueError(f"{sensor.id} measures {sensor.size} values; give a unit for each")
        quantities = [QUANTITIES.get(name) for name in sensor.value_names]
        return [worth(unit, quantity) for unit, quantity in zip(units, quantities, strict=False)]


def read_messages(entry: Entry, catalogue: Catalogue) -> dict[str, MessageFormat]:
    """Return the format of each topic in the `messages` list.

    An item without `topic` applies to the reading topic of each of its sensors.
    """
    formats: dict[str, MessageFormat] = {}
    for item in entry.items():
        message_format = _read_format(item, catalogue)
        topic = read_topic(item["topic"])
        if topic:
            by_topic = {topic: message_format}
        else:
            by_topic = {}
            for sensor in message_format.sensors:
                sensor_topic = catalogue.sensors[sensor].reading_topic
                by_topic[sensor_topic] = replace(message_format, sensors=(sensor,), slots=(sensor,))
        for name in by_topic:
            if name in formats:
                raise item.error(f"describes {name} again; keep one item for a topic")
        formats.update(by_topic)
    return formats


def _read_format(item: Entry, catalogue: Catalogue) -> MessageFormat:
    item.allow(
        *("topic", "sensor", "sensors", "value", "unit", "variance", "time", "time_unit"),
        *("where", "definitions", "target", "score"),
    )
    values = _one_or_more(item["value"])
    units = _one_or_more(item["unit"])
    if not item["value"]:
        raise item["value"].error("is missing; name the field that holds the reading")
    try:
        seconds_per_time_unit = worth(item["time_unit"].text("s").casefold(), "time")
    except ValueError as error:
        raise item["time_unit"].error(str(error)) from None
    slots = _read_slots(item, catalogue)
    message_format = MessageFormat(
        sensors=tuple(sensor for sensor in slots if sensor is not None),
        slots=tuple(slots),
        sensor=_read_field_path(item["sensor"]),
        values=tuple(map(_read_field_path, values)),
        units=tuple(unit.text("").casefold() for unit in units),
        variance=_read_field_path(item["variance"]),
        target=_read_field_path(item["target"]),
        score=_read_field_path(item["score"]),
        time=_read_field_path(item["time"]),
        seconds_per_time_unit=seconds_per_time_unit,
        where=_read_conditions(item["where"]),
        definitions=named_path(item["definitions"]) if item["definitions"] else None,
    )
    # The sensors of a group measure the same values, so one of each is checked against the units.
    by_group = {
        catalogue.group[index]: catalogue.sensors[index] for index in message_format.sensors
    }
    for sensor in by_group.values():
        try:
            message_format.unit_factors(sensor)
        except ValueError as error:
            raise item["unit"].error(f"{error}, or list the sensors that it is for") from None
    return message_format


def _read_conditions(where: Entry) -> tuple[tuple[FieldPath, str], ...]:
    """Read a mapping from field paths to the values that those fields must have."""
    conditions = []
    for name in where.names():
        field = _read_field_path(replace(where[name], value=name))  # The key is the path.
        conditions.append((field, where[name].text()))
    return tuple(conditions)


def _read_slots(item: Entry, catalogue: Catalogue) -> Sequence[int | None]:
    """Return the sensors in the order of their values, with None for each `null` in the list."""
    listed = item["sensors"]
    if listed.is_list and any(listed.items()):
        slots: list[int | None] = []
        taken: set[int] = set()
        for name in listed.items():
            if not name:
                slots.append(None)
                continue
            matches = find_sensors(name, catalogue.index)
            slots += [sensor for sensor in matches if sensor not in taken]
            taken.update(matches)
        return slots
    if listed:
        return find_sensors(listed, catalogue.index)
    topic = item["topic"].text("").lstrip("/")
    on_topic = [
        index
        for index, sensor in enumerate(catalogue.sensors)
        if sensor.reading_topic.lstrip("/") == topic
    ]
    if topic and not (on_topic or item["sensor"] or len(catalogue) == 1):
        raise item.error(
            "does not say which sensors the values are from; give sensor, the field that holds "
            "their ids, or sensors, in the order of the values"
        )
    if on_topic and not item["sensor"]:
        return on_topic
    return list(range(len(catalogue)))


def _one_or_more(entry: Entry) -> list[Entry]:
    return entry.items() if entry.is_list and entry.value else [entry]


def _read_field_path(entry: Entry) -> FieldPath:
    """Split a field's path, so that `anchors[0].range` gives ("anchors", "0", "range")."""
    text = re.sub(r"\[(\d+)\]", r".\1", entry.text("")).replace("[]", "")
    if text and not _FIELD_PATH.fullmatch(text):
        raise entry.error(
            "is no field; write it as in anchors.range, or data.0 for one of an array"
        )
    return tuple(text.split(".")) if text else ()
