"""CSV files as loggers and spreadsheets save them."""

import numpy as np
import pytest
from scenarios import plain, ring

from sensorsel_ros import InputError, parse_scenario
from sensorsel_ros.recording.tables.hints import Hints
from sensorsel_ros.recording.tables.readings import TableReadings
from sensorsel_ros.recording.tables.table import Table
from sensorsel_ros.recording.tables.truth import read_truth_table

T = 1_700_000_000 * 10**9  # 2023-11-14 22:13:20 UTC
EXPECTED = [(0, T, (1.5,)), (1, T, (2.25,)), (1, T + 10**8, (-3.0,))]
WIDE = "time,a0,a1\n1700000000.0,1.5,2.25\n1700000000.1,,-3\n"


def read(tmp_path, text, encoding="utf-8", document=None, **hints):
    (tmp_path / "r.csv").write_bytes(text.encode(encoding))
    table = TableReadings([tmp_path / "r.csv"], parse_scenario(document or ring(2)), Hints(**hints))
    return [reading[:3] for reading in table.read(lambda _: None)]


def timed(first, second, header="time"):
    return f"{header};a0;a1\n{first};1.5;2.25\n{second};;-3\n"


def long(header, row):
    """Return EXPECTED with a row per reading."""
    rows = [
        row.format(t=f"{ns / 1e9:.1f}", ns=ns, s=f"a{sensor}", v=value, mm=1000 * value)
        for sensor, ns, (value,) in EXPECTED
    ]
    return "\n".join([header, *rows, ""])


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
        timed("1700000000000", "1700000000100", "msec"),
        timed("1700000000;0", "1700000000;100000000", "sec;nanosec"),
        timed("1700000000;0", "1700000000;100000000", "stamp.secs;stamp.nsecs"),
        timed("7;1700000000", "8;1700000000.1", "seq;ros_time"),
        "time,a0 (cm),a1_mm\n1700000000.0,150,2250\n1700000000.1,,-3000\n",
        "time,a0,a1\ns,cm,mm\n1700000000.0,150,2250\n1700000000.1,,-3000\n",
        "time,a0_rssi,a0_range,range a1\n1700000000.0,-70,1.5,2.25\n1700000000.1,-71,,-3\n",
        "Date,2023-11-14\nRate,10\n" + WIDE,
        long("time,anchor,rssi,range", "{t},{s},-70,{v}"),
        long("time,anchor,x,y,rangeMm", "{t},{s},3,4,{mm}"),
        long("time,tag,to,distance", "{t},7,{s},{v}"),
        long(
            "%time,field.header.stamp,field.header.frame_id,field.min_range,field.range",
            "5,{ns},{s}_link,0.1,{v}",
        ),
        "__time,/n/sensors/a0/measurement/header/stamp,/n/sensors/a0/measurement/max_range,"
        "/n/sensors/a0/measurement/range,/n/sensors/a1/measurement/range\n"
        "1700000000,1,9,1.5,\n1700000000,,,,2.25\n1700000000.1,,,,-3\n",
    ],
    ids=range(31),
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
        ("1,a0,2\n2,a1,3\n", "has no header; say what the columns hold"),
        ("seq,a0\n1,2\n", "line 1 names no column of times"),
        ("rx_time,tx_time,a0\n1,2,3\n", "may be 'rx_time' or 'tx_time'"),
        ("time (ticks),a0\n1,2\n", "'ticks' is no unit of time"),
        ("time,a0\n0,1\n100,1\n200,1\n300,1\n", "rows are 100 s apart, and a step is 0.1 s"),
        ("time,a0 (deg)\n1,2\n", "'deg' is no unit of length"),
        ("time,anchor,rssi\n1,a0,-70\n", "a0 measures range, and the columns for it are 'rssi'"),
        ("time,anchor,x,y\n1,a0,3,4\n", "a0 measures range"),
        ("time,anchor,range,distance\n1,a0,2,3\n", "'range' and 'distance' hold the same"),
        ("time,from,to,range\n1,a0,a1,2\n2,a1,a0,2\n", "'from' or 'to' may name the sensor"),
        ("time,tag,anchor,range\n1,A,a0,2\n2,B,a0,3\n", "as in --where tag=A"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_reason(tmp_path, text, words):
    with pytest.raises(InputError) as caught:
        read(tmp_path, text)
    assert words in str(caught.value)


def truth_of(tmp_path, text, topic="ground_truth", **hints):
    (tmp_path / "t.csv").write_text(text)
    return read_truth_table(
        Table(tmp_path / "t.csv"), Hints(**hints, prefix="--truth-"), topic, 0.1
    )


def test_truth_is_interpolated_but_not_beyond_its_ends_or_across_gaps(tmp_path):
    path = truth_of(tmp_path, "time,x,y\n1.2,4,8\n1,0,0\n1.1,2,4\n1.3,,\n9,0,0\n").only_path()
    points = path.at(np.array([900, 1050, 1200, 5000, 9001]) * 10**6)
    np.testing.assert_allclose(points[:, 0], [np.nan, 1, 4, np.nan, np.nan])


@pytest.mark.parametrize(
    ("text", "hints"),
    [
        (long("", "{ns},{mm},{s}"), {"columns": "time=1,sensor=3,value=2[mm]"}),
        (long("when,a,b", "{t},{s},{v}"), {"columns": "time=when,sensor=a,range=b"}),
        (long("time,anchor,range,d (cm)", "{t},{s},0,{mm}"), {"columns": "value=d[mm]"}),
        (WIDE.partition("\n")[2], {"columns": "time=1,a0=2,a1=3"}),
        (
            "1700000000,DIST,a0,1.5,a1,2.25\n1700000000.1,DIST,a1,-3\n",
            {"columns": "time=1,sensor=3,value=4,sensor=5,value=6"},
        ),
        (
            long("time,tag,anchor,range,q", "{t},07,{s},{v},90") + "1,8,a0,9,90\n2,7,a0,9,10\n",
            {"where": "tag=7,q>=50"},
        ),
    ],
    ids=range(6),
)
def test_any_other_layout_by_its_flags(tmp_path, text, hints):
    assert read(tmp_path, text, **hints) == EXPECTED


@pytest.mark.parametrize(
    ("hints", "words"),
    [
        ({"columns": "a0"}, "is not ROLE=COLUMN"),
        ({"columns": "a0=9"}, "no number from 1 to 3"),
        ({"columns": "a7=2"}, "'a7' is no sensor"),
        ({"columns": "a0=2[furlong]"}, "'furlong' is no unit of length"),
        ({"where": "a0=77"}, "no row meets --where a0=77"),
    ],
)
def test_a_flag_that_does_not_fit_is_refused(tmp_path, hints, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, WIDE, **hints)


@pytest.mark.parametrize(
    "damage",
    ["3,1.53.5,1.5,2\n", '"note,1,2\n', "note:" + " " * 20_000 + "x,,\n", "\0\0\0?,\n"],
    ids=range(4),
)
def test_a_damaged_line_costs_that_line(tmp_path, caplog, damage):
    assert read(tmp_path, WIDE.replace("\n1700000000.1", f"\n{damage}1700000000.1")) == EXPECTED
    assert "line 3" in caplog.text


def test_a_last_line_that_was_cut_is_not_taken_for_a_short_range(tmp_path, caplog):
    assert len(read(tmp_path, "time,a0,a1\n1,12.5,2\n2,12.5,2\n3,12.5,2\n4,1")) == 6
    assert "line 5 is cut short" in caplog.text


def test_ids_may_look_like_comments_or_go_by_an_alias(tmp_path):
    document = ring(2)
    document["sensors"][0]["id"], document["sensors"][1]["alias"] = "#1", "0x1A"
    text = long("sensor,time,value", "{s},{t},{v}").replace("a0", "#1").replace("a1", "26")
    assert read(tmp_path, text + "# the end\n", document=document) == EXPECTED


def test_each_type_takes_its_own_columns_and_units(tmp_path):
    document = ring(2)
    document["sensors"][1]["type"] = "range_bearing"
    text = "time,sensor,angle [deg],range_ft\n1,a0,,10\n1,a1,90,100\n"
    values = [values for _, _, values in read(tmp_path, text, document=document)]
    assert values == [pytest.approx((3.048,)), pytest.approx((30.48, np.pi / 2))]


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["23:59:59.9", "00:00:00.0", "00:00:00.1"], 86_399_900 * 10**6),
        (["59:59.9", "00:00.0", "00:00.1"], 3_599_900 * 10**6),
        ([f"{25_569 + (1.7e9 + n / 10) / 86_400:.10f}" for n in range(3)], T),
    ],
    ids=["midnight", "the hour", "spreadsheet dates"],
)
def test_times_run_on(tmp_path, cells, first):
    readings = read(tmp_path, "time,a0\n" + "".join(f"{cell},1\n" for cell in cells))
    assert [stamp for _, stamp, _ in readings] == [first + n * 10**8 for n in range(3)]


