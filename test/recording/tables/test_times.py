"""Times in tables: their spellings, and what the order of the rows settles."""

from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sensorsel_ros import InputError
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.timeline import Timeline

HOUR = 3600
DAY = 24 * HOUR
BERLIN = ZoneInfo("Europe/Berlin")
CHANGE = datetime(2026, 10, 25, 1, tzinfo=timezone.utc).timestamp()  # Berlin's clocks go back.


@pytest.fixture
def seconds_of(tmp_path):
    """Return the seconds that are read from some cells, each in a row of its own."""

    def seconds_of(cells, heading="time", sensors=None, columns=""):
        rows = [f"{cell};{sensors[n] if sensors else 'a0'};1.5" for n, cell in enumerate(cells)]
        (tmp_path / "log.csv").write_text("\n".join([f"{heading};sensor;range", *rows, ""]))
        timeline = Timeline(Table(tmp_path / "log.csv"), Hints(columns), None)
        assert len(list(timeline.rows())) == len(cells)
        return [stamp / 10**9 for stamp in timeline.stamps().tolist()]

    return seconds_of


def written(seconds, form="%H:%M:%S.%f", zone=timezone.utc):
    return [datetime.fromtimestamp(second, zone).strftime(form) for second in seconds]


def runs(*starts, length=10, step=0.5):
    return [start + n * step for start in starts for n in range(round(length / step))]


@pytest.mark.parametrize(
    "seconds",
    [
        runs(7 * HOUR, 20 * HOUR),
        runs(HOUR, 23 * HOUR),
        runs(20 * HOUR, 31 * HOUR),
        runs(DAY - 5),
        runs(7 * HOUR, 20 * HOUR, 31 * HOUR, 44 * HOUR),
        runs(HOUR, length=3 * DAY, step=2 * HOUR),
    ],
    ids=["13 h", "22 h", "a night", "midnight", "two days", "every 2 h"],
)
@pytest.mark.parametrize("layout", ["oldest first", "newest first", "by sensor", "both"])
def test_times_of_day_keep_the_order_of_their_rows(seconds_of, caplog, seconds, layout):
    sensors = None
    if layout in ("newest first", "both"):
        seconds = seconds[::-1]
    if layout in ("by sensor", "both"):
        sensors = [name for name in ("a0", "a1", "a2") for _ in seconds]
        seconds = seconds * 3
    assert seconds_of(written(seconds), sensors=sensors) == seconds
    assert not caplog.text


def test_a_sensor_that_is_first_heard_after_midnight_joins_the_others(seconds_of):
    seconds = runs(DAY + 1, length=4) + runs(DAY - 5)
    assert seconds_of(written(seconds), sensors=["a0"] * 8 + ["a1"] * 20) == seconds


def test_a_clock_that_goes_back_by_hours_is_on_the_next_day_with_a_warning(seconds_of, caplog):
    seconds = runs(10 * HOUR, DAY + 8 * HOUR)
    assert seconds_of(written(seconds)) == seconds
    assert "line 22: the order of the rows leaves open in which day" in caplog.text
    assert "add the dates" in caplog.text


@pytest.mark.parametrize("wrong", [8 * HOUR, 15 * HOUR, 10 * HOUR - 30])
def test_one_wrong_time_moves_no_other_row(seconds_of, wrong):
    seconds = runs(10 * HOUR)
    seconds[9] = wrong
    assert seconds_of(written(seconds)) == seconds


def test_rows_over_midnight_may_be_shuffled_or_sorted_by_the_clock(seconds_of, caplog):
    seconds = runs(DAY - 30, length=60)
    for rows in (np.random.default_rng(0).permutation(seconds), seconds[60:] + seconds[:60]):
        assert seconds_of(written(rows)) == list(rows)
    assert not caplog.text


def test_shuffled_rows_with_a_long_pause_stay_on_one_day_with_a_warning(seconds_of, caplog):
    seconds = np.random.default_rng(0).permutation(runs(7 * HOUR, 20 * HOUR, length=30)).tolist()
    assert seconds_of(written(seconds)) == seconds
    assert "leaves open in which day" in caplog.text


@pytest.mark.parametrize(
    "seconds",
    [runs(10 * HOUR - 5), runs(7 * HOUR), runs(DAY - 5), runs(14 * HOUR, length=900, step=25)],
    ids=["the hour", "a leading zero", "midnight", "sparse"],
)
def test_hhmmss_is_a_time_of_day(seconds_of, seconds):
    assert seconds_of(written(seconds, "%H%M%S.%f")) == seconds


