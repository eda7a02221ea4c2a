"""Times of arrival that are written as dates."""

import pytest

from sensorsel_ros import parse_scenario
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.readings import TableReadings

SITE = {
    "motion": {"dt": 1},
    "area": [[0, 9], [0, 9]],
    "sensors": [
        {"id": f"h{n}", "type": "arrival", "position": [9 * n, 0], "noise": 1} for n in range(2)
    ],
}
EARLY, LATE = "23:59:59.999999999125", "00:00:00.000000030250"  # 31.125 ns apart


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (f"Time (UTC),receiver\n2025-03-04 {EARLY},h0\n2025-03-05 {LATE},h1", ""),
        (f"when,rx\n2025-03-04 {EARLY},h0\n2025-03-05 {LATE},h1", "time=1,arrival=1"),
        (f"date,time,receiver\n04.03.2025,{EARLY},h0\n05.03.2025,{LATE},h1", ""),
        (f"time,receiver,arrival\n5,h0,{EARLY}\n5,h1,{LATE}\n6,h1,", ""),
        (f"time,h0,h1\n5,2025-03-04T{EARLY}Z,2025-03-05T01{LATE[2:]}+01:00", ""),
        ("time,receiver\n1741132799.999999999125,h0\n1741132800.000000030250,h1", "arrival=1"),
    ],
    ids=["the row's time", "named", "two columns", "its own column", "a column each", "a count"],
)
def test_an_arrival_keeps_every_digit_over_midnight(tmp_path, text, columns):
    (tmp_path / "log.csv").write_text(f"{text}\n")
    table = TableReadings([tmp_path / "log.csv"], parse_scenario(SITE), Hints(columns))
    first, second = table.read(lambda _: None)
    assert second.values[0] - first.values[0] == pytest.approx(31.125e-9, abs=2e-13)


def test_a_receivers_file_that_starts_after_midnight_joins_the_others(tmp_path):
    (tmp_path / "h0.csv").write_text("time,receiver\n23:59:58.5,h0\n00:00:03.5,h0\n")
    (tmp_path / "h1.csv").write_text("time,receiver\n00:00:03.25,h1\n")
    table = TableReadings(sorted(tmp_path.glob("*.csv")), parse_scenario(SITE), Hints())
    readings = list(table.read(lambda _: None))
    assert [reading.stamp / 1e9 for reading in readings] == [86_398.5, 86_403.25, 86_403.5]
    assert readings[2].values[0] - readings[1].values[0] == pytest.approx(0.25, abs=1e-12)
