"""A device's own lines, with or without a logger's times."""

from datetime import datetime, timedelta, timezone

import pytest
import yaml
from tables import range_site, readings_in

from sensorsel_ros import InputError

START = datetime(2024, 5, 6, 23, 59, 58, tzinfo=timezone.utc)
EPOCH = START.timestamp()
OF_DAY = 86_398
MAUWB = "AT+RANGE=tid:{tag},{}range:({range[cm]...})"

LOGGERS = {  # the format of each one's prefix, and the time that the first line then has
    "ROS 2": ("[INFO] [{epoch:.9f}] [uwb_2]: ", EPOCH),
    "ros2 launch": ("[uwb-1] \x1b[0m[INFO] [{epoch:.9f}] [uwb]: got ", EPOCH),
    "ROS 1": ("[ INFO] [{epoch:.9f}]: ", EPOCH),
    "ROS 1 in simulation": ("[INFO] [{epoch:.6f}, 12.000000]: ", EPOCH),
    "ROS 2 on a clock from 0": ("[INFO] [{since:020.9f}] [uwb]: ", 0),
    "Python logging": ("{now:%Y-%m-%d %H:%M:%S},{ms} - uwb - INFO - ", EPOCH),
    "rospy": ("[rosout][INFO] {now:%Y-%m-%d %H:%M:%S},{ms}: ", EPOCH),
    "bytes": ("INFO:root:{epoch} b'", EPOCH),
    "ts": ("{now:%b %d %H:%M:%S} ", OF_DAY),
    "ts %.s": ("{epoch:.6f} ", EPOCH),
    "ts %s": ("{whole} ", EPOCH),
    "ts -s": ("00:00:{since:09.6f} ", 0),
    "minicom": ("[{now:%Y-%m-%d %H:%M:%S}.{ms}] ", EPOCH),
    "minicom, simple": ("[{now:%Y-%m-%d %H:%M:%S}] ", EPOCH),
    "Tera Term": ("[{now:%a %b %d %H:%M:%S}.{ms} 2024] ", EPOCH),
    "Arduino": ("{now:%H:%M:%S}.{ms} -> ", OF_DAY),
    "colons": ("[{now:%H:%M:%S}:{ms}] ", OF_DAY),
    "twelve hours": ("{now:%m/%d/%Y %I:%M:%S}.{ms} {now:%p}\t", EPOCH),
    "day first": ("{now:%d.%m.%Y %H:%M:%S},{ms};", EPOCH),
    "journalctl": ("{now:%b %d %H:%M:%S} pi4 uwb[812]: ", OF_DAY),
    "journalctl, precise": ("{now:%b %e %H:%M:%S.%f} pi4 uwb[812]: ", OF_DAY),
    "journalctl, ISO": ("{now:%Y-%m-%dT%H:%M:%S}+0200 pi4 uwb[812]: ", EPOCH - 7200),
    "journalctl, monotonic": ("[{since:12.6f}] pi4 uwb[812]: ", 0),
    "journalctl and ROS": ("{now:%b %d %H:%M:%S} pi4 ros2[9]: [INFO] [{epoch:.9f}] [u]: ", EPOCH),
    "docker": ("uwb_1  | {now:%Y-%m-%dT%H:%M:%S.%f}000Z ", EPOCH),
    "grabserial": ("[{since:.6f} 0.500000] ", 0),
    "ESP-IDF": ("I ({millis}) uwb: ", 0),
    "Zephyr": ("[00:00:{since:06.3f},000] <inf> uwb: ", 0),
    "a script": ("{since},", 0),
    "milliseconds since 1970": ("{epoch_ms}\t", EPOCH),
}
DEVICES = {  # a line with anchor 0's range, and how to read it
    "lec": ("DIST,1,AN0,0000,1.00,2.00,0.00,{m:.2f},POS,1.49,4.02,0.78,59", ""),
    "les": ("0000[1.00,2.00,0.00]={m:.2f} le_us=2576", ""),
    "MaUWB": ("AT+RANGE=tid:0,range:({cm},0,0,0)", MAUWB),
    "bare": ("A0:{m}", "A{sensor}:{range}"),
    "barer": ("0:{m}", "{sensor}:{range}"),
}


@pytest.fixture
def logged(tmp_path):
    def logged(*lines, end="\n"):
        (tmp_path / "log.txt").write_text("\n".join(lines) + end)
        return tmp_path / "log.txt"

    return logged


