"""Match names: with patterns, and with what a log or a message calls a sensor."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from operator import attrgetter
from unicodedata import normalize

from sensorsel_ros.model.sensor import Sensor, topic_token

_HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,16}")
_SCIENTIFIC = re.compile(r"\d\.\d+[eE]\+\d\d?")
_ROS_WORD = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_BRACKETED_WORD = re.compile(r"(?<!\S)\[\w[\w .]*\](?!\S)")  # no range, and set off by spaces
_WORLD_FRAMES = ("map", "odom", "world", "earth")  # of REP 105, which are fixed to no sensor
_ABBREVIATION = 3  # letters from which an id may be the start of a word, as cam is of camera


class SensorNames:
    """Knows each sensor's id, alias, topic and frame, also as spreadsheets respell them."""

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        self._sensors = sensors
        self._longer: dict[int, list[str]] = {}  # ids that hold a sensor's, as cam_left does cam
        self._exact: dict[str, int] = {}
        for key in ("names.own_frame", "reading_topic", "id", "names.alias"):  # A later one wins.
            names = zip(map(attrgetter(key), sensors), range(len(sensors)), strict=True)
            self._exact.update((name, place) for name, place in names if name)
        self._loose: dict[str, int | None] = {}
        for name, place in self._exact.items():
            is_own = self._loose.get(loosely(name), place) == place
            self._loose[loosely(name)] = place if is_own else None

    def find(self, name: str) -> int | None:
        if name in self._exact:
            return self._exact[name]
        return self._loose.get(loosely(name), self._loose.get(loosely(name).removesuffix("_link")))

    def is_own(self, place: int, frame: str) -> bool:
        """Tell whether a frame's name says that it is fixed to a sensor."""
        frame, sensor = frame.lstrip("/"), self._sensors[place]
        if frame == sensor.names.own_frame:
            return True
        if not _names(frame, sensor.id):
            return False
        if place not in self._longer:
            others = (one.id for one in self._sensors if one is not sensor)
            self._longer[place] = [other for other in others if sensor.id in other]
        return not any(other in frame and _names(frame, other) for other in self._longer[place])


@lru_cache(maxsize=4096)
def _names(frame: str, name: str) -> bool:
    """Tell whether an id is a word of a frame's name: cam1 is of cam1_link, but not of cam12."""
    last = frame.rpartition("/")[2]
    if name not in frame or last in _WORLD_FRAMES:
        return False
    start = r"(?<!\d)" if name[0].isdigit() else r"(?<![^\W\d_])"
    end = r"(?!\d)" if name[-1].isdigit() else r"(?![^\W\d_])" * (len(name) < _ABBREVIATION)
    # A number in a namespace is a robot's.
    return bool(re.search(start + re.escape(name) + end, last if name.isdigit() else frame))


def is_pattern(name: str) -> bool:
    """Tell whether a name stands for many: `tag*` and `tag[0-9]` do, and `Pallet [3]` does not."""
    rest = _BRACKETED_WORD.sub("", name)
    return "*" in rest or "?" in rest or "]" in rest.partition("[")[2]


def matches_as_text(name: str, pattern: str) -> bool:
    """Match a pattern whose brackets are only text, so that `Pallet [*]` admits `Pallet [3]`."""
    return fnmatchcase(name, pattern.replace("[", "[[]"))


def plain_id(name: str) -> str:
    """Return a whole number that was saved as a float, such as 1.0000e+01, as its digits."""
    if _SCIENTIFIC.fullmatch(name) and float(name).is_integer():
        return str(int(float(name)))
    return name


def folded(name: str) -> str:
    """Return a name without its case or its choice of Unicode spelling."""
    return normalize("NFKC", name).casefold()


def look_alikes(names: Iterable[str]) -> list[list[str]]:
    """Return each group of names that differ only in case or in Unicode spelling."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(folded(name), []).append(name)
    return [group for group in groups.values() if len(group) > 1]


@lru_cache(maxsize=4096)
def loosely(name: str) -> str:
    """Return what is left of a name without case, leading zeros and slashes, or a `.0`."""
    word = folded(plain_id(name)).lstrip("'/")
    if _HEXADECIMAL.fullmatch(word):
        return str(int(word, 16))
    if word.removesuffix(".0").isdigit():
        return word.removesuffix(".0").lstrip("0") or "0"
    return word.lstrip("0") or word


def ros_spelling(topic: str) -> str:
    """Return a topic as ROS 2 allows it, as ROS 1 and other recorders allow more."""
    words = (w if _ROS_WORD.fullmatch(w) else topic_token(w) for w in topic.split("/") if w)
    return "/" * topic.startswith("/") + "/".join(words)
