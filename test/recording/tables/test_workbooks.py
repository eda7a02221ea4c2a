"""Workbooks as spreadsheets and scripts save them."""

import tracemalloc
from datetime import datetime, timedelta, timezone
from zipfile import ZIP_DEFLATED, ZipFile

import pytest
import yaml
from openpyxl import Workbook
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from tables import range_site, readings_in

from sensorsel_ros import InputError

SITE = range_site("a0", "a1")
HEADER = ["time", "sensor", "range"]
ROWS = [(k // 2 / 2, f"a{k % 2}", 3 + k % 2 + k / 64) for k in range(24)]
SHEET = "xl/worksheets/sheet1.xml"


def book_of(**sheets):
    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name.replace("_", " "))
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def saved(tmp_path):
    def saved(book, edit=None):
        """`edit` changes the archive's parts, which it gets as text by their names."""
        book.save(path := tmp_path / "log.xlsx")
        if edit:
            with ZipFile(path) as file:
                parts = {name: file.read(name).decode() for name in file.namelist()}
            edit(parts)
            with ZipFile(path, "w", ZIP_DEFLATED) as file:
                for name, text in parts.items():
                    file.writestr(name, text)
        return path

    return saved


def replacing(part, old, new):
    def edit(parts):
        assert old in parts[part]
        parts[part] = parts[part].replace(old, new)

    return edit


def test_neither_a_formatted_sheet_nor_long_notes_win_over_the_data(saved):
    book = book_of(blank=[], notes=[["a remark"]] * 99, log=[HEADER, *ROWS])
    for row in range(1, 200):
        book["blank"].row_dimensions[row].height = 15.75
        book["blank"].cell(row, 2).number_format = "0.00"
    assert readings_in(saved(book), SITE) == ROWS


def test_each_sheet_can_be_chosen_and_init_keeps_the_choice(saved, cli, tmp_path):
    path = saved(
        book_of(
            Other=[HEADER, *[(k, "b0", 1) for k in range(99)]],
            Run_2=[HEADER, *ROWS],
            Mocap=[["time", "x", "y"], *[(k / 2, 3, 1 + k / 50) for k in range(12)]],
            Anchors=[["id", "x", "y"], ["a0", 0, 1], ["a1", 7, 1]],
        )
    )
    out = tmp_path / "site.yaml"
    others = "--truth", f"{path}:Mocap", "--positions", f"{path}:anchors"
    cli.text("init", f"{path}:Run 2", *others, "--out", out)
    document = yaml.safe_load(out.read_text())
    assert (document["log"]["sheet"], document["log"]["truth_sheet"]) == ("Run 2", "Mocap")
    assert [sensor["position"] for sensor in document["sensors"]] == [[0, 1, 0], [7, 1, 0]]
    assert readings_in(path, document) == ROWS
    result = cli.json("analyze", path, "--truth", path, "--scenario", out, "--method", "all")
    assert "sheet 'Run 2'" in result["read"][0]
    assert "sheet 'Mocap'" in result["read"][1]
    assert cli.json("inspect", f"{path}:Run 2")["messages"] == len(ROWS)
    assert "did you mean 'Run 2'" in cli.refusal("inspect", f"{path}:Run2")
    assert "no sheet 'Truth'" in cli.refusal(
        "analyze", path, "--truth", f"{path}:Truth", "--scenario", out
    )
    assert "is an input" in cli.refusal("init", f"{path}:Run 2", "--out", path, "--force")


def test_a_truths_topic_may_still_follow_the_workbook(saved, cli, write):
    header = ["time", "a0", "a1", "odom/x", "odom/y", "vicon/x", "vicon/y"]
    path = saved(book_of(log=[header, *[(k / 2, 3, 4, 0, 0, 2, 2) for k in range(9)]]))
    flags = "--scenario", write(SITE), "--method", "all", "--truth", f"{path}:vicon"
    assert "position from 'vicon/x'" in cli.json("analyze", path, *flags)["read"][1]


@pytest.mark.parametrize("stored", ["", "0"], ids=["as openpyxl writes", "as XlsxWriter writes"])
def test_formulas_without_results_are_named(saved, cli, tmp_path, stored):
    def edit(parts):
        parts[SHEET] = parts[SHEET].replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
        parts[SHEET] = parts[SHEET].replace("<v></v>", f"<v>{stored}</v>")

    path = saved(book_of(log=[HEADER, *[(t, name, f"={r}*1") for t, name, r in ROWS]]), edit)
    refusal = cli.refusal("init", path, "--out", tmp_path / "site.yaml")
    assert "Formulas such as that in C2 have no stored result" in refusal


def test_a_formulas_result_is_read_and_an_unused_one_needs_none(saved, caplog):
    book = book_of(log=[[*HEADER, "twice"], *[(*row, "=C2*2") for row in ROWS]])
    path = saved(book, replacing(SHEET, "<v>3</v>", "<f>1+2</f><v>3</v>"))
    assert readings_in(path, SITE) == ROWS
    assert "D2 have no stored result" in caplog.text


def test_merged_cells_hold_for_their_rows_and_a_merged_title_is_no_header(saved):
    by_sensor = sorted(ROWS, key=lambda row: row[1])
    for rows, ranges in (
        (ROWS, [f"A{row}:A{row + 1}" for row in range(3, 27, 2)]),
        (by_sensor, ["B3:B14", "B15:B26"]),
    ):
        book = book_of(log=[["Time trial"], HEADER, *rows])
        for cells in (*ranges, "A1:F1"):
            book.active.merge_cells(cells)
        assert readings_in(saved(book), SITE) == ROWS


@pytest.mark.parametrize(
    ("upper", "lower", "ranges", "row"),
    [
        (["time", "Range (cm)"], [None, "a0", "a1"], ["A1:A2", "B1:C1"], [1, 150, 250]),
        (["time", "Range (cm)"], [None, "a0", "a1"], ["B1:C1"], [1, 150, 250]),
        (["Ranges (cm), hall"], ["time", "a0", "a1"], ["A1:C1"], [1, 1.5, 2.5]),
        (
            ["time", "a0", None, "a1"],
            [None, "rssi", "range", "rssi", "range"],
            ["A1:A2", "B1:C1", "D1:E1"],
            [1, -60, 1.5, -70, 2.5],
        ),
    ],
)
def test_a_heading_over_several_columns(saved, upper, lower, ranges, row):
    book = book_of(log=[upper, lower, row])
    for cells in ranges:
        book.active.merge_cells(cells)
    assert readings_in(saved(book), SITE) == [(1, "a0", 1.5), (1, "a1", 2.5)]


@pytest.mark.parametrize("is_1904", [False, True])
@pytest.mark.parametrize(
    ("style", "start"),
    [
        ("hh:mm:ss.000", 86_398),
        ("[h]:mm:ss", 86_398),
        ("[h]:mm:ss", 61 * 86_400),
        ("mm:ss.0", 3598),
    ],
)
def test_times_run_on_past_a_day(saved, style, start, is_1904):
    book = book_of(log=[HEADER, *[((start + t) / 86_400, name, r) for t, name, r in ROWS]])
    book.epoch = CALENDAR_MAC_1904 if is_1904 else book.epoch
    for cell in book.active["A"]:
        cell.number_format = style
    assert readings_in(saved(book), SITE) == [(start + t, name, r) for t, name, r in ROWS]


@pytest.mark.parametrize("is_1904", [False, True])
def test_dates_in_both_systems_whatever_part_of_them_is_shown(saved, is_1904):
    start = datetime(2024, 5, 6, 23, 59, 58)
    book = book_of(log=[HEADER, *[(start + timedelta(seconds=t), name, r) for t, name, r in ROWS]])
    book.epoch = CALENDAR_MAC_1904 if is_1904 else book.epoch
    for cell in book.active["A"][:9]:
        cell.number_format = "hh:mm:ss"
    first = start.replace(tzinfo=timezone.utc).timestamp()
    assert readings_in(saved(book), SITE) == [(first + t, name, r) for t, name, r in ROWS]


def test_the_truth_dates_times_of_day_that_pass_midnight(saved, cli, write, tmp_path):
    book = book_of(log=[HEADER, *[((86_398 + t) / 86_400, name, r) for t, name, r in ROWS]])
    for cell in book.active["A"]:
        cell.number_format = "hh:mm:ss.0"
    truth = tmp_path / "truth.csv"
    truth.write_text("time,x,y\n" + "".join(f"{1715039998 + k},2,2\n" for k in range(8)))
    flags = "--scenario", write(SITE), "--truth", truth, "--method", "all"
    assert cli.json("analyze", saved(book), *flags)["runs"][0]["steps"] == 12


def far_cells(parts):
    rows = "".join(f'<row r="{n}"><c r="XFD{n}" s="0"/></row>' for n in range(99, 2000))
    last = '<row r="1048576"><c r="A1048576" s="0"/></row>'
    replacing(SHEET, "</sheetData>", f"{rows}{last}</sheetData>")(parts)


def long_strings(parts):
    """Share the strings, as Excel does: many unused ones, and a long note in every row."""
    strings = ["n" * 1_000_000, *(f"unused {n}" for n in range(50_000))]
    parts["xl/strings.xml"] = f"<sst>{''.join(f'<si><t>{s}</t></si>' for s in strings)}</sst>"
    link = '<Relationship Id="s" Type="x/sharedStrings" Target="strings.xml"/>'
    replacing("xl/_rels/workbook.xml.rels", "</Relationships>", f"{link}</Relationships>")(parts)
    replacing(SHEET, "</row>", '<c t="s"><v>0</v></c></row>')(parts)


def huge_merge(parts):
    replacing(SHEET, "</row>", '<c r="XFA1" t="inlineStr"><is><t>note</t></is></c></row>')(parts)
    merged = '<mergeCells><mergeCell ref="XFA1:XFD1048576"/><mergeCell ref="E1:XEZ1048576"/>'
    replacing(SHEET, "</sheetData>", f"</sheetData>{merged}</mergeCells>")(parts)


@pytest.mark.parametrize("edit", [far_cells, long_strings, huge_merge])
def test_memory_follows_the_values(saved, edit):
    assert readings_in(saved(book_of(log=[HEADER, *ROWS])), SITE) == ROWS  # loads the modules
    path = saved(book_of(log=[HEADER, *ROWS]), edit)
    tracemalloc.start()
    try:
        assert readings_in(path, SITE) == ROWS
        assert tracemalloc.get_traced_memory()[1] < 10**7  # A dense sheet takes over 20 times that.
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("</sheetData>", "<row/>" * 3_000_000 + "</sheetData>", "limit of 200 times its size"),
        ("<worksheet", '<!DOCTYPE w [<!ENTITY a "aaaa">]><worksheet', "declares entities"),
        ("</sheetData>", "<a>" * 200, "nested too deeply"),
        ("</sheetData>", "", "cannot be read"),
    ],
    ids=range(4),
)
def test_an_archive_past_a_limit_or_damaged_is_refused(saved, old, new, words):
    with pytest.raises(InputError, match=words):
        readings_in(saved(book_of(log=[HEADER, *ROWS]), replacing(SHEET, old, new)), SITE)


def test_values_scattered_over_a_sheet_are_refused(saved):
    book = book_of(log=[HEADER, *ROWS])
    for n in range(30, 3000):
        book.active.cell(n, n, 1)
    with pytest.raises(InputError, match="the limit is 5,000,000 or 100 for each value"):
        readings_in(saved(book), SITE)


def test_columns_and_rows_keep_their_numbers_and_a_side_note_costs_no_row(saved, caplog):
    rows = [[None, t, None, name, r] for t, name, r in ROWS]
    rows[3] += [None, "door opened"]
    book = book_of(log=[[], [], *rows, [None, 9, None, "a0", "far"]])
    assert readings_in(saved(book), SITE, columns="time=2,sensor=4,range=5") == ROWS
    assert "line 27: 'far' is not a number" in caplog.text