def prefix(form, since):
    now = START + timedelta(seconds=since)
    return form.format(
        now=now,
        ms=f"{now.microsecond // 1000:03}",
        since=since,
        millis=round(1000 * since),
        epoch=EPOCH + since,
        whole=int(EPOCH + since),
        epoch_ms=round(1000 * (EPOCH + since)),
    )


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("logger", LOGGERS)
def test_a_loggers_times_are_kept(logged, logger, device):
    form, first = LOGGERS[logger]
    line, template = DEVICES[device]
    lines = [prefix(form, k / 2) + line.format(m=3 + k / 4, cm=300 + 25 * k) for k in range(8)]
    readings = readings_in(logged("ready", *lines), range_site("0"), line=template)
    assert readings == [(first + k / 2, "0", 3 + k / 4) for k in range(8)]


def lec(k):
    return DEVICES["lec"][0].format(m=3 + k)


def test_puttys_banner_is_no_time_of_a_line(logged, caplog):
    banner = "=~=~=~=~=~=~=~=~=~=~=~= PuTTY log 2024.05.06 10:00:00 =~=~=~=~=~=~=~=~=~=~=~="
    readings = readings_in(logged(banner, "dwm> lec", lec(0), "DIST,0", lec(1)), range_site("0"))
    assert readings == [(0, "0", 3), (0.2, "0", 4)]
    assert "has no times" in caplog.text


def test_whole_seconds_are_spread_at_the_pace_of_the_log_and_that_is_told(logged, caplog):
    seconds = [0, 1, 1, 1, 1, 2, 2]
    path = logged(*(f"00:00:0{second} {lec(0)}" for second in seconds))
    times = [time for time, _, _ in readings_in(path, range_site("0"))]
    assert times == [0.75, 1, 1.25, 1.5, 1.75, 2, 2.25]
    assert "spread evenly" in caplog.text


def test_dates_without_a_year_run_on_over_days_and_new_year(logged):
    path = logged(f"Dec 30 00:00:01 {lec(0)}", f"Jan  2 00:00:02 {lec(1)}")
    assert readings_in(path, range_site("0")) == [(1, "0", 3), (3 * 86_400 + 2, "0", 4)]


def test_a_rate_that_is_given_counts_rounds_whatever_the_logger_wrote(logged):
    path = logged(*(f"[INFO] [{EPOCH + k}] [uwb]: {lec(k)}" for k in range(2)))
    assert readings_in(path, range_site("0"), columns="time=1[2hz]") == [(0, "0", 3), (0.5, "0", 4)]


@pytest.mark.parametrize(
    ("template", "line"),
    [
        (MAUWB, "AT+RANGE=tid:0,mask:05,seq:63,range:(102,0,310,0),rssi:(-70.1,0.00,-77.9,0.00)"),
        (MAUWB, "AT+RANGE=tid:0, mask:05, seq: 63, range: (102, -1, 310, nan)"),
        (
            "range:({range[cm]...}),ancid:({sensor...})",
            "AT+RANGE=tid:1,mask:81,seq:65,range:(310,0,0,102),ancid:(2,-1,-1,0)",
        ),
        ("range:({0[cm]},{1[cm]},{2[mm]},", "range:(102,0,3100,0)"),
        ("mc {} {range[hex mm]...} | {}", "mc 05 000003fc ffffffff 00000c1c 00000000 | 0958"),
        ("mc {} {0[hex mm]} {1[hex mm]} {2[hex mm]}", "mc 05 000003fc 00000000 00000c1c 0958 c0"),
        ("from: {sensor} Range: {range} m", "from: 0\t Range: 1.02 m\nfrom: 2\t Range: 3.10 m"),
        ("an{sensor}:{range}m", "an0:1.02m an1:0.00m an2:3.10m"),
        ("T{tag} {A{sensor}={range[cm]}...}", "T9 A0=102, A2=310"),
        ("{sensor}/{range} and {sensor}/{range}", "0/1.02 and 2/3.1"),
        ("$R,{range...}*", "$R,1.02,,3.1*7F"),
        ("R={range...}m", "R=1.02,0,3.1m"),
        ("T{} r={range...};", "T1 maxr=9,9,9; r=1.02,0,3.1;"),
        ('"range":[{range[cm]...}]', '{"id":1,"range":[102,0,310,0]}'),
    ],
)
def test_templates_of_many_devices_and_no_reading_is_none(logged, template, line):
    readings = readings_in(logged(line, line), range_site("0", "1", "2"), line=template)
    assert sorted(readings) == [
        (t, name, r) for t in (0, 0.1) for name, r in [("0", 1.02), ("2", 3.1)]
    ]


