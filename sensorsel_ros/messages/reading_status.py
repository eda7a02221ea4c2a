"""The `readings/status` topic: the last readings, and why any are dropped, as text for people.

It is a `DiagnosticArray` with a status for each field of `ReadingStatus`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sensorsel_ros.common.numbers import duration, short
from sensorsel_ros.messages.diagnostics import diagnostic_array, diagnostic_status
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.units import unit_of
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.reading_log import ReadingLog


class ReadingStatus(NamedTuple):
    """What one fusion node says of its readings. The fields' names are those of the statuses."""

    troubles: Mapping[str, str]  # why a sensor's readings are dropped, by its id
    sensors: Mapping[str, str]  # each sensor's last reading, by its id
    targets: Mapping[str, str]  # each target's last reading, by its name


def reading_status_to_message(scenario: Scenario, log: ReadingLog, now: int, node: str) -> Any:
    """Return the status at a time in nanoseconds. The `node`'s name goes in `hardware_id`."""
    ids = scenario.sensor_ids
    sensors = {}
    for sensor, reading in log.of_sensors.items():
        values = _values_text(scenario, reading)
        of_target = f" of {reading.target}" if reading.target else ""
        sensors[ids[sensor]] = f"{values}{of_target}, {_age_text(reading, now)}"
    targets = {}
    for label, reading in log.of_targets.items():
        name = scenario.targets.name_of(label) if scenario.targets else label
        values = _values_text(scenario, reading)
        targets[name] = f"{values} by {ids[reading.sensor]}, {_age_text(reading, now)}"
    troubles = {ids[sensor]: text for sensor, text in log.troubles.items()}

    statuses = [
        diagnostic_status(name, texts.items(), hardware_id=node)
        for name, texts in ReadingStatus(troubles, sensors, targets)._asdict().items()
    ]
    return diagnostic_array(now, scenario.network.frame, statuses)


def reading_status_from_message(message: Any) -> tuple[str, ReadingStatus]:
    """Return the name of the node that sent a status, and the status."""
    texts = {}
    for status in message.status:
        texts[status.name] = {pair.key: pair.value for pair in status.values}
    node = message.status[0].hardware_id if message.status else ""
    return node, ReadingStatus(*(texts.get(name, {}) for name in ReadingStatus._fields))


def _values_text(scenario: Scenario, reading: Reading) -> str:
    sensor = scenario.catalogue.sensors[reading.sensor]
    units = ["s"] if sensor.kind_definition.is_timed else map(unit_of, sensor.value_names)
    pairs = zip(reading.values, units, strict=False)
    return ", ".join(f"{short(value, 4)} {unit}".strip() for value, unit in pairs) or "nothing"


def _age_text(reading: Reading, now: int) -> str:
    if not reading.stamp:
        return "without a stamp"
    seconds = round((now - reading.stamp) / NANOSECONDS, 1)
    return f"{duration(seconds)} ago" if seconds >= 0 else f"stamped {duration(-seconds)} ahead"
