"""Read a column of times, as loggers and spreadsheets write them, into nanoseconds.

A cell is either a count, which is a plain number (`counts.py`), or a clock: a date and time, a
time of day or a duration (`clocks.py`). One cell often leaves its day, its order of day and month
or its zone ambiguous. So cells are only collected at first, and `Times.stamps` resolves them
together, by the order of the rows (`row_order.py`).
"""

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

# Words that stand in a heading's brackets, and are neither a unit nor a zone to convert from.
_IGNORED_UNIT_WORDS = ("utc", "gmt", "unix", "posix", "epoch", "ros", "sim", "local")
_HHMMSS = re.compile(r"hhmmss(?:[.,][sf]+)?")
_DATE_FORM = re.compile(r"([dmy])\1+[./-]?([dmy])\2+[./-]?([dmy])\3+")  # as in dd/mm/yyyy
_SIX_DIGITS = re.compile(r"\d{6}(?:[.,]\d+)?")
_MIN_HHMMSS = 10_000 * NANOSECONDS  # Smaller counts pass for HHMMSS too easily.
_BARE_DATE = re.compile(r"\d{1,4}([./-])\d\d?\1\d{1,4}")
_FIRST_EPOCH_TIME = 10**17  # nanoseconds, in 1973; a smaller count among dates is damage
_ZONE_EXAMPLE = "Europe/Berlin"


class Ambiguity(NamedTuple):
    """What the cells leave ambiguous from some row on, and how the user can resolve it."""

    row: int  # among those that were kept
    problem: str
    remedy: str
    unit: str = ""  # an example of a column's unit that would resolve it


class AmbiguousTimeError(ValueError):
    """No interpretation of the times is likely enough to go on with."""

    def __init__(self, ambiguity: Ambiguity) -> None:
        super().__init__(ambiguity.problem)
        self.ambiguity = ambiguity


