"""`init` drafts only sensors that the data can be, and only a truth that other verbs take."""

from datetime import datetime, timedelta

import numpy as np
import pytest
import yaml
from pymap3d import enu2geodetic
from sites import DT, PLACES, measured, tour

STEPS = 40
TIMES = np.arange(STEPS) * DT
PATH = tour(STEPS)
RANGES = measured(PATH)[:, :4]
NOISE = np.random.default_rng(0).normal(size=(STEPS, 3))
ANCHORS = [f"a{n}" for n in range(4)]
ORIGIN = (55.0, 9.0, 0.0)


def table(**columns):
    rows = zip(*(np.broadcast_to(cells, STEPS) for cells in columns.values()), strict=True)
    return "\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows), ""])


def long_table(header, form):
    rows = (form(TIMES[k], n, RANGES[k, n]) for k in range(STEPS) for n in range(4))
    return "\n".join([header, *rows, ""])


WIDE = dict(zip(ANCHORS, RANGES.T, strict=True))
LONG = long_table("time,sensor,range", lambda t, n, r: f"{t},a{n},{r}")
POSITIONS = "name,x,y,z\n" + "".join(
    f"a{n},{x},{y},{z}\n" for n, (x, y, z) in enumerate(PLACES[:4])
)
TRUTH = table(time=TIMES, x=PATH[:, 0], y=PATH[:, 1], z=1)
LATITUDES, LONGITUDES, _ = enu2geodetic(*PATH.T, 1, *ORIGIN)
FIXES = table(time=TIMES, lat=LATITUDES, lon=LONGITUDES, sats=9, hdop=1 + NOISE[:, 0] ** 2)


