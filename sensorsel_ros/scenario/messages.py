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
"""The names, and places in arrays, that lead from a message to a field. Empty is no field."""

_PATH = re.compile(r"[A-Za-z]\w*(\.\w+)*", re.ASCII)


@dataclass(frozen=True, eq=False)
class MessageFormat:
    """How to read one topic."""

    sensors: tuple[int, ...]  # whose the values can be
    slots: tuple[int | None, ...]  # whose they are, in order, unless `sensor` names them
    sensor: FieldPath
    values: tuple[FieldPath, ...]
    units: tuple[str, ...]  # one for all values, or one for each
    variance: FieldPath
    target: FieldPath
    score: FieldPath
    time: FieldPath
    time_worth: float  # seconds, of a `time` that is a plain number
    where: tuple[tuple[FieldPath, str], ...]
    definitions: Path | None

    def sensor_in_slot(self, slot: int) -> int | None:
        """Return whose the value at a place of an array is, or None if that place is spare."""
        if len(self.slots) == 1:
            return self.slots[0]
        return self.slots[slot] if slot < len(self.slots) else None

    def worths(self, sensor: Sensor) -> list[float]:
        """Return the factor for each of a sensor's values. Raises ValueError."""
        units = self.units * sensor.size if len(self.units) == 1 else self.units
        if len(units) < sensor.size:
            raise ValueError(f"{sensor.id} measures {sensor.size} values; give a unit for each")
        names = sensor.value_names
        return [worth(unit, QUANTITIES.get(n)) for unit, n in zip(units, names, strict=False)]


def read_messages(entry: Entry, catalogue: Catalogue) -> dict[str, MessageFormat]:
    """Read the `messages` list, by topic. An item without `topic` is for its sensors' own."""
    formats: dict[str, MessageFormat] = {}
    for item in entry.items():
        one = _read_format(item, catalogue)
        topic = read_topic(item["topic"])
        own = {
            catalogue.sensors[sensor].reading_topic: replace(
                one, sensors=(sensor,), slots=(sensor,)
            )
            for sensor in one.sensors
        }
        for name, each in ({topic: one} if topic else own).items():
            if name in formats:
                raise item.error(f"describes {name} again; keep one item for a topic")
            formats[name] = each
    return formats


def _read_format(item: Entry, catalogue: Catalogue) -> MessageFormat:
    item.allow(
        *("topic", "sensor", "sensors", "value", "unit", "variance", "time", "time_unit"),
        *("where", "definitions", "target", "score"),
    )
    values, units = (_one_or_more(item[key]) for key in ("value", "unit"))
    if not item["value"]:
        raise item["value"].error("is missing; name the field that holds the reading")
    try:
        time_worth = worth(item["time_unit"].text("s").casefold(), "time")
    except ValueError as error:
        raise item["time_unit"].error(str(error)) from None
    slots = _slots(item, catalogue)
    result = MessageFormat(
        sensors=tuple(sensor for sensor in slots if sensor is not None),
        slots=tuple(slots),
        sensor=_path(item["sensor"]),
        values=tuple(map(_path, values)),
        units=tuple(unit.text("").casefold() for unit in units),
        variance=_path(item["variance"]),
        target=_path(item["target"]),
        score=_path(item["score"]),
        time=_path(item["time"]),
        time_worth=time_worth,
        where=tuple(
            (_path(replace(item["where"][name], value=name)), item["where"][name].text())
            for name in item["where"].names()
        ),
        definitions=named_path(item["definitions"]) if item["definitions"] else None,
    )
    for sensor in {catalogue.group[s]: catalogue.sensors[s] for s in result.sensors}.values():
        try:
            result.worths(sensor)
        except ValueError as error:
            raise item["unit"].error(f"{error}, or list the sensors that it is for") from None
    return result


def _slots(item: Entry, catalogue: Catalogue) -> Sequence[int | None]:
    """Return the sensors in the order of their values, with None for each `null` in the list."""
    listed = item["sensors"]
    if listed.is_list and any(listed.items()):
        slots: list[int | None] = []
        taken: set[int] = set()
        for name in listed.items():
            if not name:
                slots.append(None)
                continue
            found = find_sensors(name, catalogue.index)
            slots += [sensor for sensor in found if sensor not in taken]
            taken.update(found)
        return slots
    if listed:
        return find_sensors(listed, catalogue.index)
    topic = item["topic"].text("").lstrip("/")
    owners = [n for n, s in enumerate(catalogue.sensors) if s.reading_topic.lstrip("/") == topic]
    if topic and not (owners or item["sensor"] or len(catalogue) == 1):
        raise item.error(
            "does not say whose the values are; give sensor, the field that holds their ids, "
            "or sensors, in the order of the values"
        )
    return owners if owners and not item["sensor"] else list(range(len(catalogue)))


def _one_or_more(entry: Entry) -> list[Entry]:
    return entry.items() if entry.is_list and entry.value else [entry]


def _path(entry: Entry) -> FieldPath:
    text = re.sub(r"\[(\d+)\]", r".\1", entry.text("")).replace("[]", "")
    if text and not _PATH.fullmatch(text):
        raise entry.error(
            "is no field; write it as in anchors.range, or data.0 for one of an array"
        )
    return tuple(text.split(".")) if text else ()
