"""A column of times as loggers and spreadsheets write them, read to nanoseconds."""

import re
from array import array
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.units import is_unit
from sensorsel_ros.recording.tables import counts, dates, row_order, zones
from sensorsel_ros.recording.tables.cells import Numbers
from sensorsel_ros.recording.tables.clocks import (
    DAY,
    HOUR,
    LONGEST_CELL,
    MINUTE,
    UTC,
    Clock,
    is_clock,
    parse_clock,
    with_separator,
)
from sensorsel_ros.recording.tables.row_order import RowOrder

_NO_UNITS = ("utc", "gmt", "unix", "posix", "epoch", "ros", "sim", "local")
_HHMMSS = re.compile(r"hhmmss(?:[.,][sf]+)?")
_DATE_FORM = re.compile(r"([dmy])\1+[./-]?([dmy])\2+[./-]?([dmy])\3+")  # as in dd/mm/yyyy
_SIX_DIGITS = re.compile(r"\d{6}(?:[.,]\d+)?")
_FIVE_DIGITS = 10_000 * NANOSECONDS  # Smaller counts pass for HHMMSS too easily.
_BARE_DATE = re.compile(r"\d{1,4}([./-])\d\d?\1\d{1,4}")
_FIRST_EPOCH_TIME = 10**17  # 1973; a smaller count among dates is damage
_ZONE_EXAMPLE = "Europe/Berlin"


class Ambiguity(NamedTuple):
    """What the cells leave open from some row on, and how the user can settle it."""

    row: int  # among those that were kept
    problem: str
    mend: str
    unit: str = ""  # an example of what settles it, in the place of the column's unit


class AmbiguousTimeError(ValueError):
    """No reading of the times is likely enough to go on with."""

    def __init__(self, ambiguity: Ambiguity) -> None:
        super().__init__(ambiguity.problem)
        self.ambiguity = ambiguity