@pytest.fixture
def drafted(cli, tmp_path):
    """Draft a folder of files, or the one file. Returns the document and what to check."""

    def drafted(files, *flags):
        (folder := tmp_path / "run").mkdir(exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
        recording = folder if len(files) > 1 else folder / next(iter(files))
        result = cli.json("init", recording, "--out", tmp_path / "site.yaml", "--force", *flags)
        document = yaml.safe_load((tmp_path / "site.yaml").read_text(encoding="utf-8"))
        return document, " ".join(result["check"])

    return drafted


@pytest.fixture
def rmse(cli, write):
    """Track with a draft and no further flag, and return the error against its truth."""

    def rmse(document, recording, *flags):
        for sensor, place in zip(document["sensors"], PLACES.tolist(), strict=False):
            if sensor["position"] == "unknown":
                sensor["position"] = place
        document["area"] = [[0, 16], [0, 12]]
        document["motion"]["height"] = 1
        flags = (*flags, "--scenario", write(document), "--method", "all")
        result = cli.json("analyze", recording, *flags)
        assert any("position from" in line for line in result["read"])
        return result["runs"][0]["rmse"]

    return rmse


def kinds(document):
    return {sensor["id"]: sensor["type"] for sensor in document["sensors"]}


@pytest.mark.parametrize(
    "others",
    [
        {"spare": ""},
        {"uptime": 1000 * TIMES + 5e6},
        {"logger_time": TIMES + NOISE[:, 0]},
        {"packet": np.arange(STEPS) + 3},
        {"ok": np.arange(STEPS) % 7 == 0, "los": np.arange(STEPS) % 2},
        {"mode": 5},
        {"Latitude": LATITUDES, "Longitude": LONGITUDES},
        {"speed": 1 + NOISE[:, 0] ** 2, "battery": 3 + NOISE[:, 1] / 9, "u (m/s)": 2 + TIMES % 1},
        {"foo": 900 + NOISE[:, 0]},
        {"accel_x": NOISE[:, 0], "accel_y": NOISE[:, 1], "max_range": 30},
        {"tag_x": PATH[:, 0], "tag_y": PATH[:, 1]},
    ],
    ids=lambda others: next(iter(others)),
)
def test_a_column_that_cannot_be_a_reading_is_left_out_and_named(drafted, others):
    document, checks = drafted({"log.csv": table(time=TIMES, **WIDE, **others)})
    assert kinds(document) == dict.fromkeys(ANCHORS, "range")
    assert all(repr(heading) in checks for heading in others)


def test_sensors_may_have_any_names(drafted):
    names = ["N", "W", "kitchen", "hall"]
    document, _ = drafted({"log.csv": table(time=TIMES, **dict(zip(names, RANGES.T, strict=True)))})
    assert kinds(document) == dict.fromkeys(names, "range")


def test_a_sensor_that_is_first_heard_late_is_found(drafted):
    rows = (
        f"{n / 10},{3 + n % 5 / 9},{4 + n % 3 / 9 if n > 20_100 else ''}" for n in range(20_200)
    )
    assert list(kinds(drafted({"log.csv": "\n".join(["time,a0,a1", *rows, ""])})[0])) == [
        "a0",
        "a1",
    ]


def test_the_one_column_that_can_be_the_value_is_not_a_sensor(drafted):
    text = long_table("time,anchor,d,unit,floor", lambda t, n, r: f"{t},a{n},{r},m,{n // 2 + 3}")
    document, checks = drafted({"log.csv": text})
    assert kinds(document) == dict.fromkeys(ANCHORS, "range")
    assert "'d' is taken for the value" in checks


@pytest.mark.parametrize(
    "text",
    [
        FIXES,
        table(time=TIMES, speed=1 + NOISE[:, 0] ** 2, yaw_rate=NOISE[:, 1]),
        table(time=TIMES, v=1 + NOISE[:, 0] ** 2, w=NOISE[:, 1]),
        long_table("time,receiver,d,e", lambda t, n, r: f"{t},a{n},{r},{2 * r}"),
        long_table("time,receiver,Sensor Value", lambda t, n, r: f"{t},a{n},"),
    ],
    ids=["fixes", "odometry", "symbols", "two values", "coarse detections"],
)
def test_a_table_without_readings_is_refused(cli, tmp_path, text):
    (tmp_path / "log.csv").write_text(text)
    assert "names no values" in cli.refusal("init", tmp_path / "log.csv", "--out", tmp_path / "a")


def detections(transmitters):
    """Pings every 5 s in a bay twelve times the room's size, whose tags report a depth."""
    rows = []
    for number, transmitter in enumerate(transmitters):
        for step, point in enumerate(12 * PATH):
            for n, place in enumerate(12 * PLACES[:4, :2]):
                seconds = 5 * step + 2 * number + np.linalg.norm(point - place) / 1500
                stamp = datetime(2025, 3, 4, 23, 59) + timedelta(seconds=seconds)
                latitude, longitude, _ = enu2geodetic(*place, 0, *ORIGIN)
                depth = 3 + step % 4 / 2
                rows.append(f"{stamp},RX{n},{transmitter},,{depth},Buoy {n},{latitude},{longitude}")
    header = (
        "Date and Time (UTC),Receiver,Transmitter,Serial,Sensor Value,Station,Latitude,Longitude"
    )
    return "\n".join([header, *sorted(rows), ""])


def test_an_acoustic_export_gives_receivers_that_track_its_tag(drafted, cli, write, tmp_path):
    document, _ = drafted({"log.csv": detections(["T1"])})
    assert kinds(document) == {f"RX{n}": "arrival" for n in range(4)}
    places = np.array([sensor["position"][:2] for sensor in document["sensors"]])
    offset = 12 * PLACES[0, :2] - places[0]
    assert places + offset == pytest.approx(12 * PLACES[:4, :2], abs=0.02)
    for sensor in document["sensors"]:
        sensor["speed"] = 1500
    out = tmp_path / "path.csv"
    cli.text("smooth", tmp_path / "run/log.csv", "--scenario", write(document), "--out", out)
    path = np.genfromtxt(out, delimiter=",", names=True)
    assert np.column_stack([path["x"], path["y"]]) + offset == pytest.approx(12 * PATH, abs=2)


def test_its_transmitters_are_the_targets(drafted):
    assert drafted({"log.csv": detections(["T1", "T2"])})[0]["targets"] == ["T1", "T2"]


OTHER_TABLES = {
    "a path": TRUTH,
    "fixes": FIXES,
    "odometry": table(time=TIMES, speed=1 + NOISE[:, 0] ** 2, yaw_rate=NOISE[:, 1]),
    "wheels": table(time=TIMES, left=1 + NOISE[:, 0] ** 2, right=1 + NOISE[:, 1] ** 2),
    "a pose": table(time=TIMES, x=PATH[:, 0], y=PATH[:, 1], theta=TIMES / 9, v=1 + TIMES / 9),
    "an odometer": table(time=TIMES, distance=1.3 * TIMES, angle=NOISE[:, 0]),
    "an imu": table(**{"%time": 1e9 * TIMES, "field.header.stamp": TIMES, "field.a": NOISE[:, 0]}),
}


@pytest.mark.parametrize("kind", OTHER_TABLES)
@pytest.mark.parametrize("readings", [LONG, table(time=TIMES, **WIDE)], ids=["long", "wide"])
def test_a_folders_other_tables_are_no_sensors_under_any_name(drafted, readings, kind):
    document, checks = drafted({"one.csv": readings, "two.csv": OTHER_TABLES[kind]})
    assert kinds(document) == dict.fromkeys(ANCHORS, "range")
    if kind == "odometry":
        assert document["log"] == {"odometry": "two.csv"}
        assert "two.csv is taken for the robot's odometry" in checks
    else:
        assert document["log"] == {"skip": "two.csv"}
        assert "two.csv is left out" in checks


def test_points_that_scatter_are_a_sensors_unless_named_otherwise(drafted):
    points = table(time=TIMES, x=PATH[:, 0] + NOISE[:, 0] / 5, y=PATH[:, 1] + NOISE[:, 1] / 5)
    document, _ = drafted({"uwb.csv": LONG, "cam.csv": points, "gnss.csv": points})
    assert kinds(document) == {**dict.fromkeys(ANCHORS, "range"), "cam": "position"}


@pytest.mark.parametrize("headings", [("left", "right"), ("east", "north"), ("dx", "dtheta")])
def test_the_parts_of_a_motion_give_way_to_other_bare_columns(drafted, headings):
    names = ["door", "hall", "kitchen", "stairs"]
    readings = table(time=TIMES, **dict(zip(names, RANGES.T, strict=True)))
    motion = table(time=TIMES, **dict(zip(headings, PATH.T, strict=True)))
    assert list(kinds(drafted({"one.csv": readings, "two.csv": motion})[0])) == names


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (long_table("time,anchor,range,rssi", lambda t, n, r: f"{t},a{n},,{-60 - r}"), "rssi"),
        (
            long_table("time,anchor,heard", lambda t, n, r: f"{t},a{n},10:00:{t + r / 343:09.6f}"),
            "arrival",
        ),
        (table(time=TIMES, **{f"field.data{n}": RANGES[:, n] for n in range(4)}), "range"),
    ],
    ids=["an empty range", "a column of clocks", "an array"],
)
def test_the_type_follows_what_the_columns_hold(drafted, text, kind):
    assert list(kinds(drafted({"log.csv": text})[0]).values()) == [kind] * 4