def test_a_second_tag_without_a_name_earns_a_warning(tmp_path, caplog):
    read(tmp_path, "time,anchor,range\n1,a0,2\n1,a0,5\n2,a0,2\n2,a0,5\n")
    assert "different readings at one time" in caplog.text


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("# a time series\n# timestamp tx ty tz qx qy qz qw", "{t} {x} 2 3 0 0 0 1"),
        ("", "{t} {x} 2 3 0 0.6 0 0.8"),
        (
            "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_x [],q_RS_y []",
            "{ns},{x},2,3,0,0",
        ),
        ("%time,field.pose.position.x,field.pose.position.y,field.pose.position.z", "{ns},{x},2,3"),
        (
            "__time,/odom/x,/odom/y,/ground_truth/pose/position/x,/ground_truth/pose/position/y",
            "{t},0,0,{x},2",
        ),
        ("id,time,X (mm),Y (mm)", "{x},{t},{x}000,2000"),
    ],
    ids=["tum", "bare tum", "euroc", "rostopic", "plotjuggler", "units"],
)
def test_trajectories_as_tools_write_them(tmp_path, header, row):
    rows = [row.format(t=f"{n}.0", ns=n * 10**9, x=10 * n) for n in (1, 2)]
    path = truth_of(tmp_path, "\n".join([header, *rows, ""])).only_path()
    assert path.at(np.array([1_500_000_000]))[0, :2].tolist() == [15, 2]


