"""Readings in a message of any type, by the fields that the scenario names."""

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
from sensorsel_ros.model.kinds.arrival import within_cycle
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.names import loosely
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.messages import FieldPath, MessageFormat

ARRAYS = (list, tuple, array, np.ndarray)


class _Item(NamedTuple):
    """The fields of one reading, as the message has them."""

    slot: int  # its place among the values, which says whose it is unless a field does
    is_in_group: bool  # it is in an array within an item of another, such as one tag's ranges
    sensor_name: Any  # None without a field for it
    time: Any
    variance: Any
    target: Any
    score: Any
    measured: Sequence[Any]


def field_names(message: Any) -> list[str]:
    """Return the fields of an rclpy or a rosbags message, without its constants."""
    of_rclpy = getattr(message, "get_fields_and_field_types", None)
    names = of_rclpy() if of_rclpy else getattr(message, "__dataclass_fields__", ())
    return [name for name in names if not name.startswith("_") and not name.isupper()]


def picked(value: Any, path: FieldPath) -> Any:
    """Follow a path. Through arrays it leads to one list of all that they hold."""
    return flattened(_column_at(value, path))


def _column_at(value: Any, path: FieldPath) -> Column:
    """Follow a path, with a list for each array on the way. Raises RejectedError."""
    if isinstance(value, ARRAYS):
        if path and path[0].isdigit():
            return _column_at(value[int(path[0])], path[1:]) if int(path[0]) < len(value) else []
        return [_column_at(item, path) for item in value]
    if not path:
        return value
    if path[0] not in field_names(value):
        others = listing(field_names(value)) or "none"
        raise RejectedError("no_field", f"a message has no field '{path[0]}', but {others}")
    return _column_at(getattr(value, path[0]), path[1:])


def readings_from_fields(
    catalogue: Catalogue, form: MessageFormat, message: Any, *, is_scan: bool = False
) -> list[Reading]:
    """Return a reading for each item of the arrays. Without a time, the stamp is zero.

    With `is_scan`, a message of one sensor that holds no item gives a reading without values.
    """
    frame = getattr(getattr(message, "header", None), "frame_id", "")
    size = catalogue.sizes[form.sensors[0]]
    try:
        items = _items(form, message, size, is_scan=is_scan)
        found = (_reading(catalogue, form, item, frame) for item in items)
        readings = [reading for reading in found if reading is not None]
        if is_scan and not readings and len(form.sensors) == 1:
            time = _times(form, message)
            stamp = 0 if isinstance(time, list) else _stamp(time, form.time_worth)
            return [Reading(form.sensors[0], stamp, ())]
    except RejectedError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise RejectedError("bad_value", "a field for a value or a time is no number") from None
    return readings


def _times(form: MessageFormat, message: Any) -> Column:
    if form.time:
        return _column_at(message, form.time)
    return getattr(getattr(message, "header", None), "stamp", 0)


def _items(form: MessageFormat, message: Any, size: int, *, is_scan: bool) -> Iterator[_Item]:
    """Yield the items that meet `where`. `size` is how many values the first sensor measures."""
    details = [
        _column_at(message, form.sensor) if form.sensor else None,
        _times(form, message),
        _column_at(message, form.variance) if form.variance else 0.0,
        _column_at(message, form.target) if form.target else "",
        _column_at(message, form.score) if form.score else None,
        *(_column_at(message, path) for path, _ in form.where),
    ]
    values = [_column_at(message, path) for path in form.values]
    is_vector = len(values) == len(form.sensors) == 1 and size > 1  # One array has all its values.
    if is_vector:
        has_many = is_scan or has_groups([*details, *values])
        values = [as_vectors(values[0] if has_many else flattened(values[0]), size)]

    columns = [*details, *values]
    is_grouped = has_groups(columns) and (bool(form.target) or not all(map(is_one_to_one, columns)))
    if not is_grouped:
        columns = [flattened(column) for column in columns]
    wanted = [loosely(text) for _, text in form.where]
    for slot, (name, time, variance, target, score, *rest) in numbered_rows(columns):
        if [loosely(_text(found)) for found in rest[: len(wanted)]] == wanted:
            measured = rest[-1] if is_vector else rest[len(wanted) :]
            yield _Item(slot, is_grouped, name, time, variance, target, score, measured)


def _reading(catalogue: Catalogue, form: MessageFormat, item: _Item, frame: str) -> Reading | None:
    """Return an item's reading, or None if it is an unused slot or of a sensor not listed."""
    if item.sensor_name is None:
        place = form.sensor_in_slot(item.slot)
    else:
        place = catalogue.names.find(_text(item.sensor_name))
        if place is None:  # The tracker counts it, by its name.
            return Reading(
                -1, _stamp(item.time, form.time_worth), (), None, _text(item.sensor_name)
            )
        if len(form.sensors) < len(catalogue) and place not in form.sensors:
            return None
    if place is None:
        return None
    sensor = catalogue.sensors[place]
    # A tag's slot holds 0 while that anchor is out of its reach, which is no fault of the anchor.
    if item.is_in_group and sensor.traits.zero_is_no_reply and item.measured[0] == 0:
        return None
    values, covariance = _in_units(form, sensor, item.measured, item.variance)
    return Reading(
        sensor=place,
        stamp=_stamp(item.time, form.time_worth),
        values=values,
        covariance=covariance,
        frame=frame if sensor.traits.is_point else "",
        target=_text(item.target),
        score=None if item.score is None else float(item.score),
    )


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
