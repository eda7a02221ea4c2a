"""What a recording shows of its sensors, before there is a scenario."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.kinds.arrival import CYCLE
from sensorsel_ros.model.units import UNITS
from sensorsel_ros.recording.tables.headings import words_of

_TRUTH_WORDS = {"truth", "groundtruth", "gt", "mocap", "vicon", "optitrack", "qualisys", "vrpn"}
_LISTED = 50  # targets; more are admitted by a pattern
RADIO_DELAY = 1e-4  # seconds: 30 km for light, and 3 cm for sound
_GUESS = "The type {} is a guess from the values."
_PACE = 0.02  # of the time that passes; no target leaves all sensors at a metre a second so evenly
_FAINT = -20.0  # No radio is heard this loudly, and no range or angle is this low.


@dataclass
class Survey:
    """Keys of a scenario, as far as the topics or the columns tell."""

    sensors: list[dict[str, Any]] = field(default_factory=list)
    messages: list[dict[str, Any]] = field(default_factory=list)
    top: dict[str, Any] = field(default_factory=dict)  # top-level keys, such as `frame`
    checks: list[str] = field(default_factory=list)  # what was guessed, or left out
    spacing: float = 0.1  # seconds between rows or messages, roughly
    guessed: set[str] = field(default_factory=set)  # the types that only values suggest

    def check(self, sentence: str) -> None:
        """Note something to check, once."""
        if sentence not in self.checks:
            self.checks.append(sentence)

    def guess_type(self, kind: str) -> None:
        self.guessed.add(kind)
        self.check(_GUESS.format(kind))

    def take_clocks_for_arrivals(self, series: Mapping[int, Array]) -> None:
        """Retype guessed ranges if all keep pace with their stamps, in rows of (time, value)."""
        own = [rows for place, rows in series.items() if self.sensors[place]["type"] == "range"]
        own = [rows for rows in own if len(rows) > 1]
        offsets = (np.unwrap(rows[:, 1] - rows[:, 0], period=CYCLE) for rows in own)
        lags = (np.subtract(*np.quantile(one, [0.9, 0.1])) for one in offsets)
        keep_pace = all(
            lag < _PACE * np.ptp(rows[:, 0]) for lag, rows in zip(lags, own, strict=True)
        )
        if self.guessed == {"range"} and len(own) > 1 and keep_pace:
            for sensor in self.sensors:
                sensor.update({"type": "arrival"} if sensor["type"] == "range" else {})
            self.checks.remove(_GUESS.format("range"))
            self.guess_type("arrival")


def is_truth(name: str) -> bool:
    return bool(_TRUTH_WORDS.intersection(words_of(name)))


def is_truth_table(name: str) -> bool:
    """Tell whether a file, or the columns of a position, are named as the truth."""
    return is_truth(name) or bool({"reference", "true"}.intersection(words_of(name)))


def type_by_names(names: Collection[str]) -> str | None:
    """Return the sensor type that measures the values with these names."""
    types = {
        "range_bearing": {"range", "bearing"},
        **{name: {name} for name in ("range", "rssi", "bearing", "arrival")},
        "position": {"x", "y"},
    }
    return next((kind for kind, needed in types.items() if needed <= set(names)), None)


def type_by_values(values: Sequence[float], unit: str) -> str:
    """Guess the type of a sensor that measures one value."""
    known = np.array([value for value in values if np.isfinite(value)] or [0.0])
    if unit in UNITS["time"] or (not unit and 0 < np.abs(known).max() < RADIO_DELAY):
        return "arrival"
    if unit in UNITS["power"] or (unit not in UNITS["length"] and np.median(known) < _FAINT):
        return "rssi"
    is_signed = not unit and np.quantile(known, 0.1) < 0 and np.abs(known).max() < 2 * np.pi
    return "bearing" if unit in UNITS["angle"] or is_signed else "range"


def listed_targets(labels: Collection[str]) -> list[str]:
    return sorted(labels, key=naturally) if len(labels) <= _LISTED else ["*"]


def ids_of_topics(topics: Sequence[str]) -> list[str]:
    """Name each topic by what tells it from the others: /uwb/a0/range is a0."""
    parts = [topic.strip("/").split("/") for topic in topics]
    common = set(parts[0]).intersection(*parts) if len(parts) > 1 else set()
    usual = {"sensors", "measurement", "range", "pose", "point", "fix", "data"}
    names = ["_".join([p for p in own if p not in common | usual] or own[-1:]) for own in parts]
    return names if len(set(names)) == len(names) else ["_".join(own) for own in parts]


def naturally(name: str) -> str:
    """A key that sorts a2 before a10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)
