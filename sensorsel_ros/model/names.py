"""Find a sensor by what a log or a message calls it."""

import re
from collections.abc import Sequence
from functools import lru_cache
from unicodedata import normalize

from sensorsel_ros.model.sensor import Sensor

_HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,16}")


class SensorNames:
    """Knows each sensor's id, alias, topic and frame, also as spreadsheets respell them."""

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        self._exact: dict[str, int] = {}
        for key in ("own_frame", "reading_topic", "id", "alias"):  # A later one wins.
            names = ((getattr(sensor, key), place) for place, sensor in enumerate(sensors))
            self._exact.update((name, place) for name, place in names if name)
        self._loose: dict[str, int | None] = {}
        for name, place in self._exact.items():
            is_own = self._loose.get(loosely(name), place) == place
            self._loose[loosely(name)] = place if is_own else None

    def find(self, name: str) -> int | None:
        if name in self._exact:
            return self._exact[name]
        return self._loose.get(loosely(name), self._loose.get(loosely(name).removesuffix("_link")))


@lru_cache(maxsize=4096)
def loosely(name: str) -> str:
    """Return what is left of a name without case, leading zeros and slashes, or a `.0`."""
    word = normalize("NFKC", name).casefold().lstrip("'/")
    if _HEXADECIMAL.fullmatch(word):
        return str(int(word, 16))
    if word.removesuffix(".0").isdigit():
        return word.removesuffix(".0").lstrip("0") or "0"
    return word.lstrip("0") or word