def test_a_heading_that_all_files_share_is_no_sensor(drafted):
    files = {f"{name}.csv": table(time=TIMES, d=ranges) for name, ranges in WIDE.items()}
    assert kinds(drafted(files)[0]) == dict.fromkeys(ANCHORS, "range")


def test_a_folder_of_ros_exports_gives_ranges_and_places(drafted):
    stamps = (1.7e9 + TIMES).astype(int) * 10**9 + (TIMES % 1 * 1e9).astype(int)
    files = {}
    for n, name in enumerate(ANCHORS):
        fields = dict(zip("xyz", PLACES[n], strict=True))
        fields |= {"distanceFromTag": RANGES[:, n], "rssi": -60 - RANGES[:, n], "stamp": stamps}
        files[f"{name}.csv"] = table(
            **{"%time": stamps}, **{f"field.{k}": fields[k] for k in fields}
        )
    covariance = {f"field.orientation_covariance{n}": NOISE[:, 0] for n in range(9)}
    files["imu.csv"] = table(**{"%time": stamps, "field.header.stamp": stamps}, **covariance)
    document, _ = drafted(files)
    assert kinds(document) == dict.fromkeys(ANCHORS, "range")
    assert [sensor["position"] for sensor in document["sensors"]] == PLACES[:4].tolist()


