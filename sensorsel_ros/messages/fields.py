"""Reads readings from a message of any type, by the fields that the scenario's `messages` names."""

from array import array
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import RejectedError, listing
from sensorsel_ros.messages.basics import nanoseconds
from sensorsel_ros.messages.nested_arrays import (
    Column,
    as_vectors,
    flattened,
    has_groups,
    is_one_to_one,
    numbered_rows,
)
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.kinds.arrival import seconds_modulo_cycle
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.names import loosely
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.messages import FieldPath, MessageFormat

ARRAY_TYPES = (list, tuple, array, np.ndarray)
"""The types in which rclpy and rosbags hold a message's arrays."""

_MAX_STAMP = 2**62  # nanoseconds; the difference of two such stamps still fits an int64


class _RawReading(NamedTuple):
    """The fields of one reading, in the message's types and units."""

    slot: int  # its index in its array, which identifies the sensor if no field names that
    is_in_group: bool  # Its array is inside an item of another array, such as one tag's ranges.
    sensor_name: Any  # None without a field for it
    time: Any
    variance: Any
    target: Any
    score: Any
    measured: Sequence[Any]


def field_names(message: Any) -> list[str]:
    """Return the fields of an rclpy or a rosbags message, without its constants."""
    if rclpy_fields := getattr(message, "get_fields_and_field_types", None):
        names = rclpy_fields()
    else:
        names = getattr(message, "__dataclass_fields__", ())
    return [name for name in names if not name.startswith("_") and not name.isupper()]


def value_at_path(value: Any, path: FieldPath) -> Any:
    """Return the value at a path of fields, or one flat list if the path goes through arrays."""
    return flattened(_column_at(value, path))


def _column_at(value: Any, path: FieldPath) -> Column:
    """Return the value at a path, nested in a list for each array on the way.

    A number in the path picks one item of an array. Raises RejectedError if a field is missing.
    """
    if isinstance(value, ARRAY_TYPES):
        if path and path[0].isdigit():
            index = int(path[0])
            return _column_at(value[index], path[1:]) if index < len(value) else []
        return [_column_at(item, path) for item in value]
    if not path:
        return value
    if path[0] not in field_names(value):
        available = listing(field_names(value)) or "none"
        raise RejectedError("no_field", f"a message has no field '{path[0]}', but {available}")
    return _column_at(getattr(value, path[0]), path[1:])


def readings_from_fields(
    catalogue: Catalogue, form: MessageFormat, message: Any, *, is_scan: bool = False
) -> list[Reading]:
    """Return a reading for each item of a message's arrays. Without a time, the stamp is zero.

    With `is_scan`, a message of one sensor that holds no item gives a reading without values.
    Raises RejectedError if the message does not fit the format.
    """
    frame = getattr(getattr(message, "header", None), "frame_id", "")
    size = catalogue.sizes[form.sensors[0]]
    readings = []
    try:
        for raw in _raw_readings(form, message, size, is_scan=is_scan):
            reading = _converted(catalogue, form, raw, frame)
            if reading is not None:
                readings.append(reading)
        if is_scan and not readings and len(form.sensors) == 1:
            time = _time_column(form, message)
            stamp = 0 if isinstance(time, list) else _stamp(time, form.seconds_per_time_unit)
            return [Reading(form.sensors[0], stamp, ())]
    except RejectedError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise RejectedError("bad_value", "a field for a value or a time is not a number") from None
    return readings


def _time_column(form: MessageFormat, message: Any) -> Column:
    """Return the field that the format names as the time, or else the header's stamp, or 0."""
    if form.time:
        return _column_at(message, form.time)
    return getattr(getattr(message, "header", None), "stamp", 0)


