"""Time zones by their names and abbreviations, from the IANA database."""

import re
from collections.abc import Collection
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.recording.tables.clocks import HOUR, MINUTE
from sensorsel_ros.recording.tables.row_order import RowOrder, turns_in_order

_EPOCH = datetime(1970, 1, 1)
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])([01]?\d)(?::?([0-5]\d))?", re.ASCII)
_NEAR = 10 * MINUTE  # Rows so near to those outside a repeated hour are on the same side of it.


def zone_named(name: str) -> tzinfo | None:
    """Return the zone of a name such as Europe/Berlin or UTC+2, in any case."""
    name = name.casefold()
    if name in ("utc", "gmt", "z"):
        return timezone.utc
    if offset := _OFFSET.fullmatch(name):
        length = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(length if offset[1] == "+" else -length)
    key = _keys().get(name)
    return ZoneInfo(key) if key else None


def meanings(
    abbreviation: str, year: int, beside: Collection[str] = (), zone: tzinfo | None = None
) -> list[timedelta]:
    """Return the offsets from UTC that an abbreviation may stand for in a year.

    The `zone` settles it, if it uses the abbreviation. Otherwise the other abbreviations of the
    file may: beside PDT, PST is not Manila's.
    """
    if zone and abbreviation in (offsets := _abbreviations(zone, year)):
        return [offsets[abbreviation]]
    users = [offsets for offsets in _every_zones_abbreviations(year) if abbreviation in offsets]
    users = [offsets for offsets in users if offsets.keys() >= set(beside)] or users
    return sorted({offsets[abbreviation] for offsets in users})


def year_of(stamp: int) -> int:
    return (_EPOCH + timedelta(seconds=stamp // NANOSECONDS)).year


def in_nanoseconds(offset: timedelta | None) -> int:
    return round(offset.total_seconds()) * NANOSECONDS if offset else 0


def in_utc(local: Array, is_in_zone: Array, zone: tzinfo, order: RowOrder) -> tuple[Array, Array]:
    """Convert some rows' local times (R,) to UTC.

    Also returns the rows in a repeated hour that their order does not settle. Those are taken for
    its first pass.
    """
    minutes, places = np.unique(local[is_in_zone] // MINUTE, return_inverse=True)
    moments = [_EPOCH + timedelta(minutes=minute) for minute in minutes.tolist()]
    first_pass, second_pass = local.copy(), local.copy()
    for fold, stamps in enumerate((first_pass, second_pass)):
        offsets = [in_nanoseconds(zone.utcoffset(moment.replace(fold=fold))) for moment in moments]
        stamps[is_in_zone] -= np.array(offsets, dtype=np.int64)[places]
    stamps = first_pass.copy()
    is_open = second_pass > first_pass
    for rows in order.blocks if order.is_ordered else ():
        repeated = np.flatnonzero(is_open[rows])
        # A log of several years has several such hours.
        nights = np.split(repeated, np.flatnonzero(np.diff(local[rows[repeated]]) > 2 * HOUR) + 1)
        for night in filter(len, nights):
            is_second = _is_second_pass(first_pass[rows], second_pass[rows], night)
            if is_second is not None:
                stamps[rows[night[is_second]]] = second_pass[rows[night[is_second]]]
                is_open[rows[night]] = False
    return stamps, np.flatnonzero(is_open)


def _is_second_pass(first_pass: Array, second_pass: Array, night: Array) -> Array | None:
    """Tell for each row of a repeated hour whether the clocks had gone back; None if that is open.

    The rows are given oldest first, and `night` holds the places of those in that hour.
    """
    start, end = night[0], night[-1]
    turns = turns_in_order(first_pass[night], int(second_pass[start] - first_pass[start]))
    if np.ptp(turns):
        return np.asarray(turns > turns.min()) if np.ptp(turns) == 1 else None
    follows_earlier = start > 0 and abs(first_pass[start] - first_pass[start - 1]) < _NEAR
    leads_to_later = (
        end + 1 < len(first_pass) and abs(first_pass[end + 1] - second_pass[end]) < _NEAR
    )
    if follows_earlier == leads_to_later:
        return None
    return np.full(len(night), leads_to_later)


@cache
def _keys() -> dict[str, str]:
    """Return the database's names by their lower case. `localtime` differs between machines."""
    return {key.casefold(): key for key in available_timezones() - {"localtime"}}


def _abbreviations(zone: tzinfo, year: int) -> dict[str, timedelta]:
    """Return what a zone calls its winter and summer time, with their offsets."""
    moments = (datetime(year, month, 15, tzinfo=zone) for month in (1, 7, 12))
    return {moment.tzname() or "": moment.utcoffset() or timedelta() for moment in moments}


@cache
def _every_zones_abbreviations(year: int) -> list[dict[str, timedelta]]:
    return [_abbreviations(ZoneInfo(key), year) for key in _keys().values()]
