"""The survey, which collects a draft's keys, and the guesses that bags and tables share."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.kinds.arrival import CYCLE
from sensorsel_ros.model.units import UNITS
from sensorsel_ros.recording.tables.headings import words_of

MAX_RADIO_DELAY = 1e-4
"""Seconds between arrivals at two sensors. That is 30 km for light, and 3 cm for sound."""

_TRUTH_WORDS = {"truth", "groundtruth", "gt", "mocap", "vicon", "optitrack", "qualisys", "vrpn"}
_GENERIC_TOPIC_PARTS = {"sensors", "measurement", "range", "pose", "point", "fix", "data"}
_MAX_LISTED_TARGETS = 50  # More are admitted by a pattern, to keep the file short.
_GUESSED_TYPE_CHECK = "The type {} is a guess from the values."
# Of the time that passes, by which arrival times may wander from their stamps. Ranges could do so
# only if the target left all sensors at a steady metre a second.
_MAX_ARRIVAL_DRIFT = 0.02
_MAX_RSSI = -20.0  # dBm; no radio is heard this loudly, and no range or angle is this low
_VALUES_OF_TYPE = {  # The first that fits is taken.
    "range_bearing": {"range", "bearing"},
    "range": {"range"},
    "rssi": {"rssi"},
    "bearing": {"bearing"},
    "arrival": {"arrival"},
    "position": {"x", "y"},
}


@dataclass
class Survey:
    """The keys of a scenario, as far as the topics or the columns tell, and what was guessed."""

    sensors: list[dict[str, Any]] = field(default_factory=list)
    messages: list[dict[str, Any]] = field(default_factory=list)
    top_level: dict[str, Any] = field(default_factory=dict)  # further keys, such as `frame`
    checks: list[str] = field(default_factory=list)  # for the user: what was guessed, or left out
    row_interval: float = 0.1  # seconds between rows or messages, roughly
    guessed_types: set[str] = field(default_factory=set)  # those that only values suggest

    def add_check_once(self, sentence: str) -> None:
        if sentence not in self.checks:
            self.checks.append(sentence)

    def note_guessed_type(self, sensor_type: str) -> None:
        self.guessed_types.add(sensor_type)
        self.add_check_once(_GUESSED_TYPE_CHECK.format(sensor_type))

    def retype_ranges_that_are_arrivals(self, series: Mapping[int, Array]) -> None:
        """Turn guessed ranges into times of arrival, if all of them rise as their stamps do.

        `series` has each sensor's rows of a time in seconds and a value.
        """
        range_series = [
            rows
            for index, rows in series.items()
            if self.sensors[index]["type"] == "range" and len(rows) > 1
        ]
        if self.guessed_types != {"range"} or len(range_series) < 2:
            return
        if not all(map(_rises_with_its_stamps, range_series)):
            return
        for sensor in self.sensors:
            if sensor["type"] == "range":
                sensor["type"] = "arrival"
        self.checks.remove(_GUESSED_TYPE_CHECK.format("range"))
        self.note_guessed_type("arrival")


def _rises_with_its_stamps(rows: Array) -> bool:
    seconds = rows[:, 0]
    offsets = np.unwrap(rows[:, 1] - seconds, period=CYCLE)
    upper, lower = np.quantile(offsets, [0.9, 0.1])
    return bool(upper - lower < _MAX_ARRIVAL_DRIFT * np.ptp(seconds))


def is_named_as_truth(name: str) -> bool:
    return bool(_TRUTH_WORDS.intersection(words_of(name)))


def is_named_as_true_path(name: str) -> bool:
    """The same for a file or the columns of a position, where "reference" and "true" count too."""
    return is_named_as_truth(name) or bool({"reference", "true"}.intersection(words_of(name)))


def type_by_names(names: Collection[str]) -> str | None:
    """Return the sensor type that measures the values with these names."""
    for sensor_type, value_names in _VALUES_OF_TYPE.items():
        if value_names.issubset(names):
            return sensor_type
    return None


def type_by_values(values: Sequence[float], unit: str) -> str:
    """Guess the type of a sensor that measures one value, from its `unit` or else their size."""
    finite = np.array([value for value in values if np.isfinite(value)] or [0.0])
    largest = np.abs(finite).max()
    if unit in UNITS["time"] or (not unit and 0 < largest < MAX_RADIO_DELAY):
        return "arrival"
    if unit in UNITS["power"] or (unit not in UNITS["length"] and np.median(finite) < _MAX_RSSI):
        return "rssi"
    look_like_radians = not unit and np.quantile(finite, 0.1) < 0 and largest < 2 * np.pi
    return "bearing" if unit in UNITS["angle"] or look_like_radians else "range"


def listed_targets(labels: Collection[str]) -> list[str]:
    """Return the scenario's `targets` for these labels."""
    if len(labels) > _MAX_LISTED_TARGETS:
        return ["*"]
    return sorted(labels, key=natural_sort_key)


def ids_of_topics(topics: Sequence[str]) -> list[str]:
    """Name each topic by what tells it from the others: /uwb/a0/range is a0."""
    parts_by_topic = [topic.strip("/").split("/") for topic in topics]
    uninformative = set(_GENERIC_TOPIC_PARTS)
    if len(topics) > 1:
        uninformative |= set(parts_by_topic[0]).intersection(*parts_by_topic)
    ids = []
    for parts in parts_by_topic:
        telling_parts = [part for part in parts if part not in uninformative]
        ids.append("_".join(telling_parts or parts[-1:]))
    if len(set(ids)) < len(ids):
        return ["_".join(parts) for parts in parts_by_topic]
    return ids


def natural_sort_key(name: str) -> str:
    """Return a key that sorts a2 before a10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)
