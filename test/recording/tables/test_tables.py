"""CSV files as loggers and spreadsheets save them."""

import numpy as np
import pytest
from scenarios import plain, ring

from sensorsel_ros import InputError, parse_scenario
from sensorsel_ros.recording.tables.readings import TableReadings
from sensorsel_ros.recording.tables.table import read_truth_table

T = 1_700_000_000 * 10**9  # 2023-11-14 22:13:20 UTC
EXPECTED = [(0, T, (1.5,)), (1, T, (2.25,)), (1, T + 10**8, (-3.0,))]
WIDE = "time,a0,a1\n1700000000.0,1.5,2.25\n1700000000.1,,-3\n"


def read(tmp_path, text, encoding="utf-8", document=None):
    (tmp_path / "r.csv").write_bytes(text.encode(encoding))
    table = TableReadings(tmp_path / "r.csv", parse_scenario(document or ring(2)))
    return [reading[:3] for reading in table.read(lambda _: None)]


def timed(first, second, header="time"):
    return f"{header};a0;a1\n{first};1.5;2.25\n{second};;-3\n"


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        WIDE.replace("\n", "\r\n"),
        WIDE.replace(",", "\t").replace("1.5", "\uff11\uff0e\uff15"),
        WIDE.replace(",", " | "),
        WIDE.replace(",", ";").replace(".", ","),
        "sep=;\n" + WIDE.replace(",", ";"),
        "Ranges of a0 and a1, run 3\n\n" + WIDE.replace("\n", "\n,,\n") + "Total,1.5,-0.75\n",
        WIDE.replace(",,", ",#N/A,").replace("-3", "\N{MINUS SIGN}3"),
        'Time (s),A0 [m],A1,note\n"1,700,000,000.0","1.5",2.25,"a, b"\n"1,700,000,000.1",,-3,\n',
        'time,a0,a1\n1700000000,"1,5","2,25"\n"1700000000,1",,-3\n',
        "time,sensor,value\n1700000000.1,a1,-3\n1700000000,a0,1.5\n1700000000,a1,2.25\n",
        "Range  Sensor_ID  Stamp\n1.5 A0 1700000000\n2.25 a1 1700000000\n-3 a1 1700000000.1\n",
        timed("1700000000000", "1700000000100"),
        timed("1700000000000000000", "1700000000100000000"),
        timed("2023-11-14T22:13:20Z", "2023-11-14 23:13:20.100+01:00"),
        timed("14.11.2023 22:13:20", "14.11.2023 22:13:20,1"),
        timed("11/14/2023 10:13:20 PM", "11/14/2023 10:13:20.1 PM"),
        timed("14 Nov 2023;22:13:20", "14 Nov 2023;22:13:20.1", "date;time"),
    ],
    ids=range(18),
)
def test_one_recording_in_many_spellings(tmp_path, text):
    assert read(tmp_path, text) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert read(tmp_path, "Meßreihe\n" + WIDE, encoding) == EXPECTED


def test_the_order_of_day_and_month_follows_from_midnight(tmp_path):
    readings = read(tmp_path, timed("01/02/2024 23:59:59", "02/02/2024 00:00:01"))
    assert readings[2][1] - readings[0][1] == 2 * 10**9


@pytest.mark.parametrize(
    "text", ["t,p0.y,p0.x\n1,4,3\n", "t,p0[0],p0[1]\n1,3,4\n", "t,id,x,y\n1,p0,3,4\n"]
)
def test_a_sensor_with_two_values(tmp_path, text):
    assert read(tmp_path, text, document=plain(1)) == [(0, 10**9, (3, 4))]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,left,right\n1,2,3\n", "Found 'time', 'left', 'right'"),
        ("time,sensor,value\n1,left,3\n", "Found 'left'"),
        ("time,a0,a1\n", "has a header and no rows"),
        ("", "Found nothing"),
        ("a0,a1\n1,2\n", "has no column of times"),
        ("time,a0\n1,5,2,5\n", "line 2 has more cells"),
        ("time;a0\n1.5;1,234\n", "may or may not be in thousands"),
        ("time,a0\nnoon,1\nlater,2\n", "line 2: 'noon' is no time"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_reason(tmp_path, text, words):
    with pytest.raises(InputError) as caught:
        read(tmp_path, text)
    assert words in str(caught.value)


def test_truth_is_interpolated_but_not_beyond_its_ends_or_across_gaps(tmp_path):
    (tmp_path / "t.csv").write_text("time,x,y\n1.2,4,8\n1,0,0\n1.1,2,4\n1.3,,\n9,0,0\n")
    points = read_truth_table(tmp_path / "t.csv").at(
        np.array([900, 1050, 1200, 5000, 9001]) * 10**6
    )
    np.testing.assert_allclose(points[:, 0], [np.nan, 1, 4, np.nan, np.nan])
