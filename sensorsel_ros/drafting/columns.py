"""Guess the roles of a log's columns from their contents, where the headings do not say enough.

One sensor's readings of one target change little from each to the next. So the column that names
the sensor is a label column (one that repeats a few names) that makes the values run smoothly once
they are grouped by it. A second such column names the target.

The result is more items of `--columns`, which the scenario keeps, so no other verb guesses again.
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

_SENSOR_WORDS = {*SENSOR_NAMES, "to", "address", "addr", "responder", "station", "landmark", "base"}
_TARGET_WORDS = {*TARGET_NAMES, "from", "initiator", "device", "robot", "user", "transmitter"}
_NON_READING_WORDS = {  # Beside a word such as range, they make it something else: range_std.
    *("std", "stdev", "dev", "var", "variance", "sigma", "err", "error", "min", "max", "status"),
    *("true", "truth", "gt", "real", "actual", "quality", "count", "num", "rate", "offset", "id"),
}

_MIN_ROWS = 3  # Fewer show nothing of how values run.
_MAX_VALUES_PER_SENSOR = 3  # No type of sensor measures more.
_MAX_PAIRED_COLUMNS = 8  # whose pairs are all tried; this bounds the time
# Grouping by a label column must cut the values' roughness to this share. Noisy signal strengths
# gain little more than that.
_SMOOTHING_FACTOR = 0.6
_MIN_DISTINCT_SHARE = 0.9  # of a column of arrival times; an emission's time repeats in its rows

# Gaps between a sensor's readings, in a time column without a unit.
_MAX_WHOLE_SECONDS_GAP = 20  # Whole numbers that far apart are seldom seconds.
_MAX_FRACTIONAL_SECONDS_GAP = 90  # Tags that ping twice a minute do log seconds with a fraction.
_MAX_SPEED = 50.0  # m/s; a unit of time that makes the target faster is the wrong one
_UNIX_SECONDS = (9e8, 4e9)  # the years 1998 to 2096

_Values = list[tuple[str, Column]]
"""Columns of readings, each after the name of its value: "range", "x", or a number such as "0"."""


@dataclass
class Guess:
    """Roles that the user did not give, and what to check about them."""

    roles: list[str] = field(default_factory=list)  # each as in --columns
    checks: list[str] = field(default_factory=list)


def guess_columns(sample: Sample) -> Guess:
    """Return the roles that a table's contents show, beyond those that its headings give."""
    guess = Guess()
    slots, slots_by_sensor = mapped_slots(sample.timeline, None)  # as the user gave them
    if len(sample) < _MIN_ROWS:
        return guess
    mapped_sensor = slots[0].who if slots else None
    values = slots[0].values if slots else []
    if not (values or slots_by_sensor):
        values = _guess_named_values(sample, guess)
        if not values:
            values = _guess_unnamed_value(sample, mapped_sensor, guess)
    if not slots and _is_one_column_per_sensor(sample, values):
        guess.roles += [sample.role(f"s{name}", column) for name, column in values]
        columns = listing((str(column) for _, column in values), 4)
        guess.checks.append(f"Each of {columns} is taken for a sensor's.")
        values = []

    column_of = dict(values)
    main_value = column_of.get("range", values[0][1]) if values else None
    labels: list[Column] = []
    if main_value and _holds_times(sample, main_value):
        labels = _guess_labels_by_heading(sample, mapped_sensor, guess)
    elif main_value and len(slots) < 2:
        value_columns = [column for _, column in values]
        labels = _guess_labels_by_contents(sample, main_value, mapped_sensor, value_columns, guess)
    is_length = "range" in column_of or "x" in column_of
    _guess_time_unit(sample, labels, main_value if is_length else None, guess)
    return guess


def _holds_times(sample: Sample, column: Column) -> bool:
    return column.place == sample.timeline.time.place or contents.holds_clocks(sample, column)


def _is_one_column_per_sensor(sample: Sample, values: _Values) -> bool:
    """Tell whether there are too many numbered values for one sensor, and no column names one."""
    are_numbered = all(name.isdigit() for name, _ in values)
    are_too_many = len(values) > _MAX_VALUES_PER_SENSOR
    return are_too_many and are_numbered and not named(sample.free, SENSOR_NAMES)