def test_hhmmss_that_lost_its_leading_zero_is_told_by_its_minutes(seconds_of):
    seconds = runs(9 * HOUR + 55)
    assert seconds_of([float(cell) for cell in written(seconds, "%H%M%S.%f")]) == seconds


@pytest.mark.parametrize(
    "seconds",
    [
        runs(120_055),
        runs(120_000, length=2000, step=100),
        runs(120_000, length=2000, step=50),
        runs(*range(120_000, 123_000, 100), length=40, step=10),
    ],
    ids=["through 60", "hundreds", "fifties", "rounds"],
)
def test_a_count_of_six_digits_stays_a_count(seconds_of, seconds):
    assert seconds_of(seconds) == seconds


def test_ambiguous_hhmmss_draws_a_warning_and_can_be_named(seconds_of, caplog):
    seconds = runs(10 * HOUR, 11 * HOUR)
    cells = written(seconds, "%H%M%S.%f")
    assert seconds_of(cells, columns="time=1[HHMMSS]") == seconds
    assert seconds_of(cells, "time (hhmmss.ss)") == seconds
    assert not caplog.text
    seconds_of(cells)
    assert "may be seconds or HHMMSS" in caplog.text
    assert "--columns 'time=1[hhmmss]'" in caplog.text


@pytest.mark.parametrize("form", ["%Y%m%d;%H%M%S.%f", "%d%m%y;%H%M%S.%f", "%d.%m.%Y;%H:%M:%S.%f"])
def test_a_column_of_dates_serves_any_time_of_day(seconds_of, form):
    seconds = runs(CHANGE - HOUR - 5)
    assert seconds_of(written(seconds, form), "date;time") == seconds


def test_seconds_since_midnight_run_on(seconds_of):
    seconds = runs(DAY - 5)
    assert seconds_of([second % DAY for second in seconds]) == seconds


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["23:59:59", "25:00:01.5", "100:00:00"], [DAY - 1, 25 * HOUR + 1.5, 100 * HOUR]),
        (
            ["0:00:01", "23:59:59", "1 day, 0:00:00", "2 days, 0:00:00.5"],
            [1, DAY - 1, DAY, 172800.5],
        ),
        (["0 days 00:00:01", "1 days 00:00:01"], [1, DAY + 1]),
        (
            ["-1 day, 23:59:59", "-1 days +23:59:59.5", "-0:00:00.25", "0:00:00"],
            [-1, -0.5, -0.25, 0],
        ),
        (["1.01:00:00.5", "P1DT1H0M1S", "PT25H0M2.5S"], [90_000.5, 90_001, 90_002.5]),
        (["59:59.5", "60:00.0", "125:00.0", "0:01.0"], [3599.5, 3600, 7500, 1]),
        (["23:59:59", "24:00:00", "00:00:01"], [DAY - 1, DAY, DAY + 1]),
        (["24:30:00", "00:10:00", "24:20:00"], [DAY + 1800, 600, DAY + 1200]),
    ],
    ids=["hours", "python", "pandas", "negative", "others", "minutes", "hour 24", "any order"],
)
def test_durations(seconds_of, cells, seconds):
    assert seconds_of(cells) == seconds


@pytest.mark.parametrize(
    "cell",
    [
        "20261025T005955Z",
        f"2026-10-25{' ' * 30}00:59:55{' ' * 30}UTC",
        "20261025T025955+0200",
        "20261025_005955",
        "20261025005955",
        "20261025005955000",
        "2026-10-25_00-59-55",
        "2026-10-25 00:59:55 UTC",
        "2026-10-25 00:59:55:000",
        "2026-10-25 02:59:55 CEST",
        "2026-10-25 02:59:55 UTC+2",
        "2026-10-25 02:59:55 +0200 CEST",
        "2026-10-25T02:59:55+02:00[Europe/Berlin]",
        "2026-10-24 20:59:55 America/New_York",
        "Sun Oct 25 02:59:55 CEST 2026",
        "Sun Oct 25 2026 02:59:55 GMT+0200 (Central European Summer Time)",
        "25/Oct/2026:02:59:55 +0200",
        "00:59:55 25/10/2026",
        "10/25/2026 12:59:55\N{NARROW NO-BREAK SPACE}a.m.",
    ],
)
def test_one_instant_in_many_spellings(seconds_of, cell):
    assert seconds_of([cell]) == [CHANGE - 5]