def test_the_lines_own_time_wins_over_the_loggers(logged):
    path = logged("10:00:00.1 -> t=1500 aa:bb:cc:00:11:22:2.5")
    site = range_site("aa:bb:cc:00:11:22")
    readings = readings_in(path, site, line="t={time[ms]} {sensor}:{range}")
    assert readings == [(1.5, "aa:bb:cc:00:11:22", 2.5)]


def test_damaged_lines_are_skipped_and_told(logged, caplog):
    good = [f"{k} R:1.5,2.5,3.5" for k in range(30)]
    path = logged("boot", *good, "30 R:1.52.5,3.5", "31 R:1.5,3.5", "32 R:1.5,2.5,3", end="")
    readings = readings_in(path, range_site("0", "1", "2"), line="R:{range...}")
    assert readings == [(k, str(n), 1.5 + n) for k in range(30) for n in range(3)]
    assert "do not fit --line: 4, such as line 1: 'boot'" in caplog.text


@pytest.mark.parametrize(
    ("template", "item"), [("R({range...})", "1.5"), ("R({A{sensor}={range}m...})", "A0=1.5m")]
)
def test_a_long_list_that_is_cut_short_costs_one_line(logged, template, item):
    path = logged(f"R({item})", f"R({' , '.join([item] * 99)}")
    assert readings_in(path, range_site("0"), line=template) == [(0, "0", 1.5)]


def test_what_the_template_leaves_out_is_neither_a_time_nor_a_value(logged):
    path = logged(*(f"7 maxr=30 r={k}" for k in (1, 2, 3)))
    readings = readings_in(path, range_site("0"), line="r={range}")
    assert readings == [(0, "0", 1), (0.1, "0", 2), (0.2, "0", 3)]


def two_tags(k):
    tag, step = k % 2, k // 2
    ranges = ",".join(str(200 + 300 * tag + 100 * n + step) for n in range(3))
    return f"AT+RANGE=tid:{tag},mask:07,seq:{step},range:({ranges},0,0,0,0,0)"


@pytest.mark.parametrize("logger", ["", "{now:%H:%M:%S}.{ms} -> ", LOGGERS["ROS 2"][0]])
def test_the_refusal_leads_to_a_scenario_that_needs_no_flag(logged, cli, write, tmp_path, logger):
    path = logged("Hello, AT test", *(prefix(logger, k // 2 / 10) + two_tags(k) for k in range(40)))
    out = tmp_path / "site.yaml"
    assert "--line 'AT+RANGE=" in cli.refusal("init", path, "--out", out)
    assert "--line 'AT+RANGE=" in cli.refusal("analyze", path, "--scenario", write(range_site("0")))
    assert cli.json("inspect", path, "--line", MAUWB, "--where", "tag=1")["messages"] == 60
    assert cli.json("init", path, "--line", MAUWB, "--out", out)["ids"] == ["0", "1", "2"]
    document = yaml.safe_load(out.read_text())
    assert (document["targets"], document["log"]["line"]) == (["0", "1"], MAUWB)
    assert document["motion"]["dt"] == 0.1
    site = range_site("0", "1", "2", targets=["0", "1"], log=document["log"])
    assert [row[1:] for row in readings_in(path, site)[-2:]] == [("1", 6.19, "1"), ("2", 7.19, "1")]
    assert cli.json("analyze", path, "--scenario", write(site), "--method", "all")["runs"]


def test_the_truth_may_be_other_lines_of_the_log(logged, cli, write):
    path = logged(*(f"{k / 2} R:3,4\n{k / 2} POS x=250 y=100" for k in range(9)))
    flags = "--line", "R:{range...}", "--truth-line", "x={x[cm]} y={y[cm]}", "--method", "all"
    result = cli.json("analyze", path, "--scenario", write(range_site("0", "1")), *flags)
    assert "9 rows; time from 'time' (s); position from 'x [cm]' in cm" in result["read"][1]


@pytest.mark.parametrize(
    ("template", "words"),
    [
        ("range:(102)", "names no field"),
        ("range:({range)", "a brace without its partner"),
        ("{tag}{range}", "nothing between them"),
        ("{range[furlong]}", "'furlong' is no unit"),
        ("{range:d}", "is not like {tag}"),
        ("range:({range...}),ancid:({ancid...})", "what the list ancid holds"),
        ("tid:{range},", "hold no reading, as a range of 0"),
        ("dist:{range}", "no line fits --line.*Its lines are like 'AT\\+RANGE=tid:0"),
    ],
)
def test_a_template_that_cannot_be_is_refused(logged, template, words):
    with pytest.raises(InputError, match=words):
        readings_in(logged(two_tags(0)), range_site("0"), line=template)
