"""Tell a log's columns by what they hold, where their headings do not say enough.

One sensor's readings of one target change little from each to the next. So the column that names
the sensor is one that repeats a few labels, and that makes the values run smoothly once they are
sorted by it. A second such column names the target.

The result is more `--columns`, which the scenario keeps, so no other verb guesses again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, islice
from pathlib import Path

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.names import plain_id
from sensorsel_ros.model.units import UNITS
from sensorsel_ros.recording.tables.cells import EMPTY, Numbers
from sensorsel_ros.recording.tables.headings import (
    SENSOR_NAMES,
    TARGET_NAMES,
    Column,
    named,
    value_name,
)
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.layout import mapped_slots, named_values
from sensorsel_ros.recording.tables.table import Table, is_number, is_plain_number
from sensorsel_ros.recording.tables.timeline import Timeline

_SAMPLED = 20_000  # rows
_MOST_PAIRED = 8  # columns
_SMOOTHER = 0.6  # times the usual step; signal strength gains little more than that
_SENSOR_WORDS = {*SENSOR_NAMES, "to", "address", "addr", "responder", "station", "landmark", "base"}
_TARGET_WORDS = {*TARGET_NAMES, "from", "initiator", "device", "robot", "user"}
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


def guess_columns(path: Path, hints: Hints) -> Guess:
    timeline = Timeline(Table(path, hints), hints, None)
    rows = [row for _, row in islice(timeline.rows(), _SAMPLED)]
    guess, (slots, by_name) = Guess(), mapped_slots(timeline, None)
    if len(rows) < 3:
        return guess
    seconds = timeline.stamps_so_far() / NANOSECONDS
    order = np.argsort(seconds, kind="stable")
    log = _Log(timeline, [rows[n] for n in order], seconds[order])
    values = [] if by_name else (slots and slots[0].values) or _values(log, guess)
    labels: list[Column] = []
    if values and len(slots) < 2:
        log.choose(dict(values).get("range", values[0][1]))
        labels = _labels(log, slots[0].who if slots else None, [c for _, c in values], guess)
    _time_unit(log, labels, bool({"range", "x"} & dict(values).keys()), guess)
    return guess


class _Log:
    """Rows in the order of time, and one column's values."""

    def __init__(self, timeline: Timeline, rows: list[list[str]], seconds: Array) -> None:
        self.timeline, self.table, self.seconds = timeline, timeline.table, seconds
        self._rows, self.values, self.worth = rows, np.zeros(len(rows)), 1.0
        taken = {column.place for _, column in timeline.mapped}
        self.free = [column for column in timeline.free if column.place not in taken]

    def cells(self, column: Column) -> list[str]:
        return [row[column.place] for row in self._rows]

    def choose(self, column: Column) -> None:
        cells, numbers = self.cells(column), Numbers()
        self.values = np.array([numbers.value(c) if is_plain_number(c) else np.nan for c in cells])
        self.worth = UNITS["length"].get(column.unit, 1.0)

    def groups(self, columns: Sequence[Column]) -> Array:
        """Number each row's combination of some columns' cells."""
        found: dict[tuple[str, ...], int] = {}
        keys = (tuple(row[column.place] for column in columns) for row in self._rows)
        return np.array([found.setdefault(key, len(found)) for key in keys])

    def steps(self, series: Array, columns: Sequence[Column]) -> Array:
        """Return the changes from each row to the next that has the same cells in some columns."""
        groups = self.groups(columns)
        order = np.argsort(groups, kind="stable")
        changes = np.abs(np.diff(series[order]))[np.diff(groups[order]) == 0]
        return changes[np.isfinite(changes)]

    def roughness(self, columns: Sequence[Column]) -> float:
        """Return the usual step of the values, as a mean of all but the largest tenth."""
        steps = np.sort(self.steps(self.values, columns))
        return float(steps[: 1 + len(steps) * 9 // 10].mean()) if len(steps) else np.inf

    def is_label(self, column: Column) -> bool:
        """Tell whether a column repeats a few names or whole numbers."""
        cells = [cell for cell in self.cells(column) if cell.lower() not in EMPTY]
        names = {plain_id(cell).removesuffix(".0") for cell in cells}
        is_filled = 2 * len(cells) > len(self._rows) and 1 < len(names) <= len(cells) / 2
        return is_filled and all(name.isalnum() or not is_number(name) for name in names)

    def role(self, role: str, column: Column) -> str:
        """Name the column by its heading, which holds for other files too, if that is safe."""
        is_alone = sum(c.text.casefold() == column.text.casefold() for c in self.table.columns) == 1
        is_plain = is_alone and not column.text.isdigit() and not {*",="} & {*column.text}
        return f"{role}={column.text if is_plain and column.text else column.place + 1}"


def _values(log: _Log, guess: Guess) -> list[tuple[str, Column]]:
    """Return the columns of values. A range is worth more than a signal strength beside it."""
    exact = [pair for pair in named_values(log.free) if len(set(log.cells(pair[1]))) > 1]
    names = dict(exact)
    for kind in ("range", "rssi"):
        if kind in names:
            break
        loose = [
            column
            for column in log.free
            if any(value_name([word]) == kind for word in column.words)
            and not _NO_READINGS.intersection(column.words)
            and any(map(is_plain_number, log.cells(column)))
        ]
        has_owner = loose and any(w[-1].isdigit() for w in loose[0].words)  # as a0_range has
        if len(loose) == 1 and not has_owner and names.keys() <= {"rssi", *"xyz"}:
            guess.roles.append(log.role(kind, loose[0]))
            guess.checks.append(f"{loose[0]} is taken for the {kind}.")
            return [(kind, loose[0])]
        if loose and names:
            rivals = listing(map(str, loose), 4)
            guess.checks.append(f"{rivals} went unused. If one is better: --columns {kind}=COLUMN.")
    if names.keys() >= {"range", "rssi"}:
        guess.checks.append(f"{names['range']} is used, and not {names['rssi']} beside it.")
    return exact


def _labels(log: _Log, given: Column | None, values: list[Column], guess: Guess) -> list[Column]:
    """Return the columns of the sensor and the target, and note those that no heading names."""
    others = [c for c in log.free if c not in values and value_name(c.words) in (None, "0")]
    others = [column for column in others if log.is_label(column)]
    target = dict(log.timeline.mapped).get("target") or named(log.free, TARGET_NAMES)
    sensor = given or named([c for c in others if c != target], SENSOR_NAMES)
    found = [column for column in (sensor, target) if column]
    others = [column for column in others if column not in found]
    new: list[Column] = []
    while len(found) + len(new) < 2 and (best := _smoothest(log, others, found + new, not sensor)):
        new.append(best)
        others.remove(best)
    new.sort(key=lambda column: _like_a_sensor(log, column), reverse=True)
    roles = [role for role, column in (("sensor", sensor), ("target", target)) if not column]
    if len(new) == 1 and len(roles) == 2 and _like_a_sensor(log, new[0])[0] < 0:
        roles = roles[1:]
    for role, column in zip(roles, new, strict=False):
        guess.roles.append(log.role(role, column))
        shown = listing(map(plain_id, dict.fromkeys(log.cells(column))), 4)
        guess.checks.append(
            f"{column} ({shown}) is taken for the {role}, by what it holds. "
            f"If it is not, give --columns {role}=COLUMN."
        )
    if sensor and not given and sensor != named(log.free, SENSOR_NAMES):  # That one is constant.
        guess.roles.append(log.role("sensor", sensor))
    return found + new


def _smoothest(
    log: _Log, columns: list[Column], known: list[Column], lacks_sensor: bool
) -> Column | None:
    """Return the column that explains the values' leaps. A heading settles near ties."""
    before = log.roughness(known)
    each = {column: log.roughness([*known, column]) for column in columns}
    good = [c for c in columns if each[c] < _SMOOTHER * before]
    if not good and not known:  # Sensor and target may both have to be known.
        pairs = combinations(columns[:_MOST_PAIRED], 2)
        good = [c for pair in pairs if log.roughness(pair) < _SMOOTHER**2 * before for c in pair]
    if not good and lacks_sensor and not known:  # Signals may be too alike to tell by.
        good = [c for c in columns if _like_a_sensor(log, c)[0] > 0 and each[c] <= before]
    good = [c for c in good if _SMOOTHER * each[c] <= min(map(each.__getitem__, good))]
    words = _SENSOR_WORDS | _TARGET_WORDS
    return max(good, key=lambda c: (bool(words.intersection(c.words)), -each[c]), default=None)


def _like_a_sensor(log: _Log, column: Column) -> tuple[int, int]:
    """Rate by the heading's words, and then by the number of names: sensors outnumber tags."""
    words = set(column.words)
    lead = bool(words & _SENSOR_WORDS - {"id", "name"}) - bool(words & _TARGET_WORDS)
    return lead, len(set(log.cells(column)))


def _time_unit(log: _Log, labels: list[Column], is_length: bool, guess: Guess) -> None:
    """Numbers that leap by hundreds are more likely milliseconds since boot than seconds."""
    times, column = log.timeline.times, log.timeline.time
    gaps = log.steps(log.seconds, labels)
    if times.unit or times.is_clock or times.described != "s" or not gaps.any():
        return
    if (gap := float(np.median(gaps[gaps > 0]))) < _SLOW:
        return
    unit = "ms" if gap < 2e4 else "us" if gap < 2e7 else "ns"
    metres = log.roughness(labels) * log.worth * is_length
    is_whole = not (log.seconds % 1).any()
    is_taken = (
        (is_whole or gap > _SLOWER)
        and not _UNIX_SECONDS[0] < times.middle < _UNIX_SECONDS[1]
        and metres / (gap * UNITS["time"][unit]) < _FASTEST
    )
    role = log.role("time", column)
    guess.roles += [f"{role}[{unit}]"] * is_taken
    taken, other = (unit, "s") if is_taken else ("s", unit)
    guess.checks.append(
        f"{column} has no unit, and a sensor's readings are {gap:g} apart. "
        f"It is taken for {taken}. If it is not, give its unit, as in --columns '{role}[{other}]'."
    )
