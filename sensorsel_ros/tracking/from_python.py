"""Check and convert readings that a Python caller gives: in seconds, by id, and as any array.

A mistake in the program, such as a wrong id or shape, raises InputError. A value that a working
program can be sent, such as NaN, is passed on for the tracker to drop and count.
"""

from math import nan
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import InputError, listing, suggestion
from sensorsel_ros.model.events import OdometryReading, Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.scenario import Scenario

LATEST_TIME = 9e9
"""Seconds from zero, either way, whose nanoseconds fit in 64 bits. That reaches the year 2255."""


def as_array(value: Any, what: str) -> Array:
    """Return a caller's numbers as a new array of floats. `what` names them in an error."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} is {repr(value)[:60]}; give numbers") from None


def as_number(value: Any, what: str) -> float:
    """Return a caller's single number, which may be NaN."""
    array = as_array(value, what)
    if array.size != 1:
        raise InputError(f"{what} has the shape {array.shape}; give one number")
    return float(array.item())


def as_seconds(time: Any) -> float:
    """Return a caller's time. NumPy's dates are refused, as a cast would drop their unit."""
    if isinstance(time, (np.datetime64, np.timedelta64)):
        raise InputError(f"the time is {time!r}; give seconds")
    return as_number(time, "the time")


def stamp_of(time: Any) -> int:
    """Return a time in seconds as nanoseconds. Raises InputError if no clock can show it."""
    seconds = as_seconds(time)
    if not abs(seconds) < LATEST_TIME:
        raise InputError(f"the time is {seconds:g}; give seconds, within {LATEST_TIME:g} of zero")
    return round(seconds * NANOSECONDS)


def sensor_index(scenario: Scenario, name: Any) -> int:
    """Return a sensor's index in the scenario, by its id or its alias."""
    index = scenario.catalogue.names.find(str(name))
    if index is None:
        hint = suggestion(str(name), scenario.sensor_ids)
        raise InputError(f"there is no sensor '{str(name)[:80]}'; {hint}")
    return index


def target_name(scenario: Scenario, label: Any) -> str:
    """Return the name under which the scenario tracks the target that a label stands for."""
    text = str(label)
    targets = scenario.targets
    if targets is None or targets.is_unlabelled:
        if text:
            raise InputError(
                f"there is no target '{text[:80]}', as the scenario names none; "
                "leave the name out, or list it under targets"
            )
        return ""
    if match := targets.find(text):
        return match[0]
    first = targets.listed[0]
    if not text and len(targets.listed) == 1 and not first.is_pattern:
        return first.id
    problem = f"there is no target '{text[:80]}'" if text else "the target is not named"
    known = listing(target.id for target in targets.listed)
    raise InputError(f"{problem}; the scenario has {known}")


def odometry_of(
    scenario: Scenario, time: Any, x: Any, y: Any, yaw: Any, target: Any = ""
) -> OdometryReading:
    """Return a robot's pose. Raises InputError unless that target is a robot."""
    name = robot_name(scenario, target)
    pose = as_number(x, "x"), as_number(y, "y"), as_number(yaw, "the yaw")
    return OdometryReading(stamp_of(time), *pose, name)


def robot_name(scenario: Scenario, label: Any) -> str:
    """Return the name of the robot that a label stands for. A lone robot needs no label."""
    robots = scenario.robots
    if not robots:
        raise InputError(
            f"{scenario.source} has no robot; add odometry: {{topic: odom}} at its top, "
            "or to an entry of targets"
        )
    listed = scenario.targets.listed if scenario.targets else ()
    named = [target.id for target in listed if target.id in robots and not target.is_pattern]
    if not str(label) and len(robots) == len(named) == 1:
        return named[0]
    name = target_name(scenario, label)
    match = scenario.targets.find(name) if scenario.targets else None
    if match and match[1].id not in robots:
        raise InputError(f"the target '{name[:80]}' has no odometry in {scenario.source}; add that")
    return name


def readings_of(
    scenario: Scenario,
    drops: Drops,
    time: Any,
    sensor: Any,
    value: Any,
    target: Any = "",
    covariance: Any = None,
    score: Any = None,
) -> list[Reading]:
    """Return the reading that these arguments make, or one for each detection of a scan.

    If the time is unusable there is none, and that is counted in `drops`.
    """
    index = sensor_index(scenario, sensor)
    entry = scenario.catalogue.sensors[index]
    name = target_name(scenario, target)
    is_scan = bool(scenario.targets and scenario.targets.is_unlabelled)
    rows = _value_rows(entry, value, is_scan=is_scan)  # (readings, m)
    noise = None if covariance is None else _reading_covariance(entry, covariance)
    scores = _scores(entry, score, len(rows))

    seconds = as_seconds(time)
    if not abs(seconds) < LATEST_TIME:
        drops.add("bad_stamp", f"a reading of {entry.id} has the time {seconds:g} s", index)
        return []
    stamp = stamp_of(seconds)
    if not len(rows):
        return [Reading(index, stamp, ())]  # an empty scan
    return [
        Reading(index, stamp, tuple(row), noise, target=name, score=confidence)
        for row, confidence in zip(rows.tolist(), scores, strict=True)
    ]


def _value_rows(sensor: Sensor, value: Any, *, is_scan: bool) -> Array:
    """Return a row of the sensor's m values for each reading. Only a scan has none, or several."""
    what = f"the value of {sensor.id}"
    if value is None:  # how many drivers say that they got no reply
        return np.full((1, sensor.size), nan)
    values = as_array(value, what)
    # One reading may come as a row or as a column.
    is_one_reading = values.size == sensor.size and values.size in (1, *values.shape)
    if is_one_reading:
        return values.reshape(1, sensor.size)
    if is_scan and (values.size == 0 or values.shape[1:] == (sensor.size,)):
        return values.reshape(-1, sensor.size)
    wanted = "one number" if sensor.size == 1 else f"{sensor.size} numbers"
    if is_scan:
        wanted += ", or a row of them for each detection"
    raise InputError(f"{what} has the shape {values.shape}; give {wanted}")


def as_covariance(value: Any, size: int, what: str) -> Array:
    """Return a (size, size) matrix from one variance, a diagonal or the whole matrix."""
    array = as_array(value, what)
    if array.shape == (size, size):
        return array
    if array.shape in ((), (size,)):
        return np.diag(np.broadcast_to(array, size))
    raise InputError(
        f"{what} has the shape {array.shape}; give a variance, or a {size} x {size} matrix"
    )


def _reading_covariance(sensor: Sensor, value: Any) -> Array:
    return as_covariance(value, sensor.size, f"the covariance of a reading of {sensor.id}")


def _scores(sensor: Sensor, score: Any, count: int) -> list[float | None]:
    """Return a detector's confidence in each of so many detections, or None where it gave none."""
    if score is None:
        return [None] * count
    scores = as_array(score, f"the score of {sensor.id}")
    if scores.shape not in ((), (count,)):
        raise InputError(
            f"the score of {sensor.id} has the shape {scores.shape}; "
            f"give one for each of its {count} detections"
        )
    confidences = np.broadcast_to(scores, count).tolist()
    return [confidence if np.isfinite(confidence) else None for confidence in confidences]
