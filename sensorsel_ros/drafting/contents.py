"""Tests of whether a column can hold readings, where its heading names no sensor's value.

A sensor's reading is a number that follows the target, and scatters. So it is not empty or text,
nor a clock, a count or a flag. Nor is it a quantity that no type of sensor measures, such as a
speed, or one that describes the sensor, such as its latitude.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.drafting.sample import Sample
from sensorsel_ros.drafting.survey import type_by_values
from sensorsel_ros.model.units import UNITS, is_unit
from sensorsel_ros.recording.tables.clocks import is_clock
from sensorsel_ros.recording.tables.headings import Column, value_name, words_of
from sensorsel_ros.recording.tables.timeline import COUNTERS

# Words of headings that are no readings, under what the user is told that such a column holds.
_OTHER_QUANTITIES = {
    "the target's own motion": (
        "speed velocity vel twist rate omega yaw pitch roll theta heading course orientation "
        "quaternion acc accel acceleration gyro mag magnetic imu odom odometry odometer wheel "
        "wheels encoder encoders ticks rpm steering throttle"
    ),
    "a place on the Earth": (
        "lat latitude lon lng longitude alt altitude easting northing gps gnss rtk navsat "
        "hdop vdop pdop sats satellites"
    ),
    "the state of a device": (
        "temp temperature humidity pressure battery batt voltage volt volts vbat serial "
        "channel frequency"
    ),
    "a note on other values": (
        "quality score confidence status flag flags valid error err std stdev sigma variance "
        "covariance accuracy snr noise min max seq count counter"
    ),
}
_QUANTITY_OF_WORD = {
    word: quantity for quantity, words in _OTHER_QUANTITIES.items() for word in words.split()
}
# Headings such as vx or qw, which are usually other quantities, but may also be sensors' ids.
_AMBIGUOUS_SYMBOLS = re.compile(r"[qvagmw][xyzw]|[vw]|long|height|depth")
_OTHER_UNITS = re.compile(r".+/.+|%|\N{DEGREE SIGN}[cf]|m?v|k?hz|[hk]?pa|mps|kmh|kph|mph|g")
_FLAG_VALUES = {0.0, 1.0, 2.0, -1.0}

_MIN_VALUES = 10  # Fewer could be constant, or rise throughout, by chance.
_MAX_CLOCK_DRIFT = 1e-2  # of the time that passes, by which a second clock may wander
_MIN_SENSOR_NOISE = 0.03  # metres; motion capture, RTK and odometry are smoother than this
_MAX_BURST_SHARE = 0.1  # of the time between emissions, within which all receivers hear one
_MAX_ODOMETER_START = 0.05  # of its last value; it need not have been reset at the first row
_MIN_COUNTING_SHARE = 0.9  # of a counter's changes are +1; it may restart, or miss a row
# Of a range's distinct values. Some radios write -1 for no reply, and noise takes a short range
# under 0.
_MAX_NEGATIVE_SHARE = 0.3


def other_quantity(name: str) -> str:
    """Return what a heading or a file's name speaks of, if no sensor measures that; else ""."""
    for word in words_of(name):
        if quantity := _QUANTITY_OF_WORD.get(word.rstrip("0123456789")):
            return quantity
    return ""


