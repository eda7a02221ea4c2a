"""What Python's own datetime writes is read back, and no text breaks the reader of times."""

from contextlib import suppress
from datetime import datetime, timedelta, timezone
from email.utils import format_datetime
from zoneinfo import ZoneInfo

from hypothesis import given, settings
from hypothesis import strategies as st

from sensorsel_ros.recording.tables.cells import Numbers
from sensorsel_ros.recording.tables.times import AmbiguousTimeError, Times

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
MICROSECOND = timedelta(microseconds=1)
INSTANTS = st.datetimes(datetime(1980, 1, 1), datetime(2060, 1, 1), timezones=st.just(timezone.utc))
OFFSETS = st.integers(-12 * 4, 14 * 4).map(lambda n: timezone(timedelta(minutes=15 * n)))
FORMS = {  # each with the unit that settles it
    "%Y-%m-%dT%H:%M:%S.%f%z": "",
    "%Y-%m-%d %H:%M:%S,%f %Z": "",
    "%Y%m%dT%H%M%S.%f%z": "",
    "%Y/%m/%d %I:%M:%S.%f %p %z": "",
    "%d.%m.%Y %H:%M:%S.%f%z": "",
    "%d %B %Y, %H:%M:%S.%f %z": "",
    "%a %b %d %H:%M:%S.%f %z %Y": "",
    "%d/%b/%Y:%H:%M:%S.%f %z": "",
    "%d/%m/%Y %H:%M:%S.%f %z": "dmy",
    "%m/%d/%y %H:%M:%S.%f %z": "mdy",
    "%y-%m-%d %H:%M:%S.%f %z": "ymd",
}


def read(cells, unit=""):
    times = Times(unit, cells, Numbers(), 0.1)
    for cell in cells:
        times.add(cell)
    return times.stamps().tolist()


def nanoseconds(length):
    return 1000 * (length // MICROSECOND)


@SEEDED
@given(INSTANTS, OFFSETS, st.sampled_from(sorted(FORMS)))
def test_an_instant_is_read_back_to_the_microsecond(instant, offset, form):
    cell = instant.astimezone(offset).strftime(form)
    assert read([cell], FORMS[form]) == [nanoseconds(instant - EPOCH)]


@SEEDED
@given(INSTANTS, OFFSETS, st.integers(0, 999))
def test_pythons_own_spellings_and_nanoseconds(instant, offset, further_digits):
    local, whole = instant.astimezone(offset), instant.replace(microsecond=0)
    assert read([str(local), local.isoformat()]) == [nanoseconds(instant - EPOCH)] * 2
    assert read([whole.ctime(), format_datetime(local)]) == [nanoseconds(whole - EPOCH)] * 2
    stamp = nanoseconds(instant - EPOCH) + further_digits
    assert read([f"{instant:%Y-%m-%dT%H:%M:%S.%f}{further_digits:03}Z"]) == [stamp]
    assert read([f"{instant:%Y%m%d%H%M%S.%f}{further_digits:03}"]) == [stamp]
    assert read([str(stamp), f"{stamp // 10**9}.{stamp % 10**9:09}"]) == [stamp] * 2


@SEEDED
@given(st.lists(st.timedeltas(timedelta(days=-9), timedelta(days=9000)), max_size=5))
def test_durations_are_read_back_in_any_order(lengths):
    lengths.append(timedelta(days=1))  # Shorter ones alone may be times of day.
    assert read([str(length) for length in lengths]) == list(map(nanoseconds, lengths))


@SEEDED
@given(
    st.sampled_from(
        [
            ("Europe/Berlin", "2026-10-25 01:00"),
            ("Europe/Berlin", "2026-03-29 01:00"),
            ("America/Chicago", "2025-11-02 07:00"),
            ("Australia/Lord_Howe", "2026-04-04 15:00"),
        ]
    ),
    st.integers(1, 1200),
    st.integers(2, 40),
    st.booleans(),
)
def test_a_log_over_a_change_of_clocks_is_read_back(change, step, rows_a_side, is_reversed):
    name, moment = change[0], datetime.fromisoformat(f"{change[1]}+00:00")
    instants = [moment + timedelta(seconds=n * step) for n in range(-rows_a_side, rows_a_side)]
    instants = instants[::-1] if is_reversed else instants
    cells = [
        f"{instant.astimezone(ZoneInfo(name)):%Y-%m-%d %H:%M:%S} {name}" for instant in instants
    ]
    assert read(cells) == [nanoseconds(instant - EPOCH) for instant in instants]


@SEEDED
@given(INSTANTS, st.lists(st.integers(0, 20 * 3600), min_size=1, max_size=4), st.booleans())
def test_times_of_day_keep_their_spacing_whatever_the_pauses(start, pauses, is_reversed):
    instants = [start]
    for pause in pauses:
        instants += [instants[-1] + timedelta(seconds=pause + n) for n in range(1, 31)]
    instants = instants[::-1] if is_reversed else instants
    stamps = read([instant.time().isoformat() for instant in instants])
    assert [stamp - stamps[0] for stamp in stamps] == [
        nanoseconds(instant - instants[0]) for instant in instants
    ]


PIECES = st.sampled_from(
    [
        *("2026-10-25", "25/10/26", "31.02.2024", "0000-00-00", "20261025", "Oct 25", "9" * 12),
        *("02:30:00", "24:00:00", "59:60", "999999:00:00", "99999 days, ", "235959", "1e18", "nan"),
        *("Z", "CET", "IST", "Europe/Berlin", "Europe/Nowhere", "+02:00", "+99", "pm", "PT", "5S"),
        *" T:.,-/07\N{ARABIC-INDIC DIGIT THREE}\N{SUPERSCRIPT TWO}\0",
    ]
)
CELLS = st.one_of(st.text(max_size=30), st.lists(PIECES, max_size=5).map("".join))


@settings(SEEDED, max_examples=600)
@given(st.lists(CELLS, min_size=1, max_size=6), st.sampled_from(["", "ms", "dmy", "hhmmss", "cet"]))
def test_any_text_gives_a_time_or_a_clean_refusal(cells, unit):
    times = Times(unit, cells, Numbers(), 0.1)
    for cell in cells:
        with suppress(ValueError):
            times.add(cell)
    with suppress(AmbiguousTimeError):
        stamps = times.stamps().tolist()
        assert len(stamps) == len(times)
        assert all(abs(stamp) < 2**62 + 10**15 for stamp in stamps)