@pytest.mark.parametrize(
    ("form", "heading", "columns"),
    [
        (" %Z", "time", ""),
        (";%Z", "time;timezone", ""),
        (" Europe/Berlin", "time", ""),
        ("", "time (Europe/Berlin)", ""),
        ("", "time", "time=1[ymd europe/berlin]"),
    ],
)
@pytest.mark.parametrize(
    "seconds",
    [
        runs(CHANGE - 5),
        runs(CHANGE - 5)[::-1],
        runs(CHANGE - HOUR - 5),
        runs(CHANGE + HOUR - 5),
        runs(CHANGE - 2 * HOUR, length=4 * HOUR, step=2400),
        runs(datetime(2026, 3, 29, 1, tzinfo=timezone.utc).timestamp() - 5),
    ],
    ids=["autumn", "newest first", "first pass", "second pass", "sparse", "spring"],
)
def test_a_zone_across_the_change_of_clocks(seconds_of, caplog, seconds, form, heading, columns):
    cells = written(seconds, f"%Y-%m-%d %H:%M:%S.%f{form}", BERLIN)
    assert seconds_of(cells, heading, columns=columns) == seconds
    assert not caplog.text


def test_the_repeated_hour_in_a_log_that_is_sorted_by_sensor(seconds_of):
    seconds = runs(CHANGE - 5) * 2
    cells = written(seconds, "%Y-%m-%d %H:%M:%S.%f Europe/Berlin", BERLIN)
    assert seconds_of(cells, sensors=["a0"] * 20 + ["a1"] * 20) == seconds


def test_a_log_within_the_repeated_hour_draws_a_warning(seconds_of, caplog):
    seconds = runs(CHANGE - 1800)
    assert seconds_of(written(seconds, "%Y-%m-%d %H:%M:%S.%f Europe/Berlin", BERLIN)) == seconds
    assert "line 2: this time comes twice in Europe/Berlin" in caplog.text


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S.%f", "%H:%M:%S.%f"])
def test_local_times_of_no_zone_run_on_where_the_clocks_go_back(seconds_of, caplog, form):
    assert set(np.diff(seconds_of(written(runs(CHANGE - 5), form, BERLIN)))) == {0.5}
    assert "line 12: the clock goes back an hour" in caplog.text


def test_an_ambiguous_abbreviation_is_refused_until_the_zone_is_named(seconds_of):
    cells = written([CHANGE], "%Y-%m-%d %H:%M:%S %Z", ZoneInfo("Asia/Kolkata"))
    with pytest.raises(InputError, match=r"line 2: 'IST' may be any of .*UTC\+05:30.*'time=1\["):
        seconds_of(cells)
    assert seconds_of(cells, columns="time=1[Asia/Kolkata]") == [CHANGE]
    with pytest.raises(InputError, match="'XYZT' is no time zone that is known"):
        seconds_of(["2026-10-25 02:59:55 XYZT"])


def test_summer_time_beside_it_settles_an_abbreviation(seconds_of):
    seconds = runs(datetime(2026, 11, 1, 9, tzinfo=timezone.utc).timestamp() - 5)
    cells = written(seconds, "%Y-%m-%d %H:%M:%S.%f %Z", ZoneInfo("America/Los_Angeles"))
    assert seconds_of(cells) == seconds


@pytest.mark.parametrize(
    ("form", "days"),
    [
        ("%d/%m/%Y", ["2024-01-05", "2024-05-13"]),
        ("%d/%m/%Y", ["2024-01-02", "2024-02-01"]),
        ("%m/%d/%Y", ["2024-01-02", "2024-02-01"]),
        ("%y-%m-%d", ["2026-10-25", "2026-10-26"]),
    ],
    ids=["a 13th", "day first", "month first", "year first"],
)
def test_the_rows_settle_the_order_of_day_and_month(seconds_of, form, days):
    seconds = runs(*(datetime.fromisoformat(f"{day} 12:00+00:00").timestamp() for day in days))
    assert seconds_of(written(seconds, f"{form} %H:%M:%S.%f")) == seconds


def test_a_heading_may_give_the_order_and_a_date_must_fit_it(seconds_of):
    noon = datetime(2024, 3, 4, 12, tzinfo=timezone.utc).timestamp()
    assert seconds_of(["04/03/2024 12:00:00"], "time (dd/mm/yyyy hh:mm:ss)") == [noon]
    with pytest.raises(InputError, match="line 3: the day and month of '05/14/2024' do not fit"):
        seconds_of(["13/05/2024 12:00:00", "05/14/2024 12:00:00"])


def test_dates_without_a_year_run_on_over_new_year(seconds_of):
    first, second = seconds_of(["Dec 31 23:59:59", "Jan  1 00:00:01"])
    assert timedelta(seconds=second - first) == timedelta(seconds=2)


def test_a_bare_date_among_times_is_its_midnight(seconds_of):
    cells = ["2026-10-24 23:59:59", "2026-10-25", "2026-10-25 00:00:01"]
    assert seconds_of(cells) == [CHANGE - HOUR + n for n in (-1, 0, 1)]