def screen_columns(
    sample: Sample, columns: Sequence[Column], *, is_beside_path: bool = False
) -> tuple[list[Column], dict[Column, str]]:
    """Return the columns that can each be one sensor's readings, and what the rest hold.

    Each column is judged alone, and then beside the others. `is_beside_path` says that the table
    also has the columns of a position, and so may be a log of a vehicle's state.
    """
    rejected = {}
    for column in columns:
        if held := _non_reading_contents(sample, column):
            rejected[column] = held
    kept = [column for column in columns if column not in rejected]

    def reject(unwanted: Sequence[Column], held: str) -> None:
        rejected.update(dict.fromkeys(unwanted, held))
        kept[:] = [column for column in kept if column not in rejected]

    symbols = [column for column in kept if _AMBIGUOUS_SYMBOLS.fullmatch(column.key)]
    if is_beside_path or len(symbols) == len(kept) or numbered_siblings(kept):
        reject(symbols, "another quantity")

    clocks = [column for column in kept if _follows_time(sample, column)]
    are_arrival_times = len(clocks) >= 2 and 2 * len(clocks) >= len(kept)
    if not are_arrival_times:
        reject(clocks, "a time")

    constants = [column for column in kept if _is_constant(_finite_numbers(sample, column))]
    if is_beside_path or len(constants) < len(kept):  # If all are, the target may be resting.
        reject(constants, "one value throughout")

    if siblings := numbered_siblings(kept):
        # Those are surely sensors. Any other must have a known unit, or values near theirs.
        values = np.concatenate([_finite_numbers(sample, column) for column in siblings])
        low = values.min() - np.ptp(values)
        high = values.max() + np.ptp(values)
        unlike = [
            column
            for column in kept
            if not low <= np.median(_finite_numbers(sample, column)) <= high
            and not is_unit(column.unit)
        ]
        reject(unlike, "values unlike the sensors'")
    return kept, rejected


def numbered_siblings(columns: Sequence[Column]) -> list[Column]:
    """Return the columns whose headings differ from another's by a number alone, as a0 and a1."""
    by_pattern = defaultdict(list)
    for column in columns:
        by_pattern[re.sub(r"\d+", "0", column.key)].append(column)
    siblings = []
    for pattern, group in by_pattern.items():
        if "0" in pattern and len(group) > 1:
            siblings += group
    return siblings


def possible_value_columns(
    sample: Sample, sensor: Column, columns: Sequence[Column]
) -> list[Column]:
    """Return the columns that can hold the reading, in a table whose rows each name a `sensor`.

    A value that never changes for a sensor describes that sensor. One that is the same for all
    sensors that hear an emission describes the target.
    """
    follows_another_sensor = np.diff(sample.group_numbers([sensor])) != 0

    def varies_by_sensor_and_in_time(column: Column) -> bool:
        numbers = sample.numbers(column)
        between_sensors = np.diff(numbers)[follows_another_sensor]
        between_sensors = between_sensors[np.isfinite(between_sensors)]
        mostly_differs = bool(2 * np.count_nonzero(between_sensors) >= len(between_sensors))
        return mostly_differs and bool(sample.changes(numbers, [sensor]).any())

    return [
        column
        for column in columns
        if not _non_reading_contents(sample, column) and varies_by_sensor_and_in_time(column)
    ]


def holds_clocks(sample: Sample, column: Column) -> bool:
    """Tell whether most of a column's first cells are dates, times of day or durations."""
    cells = sample.filled(column)[:_MIN_VALUES]
    return 2 * sum(map(is_clock, cells)) > len(cells)


def comes_in_bursts(sample: Sample, sensor: Column, target: Column | None) -> bool:
    """Tell whether several sensors report at nearly one time, but not quite, and then pause."""
    target_columns = [target] if target else []
    periods = sample.changes(sample.seconds, [sensor, *target_columns])  # between emissions
    gaps = sample.changes(sample.seconds, target_columns)  # between any two sensors' rows
    if len(periods) < 3 or not len(gaps):
        return False
    # Under the median, as with two sensors only half of the gaps lie within a burst.
    gap_in_burst = np.quantile(gaps, 0.4)
    return bool(0 < gap_in_burst < _MAX_BURST_SHARE * np.median(periods))


def is_odometer(sample: Sample, column: Column) -> bool:
    """Tell a distance travelled from a range: it starts near 0, and never falls."""
    values = _finite_numbers(sample, column)
    is_rising = len(values) >= _MIN_VALUES and (np.diff(values) >= 0).all()
    return bool(is_rising and values[0] < _MAX_ODOMETER_START * values[-1])


