"""The last readings and the sensors' troubles, as a `DiagnosticArray` for people.

It has three statuses: `troubles` and `sensors`, whose keys are ids, and `targets`, whose keys are
names. The values are words.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sensorsel_ros.common.numbers import duration, short
from sensorsel_ros.messages.basics import header, make
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.units import unit_of
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.reading_log import ReadingLog


class ReadingStatus(NamedTuple):
    troubles: Mapping[str, str]
    sensors: Mapping[str, str]
    targets: Mapping[str, str]


def reading_status_to_message(scenario: Scenario, log: ReadingLog, now: int, node: str) -> Any:
    ids = scenario.sensor_ids
    sensors = {}
    for sensor, reading in log.of_sensors.items():
        whose = f" of {reading.target}" if reading.target else ""
        sensors[ids[sensor]] = f"{_values(scenario, reading)}{whose}, {_age(reading, now)}"
    targets = {}
    for label, reading in log.of_targets.items():
        name = scenario.targets.name_of(label) if scenario.targets else label
        words = f"{_values(scenario, reading)} by {ids[reading.sensor]}, {_age(reading, now)}"
        targets[name] = words
    troubles = {ids[sensor]: words for sensor, words in log.troubles.items()}

    statuses = [
        make(
            "diagnostic_msgs/msg/DiagnosticStatus",
            name=name,
            hardware_id=node,
            values=[make("diagnostic_msgs/msg/KeyValue", key=k, value=v) for k, v in own.items()],
        )
        for name, own in ReadingStatus(troubles, sensors, targets)._asdict().items()
    ]
    stamped = header(now, scenario.network.frame)
    return make("diagnostic_msgs/msg/DiagnosticArray", header=stamped, status=statuses)


def reading_status_from_message(message: Any) -> tuple[str, ReadingStatus]:
    """Return the node that sent it, and what it says."""
    parts = {one.name: {pair.key: pair.value for pair in one.values} for one in message.status}
    node = message.status[0].hardware_id if message.status else ""
    return node, ReadingStatus(*(parts.get(name, {}) for name in ReadingStatus._fields))


def _values(scenario: Scenario, reading: Reading) -> str:
    sensor = scenario.catalogue.sensors[reading.sensor]
    units = ["s"] if sensor.traits.is_timed else map(unit_of, sensor.value_names)
    pairs = zip(reading.values, units, strict=False)
    return ", ".join(f"{short(value, 4)} {unit}".strip() for value, unit in pairs) or "nothing"


def _age(reading: Reading, now: int) -> str:
    if not reading.stamp:
        return "without a stamp"
    seconds = round((now - reading.stamp) / NANOSECONDS, 1)
    return f"{duration(seconds)} ago" if seconds >= 0 else f"stamped {duration(-seconds)} ahead"
