"""Readings in a message of any type, by the fields that the scenario names."""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import RejectedError, listing
from sensorsel_ros.messages.basics import nanoseconds
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.kinds.arrival import within_cycle
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.names import loosely
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.messages import FieldPath, MessageFormat

ARRAYS = (list, tuple, array, np.ndarray)


def field_names(message: Any) -> list[str]:
    """Return the fields of an rclpy or a rosbags message, without its constants."""
    of_rclpy = getattr(message, "get_fields_and_field_types", None)
    names = of_rclpy() if of_rclpy else getattr(message, "__dataclass_fields__", ())
    return [name for name in names if not name.startswith("_") and not name.isupper()]


def picked(value: Any, path: FieldPath) -> Any:
    """Follow a path. Through an array it leads to a list, with an item for each of its own."""
    if isinstance(value, ARRAYS):
        if path and path[0].isdigit():
            return picked(value[int(path[0])], path[1:]) if int(path[0]) < len(value) else []
        found = [picked(item, path) for item in value]
        return [one for item in found for one in (item if isinstance(item, list) else [item])]
    if not path:
        return value
    if path[0] not in field_names(value):
        others = listing(field_names(value)) or "none"
        raise RejectedError("no_field", f"a message has no field '{path[0]}', but {others}")
    return picked(getattr(value, path[0]), path[1:])


def readings_from_fields(
    catalogue: Catalogue, form: MessageFormat, message: Any, *, is_scan: bool = False
) -> list[Reading]:
    """Return a reading for each item of the arrays. Without a time, the stamp is zero."""
    header = getattr(message, "header", None)
    values = [picked(message, path) for path in form.values]
    first, size = values[0], catalogue.sizes[form.sensors[0]]
    if len(values) == len(form.sensors) == 1 and size > 1 and isinstance(first, list) and first:
        values = first[:size]  # One sensor's values, in one array.
    columns = [
        picked(message, form.sensor) if form.sensor else None,
        picked(message, form.time) if form.time else getattr(header, "stamp", 0),
        picked(message, form.variance) if form.variance else 0.0,
        picked(message, form.target) if form.target else "",
        picked(message, form.score) if form.score else None,
        *(picked(message, path) for path, _ in form.where),
        *values,
    ]
    readings = []
    for number, (name, time, variance, target, score, *rest) in enumerate(_rows(columns)):
        conditions, measured = rest[: len(form.where)], rest[len(form.where) :]
        pairs = zip(conditions, form.where, strict=True)
        if any(loosely(_text(found)) != loosely(wanted) for found, (_, wanted) in pairs):
            continue
        try:
            stamp = _stamp(time, form.time_worth)
            if name is not None:
                sensor = catalogue.names.find(_text(name))
            elif len(form.sensors) == 1 or number < len(form.sensors):
                sensor = form.sensors[number % len(form.sensors)]
            else:
                break  # Arrays of a fixed length have room to spare.
            if sensor is None:
                readings.append(Reading(-1, stamp, (), None, _text(name)))
            elif name is None or len(form.sensors) == len(catalogue) or sensor in form.sensors:
                own = catalogue.sensors[sensor]
                frame = getattr(header, "frame_id", "") if own.traits.is_point else ""
                reading = Reading(sensor, stamp, *_in_units(form, own, measured, variance), frame)
                score = None if score is None else float(score)
                readings.append(reading._replace(target=_text(target), score=score))
        except (TypeError, ValueError, OverflowError):
            raise RejectedError("bad_value", "a field for a value or a time is no number") from None
    if is_scan and not readings and len(form.sensors) == 1:
        time = 0 if isinstance(columns[1], list) else columns[1]
        return [Reading(form.sensors[0], _stamp(time, form.time_worth), ())]
    return readings


def _rows(columns: Sequence[Any]) -> list[tuple[Any, ...]]:
    """Put lists side by side, and repeat single values beside them."""
    lengths = {len(column) for column in columns if isinstance(column, list)}
    if len(lengths) > 1:
        raise RejectedError("bad_message", "the arrays that the scenario names differ in length")
    count = lengths.pop() if lengths else 1
    return list(zip(*(c if isinstance(c, list) else [c] * count for c in columns), strict=True))


def _text(value: Any) -> str:
    return str(value[0] if isinstance(value, bytes) and value else value)  # rclpy's `byte`


def _stamp(time: Any, worth: float) -> int:
    if hasattr(time, "nanosec"):
        return nanoseconds(time)
    is_whole = isinstance(time, (int, np.integer))
    stamp = round((int(time) if is_whole else float(time)) * round(worth * NANOSECONDS))
    if abs(stamp) >= 2**62:
        raise ValueError(time)
    return stamp


def _arrival(time: Any, worth: float) -> float:
    if hasattr(time, "nanosec"):
        return within_cycle(nanoseconds(time), 1 / NANOSECONDS)
    return within_cycle(int(time) if isinstance(time, (int, np.integer)) else float(time), worth)


def _in_units(
    form: MessageFormat, sensor: Sensor, measured: Sequence[Any], variance: Any
) -> tuple[tuple[float, ...], Array | None]:
    """Return the values and their covariance in the scenario's units."""
    worths = form.worths(sensor)
    if sensor.traits.is_timed:
        metres = worths[0] * sensor.parameters[0]
        covariance = np.array([[metres**2 * float(variance)]]) if form.variance else None
        return (_arrival(measured[0], worths[0]),), covariance
    worths += worths[-1:] * (sensor.traits.is_point and sensor.size == 2)  # z, to turn it by
    values = tuple(float(value) * worth for value, worth in zip(measured, worths, strict=False))
    covariance = np.diag(np.square([*worths, 1, 1]) * float(variance)) if form.variance else None
    return values, covariance
