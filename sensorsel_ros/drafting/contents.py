"""What a column can be, where no heading calls it a range, a signal strength or the like.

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

_QUANTITIES = {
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
_QUANTITY_OF = {word: name for name, words in _QUANTITIES.items() for word in words.split()}
_SYMBOLS = re.compile(r"[qvagmw][xyzw]|[vw]|long|height|depth")  # that may also name a sensor
_OTHER_UNITS = re.compile(r".+/.+|%|\N{DEGREE SIGN}[cf]|m?v|k?hz|[hk]?pa|mps|kmh|kph|mph|g")
_ENOUGH = 10  # numbers, to tell anything from their course
_STEADY = 1e-2  # of the time that passes, by which a second clock may wander
_FLAG_VALUES = {0.0, 1.0, 2.0, -1.0}
_FAMILY = 2  # numbered headings with one stem, such as a0 and a1
_SENSORS_SCATTER = 0.03  # metres; motion capture, RTK and odometry are smoother than this
_BURST = 0.1  # of the time between emissions, within which all receivers hear one


def other_quantity(name: str) -> str:
    """Return what a heading or a file's name speaks of, if no type of sensor measures that."""
    words = (word.rstrip("0123456789") for word in words_of(name))
    return next((_QUANTITY_OF[word] for word in words if word in _QUANTITY_OF), "")


def screened(
    sample: Sample, columns: Sequence[Column], *, is_beside_path: bool = False
) -> tuple[list[Column], dict[Column, str]]:
    """Return the columns that can each be a sensor's readings, and what the others hold."""
    others = {column: what for column in columns if (what := _by_itself(sample, column))}
    kept = [column for column in columns if column not in others]

    def leave_out(these: Sequence[Column], what: str) -> None:
        others.update(dict.fromkeys(these, what))
        kept[:] = [column for column in kept if column not in others]

    symbols = [column for column in kept if _SYMBOLS.fullmatch(column.key)]
    if is_beside_path or len(symbols) == len(kept) or families(kept):
        leave_out(symbols, "another quantity")
    clocks = [column for column in kept if _keeps_time(sample, column)]
    if len(clocks) < 2 or 2 * len(clocks) < len(kept):  # Otherwise they are times of arrival.
        leave_out(clocks, "a time")
    constants = [column for column in kept if _is_constant(_known(sample, column))]
    if is_beside_path or len(constants) < len(kept):
        leave_out(constants, "one value throughout")
    if siblings := families(kept):
        values = np.concatenate([_known(sample, column) for column in siblings])
        low, high = values.min() - np.ptp(values), values.max() + np.ptp(values)
        unlike = [c for c in kept if not low <= np.median(_known(sample, c)) <= high]
        leave_out([c for c in unlike if not is_unit(c.unit)], "values unlike the sensors'")
    return kept, others


def families(columns: Sequence[Column]) -> list[Column]:
    """Return the columns whose headings differ from another's by a number alone."""
    by_pattern = defaultdict(list)
    for column in columns:
        by_pattern[re.sub(r"\d+", "0", column.key)].append(column)
    groups = (group for pattern, group in by_pattern.items() if "0" in pattern)
    return [column for group in groups if len(group) >= _FAMILY for column in group]


def values_in_rows_of(sample: Sample, sensor: Column, columns: Sequence[Column]) -> list[Column]:
    """Return the columns that can hold the reading, where each row names its sensor.

    A value that never changes for a sensor describes that sensor. One that is the same for all
    sensors that hear an emission describes the target.
    """
    follows_another_sensor = np.diff(sample.groups([sensor])) != 0

    def is_the_sensors_own(column: Column) -> bool:
        numbers = sample.numbers(column)
        changes = np.diff(numbers)[follows_another_sensor]
        changes = changes[np.isfinite(changes)]
        differs = bool(2 * np.count_nonzero(changes) >= len(changes))
        return differs and bool(sample.steps(numbers, [sensor]).any())

    return [c for c in columns if not _by_itself(sample, c) and is_the_sensors_own(c)]


def holds_clocks(sample: Sample, column: Column) -> bool:
    """Tell whether a column's cells are dates, times of day or durations."""
    cells = sample.filled(column)[:_ENOUGH]
    return 2 * sum(map(is_clock, cells)) > len(cells)


