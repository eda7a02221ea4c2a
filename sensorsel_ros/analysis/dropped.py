"""Dropped readings by sensor and cause, and sentences about them."""

from collections.abc import Sequence
from dataclasses import dataclass

from sensorsel_ros.common.errors import listing

MAX_GATED_SHARE = 0.1
"""Of the readings. Real ones have about 1% outliers, so a larger share shows a wrong model."""

_NOTABLE_SHARE = MAX_GATED_SHARE / 2  # of a sensor's readings, from which its share is printed
_MAX_NAMES = 8  # sensors in one sentence, to keep it short
_WORDS_FOR_CAUSE = {
    "outlier": "rejected as outliers",
    "zero": "read as no reply, for being 0",
    "repeated": "left out as repeats",
}


@dataclass(frozen=True)
class Dropped:
    """One sensor's readings that were dropped for one cause. The fields are keys of the JSON."""

    sensor: str | None  # its id; None where it is not known whose they were
    cause: str
    count: int
    readings: int  # the total, of which `count` were dropped
    detail: str  # why the first one was dropped

    @property
    def share(self) -> float:
        return self.count / self.readings


def name_sensors(ids: Sequence[str], max_names: int = _MAX_NAMES) -> str:
    """Return "sensor 3" or "sensors 3, 4". Ids that begin with that word go without it."""
    names = listing(ids, max_names)
    if all(name.lower().startswith("sensor") for name in ids):
        return names
    return f"sensors {names}" if len(ids) > 1 else f"sensor {names}"


def describe_drops(dropped: Sequence[Dropped]) -> list[str]:
    """Return a short paragraph for each cause. `dropped` must have the largest share first."""
    by_cause: dict[str, list[Dropped]] = {}
    for drop in dropped:
        by_cause.setdefault(drop.cause, []).append(drop)
    return [_describe_cause(cause, drops) for cause, drops in by_cause.items()]


def _describe_cause(cause: str, drops: list[Dropped]) -> str:
    worst, *rest = drops
    fate = _WORDS_FOR_CAUSE.get(cause) or f"dropped ({cause}: {worst.detail})"
    if worst.sensor is None:
        return f"{sum(drop.count for drop in drops)} readings or messages were {fate}."

    subject = name_sensors([worst.sensor])
    if subject != worst.sensor:  # An id keeps its case.
        subject = f"Sensor{subject.removeprefix('sensor')}"
    text = f"{subject} had {worst.count} of its {worst.readings} readings {fate}."
    notable = [
        f"{drop.sensor} ({drop.share:.0%})"
        for drop in rest
        if drop.sensor and drop.share >= _NOTABLE_SHARE
    ]
    if notable:
        text += f" So had {name_sensors(notable)}."
    if minor := [drop.sensor for drop in rest if drop.sensor and drop.share < _NOTABLE_SHARE]:
        text += f" It was under {_NOTABLE_SHARE:.0%} for {name_sensors(minor)}."
    if unattributed := sum(drop.count for drop in rest if drop.sensor is None):
        text += f" {unattributed} more were of no known sensor."
    return text