def scatters_like_a_sensor(sample: Sample, axes: Sequence[Column]) -> bool:
    """Tell a sensor's positions from a smooth path, such as the truth or odometry.

    Take each point's residual from the line between its neighbours. White noise of variance s^2
    gives successive residuals a covariance of -s^2, and smooth motion a positive one.
    """
    products_by_axis = []
    for column in axes[:2]:
        metres = sample.numbers(column) * UNITS["length"].get(column.unit, 1.0)
        is_known = np.isfinite(metres)
        seconds, first_rows = np.unique(sample.seconds[is_known], return_index=True)
        if 2 * len(seconds) < is_known.sum():  # Several points at a time are a detector's scans.
            return True
        metres = metres[is_known][first_rows]
        next_weight = (seconds[1:-1] - seconds[:-2]) / (seconds[2:] - seconds[:-2])
        residuals = metres[1:-1] - (1 - next_weight) * metres[:-2] - next_weight * metres[2:]
        products_by_axis.append(residuals[1:] * residuals[:-1])
    products = np.concatenate(products_by_axis)
    if not len(products):
        return False
    # A winsorised mean, as the jump at a lost motion capture marker is no noise.
    covariance = products.clip(*np.quantile(products, [0.05, 0.95])).mean()
    return bool(covariance < -(_MIN_SENSOR_NOISE**2))


def _non_reading_contents(sample: Sample, column: Column) -> str:
    """Say what a column holds, judging by it alone. Returns "" if it can hold readings."""
    values = _finite_numbers(sample, column)
    if not sample.filled(column):
        return "nothing"
    if holds_clocks(sample, column) or (column.mentions_time and not _names_arrival(column)):
        return "a time"
    if not len(values):
        return "text"
    if quantity := other_quantity(column.name):
        return quantity
    if _OTHER_UNITS.fullmatch(column.unit):
        return "another quantity"
    if _counts_up(values) or (column.key in COUNTERS and _are_whole(values)):
        return "a count"
    distinct = np.unique(values)
    if not values.any() or (len(values) >= _MIN_VALUES and set(distinct) <= _FLAG_VALUES):
        return "a flag"
    is_signed = np.count_nonzero(distinct < 0) > max(_MAX_NEGATIVE_SHARE * len(distinct), 1)
    would_be_range = type_by_values(values.tolist(), column.unit) == "range"
    return "values that no range can have" if is_signed and would_be_range else ""


def _names_arrival(column: Column) -> bool:
    """Tell whether a time's heading is a receiver's, as time_h1. Clocks are seldom numbered."""
    is_numbered = any(word[-1].isdigit() for word in column.words)
    return is_numbered or any(value_name([word]) == "arrival" for word in column.words)


def _finite_numbers(sample: Sample, column: Column) -> Array:
    values = sample.numbers(column)
    return values[np.isfinite(values)]


def _is_constant(values: Array) -> bool:
    return len(values) >= _MIN_VALUES and not np.ptp(values)


def _are_whole(values: Array) -> bool:
    return not (values % 1).any()


def _counts_up(values: Array) -> bool:
    differences = np.diff(values)
    changes = differences[differences != 0]
    if len(changes) < _MIN_VALUES or not _are_whole(values):
        return False
    return bool(np.mean(changes == 1) > _MIN_COUNTING_SHARE)


def _follows_time(sample: Sample, column: Column) -> bool:
    """Tell whether the values rise as the rows' times do, in a unit of a power of 1000 seconds."""
    is_known = np.isfinite(sample.numbers(column))
    values = sample.numbers(column)[is_known]
    seconds = sample.seconds[is_known]
    if len(values) < _MIN_VALUES or not np.ptp(seconds):
        return False
    for power in range(-4, 4):
        offsets = values * 1000.0**power - seconds
        drift = np.ptp(np.quantile(offsets, [0.1, 0.9]))
        if drift < _MAX_CLOCK_DRIFT * np.ptp(seconds):
            return True
    return False