def _guess_named_values(sample: Sample, guess: Guess) -> _Values:
    """Return the columns whose headings name a value. A range is preferred to a signal strength."""
    headed_as_values = named_values(sample.free)
    varying = [
        (name, column) for name, column in headed_as_values if len(set(sample.cells(column))) > 1
    ]
    column_of = dict(varying)
    for kind in ("range", "rssi"):
        if kind in column_of:
            break
        candidates = _columns_mentioning(sample, kind)
        if not candidates:
            continue
        column = candidates[0]
        names_a_sensor = any(word[-1].isdigit() for word in column.words)  # as a0_range does
        is_preferred = column_of.keys() <= {"rssi", "x", "y", "z"}
        if len(candidates) == 1 and not names_a_sensor and is_preferred:
            guess.roles.append(sample.role(kind, column))
            guess.checks.append(f"{column} is taken for the {kind}.")
            return [(kind, column)]
        if column_of:
            unused = listing(map(str, candidates), 4)
            guess.checks.append(f"{unused} went unused. If one is better: --columns {kind}=COLUMN.")

    has_empty_range = any(
        value_name(column.words) == "range" and not sample.filled(column)
        for _, column in headed_as_values
    )
    if "rssi" in column_of and "range" not in column_of and has_empty_range:
        guess.roles.append(sample.role("rssi", column_of["rssi"]))  # Or the range would be read.
    if "range" in column_of and "rssi" in column_of:
        guess.checks.append(f"{column_of['range']} is used, and not {column_of['rssi']} beside it.")
    return varying


def _columns_mentioning(sample: Sample, kind: str) -> list[Column]:
    """Return the columns of numbers with a word for that value in their headings, as uwb_dist."""
    return [
        column
        for column in sample.free
        if any(value_name([word]) == kind for word in column.words)
        and not _NON_READING_WORDS.intersection(column.words)
        and not contents.other_quantity(column.name)
        and np.isfinite(sample.numbers(column)).any()
    ]


def _guess_unnamed_value(sample: Sample, mapped_sensor: Column | None, guess: Guess) -> _Values:
    """Return the value of a table that names each row's sensor, and has no heading for a value.

    It is the only column that can hold a reading. If none can, a second column of times or else
    the rows' own times may be times of arrival.
    """
    sensor = mapped_sensor or _column_named_for_sensors(sample)
    if not sensor or type_by_names(dict(named_values(sample.free))) not in (None, "position"):
        return []
    remaining = [
        column
        for column in sample.free
        if column != sensor and not _TARGET_WORDS.intersection(column.words)
    ]
    possible_values = contents.possible_value_columns(sample, sensor, remaining)
    if len(possible_values) == 1:
        value = possible_values[0]
        is_surely_sensor = mapped_sensor or sensor.key not in VAGUE_SENSOR_NAMES
        if is_surely_sensor or _smooths(sample, sensor, value):
            guess.roles.append(sample.role("value", value))
            guess.checks.append(f"{value} is taken for the value, as no other column can be.")
            return [("0", value)]
    if possible_values:
        return []

    clocks = [column for column in remaining if contents.holds_clocks(sample, column)]
    if len(clocks) == 1 and _differs_by_row(sample, clocks[0]):
        guess.roles.append(sample.role("arrival", clocks[0]))
        guess.checks.append(f"{clocks[0]} is taken for the time of arrival.")
        return [("arrival", clocks[0])]

    if not contents.comes_in_bursts(sample, sensor, _column_named_for_targets(sample, sensor)):
        return []
    time = sample.timeline.time
    guess.roles.append(sample.role("arrival", time))
    guess.checks.append(
        f"The rows hold no value, so {time} is taken for the time of arrival. That needs the "
        "receivers' clocks to have been synchronised."
    )
    return [("arrival", time)]


def _differs_by_row(sample: Sample, column: Column) -> bool:
    return len(set(sample.cells(column))) > _MIN_DISTINCT_SHARE * len(sample)


