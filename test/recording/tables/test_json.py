"""JSON as gateways and scripts log it."""

import json

import pytest
from tables import range_site, readings_in

from sensorsel_ros import InputError

SITE = range_site("a0", "a1")
ROWS = [(k // 2 / 2, f"a{k % 2}", 3 + k % 2 + k / 64) for k in range(12)]
RECORDS = [{"time": t, "sensor": name, "range": r} for t, name, r in ROWS]
PAIRS = [RECORDS[k : k + 2] for k in range(0, len(RECORDS), 2)]


@pytest.fixture
def logged(tmp_path):
    def logged(lines):
        texts = (line if isinstance(line, str) else json.dumps(line) for line in lines)
        (tmp_path / "log.jsonl").write_text("".join(f"{text}\n" for text in texts))
        return tmp_path / "log.jsonl"

    return logged


@pytest.mark.parametrize(
    "lines",
    [
        PAIRS,
        [[], *PAIRS, [], '[{"time": 9, "sen'],
        ["Connected with result code 0", *PAIRS],
        [f"site/tags {json.dumps(pair)}" for pair in PAIRS],
        [RECORDS],
        ["[", *(f"{json.dumps(record)}," for record in RECORDS[:-1]), RECORDS[-1], "]"],
        [json.dumps(pair, indent=2) for pair in PAIRS],
        [json.dumps(record, indent=2) for record in RECORDS],
        [json.dumps({"site": "hall", "log": RECORDS}, indent=2)],
        ["".join(map(json.dumps, RECORDS))],
        [7, None, "[1, 2]", *RECORDS],
        [f"[{t}] {json.dumps({'sensor': name, 'range': r})}" for t, name, r in ROWS],
        [f"10:00:00.000 -> {json.dumps(record)}" for record in RECORDS],
    ],
    ids=range(13),
)
def test_one_log_in_many_arrangements(logged, lines):
    assert readings_in(logged(lines), SITE) == ROWS


@pytest.mark.parametrize("mark", ["\t", ";", " "])
def test_a_table_with_json_in_a_cell_stays_a_table(logged, mark):
    rows = [("time", "sensor", "range", "extra"), *((*row, '{"q":1}') for row in ROWS)]
    assert readings_in(logged(mark.join(map(str, row)) for row in rows), SITE) == ROWS


def test_settings_in_json_above_a_table_are_a_title(logged):
    rows = (f"{t},{name},{r}" for t, name, r in ROWS)
    assert readings_in(logged([{"site": "hall"}, "time,sensor,range", *rows]), SITE) == ROWS


def test_pozyx_packets_with_batches_and_failures(logged):
    def update(tag, time):
        heard = [{"tagId": tag, "anchorId": "4678", "rss": -80 - time}]
        heard += [{"tagId": tag, "anchorId": "5565", "rss": -90.5}]
        data = {"coordinates": {"x": 29340, "y": 6952, "z": 1000}, "anchorData": heard}
        return {"version": "2.0", "tagId": tag, "timestamp": time, "success": True, "data": data}

    failed = {"tagId": "7", "timestamp": 2, "success": False, "errorCode": "NOT_ENOUGH_DATA"}
    site = range_site("4678", "5565", targets=["7", "8"])
    for sensor in site["sensors"]:
        sensor.update(type="rssi", reference=-60, exponent=2)
    path = logged([[update("7", 1), update("8", 1.5)], [failed], [update("7", 3)]])
    assert readings_in(path, site) == [
        *[(1, "4678", -81, "7"), (1, "5565", -90.5, "7")],
        *[(1.5, "4678", -81.5, "8"), (1.5, "5565", -90.5, "8")],
        *[(3, "4678", -83, "7"), (3, "5565", -90.5, "7")],
    ]


def passing_phones(stay):
    """Each phone is seen in `stay` records, and a1 in one."""
    records = [
        {"time": k / 2, "ranges": {"a0": 3 + k % 7 / 8}, "seen": {f"phone{k // stay}": -70}}
        for k in range(150 * stay)
    ]
    records[-1]["ranges"]["a1"] = 5
    return records


@pytest.mark.parametrize("stay", [1, 4])
def test_keys_that_come_and_go_are_left_out_with_a_warning(logged, cli, caplog, tmp_path, stay):
    path = logged(passing_phones(stay))
    assert [c["heading"] for c in cli.json("inspect", path)["columns"]] == ["time", "a0"]
    assert cli.json("init", path, "--out", tmp_path / "site.yaml")["ids"] == ["a0"]
    assert "151 keys that few records have were left out (phone0, phone1" in caplog.text


def test_a_rare_key_is_read_if_the_scenario_or_a_flag_names_it(logged):
    path = logged(passing_phones(1))
    assert readings_in(path, SITE)[-1] == (74.5, "a1", 5)
    assert readings_in(path, SITE, columns="a0=phone7") == [(3.5, "a0", -70)]


def test_anchors_along_a_tunnel_are_all_drafted(logged, cli, tmp_path):
    records = [{"time": k / 2, f"a{k // 10}": 3 + k % 10} for k in range(1100)]
    ids = cli.json("init", logged(records), "--out", tmp_path / "site.yaml")["ids"]
    assert ids == [f"a{n}" for n in range(110)]


def test_a_file_past_a_limit_is_refused(logged):
    with pytest.raises(InputError, match="by record 1 it has more than the limit of 200,000"):
        readings_in(logged([dict.fromkeys(range(200_001), 1), *RECORDS]), SITE)
    repeating = {**dict.fromkeys(range(3000), 1), "list": [{"a": 1}] * 3000}
    with pytest.raises(InputError, match="the limit is 5,000,000"):
        readings_in(logged([repeating]), SITE)
