"""Which readings were dropped: by sensor, cause and share."""

from collections.abc import Sequence
from dataclasses import dataclass

from sensorsel_ros.common.errors import listing

MANY_GATED = 0.1  # of the readings; real ones have outliers of about 1%, so the model is then wrong
_NOTABLE = MANY_GATED / 2  # of a sensor's readings
_MOST_NAMED = 8
_FATES = {
    "outlier": "rejected as outliers",
    "zero": "read as no reply, for being 0",
    "repeated": "left out as repeats",
}


@dataclass(frozen=True)
class Dropped:
    """One sensor's readings that were dropped for one cause."""

    sensor: str | None  # None where it is not known whose they were
    cause: str
    count: int
    readings: int  # out of which
    detail: str  # of the first

    @property
    def share(self) -> float:
        return self.count / self.readings


def sensors_named(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    """An id may be a bare number, so say that it is a sensor's, unless it says so itself."""
    if all(name.lower().startswith("sensor") for name in names):
        return listing(names, most)
    return f"sensor{'s' * (len(names) > 1)} {listing(names, most)}"


def in_words(dropped: Sequence[Dropped]) -> list[str]:
    """Return a sentence or two for each cause. They come the worst first."""
    by_cause: dict[str, list[Dropped]] = {}
    for one in dropped:
        by_cause.setdefault(one.cause, []).append(one)
    return [_of_one_cause(cause, own) for cause, own in by_cause.items()]


def _of_one_cause(cause: str, dropped: list[Dropped]) -> str:
    worst, *others = dropped
    fate = _FATES.get(cause) or f"dropped ({cause}: {worst.detail})"
    if worst.sensor is None:
        return f"{sum(one.count for one in dropped)} readings or messages were {fate}."
    who = sensors_named([worst.sensor])
    who = who if who == worst.sensor else f"S{who[1:]}"
    text = f"{who} had {worst.count} of its {worst.readings} readings {fate}."
    notable = [f"{o.sensor} ({o.share:.0%})" for o in others if o.sensor and o.share >= _NOTABLE]
    few = [one.sensor for one in others if one.sensor and one.share < _NOTABLE]
    text += f" So had {sensors_named(notable)}." * bool(notable)
    text += f" It was under {_NOTABLE:.0%} for {sensors_named(few)}." * bool(few)
    unknown = sum(one.count for one in others if one.sensor is None)
    return text + f" {unknown} more were of no known sensor." * bool(unknown)