class Times:
    """Collects the times of one column. Dates, zones and midnights are resolved at the end."""

    def __init__(self, unit: str, samples: Sequence[str], numbers: Numbers, dt: float) -> None:
        """`unit` may also give an order of day and month, a zone, or `hhmmss`.

        Raises ValueError if the first cells are counts, and the unit is none of time.
        """
        self._date_order = ""
        self._zone_name = ""
        self._is_hhmmss = False
        unit = " ".join(word for word in unit.split() if not self._take_setting(word))
        self._has_compact_dates = not is_unit(unit) and _most(map(with_separator, samples))
        self.is_clock = self._has_compact_dates or _most(map(is_clock, samples))
        self._has_clocks = self.is_clock  # `is_clock` also turns true for counts such as HHMMSS.
        count_unit = "s" if self._is_hhmmss else "" if self.is_clock else unit
        self._counts = counts.Counts(count_unit, samples, numbers, dt)
        self._has_six_digits = bool(samples) and all(map(_SIX_DIGITS.fullmatch, samples))
        self._is_padded = self._has_six_digits and any(cell[0] == "0" for cell in samples)
        self._date_numbers = {"": 0}  # of each spelling
        self._zone_numbers = {"": 0}
        self._times = array("q")
        self._row_dates = array("i")
        self._row_zones = array("i")
        self._cycles: set[int] = set()  # of the clocks without a date
        self._cycle = 0  # by which the times are open, as they have no date
        self._other_shifts: list[int] = []  # what other readings of the cells would add
        self._as_time_of_day: int | None = None  # what reading the counts as HHMMSS would add
        self.doubt = ""  # a date that was read month first for want of any sign
        self.ambiguities: list[Ambiguity] = []  # what else was assumed

    def __len__(self) -> int:
        return len(self._times)

    @property
    def unit(self) -> str:
        """That of counts, unless only their size tells it."""
        return "" if self.is_clock else self._counts.unit

    @property
    def middle(self) -> float:
        """The median of the first counts."""
        return self._counts.middle

    @property
    def described(self) -> str:
        if not self.is_clock:
            return self._counts.described
        if len(self._date_numbers) > 1:
            return "dates"
        return "times of day" if self._cycle else "durations"

    def _take_setting(self, word: str) -> bool:
        """Note a word of the unit that says how to read a clock. Returns whether it is one."""
        form = _DATE_FORM.match(word)
        order = "".join(form.groups()) if form else word
        if order in dates.ORDERS:
            self._date_order = order
        elif _HHMMSS.fullmatch(word):
            self._is_hhmmss = True
        elif word not in _NO_UNITS:
            if is_unit(word) or not _is_zone(word):
                return False
            self._zone_name = word
        return True

    def add(self, cell: str, extra: int = 0, date: str = "") -> None:
        """Keep a cell's time, plus some nanoseconds. Raises ValueError if it is none.

        `date` is the row's cell in a column of dates, which serves if the time has none.
        """
        if len(cell) > LONGEST_CELL:
            raise ValueError(cell)
        if self._has_compact_dates:
            cell = with_separator(cell) or cell
        clock = parse_clock(cell) if self.is_clock or ":" in cell else None
        if clock and not self.is_clock:
            clock = self._among_counts(clock, cell)
        elif clock:
            if date and not clock.date and clock.cycle:
                clock = parse_clock(f"{date} {cell}") or clock._replace(date=date)
            self._check(clock, cell)
        elif self.is_clock:
            clock = self._without_a_time(cell)
        else:
            clock = Clock(self._counts.nanoseconds(cell), date=date)
            if self._is_hhmmss and not counts.as_hhmmss(np.array(clock.nanoseconds))[1]:
                raise ValueError(cell)
        self._times.append(clock.nanoseconds + extra)
        self._row_dates.append(self._date_numbers.setdefault(clock.date, len(self._date_numbers)))
        self._row_zones.append(self._zone_numbers.setdefault(clock.zone, len(self._zone_numbers)))

    def rest(self, cell: str) -> float:
        """Return the seconds that a cell's digits beyond the nanoseconds add to its stamp."""
        if clock := parse_clock(cell):
            return clock.rest
        return self._counts.rest(cell)

    def _among_counts(self, clock: Clock, cell: str) -> Clock:
        """A stopwatch goes from 59.9 to 1:00.0. Any other clock among counts is read alone."""
        if not clock.date:
            self._check(clock, cell)
            return Clock(clock.nanoseconds)
        alone = Times("", [cell], Numbers(), 1.0)
        alone.add(cell)
        return Clock(int(alone.stamps()[0]))

    def _without_a_time(self, cell: str) -> Clock:
        """Read a cell among clocks that is none: a count, or a date that stands for midnight."""
        if _BARE_DATE.fullmatch(cell) and dates.is_date(cell):
            return Clock(0, date=cell)
        stamp = self._counts.nanoseconds(cell)
        if len(self._date_numbers) == 1:
            return Clock(stamp)
        if stamp < _FIRST_EPOCH_TIME:
            raise ValueError(cell)
        day = datetime(1970, 1, 1) + timedelta(days=stamp // DAY)
        return Clock(stamp % DAY, date=f"{day:%Y-%m-%d}", zone=UTC)

    def _check(self, clock: Clock, cell: str) -> None:
        """Raise ValueError for a clock that cannot be, while its line is known."""
        if abs(clock.nanoseconds) >= counts.LATEST:
            raise ValueError(cell)
        if not clock.date:
            self._cycles.add(clock.cycle)
        elif clock.date not in self._date_numbers and not dates.is_date(clock.date):
            raise ValueError(cell)

    def stamps(self, series: Sequence[Array] = ()) -> Array:
        """Return the times in nanoseconds, in UTC if they have dates.

        Each of `series` numbers the rows' sensors or targets, by which the table may be sorted.
        Raises AmbiguousTimeError, and leaves lesser doubts in `ambiguities`.
        """
        self.ambiguities = []
        self._other_shifts = []
        times = np.array(self._times, dtype=np.int64)
        if not len(times):
            return times
        if not self._has_clocks:
            if (of_day := self._as_times_of_day(times)) is None:
                return times
            times = of_day
            self.is_clock = True
            self._cycles.add(DAY)
            if not all(map(dates.is_date, list(self._date_numbers)[1:])):
                self._date_numbers = {"": 0}
        is_dated = len(self._date_numbers) > 1
        cycle = DAY if is_dated else max(self._cycles, default=0)
        if not is_dated and self._is_elapsed(times, cycle):
            if 0 not in self._cycles:  # Hours past 24 may still count from a midnight.
                self._cycle = cycle
            return times
        order = RowOrder.of(times, cycle, series)
        if is_dated:
            stamps = self._in_utc(self._with_dates(times, order), order, is_dated=True)
        else:
            stamps = self._run_on(self._in_utc(times, order, is_dated=False), cycle, order)
        is_local = len(self._zone_numbers) == 1 and not (is_dated and self._zone_name)
        return self._over_a_repeated_hour(stamps, order) if is_local and cycle == DAY else stamps

    def open_shift(self, wanted: int) -> int:
        """Return the shift nearest to a wanted one that the cells leave open, if only 0."""
        shifts = [0, *self._other_shifts]
        if self._cycle:
            shifts = [shift + _whole(wanted - shift, self._cycle) for shift in shifts]
        if self._as_time_of_day is not None:
            shifts.append(self._as_time_of_day + _whole(wanted - self._as_time_of_day, DAY))
        return min(shifts, key=lambda shift: abs(shift - wanted))

    def _as_times_of_day(self, times: Array) -> Array | None:
        """Reread counts as HHMMSS or as seconds since midnight, if they show that they are such."""
        of_day, is_valid = counts.as_hhmmss(times)
        if self._is_hhmmss:
            return of_day
        is_long_enough = self._has_six_digits or times.max() >= _FIVE_DIGITS
        if not self.unit and is_valid.all() and is_long_enough:
            if self._is_padded or counts.skips_from_59_to_100(times):
                return of_day
            minutes = np.unique(of_day // MINUTE)
            if len(minutes) == 1:  # The two readings then differ by a shift alone.
                self._as_time_of_day = int(of_day[0] - times[0])
            elif self._has_six_digits and len(np.unique(times)) > 2 * len(minutes):
                problem = "the times may be seconds or HHMMSS, and were read as seconds"
                mend = "say which, by s or hhmmss"
                self.ambiguities.append(Ambiguity(0, problem, mend, "hhmmss"))
        is_of_day = self._counts.described == "s" and counts.starts_again_at_midnight(times)
        return times if is_of_day else None

    def _is_elapsed(self, times: Array, cycle: int) -> bool:
        """Tell durations from times of day. Some loggers call the hour after midnight 24."""
        if 0 in self._cycles or not cycle:
            return True
        if times.max() < cycle or len(self._zone_numbers) > 1:
            return False
        steps = np.diff(times)
        starts_again = (steps > -cycle) & (steps < -cycle + MINUTE)
        return times.max() >= cycle + HOUR or not starts_again.any()

    def _run_on(self, times: Array, cycle: int, order: RowOrder) -> Array:
        self._cycle = cycle
        stamps, assumed = row_order.unwrapped(times, cycle, order)
        if assumed is not None:
            turn, lack = ("day", "dates") if cycle == DAY else ("hour", "hours")
            problem = (
                f"the order of the rows leaves open in which {turn} this time lies. It was put "
                f"{(stamps[assumed] - stamps.min()) / HOUR:.3g} h after the earliest"
            )
            self.ambiguities.append(Ambiguity(assumed, problem, f"to be sure, add the {lack}"))
        return stamps

    def _with_dates(self, times: Array, order: RowOrder) -> Array:
        """Add each row's date. A row without one takes that of the row before it.

        Of the orders of day and month that fit every date, the one that keeps the rows in order
        wins, and then the one that makes the recording shorter.
        """
        texts = list(self._date_numbers)[1:]
        row_dates = np.array(self._row_dates)
        dated_rows = np.flatnonzero(row_dates)
        nearest = np.searchsorted(dated_rows, np.arange(len(times)), "right") - 1
        row_dates = row_dates[dated_rows[nearest.clip(0)]] - 1
        options = {
            name: times + np.array(midnights)[row_dates]
            for name, midnights in self._possible_midnights(texts, row_dates).items()
        }
        misfits = {name: (order.reversals(s), int(np.ptp(s))) for name, s in options.items()}
        best = [name for name in options if misfits[name] == min(misfits.values())]
        usual = dates.usual_order(texts[0])
        chosen = usual if usual in best else best[0]
        others = [int(options[name][0] - options[chosen][0]) for name in best]
        self._other_shifts += others
        is_open = "dmy" in best and others[best.index("dmy")]
        self.doubt = texts[0] if chosen == "mdy" and is_open else ""
        return options[chosen]

    def _possible_midnights(self, texts: list[str], row_dates: Array) -> dict[str, list[int]]:
        """Return when the dates begin, under each order that fits them all."""
        possible = {}
        misfit = 0
        for name in [self._date_order] if self._date_order else dates.ORDERS:
            midnights = dates.midnights(texts, name)
            if None in midnights:
                misfit = max(misfit, midnights.index(None))
            else:
                possible[name] = [midnight or 0 for midnight in midnights]
        if not possible:
            given = f"the order {self._date_order}" if self._date_order else "the dates before it"
            problem = f"the day and month of {texts[misfit]!r} do not fit {given}"
            row = int(np.argmax(row_dates == misfit))
            raise AmbiguousTimeError(Ambiguity(row, problem, "write all dates in one order"))
        return possible

    def _in_utc(self, local: Array, order: RowOrder, *, is_dated: bool) -> Array:
        """Take off each row's zone, or else the column's."""
        row_zones = np.array(self._row_zones)
        year = zones.year_of(int(local[0])) if is_dated else datetime.now().year
        stamps = local.copy()
        for name, number in self._zone_numbers.items():
            is_in_zone = row_zones == number
            if name == UTC or not is_in_zone.any():
                continue
            first = int(is_in_zone.argmax())
            zone = self._zone_of_cells(name, year, first) if name else self._zone_of_column(year)
            if zone and is_dated:
                stamps, unsettled = zones.in_utc(stamps, is_in_zone, zone, order)
                self._note_repeated_hour(unsettled, zone, is_whole_log=len(unsettled) == len(local))
            elif zone:  # A region's offset is None without a date.
                stamps[is_in_zone] -= zones.in_nanoseconds(zone.utcoffset(None))
        if self._zone_name and len(self._zone_numbers) == 1:
            # The other file may be in the same local time, without saying so.
            self._other_shifts.append(int(local[0] - stamps[0]))
        return stamps

    def _zone_of_cells(self, name: str, year: int, row: int) -> tzinfo:
        if "/" in name and (region := zones.zone_named(name)):
            return region
        given = zones.zone_named(self._zone_name) if self._zone_name else None
        offsets = zones.meanings(name, year, self._zone_numbers.keys() - {"", UTC}, given)
        if len(offsets) == 1:
            return timezone(offsets[0])
        if given:
            return given
        problem = f"{name!r} is no time zone that is known here"
        if offsets:
            problem = f"{name!r} may be any of {listing(str(timezone(o)) for o in offsets)}"
        raise AmbiguousTimeError(Ambiguity(row, problem, "name the zone", _ZONE_EXAMPLE))

    def _zone_of_column(self, year: int) -> tzinfo | None:
        if not self._zone_name:
            return None
        if zone := zones.zone_named(self._zone_name):
            return zone
        offsets = zones.meanings(self._zone_name.upper(), year)
        if len(offsets) == 1:
            return timezone(offsets[0])
        problem = f"{self._zone_name.upper()} names several zones, so the times were read as UTC"
        self.ambiguities.append(Ambiguity(0, problem, "name the zone", _ZONE_EXAMPLE))
        return None

    def _note_repeated_hour(self, rows: Array, zone: tzinfo, *, is_whole_log: bool) -> None:
        """Report the rows of a repeated hour that their order did not settle."""
        if not len(rows):
            return
        problem = (
            f"this time comes twice in {zone}, as the clocks go back, and the order of the rows "
            "does not say which is meant. It was read as the first"
        )
        self.ambiguities.append(Ambiguity(int(rows[0]), problem, "to be sure, give its offset"))
        if is_whole_log:
            self._other_shifts.append(HOUR)

    def _over_a_repeated_hour(self, stamps: Array, order: RowOrder) -> Array:
        """Let local times of no stated zone run on where the clocks go back."""
        later = row_order.rows_after_clocks_went_back(stamps, order)
        if len(later):
            problem = (
                "the clock goes back an hour, as when summer time ends, so an hour was added "
                "from here on"
            )
            mend = "for times in UTC, name the zone"
            self.ambiguities.append(Ambiguity(int(later[0]), problem, mend, _ZONE_EXAMPLE))
            stamps[np.unique(later)] += HOUR
        return stamps


def _most(truths: Iterable[object]) -> bool:
    flags = [bool(truth) for truth in truths]
    return 2 * sum(flags) > len(flags)


def _is_zone(word: str) -> bool:
    return bool(zones.zone_named(word) or zones.meanings(word.upper(), datetime.now().year))


def _whole(nanoseconds: int, cycle: int) -> int:
    return round(nanoseconds / cycle) * cycle
