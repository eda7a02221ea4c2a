"""Tell a log's columns by what they hold, where their headings do not say enough.

One sensor's readings of one target change little from each to the next. So the column that names
the sensor is one that repeats a few labels, and that makes the values run smoothly once they are
sorted by it. A second such column names the target.

The result is more `--columns`, which the scenario keeps, so no other verb guesses again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from sensorsel_ros.common.errors import listing
from sensorsel_ros.drafting import contents
from sensorsel_ros.drafting.sample import Sample
from sensorsel_ros.drafting.survey import type_by_names
from sensorsel_ros.model.names import plain_id
from sensorsel_ros.model.units import UNITS
from sensorsel_ros.recording.tables.headings import (
    FRAME_NAMES,
    SENSOR_NAMES,
    TARGET_NAMES,
    Column,
    named,
    value_name,
)
from sensorsel_ros.recording.tables.layout import mapped_slots, named_values

VAGUE_SENSOR_NAMES = ("id", "name")
"""Headings that may as well be those of a column of targets."""

_MOST_PAIRED = 8  # columns
_SMOOTHER = 0.6  # times the usual step; signal strength gains little more than that
_SENSOR_WORDS = {*SENSOR_NAMES, "to", "address", "addr", "responder", "station", "landmark", "base"}
_TARGET_WORDS = {*TARGET_NAMES, "from", "initiator", "device", "robot", "user", "transmitter"}
_NO_READINGS = {  # words beside one such as range, which make it something else
    *("std", "stdev", "dev", "var", "variance", "sigma", "err", "error", "min", "max", "status"),
    *("true", "truth", "gt", "real", "actual", "quality", "count", "num", "rate", "offset", "id"),
}
_SLOW = 20  # between a sensor's readings, in whole units of time; seconds are seldom so
_SLOWER = 90  # the same for times with a fraction, which tags that ping twice a minute have
_FASTEST = 50.0  # m/s; a target that a smaller unit of time makes faster was not timed in it
_UNIX_SECONDS = (9e8, 4e9)


@dataclass
class Guess:
    """Roles that the user did not give, and what to check about them."""

    roles: list[str] = field(default_factory=list)  # each as in --columns
    checks: list[str] = field(default_factory=list)


def guess_columns(sample: Sample) -> Guess:
    """Return the roles that a table's contents show, beyond those that its headings give."""
    guess = Guess()
    slots, by_name = mapped_slots(sample.timeline, None)
    if len(sample) < 3:
        return guess
    sensor = slots[0].who if slots else None
    values = slots[0].values if slots else []
    if not (values or by_name):
        values = _values(sample, guess) or _unnamed_values(sample, sensor, guess)
    if not slots and _is_array_of_readings(sample, values):
        guess.roles += [sample.role(f"s{name}", column) for name, column in values]
        guess.checks.append(
            f"Each of {listing((str(c) for _, c in values), 4)} is taken for a sensor's."
        )
        values = []
    labels: list[Column] = []
    main = dict(values).get("range", values[0][1]) if values else None
    if main and (main.place == sample.timeline.time.place or contents.holds_clocks(sample, main)):
        labels = _labels_of_detections(sample, sensor, guess)
    elif main and len(slots) < 2:
        labels = _labels(sample, main, sensor, [column for _, column in values], guess)
    is_length = bool({"range", "x"} & dict(values).keys())
    _time_unit(sample, labels, main if is_length else None, guess)
    return guess


def _is_array_of_readings(sample: Sample, values: Sequence[tuple[str, Column]]) -> bool:
    """No sensor measures four values, so as many numbered ones are those of several."""
    is_numbered = all(name.isdigit() for name, _ in values)
    return len(values) > 3 and is_numbered and not named(sample.free, SENSOR_NAMES)


def _values(sample: Sample, guess: Guess) -> list[tuple[str, Column]]:
    """Return the columns of values. A range is worth more than a signal strength beside it."""
    exact = [pair for pair in named_values(sample.free) if len(set(sample.cells(pair[1]))) > 1]
    names = dict(exact)
    for kind in ("range", "rssi"):
        if kind in names:
            break
        loose = [
            column
            for column in sample.free
            if any(value_name([word]) == kind for word in column.words)
            and not _NO_READINGS.intersection(column.words)
            and not contents.other_quantity(column.name)
            and np.isfinite(sample.numbers(column)).any()
        ]
        has_owner = loose and any(w[-1].isdigit() for w in loose[0].words)  # as a0_range has
        if len(loose) == 1 and not has_owner and names.keys() <= {"rssi", *"xyz"}:
            guess.roles.append(sample.role(kind, loose[0]))
            guess.checks.append(f"{loose[0]} is taken for the {kind}.")
            return [(kind, loose[0])]
        if loose and names:
            rivals = listing(map(str, loose), 4)
            guess.checks.append(f"{rivals} went unused. If one is better: --columns {kind}=COLUMN.")
    empty = [column for _, column in named_values(sample.free) if not sample.filled(column)]
    if "rssi" in names and "range" not in names and "range" in (value_name(c.words) for c in empty):
        guess.roles.append(sample.role("rssi", names["rssi"]))
    if names.keys() >= {"range", "rssi"}:
        guess.checks.append(f"{names['range']} is used, and not {names['rssi']} beside it.")
    return exact