def comes_in_bursts(sample: Sample, owners: Sequence[Column]) -> bool:
    """Tell whether several sensors report at nearly one time, but not quite, and then pause.

    `owners` are the columns of the sensor and of any target.
    """
    periods = sample.steps(sample.seconds, owners)
    gaps = sample.steps(sample.seconds, owners[1:])
    if len(periods) < 3 or not len(gaps):
        return False
    return bool(0 < np.quantile(gaps, 0.4) < _BURST * np.median(periods))


def is_odometer(sample: Sample, column: Column) -> bool:
    """Tell a distance travelled from a range: it starts at nothing, and never falls."""
    values = _known(sample, column)
    is_rising = len(values) >= _ENOUGH and (np.diff(values) >= 0).all()
    return bool(is_rising and values[0] < 0.05 * values[-1])


def scatters_like_a_sensor(sample: Sample, axes: Sequence[Column]) -> bool:
    """Tell a sensor's positions from a smooth path, such as the truth or odometry.

    Take each point's residual from the line between its neighbours. White noise of variance s^2
    gives successive residuals a covariance of -s^2, and smooth motion a positive one.
    """
    products = []
    for column in axes[:2]:
        values = sample.numbers(column) * UNITS["length"].get(column.unit, 1.0)
        is_known = np.isfinite(values)
        seconds, firsts = np.unique(sample.seconds[is_known], return_index=True)
        if 2 * len(seconds) < is_known.sum():  # Several points at a time are a detector's scans.
            return True
        values = values[is_known][firsts]
        share = (seconds[1:-1] - seconds[:-2]) / (seconds[2:] - seconds[:-2])
        residuals = values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
        products.append(residuals[1:] * residuals[:-1])
    each = np.concatenate(products)
    if not len(each):
        return False
    covariance = each.clip(*np.quantile(each, [0.05, 0.95])).mean()  # A lost marker is no noise.
    return bool(covariance < -(_SENSORS_SCATTER**2))


def _by_itself(sample: Sample, column: Column) -> str:
    """Return what a column holds if that is no reading, judging by that column alone."""
    values = _known(sample, column)
    if not sample.filled(column):
        return "nothing"
    if holds_clocks(sample, column) or (column.hints_at_time and not _names_arrival(column)):
        return "a time"
    if not len(values):
        return "text"
    if quantity := other_quantity(column.name):
        return quantity
    if _OTHER_UNITS.fullmatch(column.unit):
        return "another quantity"
    if _counts_up(values) or (column.key in COUNTERS and not (values % 1).any()):
        return "a count"
    distinct = np.unique(values)
    if not values.any() or (len(values) >= _ENOUGH and set(distinct) <= _FLAG_VALUES):
        return "a flag"
    # Some radios write -1 for no reply, and noise takes a short range under 0.
    is_signed = np.count_nonzero(distinct < 0) > max(0.3 * len(distinct), 1)
    is_length = type_by_values(values.tolist(), column.unit) == "range"
    return "values that no range can have" if is_signed and is_length else ""


def _names_arrival(column: Column) -> bool:
    """A receiver's column may be called time_h1, and a second clock seldom has a number."""
    is_numbered = any(word[-1].isdigit() for word in column.words)
    return is_numbered or any(value_name([word]) == "arrival" for word in column.words)


def _known(sample: Sample, column: Column) -> Array:
    values = sample.numbers(column)
    return values[np.isfinite(values)]


def _is_constant(values: Array) -> bool:
    return len(values) >= _ENOUGH and not np.ptp(values)


def _counts_up(values: Array) -> bool:
    """A counter may start again, or miss a row now and then."""
    steps = np.diff(values)
    changes = steps[steps != 0]
    is_whole = len(changes) >= _ENOUGH and not (values % 1).any()
    return bool(is_whole and np.mean(changes == 1) > 0.9)


def _keeps_time(sample: Sample, column: Column) -> bool:
    """Tell whether the values rise as the rows' times do, in some unit of time."""
    is_known = np.isfinite(sample.numbers(column))
    values, seconds = sample.numbers(column)[is_known], sample.seconds[is_known]
    if len(values) < _ENOUGH or not np.ptp(seconds):
        return False
    lags = (values * 1000.0**power - seconds for power in range(-4, 4))
    return any(np.ptp(np.quantile(lag, [0.1, 0.9])) < _STEADY * np.ptp(seconds) for lag in lags)
