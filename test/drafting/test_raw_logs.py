"""Logs as loggers write them. Each is drafted by a bare `init`, and then tracked with the draft."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
import yaml
from pymap3d import enu2geodetic
from sites import DT, PLACES, measured, tour

STEPS = 30
RANGES = measured(tour(STEPS))[:, :4]
OTHER = measured(tour(STEPS, 2.0), seed=1)[:, :4]
ROWS = [(step * DT, n, RANGES[step, n]) for step in range(STEPS) for n in range(4)]


def lines(header, form, rows=ROWS):
    return "\n".join([*[header] * bool(header), *(form(*row) for row in rows), ""])


PLAIN = lines("time,sensor,range", lambda t, n, r: f"{t},a{n},{r:.3f}")
ANCHORS = "id,x,y,z\n" + "\n".join(f"a{n},{x},{y},{z}" for n, (x, y, z) in enumerate(PLACES[:4]))


@pytest.fixture
def drafted(cli, tmp_path):
    def drafted(text, *flags, name="log.csv"):
        if text is not None:
            (tmp_path / name).write_text(text, encoding="utf-8")
        result = cli.json("init", tmp_path / name, "--out", tmp_path / "a.yaml", "--force", *flags)
        document = yaml.safe_load((tmp_path / "a.yaml").read_text(encoding="utf-8"))
        return document, " ".join(result["check"])

    return drafted


@pytest.fixture
def error_with(cli, write, tmp_path):
    """Fill in what a tape measure gives, and track with no flag at all."""

    def error_with(document, name="log.csv"):
        for sensor, place in zip(document["sensors"], PLACES.tolist(), strict=False):
            if sensor["position"] == "unknown":
                sensor["position"], document["area"] = place, [[0, 16], [0, 12]]
        document["motion"]["height"], out = 1, tmp_path / "path.csv"
        cli.text("smooth", tmp_path / name, "--scenario", write(document), "--out", out, "--force")
        path = np.genfromtxt(out, delimiter=",", names=True, max_rows=STEPS)
        return np.abs(np.column_stack([path["x"], path["y"]]) - tour(STEPS)).max()

    return error_with


def les(stamp, step):
    parts = (
        f"0E1{n}[{x:.2f},{y:.2f},{z:.2f}]={RANGES[step, n]:.2f}"
        for n, (x, y, z) in enumerate(PLACES[:4])
    )
    return f"{stamp}{' '.join(parts)} le_us=2576 est[2.57,1.98,1.68,100]"


def lec(stamp, step):
    parts = (
        f"AN{n},115{n},{x:.2f},{y:.2f},{z:.2f},{RANGES[step, n]:.2f}"
        for n, (x, y, z) in enumerate(PLACES[:4])
    )
    return f"{stamp}DIST,4,{','.join(parts)},POS,2.55,2.01,1.71,98"


def nested(step):
    anchors = [{"id": f"a{n}", "distance": distance} for n, distance in enumerate(RANGES[step])]
    return json.dumps({"header": {"timestamp": 1.7e9 + step * DT}, "anchors": anchors})


EACH = [(step,) for step in range(STEPS)]
LOGS = {
    "numbered": lines("t,range,from_id,to_id", lambda t, n, r: f"{t},{r},9,{n + 4}"),
    "no telling name": lines("time,seq,k,range", lambda t, n, r: f"{t},{int(t / DT)},{n},{r}"),
    "constant id": lines("time,id,peer,range", lambda t, n, r: f"{t},7,p{n},{r}"),
    "addresses": lines(
        "Timestamp,Device,AP MAC,Distance (mm)", lambda t, n, r: f"{t},me,0a:0{n}:1f,{1e3 * r:.0f}"
    ),
    "since boot": lines("time,sensor,range", lambda t, n, r: f"{5e6 + 1e3 * t:.0f},a{n},{r}"),
    "microseconds": lines("time,sensor,range", lambda t, n, r: f"{1e6 * t:.0f},a{n},{r}"),
    "beside rssi": lines(
        "time,sensor,rssi,distToTag", lambda t, n, r: f"{t},a{n},{-60 - r:.0f},{r}"
    ),
    "decimal commas": lines(
        "time;note;sensor;range", lambda t, n, r: f"{t:.2f};x;a{n};{r}".replace(".", ",")
    ),
    "ids as floats": lines("time anchor range", lambda t, n, r: f"{t:.7e} {n:.7e} {r:.7e}"),
    "two spellings": lines("time,sensor,range", lambda t, n, r: f"{t},{'aA'[t > 6]}{n},{r}"),
    "a stray id": PLAIN + "3.0,a1#?,4.2\n",
    "JSON lines": lines("", lambda t, n, r: json.dumps({"t": t, "anchor": f"a{n}", "range": r}))
    + '{"t": 9',
    "nested JSON": lines("", nested, EACH),
    "a JSON array": json.dumps([{"time": t, "id": n, "range": r} for t, n, r in ROWS], indent=1),
    "les": "dwm> les\n" + lines("", lambda k: les(f"[2024-05-06 10:00:{k * DT:06.3f}] ", k), EACH),
    "lec": lines("dwm> lec", lambda k: lec(f"{1.7e9 + k * DT},", k), EACH),
}


@pytest.mark.parametrize("kind", LOGS)
def test_a_bare_init_reads_it_rightly_and_the_draft_remembers_how(drafted, error_with, kind):
    document, _ = drafted(LOGS[kind])
    assert [sensor["type"] for sensor in document["sensors"]] == ["range"] * 4
    assert document["motion"]["dt"] == DT
    assert "targets" not in document
    assert error_with(document) < 0.3


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("numbered", "'to_id' (4, 5, 6, 7) is taken for the sensor"),
        ("since boot", "It is taken for ms"),
        ("beside rssi", "'distToTag' is taken for the range"),
        ("two spellings", "'a0' and 'A0' are taken for one sensor"),
        ("a stray id", "'a1#?'"),
    ],
)
def test_each_guess_is_told(drafted, kind, words):
    assert words in drafted(LOGS[kind])[1]


def test_whole_seconds_stay_seconds_if_milliseconds_would_make_it_fly(drafted):
    text = lines("time,sensor,range", lambda t, n, r: f"{120 * t:.0f},a{n},{30 * r}")
    document, checks = drafted(text)
    assert document["motion"]["dt"] == 30
    assert "It is taken for s." in checks


def test_flags_beat_a_guess_and_the_scenario(drafted, cli, write, tmp_path):
    document = drafted(LOGS["since boot"], "--columns", "time=1[s]", "--where", "sensor!=a3")[0]
    assert document["log"] == {"columns": "time=1[s]", "where": "sensor!=a3"}
    assert (document["motion"]["dt"], len(document["sensors"])) == (300, 3)
    document = drafted(LOGS["les"])[0] | {"log": {"columns": "sensor=absent"}}
    given = (
        "smooth",
        tmp_path / "log.csv",
        "--scenario",
        write(document),
        "--out",
        tmp_path / "p.csv",
    )
    assert "as `log` in" in cli.refusal(*given)
    cli.text(*given, "--columns", "sensor=anchor")


@pytest.mark.parametrize("header", ["time,from_id,to_id,range", "time,p,q,range"])
def test_two_numbered_columns_are_the_sensor_and_the_tag(drafted, header):
    def both(t, n, r):
        return f"{t},1,{n + 4},{r}\n{t + 0.1},2,{n + 4},{OTHER[round(t / DT), n]}"

    document = drafted(lines(header, both))[0]
    assert (document["targets"], len(document["sensors"])) == (["1", "2"], 4)


def test_readings_of_several_that_nothing_tells_apart_are_reported(drafted):
    assert (
        "several sensors or targets"
        in drafted(lines("time,range", lambda t, n, r: f"{t + n / 50},{r}"))[1]
    )
    scans = lines("time,sensor,x,y", lambda t, n, r: f"{t},cam,{r},{n}")
    assert drafted(scans)[0]["targets"] == "unlabelled"


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("Time,POSX,POSY,POSZ,a,b,c,d", ["--columns", "x=2,y=3"]),
        ("#t tx ty tz qx qy qz qw", []),
        ("", []),
    ],
)
def test_a_trajectory_is_one_position_sensor(drafted, header, flags):
    mark = "," if "," in header else " "
    text = lines(
        header, lambda k: mark.join(map(str, [k * DT, *tour(STEPS)[k], 1, 0, 0, 0, 1])), EACH
    )
    assert [sensor["type"] for sensor in drafted(text, *flags, name="posx.txt")[0]["sensors"]] == [
        "position"
    ]


def test_a_dwm1001_log_without_times_takes_a_rate(drafted, error_with):
    text = lines("dwm> lec", lambda k: lec("", k), EACH)
    document, checks = drafted(text)
    assert (document["motion"]["dt"], "10hz" in checks) == (0.1, True)
    assert [sensor["position"] for sensor in document["sensors"]] == PLACES[:4].tolist()
    assert error_with(drafted(text, "--columns", "time=1[4Hz]")[0]) < 0.3


def test_a_workbook_with_a_title_dates_and_another_sheet(drafted, error_with, tmp_path, caplog):
    from openpyxl import Workbook

    book = Workbook()
    for row in (["Notes"], ["none"]):
        book.active.append(row)
    sheet = book.create_sheet("Run 1")
    for row in (["Trial 3"], [], ["Time", "Anchor", "Range (cm)", "Remark"]):
        sheet.append(row)
    for time, n, value in ROWS:
        sheet.append(
            [datetime(2024, 5, 6, 10) + timedelta(seconds=time), n, 100 * value, 'a,\n"b"']
        )
    book.save(tmp_path / "log.xlsx")
    assert error_with(drafted(None, name="log.xlsx")[0], "log.xlsx") < 0.3
    assert "read the longest sheet, Run 1, and not Sheet" in caplog.text


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"\xd0\xcf\x11\xe0"])
def test_a_workbook_that_cannot_be_read_is_called_one(cli, tmp_path, start):
    (tmp_path / "log.xls").write_bytes(start + bytes(600))
    assert "save it as .xlsx" in cli.refusal("init", tmp_path / "log.xls", "--out", tmp_path / "a")


IN_DEGREES = "Name;Latitude;Longitude;Height (m)\n" + "\n".join(
    f"A{n};{';'.join(f'{v:.9f}' for v in enu2geodetic(*p, 48.1, 11.5, 0))}".replace(".", ",")
    for n, p in enumerate(PLACES[:4])
)


@pytest.mark.parametrize(
    "table",
    [
        ANCHORS,
        ANCHORS.partition("\n")[2].replace(",", " "),
        "no,anchor,x (mm),y (mm),z (mm)\n"
        + "\n".join(f"{n},a{n},{x},{y},{z}" for n, (x, y, z) in enumerate(1e3 * PLACES)),
        IN_DEGREES,
    ],
    ids=["plain", "bare", "millimetres", "degrees"],
)
def test_positions_come_from_a_table(drafted, tmp_path, table):
    (tmp_path / "p.csv").write_text(table)
    document = drafted(PLAIN, "--positions", tmp_path / "p.csv")[0]
    assert np.array([sensor["position"] for sensor in document["sensors"]]) == pytest.approx(
        PLACES[:4], abs=1e-3
    )
    assert ("origin" in document) == (table == IN_DEGREES)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("id,x,y\nb0,1,2\n", "names no sensor of the recording"),
        ("id,x,y\na0,1,2\na0,3,4\n", "line 3: 'a0' has a second position"),
        ("id,lat,lon\na0,4807.038,1131.0\n", "give decimal degrees"),
        ("id,place\na0,3\n", "names no position"),
    ],
)
def test_a_table_of_positions_that_cannot_be_is_refused(cli, tmp_path, table, words):
    (tmp_path / "log.csv").write_text(PLAIN)
    (tmp_path / "p.csv").write_text(table)
    flags = "--positions", tmp_path / "p.csv", "--out", tmp_path / "a.yaml"
    assert words in cli.refusal("init", tmp_path / "log.csv", *flags)


def test_a_folder_has_its_positions_found_and_its_notes_skipped(
    drafted, error_with, tmp_path, caplog
):
    (tmp_path / "run").mkdir()
    for name, text in (
        ("log.csv", PLAIN),
        ("anchors.csv", ANCHORS),
        ("notes.txt", "RMSE: 1.5 m\n"),
    ):
        (tmp_path / "run" / name).write_text(text)
    (tmp_path / "run/truth.csv").write_text(lines("time,x,y", lambda k: f"{k * DT},1,{k}", EACH))
    document = drafted(None, name="run")[0]
    assert len(document["sensors"]) == 4
    assert document["sensors"][2]["position"] == [16, 12, 2.5]
    assert "notes.txt" in caplog.text
    assert error_with(document | {"area": [[0, 16], [0, 12]]}, "run") < 0.3


def test_truth_keeps_every_spelling_and_a_body_of_no_target_is_named(drafted, cli, write, tmp_path):
    document = drafted(lines("", lambda k: les(f"{k * DT} ", k), EACH))[0] | {"targets": ["cart"]}
    names = ["cart"] * 10 + ["Cart"] * 10 + ["crate"] * 10
    rows = (f"{k * DT},{names[k]},{x},{y}" for k, (x, y) in enumerate(tour(STEPS)))
    (tmp_path / "truth.csv").write_text("\n".join(["time,target,x,y", *rows]))
    given = tmp_path / "log.csv", "--truth", tmp_path / "truth.csv", "--scenario", write(document)
    text = cli.text("analyze", *given, "--method", "all")
    assert "The truth covers 20 of 30 steps" in text
    assert "left out crate, which no target matches" in text


def test_inspect_shows_each_columns_first_values_and_role(cli, tmp_path):
    (tmp_path / "log.csv").write_text(LOGS["numbered"])
    columns = cli.json("inspect", tmp_path / "log.csv")["columns"]
    assert [column["role"] for column in columns] == ["time (s)", "range", "", "sensor"]
    assert columns[3]["values"] == ["4", "5", "6", "7"]
    (tmp_path / "log.csv").write_text("1,2,3\n4,5,6\n7,8,9\n")
    assert "has no header" in cli.text("inspect", tmp_path / "log.csv")


def test_a_row_of_units_or_a_sensor_not_yet_measured_does_not_hide_the_header(drafted, tmp_path):
    (tmp_path / "p.csv").write_text("id,x,y\n,cm,cm\na0,,5\na1,100,200\na2,300,400\n")
    document, checks = drafted(PLAIN, "--positions", tmp_path / "p.csv")
    assert [sensor["position"] for sensor in document["sensors"][:2]] == ["unknown", [1, 2, 0]]
    assert "all at a height of 0" in checks
