"""What a column's heading says: a name, a unit, and what the column is for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

from sensorsel_ros.model.units import UNITS, is_unit

TIME_NAMES = (
    *("fieldheaderstamp", "headerstamp"),  # when it was measured, and not when it arrived
    *("time", "timestamp", "stamp", "datetime", "t", "", "date"),
)
"""Names of a column of times, the best first. The empty one is a bare unit, such as `msec`."""

SENSOR_NAMES = (
    *("sensor", "sensorid", "anchor", "anchorid", "receiver", "receiverid", "id", "name"),
    *("camera", "gateway", "node", "nodeid", "ap", "bssid", "mac", "fieldheaderframeid", "frameid"),
)
TARGET_NAMES = (
    *("target", "targetid", "tag", "tagid", "body", "bodyid", "rigidbody", "object", "objectid"),
    *("beacon", "beaconid", "person", "track", "trackid", "childframeid", "fieldchildframeid"),
)
FRAME_NAMES = ("fieldheaderframeid", "headerframeid", "frameid")
LATITUDE_NAMES = {"lat", "latitude"}
LONGITUDE_NAMES = {"lon", "lng", "long", "longitude"}

_SYNONYMS = {
    **dict.fromkeys(("range", "ranges", "distance", "dist"), "range"),
    **dict.fromkeys(("rssi", "rss", "signalstrength", "rxpower"), "rssi"),
    **dict.fromkeys(("bearing", "azimuth", "angle"), "bearing"),
    "elevation": "elevation",
    **dict.fromkeys(("arrival", "toa", "tdoa", "timeofarrival", "arrivaltime"), "arrival"),
    **{prefix + axis: axis for axis in "xyz" for prefix in ("", "t", "p", "pos", "position")},
    **{axis + "pos": axis for axis in "xyz"},
}
_PADDING = {  # words of a message's path, or of EuRoC's p_RS_R_x, that say nothing more
    *("field", "pose", "position", "pos", "point", "vector", "transform", "translation"),
    *("measured", "raw", "p", "rs", "r"),
}
_NUMBERED = re.compile(r"(?:values?|reading|measurement|data)?(\d{0,2})")
_BRACKETED = re.compile(r"\s*[(\[]\s*(?:in )?([^\d\s()\[\]][^()\[\]]{0,40}?|)\s*[)\]]$")
_SUFFIXED = re.compile(r"(?:[\s_./]in)?[\s_./-]*(?<![^\s_./-])([^\W\d_]{1,12}|\N{DEGREE SIGN})$")
_RATHER_WORDS = ("min", "h")  # as in range_min; they are units only in brackets
_LONGEST = 200  # characters of a heading that count


@dataclass(frozen=True)
class Column:
    """A column, and its heading taken apart."""

    place: int  # from 0
    text: str = ""  # empty if the table has no header
    name: str = ""  # the heading without its unit
    unit: str = ""

    @classmethod
    def of(cls, place: int, text: str) -> Column:
        """Split a heading such as `Time (ms)`, `range_mm` or `rangeMm`."""
        name = normalize("NFKC", text[:_LONGEST]).strip("# ")
        if unit := _BRACKETED.search(name):
            return cls(place, text, name[: unit.start()], unit[1].casefold())
        spaced = _unhumped(name.replace("dBm", "dbm"))
        unit = _SUFFIXED.search(spaced)
        if unit and is_unit(word := unit[1].casefold()) and word not in _RATHER_WORDS:
            ending = re.search(rf"(?:[\s_./]in)?[\s_./-]*.{{{len(word)}}}$", name)
            if ending and (ending.start() or len(word) > 1):
                return cls(place, text, name[: ending.start()], word)
        return cls(place, text, name)

    def __str__(self) -> str:
        return repr(self.text[:60]) if self.text else f"column {self.place + 1}"

    @property
    def words(self) -> list[str]:
        return words_of(self.name)

    @property
    def key(self) -> str:
        """What tells the heading from others: `Sensor ID` is `sensorid`."""
        return "".join(self.words)

    @property
    def names_time(self) -> bool:
        return self.key in TIME_NAMES and bool(self.key or self.unit in UNITS["time"])

    @property
    def hints_at_time(self) -> bool:
        return self.names_time or bool({"time", "timestamp", "stamp"}.intersection(self.words))


def _unhumped(text: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", _unhumped(text).casefold())


def holds_name(words: Sequence[str], name: str) -> bool:
    """Tell whether a name's words stand in a row among some words."""
    return f"_{'_'.join(words_of(name))}_" in f"_{'_'.join(words)}_"


def value_name(words: Sequence[str]) -> str | None:
    """Return which value some words stand for: a name such as `range`, or a number as text."""
    key = "".join(word for word in words if word not in _PADDING)
    if words and not key:
        return None
    numbered = _NUMBERED.fullmatch(key)
    return str(int(numbered[1] or 0)) if numbered else _SYNONYMS.get(key)


def named(columns: Sequence[Column], names: Sequence[str]) -> Column | None:
    """Return the column with the first of some names that any has."""
    keys = {column.key: column for column in reversed(columns)}
    return next((keys[name] for name in names if name in keys), None)
