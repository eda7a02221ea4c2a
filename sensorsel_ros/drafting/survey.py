"""What a recording shows of its sensors, before there is a scenario."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sensorsel_ros.model.units import UNITS
from sensorsel_ros.recording.tables.headings import words_of

_TRUTH_WORDS = {"truth", "groundtruth", "gt", "mocap", "vicon", "optitrack", "qualisys", "vrpn"}
_LISTED = 50  # targets; more are admitted by a pattern
_ENOUGH = 10  # values, to tell that they rise
_FAINT = -20.0  # No radio is heard this loudly, and no range or angle is this low.


@dataclass
class Survey:
    """Keys of a scenario, as far as the topics or the columns tell."""

    sensors: list[dict[str, Any]] = field(default_factory=list)
    messages: list[dict[str, Any]] = field(default_factory=list)
    top: dict[str, Any] = field(default_factory=dict)  # `frame`, `origin` and `truth_topic`
    checks: list[str] = field(default_factory=list)  # what was guessed, or left out
    spacing: float = 0.1  # seconds between rows or messages, roughly

    def guess_type(self, kind: str) -> None:
        if (check := f"The type {kind} is a guess from the values.") not in self.checks:
            self.checks.append(check)


def is_truth(name: str) -> bool:
    return bool(_TRUTH_WORDS.intersection(words_of(name)))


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
    # A clock only rises, and differences between radios' clocks are far below a millisecond.
    rises = len(known) > _ENOUGH and np.mean(np.diff(known) >= 0) > 0.5 and known[-1] > known[0]
    is_clock = rises and np.mean(np.diff(known[::_ENOUGH]) > 0) == 1
    if unit in UNITS["time"] or (not unit and (is_clock or 0 < np.abs(known).max() < 1e-4)):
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
