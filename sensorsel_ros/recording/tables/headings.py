"""Parse a column's heading into a name and a unit, and recognise the usual names."""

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
_FILLER_WORDS = {  # words of a message's path, or of EuRoC's p_RS_R_x, that say nothing more
    *("field", "pose", "position", "pos", "point", "vector", "transform", "translation"),
    *("measured", "raw", "p", "rs", "r"),
}
_NUMBERED = re.compile(r"(?:values?|reading|measurement|data)?(\d{0,2})")
_BRACKETED_UNIT = re.compile(r"\s*[(\[]\s*(?:in )?([^\d\s()\[\]][^()\[\]]{0,40}?|)\s*[)\]]$")
_SUFFIXED_UNIT = re.compile(
    r"(?:[\s_./]in)?[\s_./-]*(?<![^\s_./-])([^\W\d_]{1,12}|\N{DEGREE SIGN})$"
)
_BRACKET_ONLY_UNITS = ("min", "h")  # As suffixes they are ordinary words, as in range_min.
_MAX_HEADING = 200  # characters that are parsed, which bounds the patterns' time


@dataclass(frozen=True)
class Column:
    """A column, and its heading taken apart."""

    place: int  # its index in a row, from 0
    text: str = ""  # empty if the table has no header
    name: str = ""  # the heading without its unit
    unit: str = ""

    @classmethod
    def of(cls, place: int, text: str) -> Column:
        """Split a heading such as `Time (ms)`, `range_mm` or `rangeMm`."""
        name = normalize("NFKC", text[:_MAX_HEADING]).strip("# ")
        if bracketed := _BRACKETED_UNIT.search(name):
            return cls(place, text, name[: bracketed.start()], bracketed[1].casefold())
        suffix = _SUFFIXED_UNIT.search(_split_camel_case(name.replace("dBm", "dbm")))
        unit = suffix[1].casefold() if suffix else ""
        if suffix and is_unit(unit) and unit not in _BRACKET_ONLY_UNITS:
            # Find the suffix again in the name, which lacks the spaces that were put in.
            ending = re.search(rf"(?:[\s_./]in)?[\s_./-]*.{{{len(unit)}}}$", name)
            if ending and (ending.start() or len(unit) > 1):  # A letter alone is a name.
                return cls(place, text, name[: ending.start()], unit)
        return cls(place, text, name)

    def __str__(self) -> str:
        return repr(self.text[:60]) if self.text else f"column {self.place + 1}"

    @property
    def words(self) -> list[str]:
        return words_of(self.name)

    @property
    def key(self) -> str:
        """The name in lower case without separators: `Sensor ID` gives `sensorid`."""
        return "".join(self.words)

    @property
    def names_time(self) -> bool:
        """Whether the heading is one of `TIME_NAMES`."""
        return self.key in TIME_NAMES and bool(self.key or self.unit in UNITS["time"])

    @property
    def mentions_time(self) -> bool:
        """Whether the heading is a time's, or has such a word in it, as `gps_time` does."""
        return self.names_time or bool({"time", "timestamp", "stamp"}.intersection(self.words))


def _split_camel_case(text: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)


def words_of(text: str) -> list[str]:
    """Split snake_case, camelCase or ordinary text into words in lower case."""
    return re.findall(r"[^\W_]+", _split_camel_case(text).casefold())


def holds_name(words: Sequence[str], name: str) -> bool:
    """Tell whether a name's words occur consecutively among some words."""
    return f"_{'_'.join(words_of(name))}_" in f"_{'_'.join(words)}_"


def value_name(words: Sequence[str]) -> str | None:
    """Return the value that some words name: one such as `range`, an index as text, or None.

    `distance` gives "range", `value2` gives "2", and `value` or no words at all give "0".
    """
    key = "".join(word for word in words if word not in _FILLER_WORDS)
    if words and not key:
        return None
    numbered = _NUMBERED.fullmatch(key)
    return str(int(numbered[1] or 0)) if numbered else _SYNONYMS.get(key)


def named(columns: Sequence[Column], names: Sequence[str]) -> Column | None:
    """Return the column whose key comes first in `names`, or None if none has such a key."""
    by_key = {column.key: column for column in reversed(columns)}  # The leftmost wins.
    return next((by_key[name] for name in names if name in by_key), None)