def test_truth_of_two_bodies_is_refused_or_draws_a_warning(tmp_path):
    rows = "".join(f"{n},cart,{n},0\n{n},dog,{n},9\n" for n in range(9))
    with pytest.raises(InputError, match=r"bodies \(cart, dog\).*--truth-where body=cart"):
        truth_of(tmp_path, "time,body,x,y\n" + rows).only_path()
    dog = truth_of(tmp_path, "time,body,x,y\n" + rows, where="body=dog")
    assert (set(dog.only_path().points[:, 1]), dog.truth_warnings("map")) == ({9}, [])
    assert "two bodies" in truth_of(tmp_path, "time,note,x,y\n" + rows).truth_warnings("map")[0]


def test_a_note_may_hold_line_breaks_and_an_open_quote_swallows_no_row(tmp_path, caplog):
    note = '"the door,\n\nand a ""slow"" turn"'
    rows = [f"1,{note},2", '2,"open,3', "3,,4", '4,"again,5', '5,"fine",6', "6,,x"]
    readings = read(tmp_path, "\n".join(["time,note,a0", *rows, ""]))
    assert [values for _, _, values in readings] == [(2,), (4,), (6,)]
    assert "line 9: 'x'" in caplog.text


@pytest.mark.parametrize("mark", [",", " "])
@pytest.mark.parametrize(
    ("header", "hints"),
    [
        ("kind,time,sensor,range", {"where": "kind=UWB"}),
        ("", {"where": "1=UWB", "columns": "time=2,sensor=3,range=4"}),
    ],
)
def test_rows_of_other_kinds_are_dropped_before_their_width_counts(
    tmp_path, caplog, header, hints, mark
):
    others = "IMU,10:00:00,0.1,0.2,9.8,0,0\n" * 400 + "BAT,87\n"
    text = long(header, others + "UWB,{t},{s},{v}") + "UWB,1700000001,a0,2,5\n"
    assert read(tmp_path, text.replace(",", mark), **hints) == EXPECTED
    assert "line 1208 has more cells than the others; skipped that\n" in caplog.text


def test_rows_of_several_kinds_are_refused_with_the_flag_that_chooses(tmp_path):
    with pytest.raises(InputError, match="choose one with --where"):
        read(tmp_path, long("kind,time,sensor,range", "IMU,{t},1,2,3\nUWB,{t},{s},{v}"))