def _smooths(sample: Sample, label: Column, values: Column) -> bool:
    """Tell whether grouping by a label column makes the values clearly smoother."""
    return sample.roughness(values, [label]) < _SMOOTHING_FACTOR * sample.roughness(values, [])


def _heading_score(column: Column) -> int:
    """Return 1 if a heading's words suggest sensors, -1 if targets, and 0 if both or neither."""
    words = set(column.words)
    suggests_sensors = bool(words & _SENSOR_WORDS.difference(VAGUE_SENSOR_NAMES))
    suggests_targets = bool(words & _TARGET_WORDS)
    return int(suggests_sensors) - int(suggests_targets)


def _column_named_for_sensors(sample: Sample) -> Column | None:
    """Return the label column whose heading best says that it names sensors."""
    labels = [
        column
        for column in sample.free
        if column.key not in FRAME_NAMES and sample.is_label(column)
    ]
    if exact_match := named(labels, SENSOR_NAMES):
        return exact_match
    numbered = contents.numbered_siblings(sample.free)  # `receiver 1`, `receiver 2` hold readings.
    matches = (column for column in labels if _heading_score(column) > 0 and column not in numbered)
    return next(matches, None)


def _explicit_target_column(sample: Sample) -> Column | None:
    """Return the column of targets that the user gave, or else one with a standard heading."""
    return dict(sample.timeline.mapped).get("target") or named(sample.free, TARGET_NAMES)


def _column_named_for_targets(sample: Sample, sensor: Column | None) -> Column | None:
    if explicit := _explicit_target_column(sample):
        return explicit
    matches = [column for column in sample.free if column != sensor and _heading_score(column) < 0]
    return next(filter(sample.is_label, matches), None)


def _guess_labels_by_heading(
    sample: Sample, mapped_sensor: Column | None, guess: Guess
) -> list[Column]:
    """Return the sensor's and the target's columns, where the values are times of arrival.

    Those rise however the rows are grouped, so only the headings can tell.
    """
    sensor = mapped_sensor or _column_named_for_sensors(sample)
    target = _column_named_for_targets(sample, sensor)
    if sensor and not mapped_sensor and sensor != named(sample.free, SENSOR_NAMES):
        _note_label(sample, "sensor", sensor, "its heading", guess)
    if target and target in sample.free and target.key not in TARGET_NAMES:
        _note_label(sample, "target", target, "its heading", guess)
    return [column for column in (sensor, target) if column]


def _guess_labels_by_contents(
    sample: Sample,
    main_value: Column,
    mapped_sensor: Column | None,
    value_columns: Sequence[Column],
    guess: Guess,
) -> list[Column]:
    """Return the sensor's and the target's columns, and note those that no heading names.

    `main_value` is the one of the `value_columns` whose smoothness decides.
    """
    candidates = [
        column
        for column in sample.free
        if column not in value_columns
        and value_name(column.words) in (None, "0")
        and sample.is_label(column)
    ]
    target = _explicit_target_column(sample)
    sensor = mapped_sensor
    if not sensor:
        sensor = named([column for column in candidates if column != target], SENSOR_NAMES)
    known = [column for column in (sensor, target) if column]
    candidates = [column for column in candidates if column not in known]

    guessed: list[Column] = []
    while len(known) + len(guessed) < 2:
        best = _best_label(sample, main_value, candidates, known + guessed, lacks_sensor=not sensor)
        if not best:
            break
        guessed.append(best)
        candidates.remove(best)

    # The sensor's column comes first: by its heading, or else because sensors outnumber tags.
    guessed.sort(
        key=lambda column: (_heading_score(column), len(set(sample.cells(column)))), reverse=True
    )
    open_roles = [role for role, column in (("sensor", sensor), ("target", target)) if not column]
    if not known and len(guessed) == 1 and _heading_score(guessed[0]) < 0:
        open_roles = ["target"]
    for role, column in zip(open_roles, guessed, strict=False):
        _note_label(sample, role, column, "what it holds", guess)
    if sensor and not mapped_sensor and sensor != named(sample.free, SENSOR_NAMES):
        # The column with the better heading is no label column, but it is the one that is read.
        guess.roles.append(sample.role("sensor", sensor))
    return known + guessed