def _unnamed_values(sample: Sample, given: Column | None, guess: Guess) -> list[tuple[str, Column]]:
    """Return the value of a table that names each row's sensor, and has no heading for a value.

    It is the one column that can be. Failing any, the rows' times may be those of arrival.
    """
    sensor = given or _column_named_for_sensors(sample)
    if not sensor or type_by_names(dict(named_values(sample.free))) not in (None, "position"):
        return []
    others = [column for column in sample.free if column != sensor]
    others = [column for column in others if not _TARGET_WORDS.intersection(column.words)]
    possible = contents.values_in_rows_of(sample, sensor, others)
    clocks = [column for column in others if contents.holds_clocks(sample, column)]
    is_sure = given or sensor.key not in VAGUE_SENSOR_NAMES
    if len(possible) == 1 and (is_sure or _explains(sample, sensor, possible[0])):
        guess.roles.append(sample.role("value", possible[0]))
        guess.checks.append(f"{possible[0]} is taken for the value, as no other column can be.")
        return [("0", possible[0])]
    if len(clocks) == 1 and not possible and _differs_by_row(sample, clocks[0]):
        guess.roles.append(sample.role("arrival", clocks[0]))
        guess.checks.append(f"{clocks[0]} is taken for the time of arrival.")
        return [("arrival", clocks[0])]
    owners = [sensor, *filter(None, [_column_named_for_targets(sample, sensor)])]
    if possible or not contents.comes_in_bursts(sample, owners):
        return []
    time = sample.timeline.time
    guess.roles.append(sample.role("arrival", time))
    guess.checks.append(
        f"The rows hold no value, so {time} is taken for the time of arrival. That needs the "
        "receivers' clocks to have been synchronised."
    )
    return [("arrival", time)]


def _differs_by_row(sample: Sample, column: Column) -> bool:
    return len(set(sample.cells(column))) > 0.9 * len(sample)


def _explains(sample: Sample, label: Column, values: Column) -> bool:
    return sample.roughness(values, [label]) < _SMOOTHER * sample.roughness(values, [])


def _column_named_for_sensors(sample: Sample) -> Column | None:
    """Return the column of repeating labels whose heading best says that they are sensors'."""
    labels = [c for c in sample.free if c.key not in FRAME_NAMES and sample.is_label(c)]
    numbered = contents.families(sample.free)  # `receiver 1` and `receiver 2` hold readings.
    loose = [c for c in labels if _like_a_sensor(sample, c)[0] > 0 and c not in numbered]
    return named(labels, SENSOR_NAMES) or next(iter(loose), None)


def _column_named_for_targets(sample: Sample, sensor: Column | None) -> Column | None:
    if given := dict(sample.timeline.mapped).get("target") or named(sample.free, TARGET_NAMES):
        return given
    loose = [c for c in sample.free if c != sensor and _like_a_sensor(sample, c)[0] < 0]
    return next(filter(sample.is_label, loose), None)


def _labels_of_detections(sample: Sample, given: Column | None, guess: Guess) -> list[Column]:
    """Times of arrival rise whoever hears whom, so only headings can tell sensor and target."""
    sensor = given or _column_named_for_sensors(sample)
    target = _column_named_for_targets(sample, sensor)
    if sensor and not given and sensor != named(sample.free, SENSOR_NAMES):
        _note_label(sample, "sensor", sensor, "its heading", guess)
    if target in sample.free and target and target.key not in TARGET_NAMES:
        _note_label(sample, "target", target, "its heading", guess)
    return [column for column in (sensor, target) if column]


