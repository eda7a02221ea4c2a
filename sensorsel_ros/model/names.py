"""Match names: against patterns, and against the ways that logs and messages spell a sensor."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from operator import attrgetter
from unicodedata import normalize

from sensorsel_ros.model.sensor import Sensor, topic_token

_HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,16}")
_SCIENTIFIC = re.compile(r"\d\.\d+[eE]\+\d\d?")  # such as 1.0000e+01
_ROS_WORD = re.compile(r"[A-Za-z_]\w*", re.ASCII)
# A word in brackets that spaces set off, as in `Pallet [3]`. A range such as [0-9] does not match.
_BRACKETED_WORD = re.compile(r"(?<!\S)\[\w[\w .]*\](?!\S)")
_WORLD_FRAMES = ("map", "odom", "world", "earth")  # of REP 105, which are fixed to no sensor
_MIN_PREFIX_LENGTH = (
    3  # An id of so many characters may be the start of a word, as cam is of camera.
)


class SensorNames:
    """Finds a sensor by its id, alias, topic or frame, even if a spreadsheet has respelt that."""

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        self._sensors = sensors
        # For each sensor asked about, the other ids that contain its id, as cam_left contains cam.
        self._longer_ids: dict[int, list[str]] = {}
        self._exact: dict[str, int] = {}
        for key in ("names.own_frame", "reading_topic", "id", "names.alias"):  # A later one wins.
            names = map(attrgetter(key), sensors)
            self._exact.update((name, index) for index, name in enumerate(names) if name)
        self._loose: dict[str, int | None] = {}  # None if several sensors share the spelling
        for name, index in self._exact.items():
            spelling = loosely(name)
            is_unique = self._loose.get(spelling, index) == index
            self._loose[spelling] = index if is_unique else None

    def find(self, name: str) -> int | None:
        """Return the index of the sensor with a name, or None if it is unknown or ambiguous."""
        if name in self._exact:
            return self._exact[name]
        spelling = loosely(name)
        if spelling not in self._loose:
            spelling = spelling.removesuffix("_link")
        return self._loose.get(spelling)

    def is_own(self, index: int, frame: str) -> bool:
        """Tell whether a frame's name shows that it is fixed to the sensor with an index."""
        frame = frame.lstrip("/")
        sensor = self._sensors[index]
        if frame == sensor.names.own_frame:
            return True
        if not _frame_mentions(frame, sensor.id):
            return False
        if index not in self._longer_ids:
            other_ids = (candidate.id for candidate in self._sensors if candidate is not sensor)
            self._longer_ids[index] = [longer for longer in other_ids if sensor.id in longer]
        # The frame cam_left_link is cam_left's, and not cam's.
        return not any(
            longer in frame and _frame_mentions(frame, longer) for longer in self._longer_ids[index]
        )


@lru_cache(maxsize=4096)
def _frame_mentions(frame: str, name: str) -> bool:
    """Tell whether an id is a word of a frame's name: cam1 is of cam1_link, but not of cam12."""
    base_name = frame.rpartition("/")[2]
    if name not in frame or base_name in _WORLD_FRAMES:
        return False
    # [^\W\d_] is a letter. The id must not continue a number or a word, or be continued by one.
    start = r"(?<!\d)" if name[0].isdigit() else r"(?<![^\W\d_])"
    if name[-1].isdigit():
        end = r"(?!\d)"
    elif len(name) < _MIN_PREFIX_LENGTH:
        end = r"(?![^\W\d_])"
    else:
        end = ""
    searched = base_name if name.isdigit() else frame  # A number in a namespace is a robot's.
    return bool(re.search(start + re.escape(name) + end, searched))


def is_pattern(name: str) -> bool:
    """Tell whether a name is a glob pattern: `tag*` and `tag[0-9]` are, and `Pallet [3]` is not."""
    rest = _BRACKETED_WORD.sub("", name)
    return "*" in rest or "?" in rest or "]" in rest.partition("[")[2]


def matches_as_text(name: str, pattern: str) -> bool:
    """Match a glob pattern with literal brackets, so that `Pallet [*]` matches `Pallet [3]`."""
    return fnmatchcase(name, pattern.replace("[", "[[]"))


def plain_id(name: str) -> str:
    """Return a whole number that was saved as a float, such as 1.0000e+01, as its digits."""
    if _SCIENTIFIC.fullmatch(name) and float(name).is_integer():
        return str(int(float(name)))
    return name


def folded(name: str) -> str:
    """Return a name case-folded and in Unicode's normal form NFKC."""
    return normalize("NFKC", name).casefold()


def look_alikes(names: Iterable[str]) -> list[list[str]]:
    """Return each group of names that differ only in case or in Unicode spelling."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(folded(name), []).append(name)
    return [group for group in groups.values() if len(group) > 1]


@lru_cache(maxsize=4096)
def loosely(name: str) -> str:
    """Return a canonical spelling, so that names which a spreadsheet has altered still match.

    It ignores case, a leading slash or apostrophe, leading zeros and a final `.0`, and writes
    hexadecimal and scientific whole numbers in decimal.
    """
    word = folded(plain_id(name)).lstrip("'/")
    if _HEXADECIMAL.fullmatch(word):
        return str(int(word, 16))
    digits = word.removesuffix(".0")
    if digits.isdigit():
        return digits.lstrip("0") or "0"
    return word.lstrip("0") or word


def ros_spelling(topic: str) -> str:
    """Respell a topic so that ROS 2 accepts it. ROS 1 and other recorders allow more characters."""
    words = filter(None, topic.split("/"))
    tokens = (word if _ROS_WORD.fullmatch(word) else topic_token(word) for word in words)
    root = "/" if topic.startswith("/") else ""
    return root + "/".join(tokens)