def test_the_other_verbs_find_a_folders_truth_and_skip_its_other_files(
    drafted, rmse, cli, tmp_path, caplog
):
    files = {"log.csv": LONG, "reference.csv": TRUTH, "layout [1], new.csv": POSITIONS}
    document, _ = drafted({**files, "gps.csv": FIXES})
    assert document["sensors"][2]["position"] == PLACES[2].tolist()
    assert rmse(document, tmp_path / "run") < 0.3
    flags = "--scenario", tmp_path / "site.yaml", "--out", tmp_path / "fitted.yaml", "--no-maps"
    assert "reference.csv" in cli.json("calibrate", tmp_path / "run", *flags)["read"][-1]
    assert "skipped" not in caplog.text


def test_a_truth_in_milliseconds_follows_the_readings(drafted, rmse, tmp_path):
    readings = long_table("time,sensor,range", lambda t, n, r: f"{5e6 + 1e3 * t:.0f},a{n},{r}")
    truth = table(time=(5e6 + 1e3 * TIMES).astype(int), x=PATH[:, 0], y=PATH[:, 1])
    document, checks = drafted({"log.csv": readings, "truth.csv": truth})
    assert "The truth's times are taken for ms" in checks
    assert rmse(document, tmp_path / "run") < 0.3


@pytest.mark.parametrize(
    ("headings", "flags"),
    [
        (("east", "north"), ["--truth-columns", "x=east,y=north"]),
        (("/cart/pose/position/x", "/cart/pose/position/y"), ["--truth", "/cart"]),
    ],
    ids=["columns", "a topic"],
)
def test_a_truth_among_the_readings_is_remembered(drafted, rmse, tmp_path, headings, flags):
    text = table(time=TIMES, **WIDE, **dict(zip(headings, PATH.T, strict=True)))
    document, _ = drafted({"log.csv": text}, *flags)
    assert list(kinds(document)) == ANCHORS
    assert rmse(document, tmp_path / "run/log.csv") < 0.3


def test_a_truth_in_degrees_is_in_the_frame_of_sensors_in_degrees(drafted, rmse, tmp_path):
    rows = (
        f"a{n},{','.join(map(str, enu2geodetic(*place, *ORIGIN)))}\n"
        for n, place in enumerate(PLACES[:4])
    )
    files = {"log.csv": LONG, "truth.csv": FIXES, "anchors.csv": f"id,lat,lon,alt\n{''.join(rows)}"}
    assert rmse(drafted(files)[0], tmp_path / "run") < 0.3


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        (table(time=TIMES + 500, x=PATH[:, 0], y=PATH[:, 1]), "no position during the readings"),
        (FIXES, "the scenario has no origin"),
    ],
    ids=["another time", "degrees"],
)
def test_a_truth_that_other_verbs_refuse_is_not_taken(drafted, cli, tmp_path, truth, words):
    document, checks = drafted({"log.csv": LONG, "truth.csv": truth})
    assert document["log"] == {"skip": "truth.csv"}
    assert words in checks
    flags = "--truth", tmp_path / "run/truth.csv", "--out", tmp_path / "other.yaml"
    assert words in cli.refusal("init", tmp_path / "run/log.csv", *flags)


@pytest.mark.parametrize(
    "rows",
    [pytest.param(slice(None, None, 16), marks=pytest.mark.long), slice(70)],
    ids=["sparse", "short"],
)
def test_calibrate_places_sensors_by_a_scant_truth_that_init_took(drafted, cli, tmp_path, rows):
    times = np.arange(161) * DT
    path = [8, 6] + [5, 4] * np.column_stack([np.cos(times / 6), np.sin(times / 6)])
    readings = (
        f"{time},a{n},{value}"
        for time, ranges in zip(times, measured(path), strict=True)
        for n, value in enumerate(ranges[:4])
    )
    truth = (f"{time},{x},{y},1" for time, (x, y) in zip(times[rows], path[rows], strict=True))
    files = {"log.csv": ["time,sensor,range", *readings], "truth.csv": ["time,x,y,z", *truth]}
    drafted({name: "\n".join([*lines, ""]) for name, lines in files.items()})
    flags = "--scenario", tmp_path / "site.yaml", "--out", tmp_path / "fitted.yaml", "--no-maps"
    result = cli.json("calibrate", tmp_path / "run", *flags)
    found = np.array([sensor["position"][:2] for sensor in result["scenario"]["sensors"]])
    assert found == pytest.approx(PLACES[:4, :2], abs=1)
    assert any("only the steps that the truth covers" in line for line in result["warnings"])