def _labels(
    sample: Sample, main: Column, given: Column | None, values: Sequence[Column], guess: Guess
) -> list[Column]:
    """Return the columns of the sensor and the target, and note those that no heading names.

    `main` is the one among the columns of `values` that they are judged by.
    """
    others = [c for c in sample.free if c not in values and value_name(c.words) in (None, "0")]
    others = [column for column in others if sample.is_label(column)]
    target = dict(sample.timeline.mapped).get("target") or named(sample.free, TARGET_NAMES)
    sensor = given or named([c for c in others if c != target], SENSOR_NAMES)
    found = [column for column in (sensor, target) if column]
    others = [column for column in others if column not in found]
    new: list[Column] = []
    while len(found) + len(new) < 2:
        best = _smoothest(sample, main, others, found + new, lacks_sensor=not sensor)
        if not best:
            break
        new.append(best)
        others.remove(best)
    new.sort(key=lambda column: _like_a_sensor(sample, column), reverse=True)
    roles = [role for role, column in (("sensor", sensor), ("target", target)) if not column]
    if len(new) == 1 and len(roles) == 2 and _like_a_sensor(sample, new[0])[0] < 0:
        roles = roles[1:]
    for role, column in zip(roles, new, strict=False):
        _note_label(sample, role, column, "what it holds", guess)
    if sensor and not given and sensor != named(sample.free, SENSOR_NAMES):  # That is constant.
        guess.roles.append(sample.role("sensor", sensor))
    return found + new


def _note_label(sample: Sample, role: str, column: Column, reason: str, guess: Guess) -> None:
    guess.roles.append(sample.role(role, column))
    shown = listing(map(plain_id, dict.fromkeys(sample.cells(column))), 4)
    guess.checks.append(
        f"{column} ({shown}) is taken for the {role}, by {reason}. "
        f"If it is not, give --columns {role}=COLUMN."
    )


def _smoothest(
    sample: Sample,
    values: Column,
    columns: list[Column],
    known: list[Column],
    *,
    lacks_sensor: bool,
) -> Column | None:
    """Return the column that explains the values' leaps. A heading settles near ties."""
    before = sample.roughness(values, known)
    after = {column: sample.roughness(values, [*known, column]) for column in columns}
    good = [column for column in columns if after[column] < _SMOOTHER * before]
    if not good and not known:  # Sensor and target may both have to be known.
        for pair in combinations(columns[:_MOST_PAIRED], 2):
            if sample.roughness(values, pair) < _SMOOTHER**2 * before:
                good += pair
    if not good and lacks_sensor and not known:  # Signals may be too alike to tell by.
        good = [c for c in columns if _like_a_sensor(sample, c)[0] > 0 and after[c] <= before]
    good = [c for c in good if _SMOOTHER * after[c] <= min(map(after.__getitem__, good))]
    words = _SENSOR_WORDS | _TARGET_WORDS
    return max(good, key=lambda c: (bool(words.intersection(c.words)), -after[c]), default=None)


def _like_a_sensor(sample: Sample, column: Column) -> tuple[int, int]:
    """Rate by the heading's words, and then by the number of names: sensors outnumber tags."""
    words = set(column.words)
    lead = bool(words & _SENSOR_WORDS.difference(VAGUE_SENSOR_NAMES)) - bool(words & _TARGET_WORDS)
    return lead, len(set(sample.cells(column)))


def _time_unit(sample: Sample, labels: list[Column], length: Column | None, guess: Guess) -> None:
    """Numbers that leap by hundreds are more likely milliseconds since boot than seconds.

    `length` is the column of the values, if those are lengths and so tell the target's speed.
    """
    times, column = sample.timeline.times, sample.timeline.time
    gaps = sample.steps(sample.seconds, labels)
    if times.unit or times.is_clock or times.described != "s" or not gaps.any():
        return
    if (gap := float(np.median(gaps[gaps > 0]))) < _SLOW:
        return
    unit = "ms" if gap < 2e4 else "us" if gap < 2e7 else "ns"
    metres = 0.0
    if length:
        metres = sample.roughness(length, labels) * UNITS["length"].get(length.unit, 1.0)
    is_whole = not (sample.seconds % 1).any()
    is_taken = (
        (is_whole or gap > _SLOWER)
        and not _UNIX_SECONDS[0] < times.middle < _UNIX_SECONDS[1]
        and metres / (gap * UNITS["time"][unit]) < _FASTEST
    )
    role = sample.role("time", column)
    if is_taken:
        guess.roles.append(f"{role}[{unit}]")
    taken, other = (unit, "s") if is_taken else ("s", unit)
    guess.checks.append(
        f"{column} has no unit, and a sensor's readings are {gap:g} apart. "
        f"It is taken for {taken}. If it is not, give its unit, as in --columns '{role}[{other}]'."
    )