def _raw_readings(
    form: MessageFormat, message: Any, size: int, *, is_scan: bool
) -> Iterator[_RawReading]:
    """Yield the items that meet `where`. `size` is how many values the first sensor measures."""
    attributes = [
        _column_at(message, form.sensor) if form.sensor else None,
        _time_column(form, message),
        _column_at(message, form.variance) if form.variance else 0.0,
        _column_at(message, form.target) if form.target else "",
        _column_at(message, form.score) if form.score else None,
        *(_column_at(message, path) for path, _ in form.where),
    ]
    values = [_column_at(message, path) for path in form.values]

    # For a single sensor of several values, a single array holds the components of its reading.
    is_vector = len(values) == len(form.sensors) == 1 and size > 1
    if is_vector:
        has_several_vectors = is_scan or has_groups([*attributes, *values])
        components = values[0] if has_several_vectors else flattened(values[0])
        values = [as_vectors(components, size)]

    columns = [*attributes, *values]
    is_grouped = has_groups(columns)
    if is_grouped and not form.target:
        is_grouped = not all(map(is_one_to_one, columns))
    if not is_grouped:
        columns = [flattened(column) for column in columns]

    required = [loosely(text) for _, text in form.where]
    for slot, row in numbered_rows(columns):
        sensor_name, time, variance, target, score, *rest = row
        conditions = [loosely(_text(cell)) for cell in rest[: len(required)]]
        if conditions != required:
            continue
        measured = rest[-1] if is_vector else rest[len(required) :]
        yield _RawReading(slot, is_grouped, sensor_name, time, variance, target, score, measured)


def _converted(
    catalogue: Catalogue, form: MessageFormat, raw: _RawReading, frame: str
) -> Reading | None:
    """Return a reading in the scenario's units, or None for an unused slot or unlisted sensor."""
    if raw.sensor_name is None:
        index = form.sensor_in_slot(raw.slot)
        if index is None:
            return None
    else:
        name = _text(raw.sensor_name)
        index = catalogue.names.find(name)
        if index is None:  # The tracker counts it as dropped, and takes the name from `frame`.
            return Reading(-1, _stamp(raw.time, form.seconds_per_time_unit), (), frame=name)
        if len(form.sensors) < len(catalogue) and index not in form.sensors:
            return None
    sensor = catalogue.sensors[index]
    # A tag's slot holds 0 while that anchor is out of its reach, which is no fault of the anchor.
    if raw.is_in_group and sensor.kind_definition.zero_is_no_reply and raw.measured[0] == 0:
        return None
    values, covariance = _in_scenario_units(form, sensor, raw.measured, raw.variance)
    return Reading(
        sensor=index,
        stamp=_stamp(raw.time, form.seconds_per_time_unit),
        values=values,
        covariance=covariance,
        frame=frame if sensor.kind_definition.is_point else "",
        target=_text(raw.target),
        score=None if raw.score is None else float(raw.score),
    )


def _text(value: Any) -> str:
    if isinstance(value, bytes) and value:  # rclpy gives the number in a `byte` field so.
        return str(value[0])
    return str(value)


def _number(value: Any) -> int | float:
    """Keep an integer exact: a float would round a large count of nanoseconds or ticks."""
    return int(value) if isinstance(value, (int, np.integer)) else float(value)


def _stamp(time: Any, seconds_per_unit: float) -> int:
    """Return a Time or a plain number in nanoseconds. Raises ValueError if it is too large."""
    if hasattr(time, "nanosec"):
        return nanoseconds(time)
    stamp = round(_number(time) * round(seconds_per_unit * NANOSECONDS))
    if abs(stamp) >= _MAX_STAMP:
        raise ValueError(time)
    return stamp


def _arrival_time(time: Any, seconds_per_unit: float) -> float:
    """Return a Time or a plain number as a time of arrival, in seconds within the cycle."""
    if hasattr(time, "nanosec"):
        return seconds_modulo_cycle(nanoseconds(time), 1 / NANOSECONDS)
    return seconds_modulo_cycle(_number(time), seconds_per_unit)


def _in_scenario_units(
    form: MessageFormat, sensor: Sensor, measured: Sequence[Any], variance: Any
) -> tuple[tuple[float, ...], Array | None]:
    """Return the values in the scenario's units, and their covariance if the format has one.

    The covariance may have more rows than the sensor has values. `Frames` trims it.
    """
    scales = form.unit_factors(sensor)
    covariance = None
    if sensor.kind_definition.is_timed:
        if form.variance:  # The noise of an arrival is in square metres.
            signal_speed = sensor.parameters[0]
            metres_per_unit = scales[0] * signal_speed
            covariance = np.array([[metres_per_unit**2 * float(variance)]])
        return (_arrival_time(measured[0], scales[0]),), covariance
    if sensor.kind_definition.is_point and sensor.size == 2:
        scales.append(scales[-1])  # Any z is kept, as a tilted frame rotates it into x and y.
    values = tuple(float(value) * scale for value, scale in zip(measured, scales, strict=False))
    if form.variance:
        covariance = np.diag(np.square([*scales, 1, 1]) * float(variance))
    return values, covariance
