"""Generated tables read back as they were written, and damaged ones fail cleanly."""

import csv
import json
import re
from contextlib import suppress
from io import BytesIO, StringIO
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook
from tables import range_site, readings_in

from sensorsel_ros import InputError

IDS = ("a0", "B7", "north")
SITE = range_site(*IDS)
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
TEMPLATE = "t={time} id:{sensor},r=({range})"
NOTES = st.text(st.sampled_from('ab ,;|"\té'), max_size=8)


@st.composite
def tables(draw):
    """Return readings in any order, and the same as a header and rows with a column of notes."""
    keys = draw(
        st.lists(st.tuples(st.integers(0, 40), st.sampled_from(IDS)), min_size=2, unique=True)
    )
    readings = [(step / 4, name, draw(st.integers(1, 9999)) / 100) for step, name in keys]
    if draw(st.booleans()):
        header = ["time", "sensor", "range", "note"]
        rows = [[*reading, draw(NOTES)] for reading in readings]
    else:
        header = ["time", *IDS, "note"]
        rows = [
            [t, *(r if n == name else None for n in IDS), draw(NOTES)] for t, name, r in readings
        ]
    order = draw(st.permutations(range(len(header))))
    return readings, [[row[index] for index in order] for row in (header, *rows)]


def as_csv(draw, rows):
    separator = draw(st.sampled_from(",;\t|"))
    if draw(st.booleans()):
        rows = [[str(c).replace(".", ",") if isinstance(c, float) else c for c in r] for r in rows]
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]))
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(rows)
    return text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))


def as_json(draw, rows):
    records = [
        {key: cell for key, cell in zip(rows[0], row, strict=True) if cell is not None}
        for row in rows[1:]
    ]
    documents = draw(st.sampled_from([records, [records], [[record] for record in records]]))
    indent = draw(st.sampled_from([None, 1]))
    return "\n".join(json.dumps(document, indent=indent) for document in documents).encode()


def as_workbook(draw, rows):
    book = Workbook()
    margin = [None] * draw(st.integers(0, 2))
    for row in [[]] * draw(st.integers(0, 2)) + rows:
        book.active.append(margin + row)
    book.save(contents := BytesIO())
    return without_dates(contents)


def without_dates(workbook):
    """A workbook holds the time at which it was saved, and an example must repeat to the byte."""
    with ZipFile(workbook) as dated, ZipFile(copy := BytesIO(), "w") as file:
        for name in dated.namelist():
            part = re.sub(rb"\d{4}-[-\d]+T[:\d]+Z", b"2000-01-01T00:00:00Z", dated.read(name))
            file.writestr(ZipInfo(name), part, ZIP_DEFLATED)
    return copy.getvalue()


@st.composite
def files(draw, form):
    """Return some readings, a file's bytes, and the flags that it needs."""
    readings, rows = draw(tables())
    if form == "template":
        lines = (f"t={t} id:{name},r=({r})\n" for t, name, r in readings)
        return readings, "".join(lines).encode(), {"line": TEMPLATE}
    writer = {"csv": as_csv, "json": as_json, "workbook": as_workbook}[form]
    return readings, writer(draw, rows), {}


def damaged(draw, contents):
    junk = st.one_of(
        st.binary(max_size=4),
        st.sampled_from([b'"', b"\n", b",", b"[", b"{", b"\0", b"1e999", b"-", b":", b"\\ud800"]),
    )
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(contents)))
        end = start + draw(st.sampled_from([0, 1, 5, len(contents)]))
        contents = contents[:start] + draw(junk) + contents[end:]
    return contents


def with_a_damaged_sheet(draw, contents):
    with ZipFile(BytesIO(contents)) as whole, ZipFile(copy := BytesIO(), "w") as file:
        for name in whole.namelist():
            part = whole.read(name)
            file.writestr(name, damaged(draw, part) if name.endswith("sheet1.xml") else part)
    return copy.getvalue()


FORMS = pytest.mark.parametrize("form", ["csv", "json", "workbook", "template"])


@FORMS
@SEEDED
@given(data=st.data())
def test_a_table_reads_back_as_it_was_written(tmp_path_factory, form, data):
    readings, contents, flags = data.draw(files(form))
    (path := tmp_path_factory.getbasetemp() / "generated").write_bytes(contents)
    assert sorted(readings_in(path, SITE, **flags)) == sorted(readings)


def test_a_note_full_of_other_separators_does_not_hide_the_real_one(tmp_path):
    path = tmp_path / "log.txt"
    path.write_text('time\ta0\tB7\tnote\n0.0\t1.5\t\t\n0.0\t\t2.5\t";\t;"\n')
    assert readings_in(path, SITE) == [(0, "a0", 1.5), (0, "B7", 2.5)]


@FORMS
@SEEDED
@given(data=st.data())
def test_damage_gives_readings_or_a_refusal(tmp_path_factory, form, data):
    _, contents, flags = data.draw(files(form))
    is_within = form == "workbook" and data.draw(st.booleans())
    contents = (with_a_damaged_sheet if is_within else damaged)(data.draw, contents)
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(contents)
    with suppress(InputError):
        times = [time for time, _, _ in readings_in(path, SITE, **flags)]
        assert times == sorted(times)


@SEEDED
@given(st.lists(st.sampled_from([*"{}[](),: .*\\", "{}", "{range", "{sensor}", "...}", "[hex]"])))
def test_any_template_gives_readings_or_a_refusal(tmp_path_factory, pieces):
    (path := tmp_path_factory.getbasetemp() / "lines").write_text("a0: (1.5, 2) [3]\n" * 3)
    with suppress(InputError):
        assert {name for _, name, _ in readings_in(path, SITE, line="".join(pieces))} <= {"a0"}