class Times:
    """Collects the times of one column. Dates, zones and midnights are resolved at the end."""

    def __init__(self, unit: str, samples: Sequence[str], numbers: Numbers, dt: float) -> None:
        """`unit` may also give an order of day and month, a zone, or `hhmmss`.

        `samples` are the first cells, and `dt` is a step in seconds. Raises ValueError if the
        samples are counts, and the unit is not one of time.
        """
        self._date_order = ""
        self._zone_name = ""
        self._is_hhmmss = False
        unit = " ".join(word for word in unit.split() if not self._apply_unit_word(word))

        self._has_compact_dates = not is_unit(unit) and _are_mostly_true(
            map(with_separator, samples)
        )
        self._has_clocks = self._has_compact_dates or _are_mostly_true(map(is_clock, samples))
        self.is_clock = self._has_clocks  # `stamps` also sets it for counts that are times of day.
        if self._is_hhmmss:
            unit = "s"
        elif self._has_clocks:
            unit = ""
        self._counts = counts.Counts(unit, samples, numbers, dt)
        self._has_six_digits = bool(samples) and all(map(_SIX_DIGITS.fullmatch, samples))
        self._is_padded = self._has_six_digits and any(cell[0] == "0" for cell in samples)

        # `add` fills these.
        self._times = array("q")  # nanoseconds, without the date and the zone
        self._date_indices = {"": 0}  # of each date's text; 0 is for rows without one
        self._zone_indices = {"": 0}
        self._row_dates = array("i")  # those indices, for each row
        self._row_zones = array("i")
        self._cycles: set[int] = set()  # of the clocks without a date

        # `stamps` sets these. All shifts are in nanoseconds.
        self._free_cycle = 0  # Times without a date may be shifted by any multiple of this.
        self._alternative_shifts: list[int] = []  # what other interpretations would add
        self._hhmmss_shift: int | None = None  # what reading the counts as HHMMSS would add
        self.ambiguous_date = ""  # one that was read month first, though day first fits as well
        self.ambiguities: list[Ambiguity] = []  # what else was assumed

    def __len__(self) -> int:
        return len(self._times)

    @property
    def unit(self) -> str:
        """The unit of the counts. It is empty for clocks, and if it is guessed from their size."""
        return "" if self.is_clock else self._counts.unit

    @property
    def middle(self) -> float:
        """The median of the first counts."""
        return self._counts.middle

    @property
    def described(self) -> str:
        if not self.is_clock:
            return self._counts.described
        if self._has_dates:
            return "dates"
        return "times of day" if self._free_cycle else "durations"

    def _apply_unit_word(self, word: str) -> bool:
        """Note a word of the unit that says how to read a clock. Returns whether it is one."""
        form = _DATE_FORM.match(word)
        order = "".join(form.groups()) if form else word
        if order in dates.ORDERS:
            self._date_order = order
        elif _HHMMSS.fullmatch(word):
            self._is_hhmmss = True
        elif word not in _IGNORED_UNIT_WORDS:
            if is_unit(word) or not _is_zone(word):
                return False
            self._zone_name = word
        return True

    def add(self, cell: str, extra: int = 0, date: str = "") -> None:
        """Append a cell's time plus `extra` nanoseconds. Raises ValueError if it holds no time.

        `date` is the row's cell in a column of dates, which serves if the time has none.
        """
        if len(cell) > LONGEST_CELL:
            raise ValueError(cell)
        if self._has_compact_dates:
            cell = with_separator(cell) or cell
        clock = parse_clock(cell) if self.is_clock or ":" in cell else None
        if clock and not self.is_clock:
            clock = self._clock_among_counts(clock, cell)
        elif clock:
            if date and not clock.date and clock.cycle:
                clock = parse_clock(f"{date} {cell}") or clock._replace(date=date)
            self._check_clock(clock, cell)
        elif self.is_clock:
            clock = self._count_or_date_among_clocks(cell)
        else:
            clock = Clock(self._counts.nanoseconds(cell), date=date)
            if self._is_hhmmss and not counts.as_hhmmss(np.array(clock.nanoseconds))[1]:
                raise ValueError(cell)
        self._times.append(clock.nanoseconds + extra)
        date_index = self._date_indices.setdefault(clock.date, len(self._date_indices))
        zone_index = self._zone_indices.setdefault(clock.zone, len(self._zone_indices))
        self._row_dates.append(date_index)
        self._row_zones.append(zone_index)

    @property
    def _has_dates(self) -> bool:
        return len(self._date_indices) > 1

    @property
    def _has_zones(self) -> bool:
        return len(self._zone_indices) > 1

    def remainder(self, cell: str) -> float:
        """Return the seconds that a cell's digits beyond the nanoseconds add to its stamp."""
        if clock := parse_clock(cell):
            return clock.remainder
        return self._counts.remainder(cell)

    def _clock_among_counts(self, clock: Clock, cell: str) -> Clock:
        """Convert a clock in a column of counts, as a stopwatch's 1:00.0 after 59.9, to a count."""
        if not clock.date:
            self._check_clock(clock, cell)
            return Clock(clock.nanoseconds)
        alone = Times("", [cell], Numbers(), 1.0)
        alone.add(cell)
        return Clock(int(alone.stamps()[0]))

    def _count_or_date_among_clocks(self, cell: str) -> Clock:
        """Read a count, or a date that stands for its midnight, in a column of clocks."""
        if _BARE_DATE.fullmatch(cell) and dates.is_date(cell):
            return Clock(0, date=cell)
        stamp = self._counts.nanoseconds(cell)
        if not self._has_dates:
            return Clock(stamp)
        if stamp < _FIRST_EPOCH_TIME:
            raise ValueError(cell)
        day = datetime(1970, 1, 1) + timedelta(days=stamp // DAY)
        return Clock(stamp % DAY, date=f"{day:%Y-%m-%d}", zone=UTC)

    def _check_clock(self, clock: Clock, cell: str) -> None:
        """Note a clock's cycle, or raise ValueError for an invalid one while its line is known."""
        if abs(clock.nanoseconds) >= counts.LATEST:
            raise ValueError(cell)
        if not clock.date:
            self._cycles.add(clock.cycle)
        elif clock.date not in self._date_indices and not dates.is_date(clock.date):
            raise ValueError(cell)

    def stamps(self, series: Sequence[Array] = ()) -> Array:
        """Return the times in nanoseconds, in UTC if they have dates.

        Each of `series` numbers the rows' sensors or targets, by which the table may be sorted.
        Raises AmbiguousTimeError, and notes milder cases in `ambiguities`.
        """
        self.ambiguities = []
        self._alternative_shifts = []
        times = np.array(self._times, dtype=np.int64)
        if not len(times):
            return times
        if not self._has_clocks:
            of_day = self._as_times_of_day(times)
            if of_day is None:
                return times
            times = of_day
            self.is_clock = True
            self._cycles.add(DAY)
            if not all(map(dates.is_date, list(self._date_indices)[1:])):
                self._date_indices = {"": 0}
        is_dated = self._has_dates
        cycle = DAY if is_dated else max(self._cycles, default=0)
        if not is_dated and self._are_durations(times, cycle):
            if 0 not in self._cycles:  # Hours past 24 may still count from a midnight.
                self._free_cycle = cycle
            return times
        order = RowOrder.of(times, cycle, series)
        if is_dated:
            local = self._with_dates(times, order)
            stamps = self._in_utc(local, order, is_dated=True)
        else:
            wrapped = self._in_utc(times, order, is_dated=False)
            stamps = self._unwrapped(wrapped, cycle, order)
        is_local = not self._has_zones and not (is_dated and self._zone_name)
        if is_local and cycle == DAY:
            return self._across_summer_time_end(stamps, order)
        return stamps

    def nearest_allowed_shift(self, wanted: int) -> int:
        """Return the shift of the stamps, in nanoseconds, that is allowed and nearest to `wanted`.

        A shift is allowed if another interpretation of the cells gives it. 0 always is.
        """
        shifts = [0, *self._alternative_shifts]
        if self._free_cycle:
            shifts = [
                shift + _round_to_cycles(wanted - shift, self._free_cycle) for shift in shifts
            ]
        if self._hhmmss_shift is not None:
            whole_days = _round_to_cycles(wanted - self._hhmmss_shift, DAY)
            shifts.append(self._hhmmss_shift + whole_days)
        return min(shifts, key=lambda shift: abs(shift - wanted))

    def _as_times_of_day(self, times: Array) -> Array | None:
        """Return counts as times of day if they are HHMMSS or seconds since midnight, else None."""
        of_day, is_valid = counts.as_hhmmss(times)
        if self._is_hhmmss:
            return of_day
        is_long_enough = self._has_six_digits or times.max() >= _MIN_HHMMSS
        if not self.unit and is_valid.all() and is_long_enough:
            if self._is_padded or counts.skips_from_59_to_100(times):
                return of_day
            minutes = np.unique(of_day // MINUTE)
            if len(minutes) == 1:  # The two interpretations then differ by a shift alone.
                self._hhmmss_shift = int(of_day[0] - times[0])
            elif self._has_six_digits and len(np.unique(times)) > 2 * len(minutes):
                # Several times a minute that all pass for HHMMSS are unlikely to do so by chance.
                problem = "the times may be seconds or HHMMSS, and were read as seconds"
                remedy = "say which, by s or hhmmss"
                self.ambiguities.append(Ambiguity(0, problem, remedy, "hhmmss"))
        is_of_day = self._counts.described == "s" and counts.wraps_at_midnight(times)
        return times if is_of_day else None

    def _are_durations(self, times: Array, cycle: int) -> bool:
        """Tell durations from times of day. Some loggers call the hour after midnight 24."""
        if 0 in self._cycles or not cycle:
            return True
        if times.max() < cycle or self._has_zones:
            return False
        steps = np.diff(times)
        wraps = (steps > -cycle) & (steps < -cycle + MINUTE)
        return times.max() >= cycle + HOUR or not wraps.any()

    def _unwrapped(self, times: Array, cycle: int, order: RowOrder) -> Array:
        """Unwrap times that have no dates, and note a row whose day or hour had to be guessed."""
        self._free_cycle = cycle
        stamps, guessed_row = row_order.unwrapped(times, cycle, order)
        if guessed_row is not None:
            period, missing = ("day", "dates") if cycle == DAY else ("hour", "hours")
            problem = (
                f"the order of the rows leaves open in which {period} this time lies. It was put "
                f"{(stamps[guessed_row] - stamps.min()) / HOUR:.3g} h after the earliest"
            )
            remedy = f"to be sure, add the {missing}"
            self.ambiguities.append(Ambiguity(guessed_row, problem, remedy))
        return stamps

    def _with_dates(self, times: Array, order: RowOrder) -> Array:
        """Add each row's date. A row without one takes that of the row before it.

        Of the orders of day and month that fit every date, the one that keeps the rows in order
        wins, and then the one that makes the recording shorter.
        """
        texts = list(self._date_indices)[1:]
        row_dates = np.array(self._row_dates)
        dated_rows = np.flatnonzero(row_dates)
        latest_dated = np.searchsorted(dated_rows, np.arange(len(times)), "right") - 1
        row_dates = row_dates[dated_rows[latest_dated.clip(0)]] - 1  # indices into `texts`
        options = {  # the stamps under each order of day and month
            name: times + np.array(midnights)[row_dates]
            for name, midnights in self._possible_midnights(texts, row_dates).items()
        }
        costs = {
            name: (order.reversals(stamps), int(np.ptp(stamps))) for name, stamps in options.items()
        }
        best = [name for name in options if costs[name] == min(costs.values())]
        usual = dates.usual_order(texts[0])
        chosen = usual if usual in best else best[0]
        shifts = {name: int(options[name][0] - options[chosen][0]) for name in best}
        self._alternative_shifts += shifts.values()
        could_be_day_first = chosen == "mdy" and shifts.get("dmy", 0) != 0
        self.ambiguous_date = texts[0] if could_be_day_first else ""
        return options[chosen]

    def _possible_midnights(self, texts: list[str], row_dates: Array) -> dict[str, list[int]]:
        """Return when the dates begin, under each order that fits them all."""
        possible = {}
        misfit = 0  # the index of the first date that no order reaches
        orders = [self._date_order] if self._date_order else dates.ORDERS
        for name in orders:
            midnights = dates.midnights(texts, name)
            if None in midnights:
                misfit = max(misfit, midnights.index(None))
            else:
                possible[name] = [midnight or 0 for midnight in midnights]
        if not possible:
            reference = "the dates before it"
            if self._date_order:
                reference = f"the order {self._date_order}"
            problem = f"the day and month of {texts[misfit]!r} do not fit {reference}"
            row = int(np.argmax(row_dates == misfit))
            raise AmbiguousTimeError(Ambiguity(row, problem, "write all dates in one order"))
        return possible

    def _in_utc(self, local: Array, order: RowOrder, *, is_dated: bool) -> Array:
        """Convert local times (R,) to UTC, by each row's zone or else by the column's."""
        row_zones = np.array(self._row_zones)
        year = zones.year_of(int(local[0])) if is_dated else datetime.now().year
        stamps = local.copy()
        for name, index in self._zone_indices.items():
            is_in_zone = row_zones == index
            if name == UTC or not is_in_zone.any():
                continue
            zone: tzinfo | None
            if name:
                zone = self._zone_of_cells(name, year, int(is_in_zone.argmax()))
            else:
                zone = self._zone_of_column(year)
            if zone and is_dated:
                stamps, ambiguous_rows = zones.in_utc(stamps, is_in_zone, zone, order)
                is_whole_log = len(ambiguous_rows) == len(local)
                self._note_repeated_hour(ambiguous_rows, zone, is_whole_log=is_whole_log)
            elif zone:  # A region's offset is None without a date.
                stamps[is_in_zone] -= zones.in_nanoseconds(zone.utcoffset(None))
        if self._zone_name and not self._has_zones:
            # The other file may be in the same local time, without saying so.
            self._alternative_shifts.append(int(local[0] - stamps[0]))
        return stamps

    def _zone_of_cells(self, name: str, year: int, row: int) -> tzinfo:
        """Return the zone that cells name, from `row` on. Raises AmbiguousTimeError."""
        if "/" in name and (region := zones.zone_named(name)):
            return region
        column_zone = zones.zone_named(self._zone_name) if self._zone_name else None
        abbreviations = self._zone_indices.keys() - {"", UTC}
        offsets = zones.possible_offsets(name, year, abbreviations, column_zone)
        if len(offsets) == 1:
            return timezone(offsets[0])
        if column_zone:
            return column_zone
        problem = f"{name!r} is no time zone that is known here"
        if offsets:
            choices = listing(str(timezone(offset)) for offset in offsets)
            problem = f"{name!r} may be any of {choices}"
        raise AmbiguousTimeError(Ambiguity(row, problem, "name the zone", _ZONE_EXAMPLE))

    def _zone_of_column(self, year: int) -> tzinfo | None:
        """Return the zone that the column's unit names, or None if it names none or several."""
        if not self._zone_name:
            return None
        if zone := zones.zone_named(self._zone_name):
            return zone
        offsets = zones.possible_offsets(self._zone_name.upper(), year)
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
            self._alternative_shifts.append(HOUR)

    def _across_summer_time_end(self, stamps: Array, order: RowOrder) -> Array:
        """Add an hour to local times of no stated zone, from where their clock goes back by one."""
        later = row_order.rows_after_clocks_went_back(stamps, order)
        if len(later):
            problem = (
                "the clock goes back an hour, as when summer time ends, so an hour was added "
                "from here on"
            )
            remedy = "for times in UTC, name the zone"
            self.ambiguities.append(Ambiguity(int(later[0]), problem, remedy, _ZONE_EXAMPLE))
            stamps[np.unique(later)] += HOUR
        return stamps


def _are_mostly_true(values: Iterable[object]) -> bool:
    flags = [bool(value) for value in values]
    return 2 * sum(flags) > len(flags)


def _is_zone(word: str) -> bool:
    return bool(zones.zone_named(word) or zones.possible_offsets(word.upper(), datetime.now().year))


def _round_to_cycles(nanoseconds: int, cycle: int) -> int:
    return round(nanoseconds / cycle) * cycle
