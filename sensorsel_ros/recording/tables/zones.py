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
from sensorsel_ros.recording.tables.row_order import RowOrder, count_wraps

_EPOCH = datetime(1970, 1, 1)
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])([01]?\d)(?::?([0-5]\d))?", re.ASCII)
# A row this near to one outside a repeated hour is on the same side of the change of clocks.
_ADJACENT = 10 * MINUTE


def zone_named(name: str) -> tzinfo | None:
    """Return the zone of a name such as Europe/Berlin or UTC+2, in any case."""
    name = name.casefold()
    if name in ("utc", "gmt", "z"):
        return timezone.utc
    if offset := _OFFSET.fullmatch(name):
        length = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(length if offset[1] == "+" else -length)
    key = _zone_keys().get(name)
    return ZoneInfo(key) if key else None


def possible_offsets(
    abbreviation: str,
    year: int,
    other_abbreviations: Collection[str] = (),
    zone: tzinfo | None = None,
) -> list[timedelta]:
    """Return the offsets from UTC that an abbreviation may stand for in a year.

    The `zone` settles it, if it uses the abbreviation. Otherwise the other abbreviations of the
    file may: beside PDT, PST is not Manila's.
    """
    if zone:
        offsets = _abbreviations(zone, year)
        if abbreviation in offsets:
            return [offsets[abbreviation]]
    using_it = [offsets for offsets in _abbreviations_of_all_zones(year) if abbreviation in offsets]
    using_all = [offsets for offsets in using_it if offsets.keys() >= set(other_abbreviations)]
    return sorted({offsets[abbreviation] for offsets in using_all or using_it})


def year_of(stamp: int) -> int:
    return (_EPOCH + timedelta(seconds=stamp // NANOSECONDS)).year


def in_nanoseconds(offset: timedelta | None) -> int:
    return round(offset.total_seconds()) * NANOSECONDS if offset else 0


def in_utc(local: Array, is_in_zone: Array, zone: tzinfo, order: RowOrder) -> tuple[Array, Array]:
    """Convert local times (R,) to UTC, in the rows where `is_in_zone` (R,) holds.

    When summer time ends, an hour passes twice. Also returns the rows in that hour whose order does
    not tell which pass they are in. Those are read as the first.
    """
    minutes, minute_indices = np.unique(local[is_in_zone] // MINUTE, return_inverse=True)
    moments = [_EPOCH + timedelta(minutes=minute) for minute in minutes.tolist()]
    first_pass = local.copy()
    second_pass = local.copy()
    for fold, stamps in enumerate((first_pass, second_pass)):  # `fold` is that of PEP 495.
        offsets = [in_nanoseconds(zone.utcoffset(moment.replace(fold=fold))) for moment in moments]
        stamps[is_in_zone] -= np.array(offsets, dtype=np.int64)[minute_indices]
    stamps = first_pass.copy()
    is_ambiguous = second_pass > first_pass
    for rows in order.ordered_blocks:
        repeated = np.flatnonzero(is_ambiguous[rows])
        # A log of several years has several such hours.
        nights = np.split(repeated, np.flatnonzero(np.diff(local[rows[repeated]]) > 2 * HOUR) + 1)
        for night in filter(len, nights):
            is_second = _is_second_pass(first_pass[rows], second_pass[rows], night)
            if is_second is not None:
                stamps[rows[night[is_second]]] = second_pass[rows[night[is_second]]]
                is_ambiguous[rows[night]] = False
    return stamps, np.flatnonzero(is_ambiguous)


def _is_second_pass(first_pass: Array, second_pass: Array, night: Array) -> Array | None:
    """Tell for each row of a repeated hour whether it is in the second pass; None if unknown.

    The two arrays hold all rows' UTC stamps under either reading, oldest first. `night` holds the
    indices of the rows in that hour.
    """
    start, end = night[0], night[-1]
    repeated_length = int(second_pass[start] - first_pass[start])
    wraps = count_wraps(first_pass[night], repeated_length)
    if np.ptp(wraps):
        return np.asarray(wraps > wraps.min()) if np.ptp(wraps) == 1 else None
    follows_earlier = start > 0 and abs(first_pass[start] - first_pass[start - 1]) < _ADJACENT
    leads_to_later = (
        end + 1 < len(first_pass) and abs(first_pass[end + 1] - second_pass[end]) < _ADJACENT
    )
    if follows_earlier == leads_to_later:
        return None
    return np.full(len(night), leads_to_later)


@cache
def _zone_keys() -> dict[str, str]:
    """Return the database's names by their lower case. `localtime` differs between machines."""
    return {key.casefold(): key for key in available_timezones() - {"localtime"}}


def _abbreviations(zone: tzinfo, year: int) -> dict[str, timedelta]:
    """Return what a zone calls its winter and summer time, with their offsets."""
    moments = (datetime(year, month, 15, tzinfo=zone) for month in (1, 7, 12))
    return {moment.tzname() or "": moment.utcoffset() or timedelta() for moment in moments}


@cache
def _abbreviations_of_all_zones(year: int) -> list[dict[str, timedelta]]:
    return [_abbreviations(ZoneInfo(key), year) for key in _zone_keys().values()]