def _note_label(sample: Sample, role: str, column: Column, reason: str, guess: Guess) -> None:
    guess.roles.append(sample.role(role, column))
    first_names = listing(map(plain_id, dict.fromkeys(sample.cells(column))), 4)
    guess.checks.append(
        f"{column} ({first_names}) is taken for the {role}, by {reason}. "
        f"If it is not, give --columns {role}=COLUMN."
    )


def _best_label(
    sample: Sample,
    values: Column,
    candidates: list[Column],
    known_labels: list[Column],
    *,
    lacks_sensor: bool,
) -> Column | None:
    """Return the candidate that best explains the values' jumps, if any does.

    Among those that do nearly as well as the best, one with a telling heading is preferred.
    """
    before = sample.roughness(values, known_labels)
    after = {column: sample.roughness(values, [*known_labels, column]) for column in candidates}
    helpful = [column for column in candidates if after[column] < _SMOOTHING_FACTOR * before]
    if not helpful and not known_labels:  # It may take both the sensor and the target to help.
        for pair in combinations(candidates[:_MAX_PAIRED_COLUMNS], 2):
            if sample.roughness(values, pair) < _SMOOTHING_FACTOR**2 * before:
                helpful += pair
    if not helpful and lacks_sensor and not known_labels:  # The sensors' values may be too alike.
        helpful = [
            column
            for column in candidates
            if _heading_score(column) > 0 and after[column] <= before
        ]
    if not helpful:
        return None

    least_roughness = min(after[column] for column in helpful)
    near_best = [
        column for column in helpful if _SMOOTHING_FACTOR * after[column] <= least_roughness
    ]

    def merit(column: Column) -> tuple[bool, float]:
        has_telling_heading = bool((_SENSOR_WORDS | _TARGET_WORDS).intersection(column.words))
        return has_telling_heading, -after[column]

    return max(near_best, key=merit, default=None)


def _guess_time_unit(
    sample: Sample, labels: list[Column], lengths: Column | None, guess: Guess
) -> None:
    """Guess the unit of bare times. Steps of hundreds are likelier milliseconds than seconds.

    `lengths` is the column of the values, if those are lengths and so tell the target's speed.
    """
    times = sample.timeline.times
    gaps = sample.changes(sample.seconds, labels)
    is_assumed_seconds = not times.unit and not times.is_clock and times.described == "s"
    if not is_assumed_seconds or not gaps.any():
        return
    gap = float(np.median(gaps[gaps > 0]))
    if gap < _MAX_WHOLE_SECONDS_GAP:
        return
    # The largest unit that brings the gap under 20 s.
    if gap < 1e3 * _MAX_WHOLE_SECONDS_GAP:
        unit = "ms"
    elif gap < 1e6 * _MAX_WHOLE_SECONDS_GAP:
        unit = "us"
    else:
        unit = "ns"

    metres_per_gap = 0.0
    if lengths:
        metres_per_gap = sample.roughness(lengths, labels) * UNITS["length"].get(lengths.unit, 1.0)
    speed_in_unit = metres_per_gap / (gap * UNITS["time"][unit])
    are_whole = not (sample.seconds % 1).any()
    is_too_slow_for_seconds = are_whole or gap > _MAX_FRACTIONAL_SECONDS_GAP
    is_unix_time = _UNIX_SECONDS[0] < times.middle < _UNIX_SECONDS[1]

    column = sample.timeline.time
    role = sample.role("time", column)
    if is_too_slow_for_seconds and not is_unix_time and speed_in_unit < _MAX_SPEED:
        guess.roles.append(f"{role}[{unit}]")
        chosen, alternative = unit, "s"
    else:
        chosen, alternative = "s", unit
    guess.checks.append(
        f"{column} has no unit, and a sensor's readings are {gap:g} apart. It is taken for "
        f"{chosen}. If it is not, give its unit, as in --columns '{role}[{alternative}]'."
    )
